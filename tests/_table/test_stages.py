"""Each stage of a table's fit has a table on which held-out rows score worse without it."""

import numpy as np
import pytest

from gakde import TableKDE
from gakde._density.kernels import Kernels
from gakde._search import averaging
from gakde._table import design_stages, table_fit, training
from gakde.columns import Real

N_HELD_OUT = 2000


def as_levels(codes):
    return np.char.add("level", codes.astype(str))


def skewed_parts_and_their_noisy_difference(rng, n):
    a, b = rng.lognormal(0, 0.5, (2, n))
    return {"a": a, "b": b, "difference": a - b + 0.01 * rng.normal(size=n)}


def cities_in_states(rng, n):
    city = rng.integers(40, size=n)
    return {"city": as_levels(city), "state": as_levels(city // 2)}


def dummies(rng, n):
    level = rng.integers(15, size=n)
    return {f"is_{j}": level == j for j in range(15)}


def a_mean_for_each_level(rng, n):
    level = rng.integers(25, size=n)
    x, y = (rng.normal(0, 4, (25, 2))[level] + rng.normal(size=(n, 2))).T
    return {"level": as_levels(level), "x": x, "y": y}


def items_with_prices(rng, n):
    item = rng.integers(100, size=n)
    # Shifts alone can hold fixed prices, but not a few rows that have another item's.
    charged = np.where(rng.random(n) < 0.04, rng.integers(100, size=n), item)
    return {"item": as_levels(item), "price": rng.lognormal(3, 1, 100).round(2)[charged]}


def round_wages_and_their_pay(rng, n):
    wage, hours = rng.lognormal(5, 0.4, n), rng.lognormal(3, 0.3, n)
    wage = np.where(rng.random(n) < 0.6, (wage / 25).round() * 25, wage.round())
    return {"wage": wage, "hours": hours, "pay": wage * hours * rng.lognormal(0, 0.002, n)}


def answers_to_a_survey(rng, n):
    answers = np.clip(np.rint(3 + rng.normal(size=n) + 0.6 * rng.normal(size=(6, n))), 1, 5)
    return {f"answer_{j}": answer for j, answer in enumerate(answers)}


def numbers_and_their_noisy_products(rng, n):
    u, v, w = rng.normal(size=(3, n))
    columns = [u, v, w, u * v, v * w, u * w] + 0.1 * rng.normal(size=(6, n))
    return {f"x{j}": column for j, column in enumerate(columns)}


def mostly_even_counts(rng, n):
    count = rng.poisson(100, n)
    return {"count": count - count % 2 * (rng.random(n) < 0.35)}


def held_out_score(make_table, n_kernels, n_rows, seed=0):
    """Score a real number by the probability of its step, so that it compares with a point."""
    table = make_table(np.random.default_rng(seed), n_rows + N_HELD_OUT)
    estimator = TableKDE(n_kernels, random_state=0)
    model = estimator.fit({name: column[:n_rows] for name, column in table.items()}).mixture_
    held_out = {name: column[n_rows:] for name, column in table.items()}
    scores = model.logpdf(held_out)
    for name, kind in model.columns.items():
        if isinstance(kind, Real) and kind.step:
            scores += np.log(kind.step) * ~np.isin(held_out[name], kind.points or ())
    return scores.mean()


# For each stage: its table, the number of rows, and the least gain in nats a row.
CASES = {
    "warps": (skewed_parts_and_their_noisy_difference, 600, 0.5),
    "forest": (cities_in_states, 600, 1),
    "one_hot": (dummies, 600, 0.3),
    "shifts": (a_mean_for_each_level, 600, 0.5),
    "lookups": (items_with_prices, 2000, 1),
    "heaps": (round_wages_and_their_pay, 600, 0.3),
    "ratings": (answers_to_a_survey, 600, 0.03),
}


@pytest.mark.parametrize("name", design_stages.STAGES)
def test_a_design_stage_gains(monkeypatch, name):
    make_table, n_rows, least_gain = CASES[name]
    score = held_out_score(make_table, 4, n_rows)
    monkeypatch.setitem(design_stages.STAGES, name, lambda *_: iter(()))
    assert score - held_out_score(make_table, 4, n_rows) > least_gain


def mean_score(make_table, n_kernels, n_rows):
    """Average over tables, as a small gain is noisy on one."""
    return np.mean([held_out_score(make_table, n_kernels, n_rows, seed) for seed in range(3)])


def test_averaging_gains_where_kernels_have_few_rows(monkeypatch):
    score = mean_score(numbers_and_their_noisy_products, "auto", 500)
    monkeypatch.setattr(averaging, "MERGED_POOL", 0)  # there is room for one mixture only
    monkeypatch.setattr(averaging, "_takes_draws", lambda _: False)
    assert score - mean_score(numbers_and_their_noisy_products, "auto", 500) > 0.005


def test_recalibration_gains_where_neighbouring_values_differ_in_popularity(monkeypatch):
    score = mean_score(mostly_even_counts, 4, 1000)
    monkeypatch.setattr(table_fit, "recalibrate", lambda density, *_: density)
    assert score - mean_score(mostly_even_counts, 4, 1000) > 0.02


def test_a_table_of_only_items_and_prices_keeps_each_price(rng):
    item, prices = rng.integers(100, size=4000), rng.lognormal(3, 1, 100).round(2)
    kde = TableKDE(random_state=0).fit({"item": as_levels(item), "price": prices[item]})
    drawn = kde.sample(1000, 0)
    items = np.char.replace(np.array(drawn["item"], str), "level", "").astype(int)
    assert np.mean(prices[items] == drawn["price"]) > 0.95


def test_a_kernel_that_strays_from_a_number_with_missing_values_is_brought_back(rng):
    numbers = rng.normal(size=(200, 2))
    numbers[:3, 1] = np.nan
    covariances = np.tile([[1.0, 0.5], [0.5, 1.0]], (2, 1, 1))
    kernels = Kernels.of(np.full(2, 0.5), np.array([[0.0, 1], [90, 300]]), covariances)
    kept = training._within_range(kernels, numbers)
    mean, variance = np.nanmean(numbers[:, 1]), np.nanvar(numbers[:, 1])
    np.testing.assert_allclose(kept.centers, [[0, 1], [90, mean]])
    np.testing.assert_allclose(kept.covariances, [[[1, 0.5], [0.5, 1]], [[1, 0], [0, variance]]])
