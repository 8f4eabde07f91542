"""A table's curve of one column has no spike or cusp that its rows do not show."""

import numpy as np
import pytest

from gakde import KernelMixture, TableKDE


def curve(values, x):
    return TableKDE(random_state=0).fit(values[:, None]).mixture_.pdf(x)


def total_variation(y):
    """Return how far a curve rises and falls, in units of its peak: 2 for one mode."""
    return np.abs(np.diff(y)).sum() / y.max()


@pytest.mark.parametrize(
    ("unit", "decimals", "n_rows"), [(1 / 60, 3, 300), (1 / 60, 3, 3000), (0.0254, 3, 1000)]
)
def test_values_that_were_rounded_in_another_unit_are_no_heaps(rng, unit, decimals, n_rows):
    values = (unit * np.round(rng.normal(4, 0.4, n_rows) / unit)).round(decimals)
    y = curve(values, np.arange(3, 5, 0.001))
    assert y.max() == pytest.approx(1, abs=0.2)
    assert total_variation(y) < 2.2


def test_prices_that_end_alike_are_still_heaps(rng):
    on, between = curve(np.r_[rng.poisson(30, 2000) + 0.99, 27.42].round(2), [29.99, 30.5])
    assert on > 20 * between


def test_a_few_ties_among_many_steps_make_no_comb(rng):
    values = rng.normal(900, 150, 100).round()
    values[values > 1000] = values[values > 1000].round(-1)
    assert total_variation(curve(values, np.arange(400, 1400))) < 4


@pytest.mark.parametrize("seed", range(3))
def test_small_outer_clusters_get_round_hills_and_no_cusps(seed):
    rng = np.random.default_rng(seed)
    values = np.r_[rng.normal(-12, 0.4, 7), rng.normal(0, 2.2, 72), rng.normal(12, 1, 3)]
    for end in (values.min(), values.max()):
        y = curve(values, end + np.linspace(-0.5, 0.5, 21))
        assert np.abs(np.diff(y, 2)).max() < 0.05 * y.max()


@pytest.mark.parametrize("seed", [1_000_000, 1_000_006])
def test_a_steep_side_gets_no_spike_beyond_its_last_row(seed):
    widths = (2 / 3) ** np.arange(8)
    truth = KernelMixture(3 * (widths[:, None] - 1), np.ones(8), widths[:, None, None] ** 2)
    values = truth.sample(1000, seed)[:, 0]
    assert curve(values, values.min() - np.linspace(0, 0.3, 30_000)).max() < 0.3


def test_an_edge_that_many_rows_show_stays_abrupt(rng):
    inside, outside = curve(rng.uniform(5, 6, 2000), [5.01, 4.98])
    assert inside == pytest.approx(1, abs=0.2)
    assert outside < 0.05


def test_a_lone_column_of_two_hills_is_fitted_as_closely_as_its_rows_allow():
    truth, x = KernelMixture([[-1.5], [1.5]], [1, 1], [[0.25]]), np.linspace(-4, 4, 801)
    errors = [curve(truth.sample(1000, seed)[:, 0], x) - truth.pdf(x) for seed in range(3)]
    assert 8 * np.mean(np.square(errors)) < 0.002
