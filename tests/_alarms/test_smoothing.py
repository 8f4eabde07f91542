"""What the detector does to the likeliest density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gakde import KernelMixture
from gakde._alarms.ranking import smooth
from gakde._rows.distinct import distinct_rows


def smoothed(mixture, n_rows):
    return smooth(mixture, distinct_rows(mixture.sample(20_000, 0), None)[0], n_rows).mixture


def test_a_covariance_is_shrunk_toward_its_diagonal_the_more_the_fewer_the_rows():
    mixture = KernelMixture([[0, 0]], [1], [[4, 1], [1, 1]])
    assert_allclose(smoothed(mixture, 360).covariances[0], [[4, 0.9], [0.9, 1]], rtol=0.01)
    assert_allclose(smoothed(mixture, 1e6).covariances, mixture.covariances, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_distant_clusters_and_thin_relations_widen_by_half_at_most(unit):
    thin = unit**2 * np.array([[1, 0.9999], [0.9999, 1]])
    mixture = KernelMixture(unit * np.array([[0, 0], [100, 100]]), [1, 1], thin)
    assert_allclose(smoothed(mixture, 360).covariances[0], (0.9 + 0.5) * thin, rtol=1e-6)


@pytest.mark.parametrize(("n_features", "left"), [(2, 0.9), (10, 0.5), (20, 0), (30, 0)])
def test_peaks_are_levelled_the_more_the_more_columns(n_features, left):
    centers = np.outer([0, 100], np.ones(n_features))
    mixture = KernelMixture(centers, [1, 1], np.multiply.outer([1, 4], np.eye(n_features)))
    peaks = smoothed(mixture, 1e12).logpdf(centers)
    assert peaks[0] - peaks[1] == pytest.approx(left * n_features * np.log(2), abs=1e-4)


def test_the_scores_of_two_fits_agree_with_their_masses_whatever_their_broadest_kernels():
    centers, scores = np.outer([0, 100], np.ones(20)), []
    for variance in (4, 9):
        mixture = KernelMixture(centers, [1, 1], np.multiply.outer([1, variance], np.eye(20)))
        fit = smooth(mixture, distinct_rows(centers, None)[0], 1e12)
        scores.append(fit.mixture.logpdf(centers[0]) + fit.log_mass)
    assert scores[0] == pytest.approx(scores[1], abs=1e-6)
