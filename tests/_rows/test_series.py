"""Which orders of rows pass for a series."""

import numpy as np
import pytest
from sequences import correlated, metropolis, near_copies, sensors, series, stacked

from gakde._rows.observations import observe
from gakde._rows.table import Table


def observed(X, row_order="auto"):
    return observe(Table(np.asarray(X, float), None, None), row_order)


def sorted_by(X, key):
    return X[np.argsort(key(X), kind="stable")]


def with_missing(rng, X):
    return np.where(rng.random(X.shape) < 0.3, np.nan, X)


def curve(rng, *functions, noise):
    positions = np.sort(rng.random(3000))
    rows = np.column_stack([function(positions) for function in functions])
    return rows + np.multiply(noise, rng.normal(size=rows.shape))


def clock(n_rows, period):
    angles = np.arange(n_rows) * 2 * np.pi / period
    return np.c_[np.sin(angles), np.cos(angles)]


def by_frequency(X):
    rows, counts = np.unique(X, axis=0, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return np.repeat(rows[order], counts[order], axis=0)


# Each with an upper bound on its effective rows, as a share of its rows.
SERIES = {
    "slow": (lambda r: series(r, 5000, 8, 0.99), 0.03),
    "one column": (lambda r: series(r, 5000, 1, 0.99), 0.03),
    "quick": (lambda r: series(r, 5000, 3, 0.5), 0.7),
    "short": (lambda r: series(r, 300, 3, 0.9), 0.3),
    "long": (lambda r: series(r, 100_000, 2, 0.999), 0.003),
    "alternating": (lambda r: series(r, 5000, 3, -0.95), 0.2),
    "random walk": (lambda r: r.normal(size=(3000, 2)).cumsum(axis=0), 0.01),
    "heavy tails": (lambda r: np.exp(4 * series(r, 5000, 2, 0.99)), 0.03),
    "noisy": (lambda r: series(r, 5000, 4, 0.99) + r.normal(size=(5000, 4)), 0.5),
    "rounded": (lambda r: np.round(2 * series(r, 5000, 2, 0.99)), 0.03),
    "with missing values": (lambda r: with_missing(r, series(r, 5000, 4, 0.99)), 0.03),
    "one slow of 21": (lambda r: np.c_[series(r, 5000, 1, 0.995), r.normal(size=(5000, 20))], 0.3),
    "with a clock": (
        lambda r: np.c_[np.arange(5000), np.arange(5000) % 24, series(r, 5000, 2, 0.98)],
        0.05,
    ),
    "loaded twice": (lambda r: np.tile(series(r, 2000, 3, 0.95), (2, 1)), 0.05),
    "Metropolis": (lambda r: metropolis(r, 10_000, 5, 1.7), 0.07),
    "near copies": (lambda r: near_copies(r, 300, 5), 0.3),
    "near pairs": (lambda r: near_copies(r, 300, 2), 0.7),
    "3 sensors in turn": (lambda r: sensors(r, np.arange(6000) % 3, 0.99), 0.03),
    "50 sensors in turn": (lambda r: sensors(r, np.arange(10_000) % 50, 0.98), 0.15),
    "distant sensors in turn": (lambda r: sensors(r, np.arange(6000) % 10, 0.99, 5), 0.1),
    "sensors at random": (lambda r: sensors(r, r.integers(4, size=6000), 0.99), 0.1),
    "distant sensors at random": (lambda r: sensors(r, r.integers(4, size=6000), 0.99, 8), 0.1),
    "20 sensors at random": (lambda r: sensors(r, r.integers(20, size=6000), 0.99), 0.3),
    "40 sensors at random": (lambda r: sensors(r, r.integers(40, size=20_000), 0.99), 0.3),
    "slower than the table": (lambda r: series(r, 5000, 4, 0.9999), 0.004),
    "with a trend": (lambda r: series(r, 5000, 3, 0.5) + np.linspace(0, 6, 5000)[:, None], 0.7),
    "with a clock's sine": (lambda r: np.c_[clock(2000, 48), series(r, 2000, 1, 0.9)], 0.1),
}
INDEPENDENT = {
    "sorted": lambda r: sorted_by(r.normal(size=(20_000, 2)), lambda X: X[:, 0]),
    "one sorted column": lambda r: np.sort(r.normal(size=(2000, 1)), axis=0),
    "sorted, nearly equal columns": lambda r: sorted_by(
        correlated(r, 5000, 0.9999), lambda X: -X[:, 0]
    ),
    "sorted by a sum": lambda r: sorted_by(correlated(r, 5000, 0.999), lambda X: X.sum(axis=1)),
    "sorted by size": lambda r: sorted_by(r.normal(size=(5000, 1)), lambda X: abs(X[:, 0])),
    "sorted, with missing values": lambda r: with_missing(
        r, sorted_by(correlated(r, 5000, 0.9), lambda X: X[:, 0])
    ),
    "sorted by every column": lambda r: np.unique(np.round(3 * correlated(r, 9000, 0.5)), axis=0),
    "sorted in each class": lambda r: np.vstack(
        [sorted_by(correlated(r, 600, 0.9), lambda X: X[:, 0]) + 4 * r.normal() for _ in range(8)]
    ),
    "sorted by frequency": lambda r: by_frequency(np.round(4 * r.normal(size=(20_000, 2)))),
    "a wave": lambda r: curve(r, np.array, lambda t: np.sin(25 * t), noise=[0, 0.02]),
    "a ring": lambda r: curve(r, lambda t: np.cos(6 * t), lambda t: np.sin(6 * t), noise=0.03),
    "3 small classes": lambda r: stacked(r, 3, 150),
    "10 small classes": lambda r: stacked(r, 10, 300),
    "26 classes": lambda r: stacked(r, 26, 3000),
    "50 large classes": lambda r: stacked(r, 50, 100_000, 9),
    "classes in turn": lambda r: sensors(r, np.arange(4000) % 4, 0, 5),
    "mostly zeros": lambda r: (r.random((5000, 1)) < 0.3) * r.lognormal(size=(5000, 1)),
    "small counts": lambda r: r.poisson(0.3, (5000, 1)),
    "flags": lambda r: r.random((20_000, 3)) < 0.1,
    "a trend": lambda r: r.normal(size=(5000, 3)) + np.linspace(0, 6, 5000)[:, None],
    "a repeated design": lambda r: np.c_[np.tile(r.random(100), 5), r.normal(size=(500, 3))],
    "a grid": lambda r: np.argwhere(np.ones((40, 30))),
}


@pytest.mark.parametrize("name", SERIES)
def test_a_series_is_found_and_counted_as_fewer_rows(rng, name):
    draw, most = SERIES[name]
    found = observed(X := draw(rng))
    assert found.dependent
    assert most / 8 < found.effective_rows / len(X) < most


@pytest.mark.parametrize("name", INDEPENDENT)
def test_arranged_rows_give_the_observations_of_shuffled_ones(rng, name):
    X = INDEPENDENT[name](rng)
    found, shuffled = observed(X), observed(rng.permutation(X))
    assert not found.dependent
    assert found.effective_rows == shuffled.effective_rows
    np.testing.assert_array_equal(found.indices, shuffled.indices)


@pytest.mark.parametrize(("n_units", "n_rounds"), [(60, 3), (500, 2), (150, 20), (10_000, 3)])
@pytest.mark.parametrize("with_keys", [False, True])
def test_a_panels_units_are_held_out_whole(rng, n_units, n_rounds, with_keys):
    rounds, units = np.divmod(np.arange(n_units * n_rounds), n_units)
    X = rng.normal(size=(n_units, 3))[units] + 0.05 * rng.normal(size=(len(units), 3))
    found = observed(np.c_[rounds, units, X] if with_keys else X)
    folds = found.assign_folds(5, rng)[np.argsort(found.indices)][found.row_indices]
    assert (folds.reshape(n_rounds, n_units) == folds[:n_units]).all()
    assert 0.9 < found.effective_rows / n_units < 1.4
    assert not observed(X, "ignore").dependent


def test_a_clock_makes_no_panel(rng):
    found = observed(np.c_[clock(2000, 48), series(rng, 2000, 1, 0.9)])
    assert (np.diff(found.units) >= 0).all()


@pytest.mark.parametrize("name", ["a wave", "sorted by frequency"])
def test_an_uneven_sort_key_never_makes_a_series(rng, name):
    assert not any(observed(INDEPENDENT[name](rng)).dependent for _ in range(20))


def test_independent_rows_are_not_taken_for_a_series_by_chance(rng):
    for _ in range(100):
        X = rng.normal(size=(int(np.exp(rng.uniform(1, 7))), rng.choice([1, 2, 8, 30])))
        assert not observed(X.round(rng.choice([0, 15]))).dependent


def test_the_effective_rows_of_a_series_are_near_bartletts(rng):
    expected = 20_000 * (1 - 0.9**2) / (1 + 0.9**2)
    assert observed(series(rng, 20_000, 3, 0.9)).effective_rows == pytest.approx(expected, rel=0.25)


def test_folds_are_made_of_long_stretches(rng):
    folds = observed(series(rng, 5000, 8, 0.99)).assign_folds(5, rng)
    assert np.diff(np.flatnonzero(np.diff(folds))).min() > 200
    assert np.bincount(folds).min() > 700


def test_row_order_overrules_the_search(rng):
    assert observed(series(rng, 5000, 2, 0.99), "ignore").effective_rows == 5000
    declared = observed(rng.normal(size=(5000, 2)), "series")
    assert (declared.dependent, round(declared.effective_rows)) == (True, 5000)
    assert np.bincount(declared.units).min() >= 200
    assert observed(stacked(rng, 20, 5000), "series").effective_rows < 500
