"""Flags, fill values, typos, heaps and rare groups must neither dominate a fit nor be lost."""

import numpy as np
import pytest

from gakde import GAKDE
from gakde._rows.measures import measure_columns
from gakde._schema.profile import far_rows
from gakde.exceptions import ColumnWarning


@pytest.fixture(params=["rows", "free"])
def fit(request):
    def fitted(X, seed=0, **arguments):
        kde = GAKDE(centers=request.param, n_generations=5, random_state=seed)
        return kde.fit(X, **arguments).mixture_

    return fitted


@pytest.mark.parametrize(
    ("share", "off", "on"), [(0.002, 0, 1), (0.01, 0, 1), (0.002, 1, 0), (0.004, 250, 750)]
)
def test_a_rare_flag_keeps_its_share_and_its_effect(fit, rng, share, off, on):
    flag = rng.permutation(20_000) < share * 20_000
    mixture = fit(np.column_stack([np.where(flag, on, off), rng.normal(size=20_000) + 10 * flag]))
    assert mixture.conditional_mean([on], given=0).item() == pytest.approx(10, abs=0.5)
    below = mixture.marginal(0).cdf((on + off) / 2)
    assert 0.9 * share < (1 - below if on > off else below) < 1.9 * share


def test_a_rare_level_beside_two_common_ones_keeps_its_effect(fit, rng):
    code = rng.choice(3, 20_000, p=[0.5, 0.497, 0.003])
    mixture = fit(np.column_stack([code, rng.normal(size=20_000) + 10 * (code == 2)]))
    assert mixture.conditional_mean([2], given=0).item() == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize("others", [[5000], [5000] * 3, [-4000, 5000], [3000, 5000, 9000]])
def test_the_spacing_beside_a_rare_value_is_not_a_rounding_step(fit, rng, others):
    X = np.column_stack([np.zeros(3000), rng.normal(size=3000)])
    X[: len(others), 0] = others
    mixture = fit(X)
    assert mixture.logpdf([1000, 0]) < np.quantile(mixture.logpdf(X), 0.005)


@pytest.mark.filterwarnings("ignore:.*fitted as real")
@pytest.mark.parametrize(("n_cells", "n_columns"), [(5, 4), (5, 1), (60, 4), (150, 1)])
def test_fill_values_leave_far_rows_low_and_ranked(fit, rng, n_cells, n_columns):
    for seed in range(2):
        X = rng.normal(size=(3000, 4))
        X[rng.permutation(3000)[:n_cells], rng.integers(n_columns, size=n_cells)] = -999
        mixture = fit(X, seed)
        for direction in (*np.eye(4), *-np.eye(4)):
            scores = mixture.logpdf(np.outer([0, 6, 12, 24, 48], direction))
            assert scores[0] == pytest.approx(-2 * np.log(2 * np.pi), abs=0.2)
            assert scores[1] < -15
            assert (np.diff(scores) < -2).all()


@pytest.mark.filterwarnings("ignore::gakde.exceptions.ColumnWarning")
@pytest.mark.parametrize("fill", [1e20, 9.97e36])
@pytest.mark.parametrize("n_rows", [30, 100, 300])
def test_a_kernel_on_a_huge_fill_value_keeps_its_rows(fit, fill, n_rows):
    for seed in range(6):
        X = np.random.default_rng(seed).normal(size=(n_rows, 2))
        filled = slice(max(12, n_rows // 10))
        X[filled, 1] = fill
        # A kernel as wide as a step of float64 there would give -log(step) - 3 or so.
        assert fit(X, seed).logpdf(X[filled]).mean() > -np.log(np.spacing(fill)) - 6


@pytest.mark.filterwarnings("ignore::gakde.exceptions.ColumnWarning")
@pytest.mark.parametrize("fill", [1e20, 9.97e36, -3.4e38])
@pytest.mark.parametrize("n_filled", [60, 600])
def test_a_huge_fill_value_leaves_the_other_rows_their_width(fit, rng, fill, n_filled):
    X = rng.normal(size=(2000, 3))
    X[:n_filled, 1] = fill
    truth = np.log(1 - n_filled / 2000) - 1.5 * np.log(2 * np.pi * np.e)
    assert fit(X).logpdf(rng.normal(size=(5000, 3))).mean() == pytest.approx(truth, abs=0.1)


@pytest.mark.parametrize("typos", [[1e6], [-1e3], [1e6, 3e6, 1e9], [200]])
def test_a_typo_does_not_move_the_regression(fit, rng, typos):
    x = rng.normal(size=2000)
    y = x + 0.3 * rng.normal(size=2000)
    y[: len(typos)] = typos
    means = fit(np.column_stack([x, y])).conditional_mean([-1, 0, 1], given=0)
    np.testing.assert_allclose(means[:, 0], [-1, 0, 1], atol=0.05)


def test_a_fill_value_that_is_too_common_to_leave_out_is_named(fit, rng):
    X = rng.normal(size=(600, 2))
    X[7:19, 1] = 1e6
    with pytest.warns(ColumnWarning, match=r"column 1 is 1e\+06 in row 7.*NaN"):
        fit(X)


@pytest.mark.filterwarnings("ignore:.*fitted as real")
@pytest.mark.parametrize("seed", range(4))
def test_far_groups_do_not_push_each_other_out_of_a_small_budget(seed):
    rng = np.random.default_rng(0)
    X = 0.5 * rng.normal(size=(2000, 3)) + 4 * rng.normal(size=(8, 3))[rng.integers(8, size=2000)]
    X[np.arange(60), np.arange(60) % 3] = -999
    assert GAKDE(8, centers="free", random_state=seed).fit(X).score_samples(X).min() > -100


def test_only_a_few_rows_beyond_a_wide_empty_interval_are_far(rng):
    X = np.column_stack([rng.normal(size=(1000, 2)), rng.lognormal(0, 2, 1000)])
    X[:3, 0], X[10:40, 1], X[40, 1], X[50:60, 0] = -999, 1e4, 1e20, np.nan
    standard, weights = measure_columns(X, None, warn=False).standardize(X), np.ones(1000)
    assert np.flatnonzero(far_rows(standard, weights)[1]).tolist() == [0, 1, 2, 40]
    weights[:3] = 20
    assert np.flatnonzero(far_rows(standard, weights)[1]).tolist() == [40]


@pytest.mark.parametrize(("n_rows", "n_rare", "width"), [(400_000, 40, 0.2), (50_000, 12, 1)])
def test_a_rare_group_keeps_its_mass(fit, rng, n_rows, n_rare, width):
    X = np.vstack([rng.normal(size=(n_rows, 3)), 6 + width * rng.normal(size=(n_rare, 3))])
    for seed in range(2):
        mixture = fit(X, seed)
        assert mixture.probability(3.5, None) * n_rows == pytest.approx(n_rare, rel=0.25)
        assert (mixture.centers.min(axis=1) > 3.5).sum() <= 3


@pytest.mark.parametrize(
    ("share", "step", "decimals", "n_features"), [(0.3, 5, 15, 1), (0.6, 10, 2, 1), (0.2, 2, 15, 2)]
)
def test_values_rounded_coarsely_in_some_rows_make_no_spikes(
    fit, rng, share, step, decimals, n_features
):
    X = (70 + 10 * rng.normal(size=(5000, n_features))).round(decimals)
    coarse = rng.random(5000) < share
    X[coarse, 0] = np.round(X[coarse, 0] / step) * step
    densities = fit(X).marginal(0).pdf([70, 71, 72.5])
    np.testing.assert_allclose(densities, 0.039, rtol=0.2)


def test_a_heavy_point_of_mass_gets_a_warning_that_names_the_cure(fit, rng):
    X = np.column_stack([rng.normal(size=500), (rng.random(500) < 0.3) * rng.lognormal(3, 1, 500)])
    with pytest.warns(ColumnWarning, match="column 1 is often exactly 0.*TableKDE") as caught:
        fit(X)
    assert caught[0].filename == __file__
