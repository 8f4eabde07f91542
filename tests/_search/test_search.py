"""The default fit is a genetic algorithm that earns its place, and the seed does not decide it."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gakde import GAKDE, DensityOutlierDetector, TableKDE, TableMonitor, datasets


def scattered_clusters(n_rows, seed):
    """Return rows from more clusters than the fits below have kernels, of many sizes."""
    shape, rng = np.random.default_rng(0), np.random.default_rng(seed)
    centers, widths = shape.uniform(0, 30, (40, 2)), shape.lognormal(-1.5, 1, (40, 1))
    labels = rng.choice(40, n_rows, p=shape.dirichlet(np.full(40, 2)))
    return centers[labels] + widths[labels] * rng.normal(size=(n_rows, 2))


X, FRESH = scattered_clusters(6000, 1), scattered_clusters(4000, 2)


def test_more_breeding_buys_accuracy_where_kernels_are_scarce():
    def score(**settings):
        fits = (GAKDE(20, random_state=seed, **settings).fit(X) for seed in range(3))
        return np.mean([kde.score_samples(FRESH).mean() for kde in fits])

    founders, default = score(population_size=2, n_generations=1), score()
    assert founders + 0.03 < default < score(population_size=8, n_generations=12) - 0.01


def test_the_attributes_describe_the_search_and_the_final_model():
    kde = GAKDE(20, population_size=4, n_generations=6, random_state=0).fit(X)
    history, mixture = kde.history_, kde.mixture_
    assert history["generation"].tolist() == [1, 2, 3, 4, 5, 6]
    assert (np.diff(history["fitness"]) >= 0).all()
    assert history["fitness"][0] < history["fitness"][-1] == kde.fitness_
    assert (history["mean_fitness"] <= history["fitness"]).all()
    assert kde.fitness_ == pytest.approx(kde.score_samples(FRESH).mean(), abs=0.15)
    assert history["chromosome"].shape == (6, 19)  # the background is no gene
    assert_array_equal(kde.chromosome_, kde.support_)
    log_widths = np.linalg.slogdet(mixture.covariances)[1] / 4
    assert_allclose(kde.bandwidth_, np.exp(mixture.weights @ log_widths))
    assert history["bandwidth"][-1] == pytest.approx(kde.bandwidth_, rel=0.1)


@pytest.mark.parametrize("setting", [{"crossover_rate": 0}, {"mutation_rate": 0.1}])
def test_the_rates_steer_the_breeding_but_not_the_founders(setting):
    usual, other = (GAKDE(20, n_generations=4, random_state=0, **s).fit(X) for s in ({}, setting))
    assert usual.history_["fitness"][0] == other.history_["fitness"][0]
    assert usual.fitness_ != other.fitness_


def test_the_seed_moves_little_of_a_small_samples_mass():
    rows = datasets.load_abalone()[:80, :1]
    grid, step = np.linspace(-1, 2, 3000, retstep=True)
    curves = [GAKDE(random_state=seed).fit(rows).mixture_.pdf(grid) for seed in range(5)]
    assert 0 < max(np.abs(a - b).sum() * step / 2 for a, b in combinations(curves, 2)) < 0.05


@pytest.mark.parametrize(
    ("kind", "wrapper"), [(GAKDE, DensityOutlierDetector), (TableKDE, TableMonitor)]
)
def test_the_islands_calibrate_an_alarm_with_no_further_fit(kind, wrapper, monkeypatch, rng):
    fits, fit_table = [], kind._fit_table
    monkeypatch.setattr(kind, "_fit_table", lambda *given: fits.append(1) or fit_table(*given))
    rows, fresh = (datasets.skewed(3).sample(n_rows, rng) for n_rows in (1500, 5000))
    fitted = wrapper(kind(), random_state=0).fit(rows)
    flagged = fitted.predict(fresh) < 0 if kind is GAKDE else fitted.check(fresh).flagged
    assert len(fits) == 1
    assert 0.003 < flagged.mean() < 0.02
