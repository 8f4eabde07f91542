"""What the fit decides for itself: warps, ratings as numbers, and slices on heaps."""

import pickle

import numpy as np
import pytest

from gakde import TableKDE
from gakde.columns import Integer


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_gaps_do_not_make_a_unit_count_for_or_against_a_warp(rng, unit):
    clusters = 3 * rng.normal(size=(5, 6))[rng.integers(5, size=1000)] + rng.normal(size=(1000, 6))
    for rows, is_straight in ((clusters, True), (rng.lognormal(size=(1000, 3)), False)):
        X = np.where(rng.random(rows.shape) < 0.2, np.nan, unit * rows)
        kde = TableKDE(8, random_state=0).fit(X)
        assert {field.warp.is_linear for field in kde.mixture_._density.fields} == {is_straight}
        assert max(kde.size_scores_.values()) == pytest.approx(kde.score(X) / 1000, abs=0.6)


def test_ratings_are_filled_as_well_as_by_regression_and_stay_on_their_scale(rng):
    opinions = rng.normal(size=(1500, 4)).repeat(3, axis=1) + 0.6 * rng.normal(size=(1500, 12))
    train, test = np.split(np.clip(np.rint(3 + opinions), 1, 5), 2)
    model = TableKDE(random_state=0).fit(train).mixture_
    assert model.columns[0] == Integer(1, 5)
    assert set(model.sample(2000, 0).ravel()) == {1, 2, 3, 4, 5}
    assert model.marginal(0).pdf(np.arange(1, 6)).sum() == pytest.approx(1, abs=0.003)
    rating = model.predictive(test[:5], 0)
    assert rating.levels.tolist() == [1, 2, 3, 4, 5]
    assert rating.probabilities.cumsum(axis=1) == pytest.approx(rating.cdf([range(1, 6)]), abs=0.01)
    guesses = model.impute(np.c_[np.full(750, np.nan), test[:, 1:]])[:, 0]
    slopes = np.linalg.lstsq(train[:, 1:] - 3, train[:, 0] - 3, rcond=None)[0]
    assert (guesses - test[:, 0]).std() < 1.02 * (test[:, 1:] @ slopes - test[:, 0]).std()


def test_heaps_and_a_close_relation_are_both_kept_on_any_number_of_threads(rng):
    wage = rng.lognormal(5, 0.4, 1200)
    wage = np.where(rng.random(1200) < 0.6, (wage / 25).round() * 25, wage.round())
    hours, team = rng.lognormal(3, 0.3, 1200), rng.choice(["a", "b"], 1200)
    pay = wage * hours * np.where(team == "a", 1, 1.1) * rng.lognormal(0, 0.002, 1200)
    table = {"wage": wage, "hours": hours, "pay": pay, "team": team}
    model, other = (TableKDE(n_threads=n, random_state=0).fit(table).mixture_ for n in (1, 3))
    assert pickle.dumps(other) == pickle.dumps(model)
    drawn = model.sample(5000, 0)
    assert (drawn["wage"] % 25 == 0).mean() == pytest.approx((wage % 25 == 0).mean(), abs=0.05)
    usual = drawn["wage"] * drawn["hours"] * np.where(drawn["team"] == "a", 1, 1.1)
    assert np.mean(np.abs(drawn["pay"] - usual) < 0.004 * usual) > 0.5
    assert model.marginal("wage").pdf(np.arange(2000)).sum() == pytest.approx(1, abs=0.003)
    assert model.n_kernels <= 256
