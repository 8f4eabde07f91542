"""Fits and detectors of tables with over 30 columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gakde import GAKDE, DensityOutlierDetector
from gakde._density.kernels import Kernels
from gakde._search import averaging
from gakde._search.merging import merge_closest

D = 32


def free(n_genes="auto", **settings):
    return GAKDE(n_genes, centers="free", n_generations=2, random_state=0, **settings)


def curved(rng, n_rows):
    """Return rows near a curved surface, which no few Gaussians fit."""
    frequencies = np.random.default_rng(1).normal(size=(3, D))
    waves = np.sin(rng.normal(size=(n_rows, 3)) @ frequencies + np.arange(D))
    return waves + 0.1 * rng.normal(size=(n_rows, D))


def test_true_clusters_get_one_kernel_each_and_are_not_averaged(rng):
    means, shapes = 2 * rng.normal(size=(7, D)), rng.normal(size=(7, D, D)) / np.sqrt(D)
    X = np.vstack([means[k] + rng.normal(size=(200, D)) @ shapes[k] for k in range(7)])
    assert GAKDE(random_state=0).fit(rng.permutation(X)).mixture_.n_kernels == 7 + 1


def test_an_average_of_members_beats_the_best_single_mixture(rng, monkeypatch):
    X, fresh = curved(rng, 400), curved(rng, 1000)
    averaged = free().fit(X).score_samples(fresh).mean()
    monkeypatch.setattr(averaging, "MERGED_POOL", 0)  # there is room for one mixture only
    assert averaged > free().fit(X).score_samples(fresh).mean() + 1


@pytest.mark.parametrize("budget", [1, 2, 12])
def test_an_integer_is_a_hard_budget(rng, budget):
    assert free(budget).fit(curved(rng, 200)).mixture_.n_kernels <= budget


@pytest.mark.parametrize("n_rows", [3, 12, 40])
@pytest.mark.filterwarnings("ignore::gakde.exceptions.GakdeWarning")
@pytest.mark.parametrize("centers", ["free", "rows"])
def test_few_rows_give_a_detector(rng, n_rows, centers):
    kde = GAKDE(centers=centers, n_generations=2)
    detector = DensityOutlierDetector(kde, random_state=0).fit(curved(rng, n_rows))
    assert np.isfinite(detector.decision_function(curved(rng, 5))).all()


def test_a_detector_flags_its_share_and_has_the_same_bits_on_any_threads(rng):
    X, fresh = curved(rng, 400), curved(rng, 2000)
    one, three = (
        DensityOutlierDetector(free(n_threads=n), contamination=0.1, random_state=0).fit(X)
        for n in (1, 3)
    )
    assert_array_equal(one.decision_function(fresh), three.decision_function(fresh))
    assert 0.05 < np.mean(one.predict(fresh) < 0) < 0.15


def test_the_kernels_of_held_out_groups_do_not_score_them(rng):
    def draw(n_groups, size):
        means = rng.normal(size=(n_groups, D)).repeat(size, axis=0)
        return means + 0.3 * rng.normal(size=means.shape)

    detector = DensityOutlierDetector(free(), contamination=0.2, random_state=0)
    detector.fit(draw(60, 8), groups=np.arange(60).repeat(8))
    assert 0.05 < np.mean(detector.predict(draw(1000, 1)) < 0) < 0.4


def test_mergers_go_on_below_the_size_while_they_cost_under_the_price(rng):
    centers = np.tile(5 * rng.normal(size=(20, D)), (2, 1)) + 1e-3 * rng.normal(size=(40, D))
    kernels = Kernels.of(np.full(40, 1 / 40), centers, np.tile(np.eye(D), (40, 1, 1)))
    merged = merge_closest(kernels, 39, (), 2, price=1e-3)
    assert_allclose(merged.weights, np.full(20, 1 / 20))
