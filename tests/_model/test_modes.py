import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import random_mixture
from scipy.ndimage import maximum_filter

from gakde import KernelMixture


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_modes_are_the_peaks_of_a_fine_grid(seed, shared):
    wide = random_mixture(np.random.default_rng(seed), 20, 2, shared=shared)
    mixture = KernelMixture(wide.centers, wide.weights, wide.covariances / 4)
    axis = np.linspace(-4, 4, 801)
    points = np.stack(np.meshgrid(axis, axis), axis=-1)
    scores = mixture.logpdf(points)
    peaks = points[scores == maximum_filter(scores, 7)]
    with np.errstate(all="raise"):
        modes = mixture.modes()
    assert_allclose(modes, peaks[np.argsort(-mixture.logpdf(peaks))], atol=0.03)
    assert_allclose(mixture.grad_logpdf(modes), 0, atol=1e-6)


@pytest.mark.parametrize(("distance", "count"), [(0, 1), (1.9, 1), (2, 1), (2.01, 2), (1e6, 2)])
def test_two_kernels_part_at_two_deviations(distance, count):
    assert len(KernelMixture([[0], [distance]], [1, 1], [[1]]).modes()) == count


def test_a_centre_on_a_saddle_is_not_a_mode():
    modes = KernelMixture([[0, 0], [-2, 0], [2, 0]], [0.01, 1, 1], np.eye(2)).modes()
    assert_allclose(np.sort(modes[:, 0]), [-2, 2], atol=0.01)


def test_crossing_ridges_make_a_mode_that_no_centre_leads_to():
    mixture = KernelMixture([[1, 0], [0, 1]], [1, 1], [np.diag([1, 1e-4]), np.diag([1e-4, 1])])
    modes = mixture.modes()
    assert len(modes) == 3
    assert_allclose(modes[0], 0, atol=1e-3)


def test_a_spike_on_a_slope_is_found_and_a_broad_kernel_adds_nothing():
    mixture = KernelMixture([[0], [0.05], [3]], [1, 1e-7, 1e-6], [[[1]], [[1e-12]], [[1e8]]])
    assert_allclose(mixture.modes(), [[0.05], [0]], atol=1e-8)


def test_a_plateau_counts_once():
    modes = KernelMixture(np.arange(200.0)[:, None], np.ones(200), [[9]]).modes()
    assert modes.shape == (1, 1)
    assert 15 < modes[0, 0] < 185


def test_equal_peaks_of_a_lattice_all_count():
    centers = 10 * np.arange(9.0)[:, None]
    modes = KernelMixture(centers, np.ones(9), [[1]]).modes()
    assert_allclose(np.sort(modes, axis=0), centers, atol=1e-6)
