"""A TableMixture is one distribution: it sums to 1, and its draws and queries follow its logpdf."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gakde import TableKDE
from gakde.columns import Integer, Periodic, Real

N = 1200


def make_columns(rng):
    """Return columns of every kind, which all depend on one hidden number."""
    u, noise = rng.normal(size=N), lambda: rng.normal(size=N)
    label = np.array(["low", "mid", "top"])[np.digitize(u + 0.4 * noise(), [-0.5, 0.8])]
    price = np.exp(3 + 0.4 * u + 0.3 * noise())
    return {
        "label": label,
        "plain": u + 0.5 * noise(),
        "spent": (u + noise() > 0) * np.exp(0.5 * u + 0.4 * noise()),
        "share": 1 / (1 + np.exp(-u - 1.5 * noise())),
        "count": rng.poisson(np.exp(1 + 0.6 * u)),
        "wheels": np.where(label == "mid", 7, rng.integers(2, 16, N)),
        "heaped": np.where(noise() > 0, price.round(-1), price.round()),
        "hour": (23 + 3 * u + 2 * noise()) % 24,
    }


DECLARED = {"share": Real(0, 1), "hour": Periodic(0, 24), "count": Integer(0)}


def midpoints(edges):
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def support(name):
    """Return values that cover a column, and the measure of each."""
    if name == "label":
        return np.array(["low", "mid", "top"]), np.ones(3)
    if name == "spent":
        values, widths = midpoints(np.geomspace(1e-3, 100, 500))
        return np.r_[0, values], np.r_[1, widths]
    if name in ("count", "wheels", "heaped"):
        return np.arange(300.0), np.ones(300)
    low, high = {"plain": (-8, 8), "share": (0, 1), "hour": (0, 24)}[name]
    return midpoints(np.linspace(low, high, 501))


def probabilities_on_grid(model):
    names = model.feature_names
    values, measures = zip(*map(support, names), strict=True)
    grid = {n: v.ravel() for n, v in zip(names, np.meshgrid(*values, indexing="ij"), strict=True)}
    sizes = np.prod(np.meshgrid(*measures, indexing="ij"), axis=0)
    return model.pdf(grid).reshape(sizes.shape) * sizes


def places_on_grid(name, drawn):
    values = support(name)[0]
    if name == "label":
        return np.searchsorted(values, drawn.astype(str))
    return np.searchsorted((values[1:] + values[:-1]) / 2, drawn)


def distance_of_draws(model, drawn, probabilities):
    """Return the greatest difference between the joint distribution functions."""
    names, counts = model.feature_names, np.zeros(probabilities.shape)
    drawn = drawn if isinstance(drawn, dict) else dict(zip(names, drawn.T, strict=True))
    np.add.at(counts, tuple(places_on_grid(name, drawn[name]) for name in names), 1)
    difference = counts / counts.sum() - probabilities
    for axis in range(difference.ndim):
        difference = difference.cumsum(axis)
    return np.abs(difference).max()


@pytest.fixture(scope="module")
def table():
    return make_columns(np.random.default_rng(0))


@pytest.fixture(scope="module")
def model(table):
    return TableKDE(24, columns=DECLARED, random_state=0).fit(table).mixture_


PAIRS = [
    ("label", "spent"),
    ("label", "wheels"),
    ("count", "heaped"),
    ("count", "plain"),
    ("share", "spent"),
    ("hour", "plain"),
    ("wheels", "hour"),
]


@pytest.mark.parametrize("names", PAIRS, ids="-".join)
def test_it_sums_to_one_and_its_draws_follow_it(table, names):
    declared = {name: DECLARED[name] for name in names if name in DECLARED}
    pair = TableKDE(columns=declared, random_state=0).fit({n: table[n] for n in names}).mixture_
    probabilities = probabilities_on_grid(pair)
    assert probabilities.sum() == pytest.approx(1, abs=0.01)
    assert distance_of_draws(pair, pair.sample(40_000, 0), probabilities) < 0.015
    for axis, name in enumerate(names):
        summed = probabilities.sum(axis=1 - axis)
        assert np.abs(summed - probabilities_on_grid(pair.marginal(name))).sum() < 0.02


@pytest.mark.parametrize("name", list(make_columns(np.random.default_rng(0))))
def test_a_conditional_sums_to_one_and_imputation_follows_it(model, table, name):
    row = {other: values[3] for other, values in table.items() if other != name}
    conditional = model.condition(row)
    probabilities, values = probabilities_on_grid(conditional), support(name)[0]
    assert probabilities.sum() == pytest.approx(1, abs=0.01)
    probabilities /= probabilities.sum()
    rows = {other: np.repeat(value, 5000) for other, value in row.items()}
    drawn = model.impute(rows, draw=True, random_state=0)
    assert distance_of_draws(conditional, {name: drawn[name]}, probabilities) < 0.03
    guess = model.impute(row)[name]
    if name == "label":
        assert guess == values[probabilities.argmax()]
    elif name == "hour":
        mean = np.angle(probabilities @ np.exp(2j * np.pi * values / 24)) / (2 * np.pi) * 24 % 24
        assert guess == pytest.approx(mean, abs=0.01)
    else:
        mean = probabilities @ values
        assert guess == pytest.approx(
            mean, abs=0.06 * np.sqrt(probabilities @ (values - mean) ** 2)
        )


def test_a_gap_is_a_marginal_and_a_conditional_is_a_ratio(model, table, instruction_set):
    names, rng = np.array(list(table)), np.random.default_rng(1)
    for place in range(12):
        given, others = np.split(rng.permutation(names), [1 + place % 7])
        known, rest = ({str(n): table[n][place] for n in part} for part in (given, others))
        assert_allclose(model.logpdf(known), model.marginal(list(known)).logpdf(known), atol=1e-9)
        ratio = model.logpdf(known | rest) - model.logpdf(known)
        assert_allclose(model.condition(known).logpdf(rest), ratio, atol=1e-8)


def test_draws_could_have_been_in_the_table(model):
    drawn = model.sample(20_000, 0)
    assert set(drawn["label"]) == {"low", "mid", "top"}
    assert {drawn[name].dtype for name in ("count", "wheels", "heaped")} == {np.dtype(np.int64)}
    assert min(drawn[name].min() for name in ("spent", "share", "count", "hour")) >= 0
    assert drawn["share"].max() <= 1
    assert drawn["hour"].max() < 24
    assert np.isfinite(model.logpdf(drawn)).all()
    assert_array_equal(model.sample(50, 1)["plain"], model.sample(50, 1)["plain"])


def test_no_score_depends_on_the_threads_or_the_batch(model):
    drawn = model.sample(6000, 0)
    drawn["plain"][::3] = np.nan
    scores = model.logpdf(drawn, n_threads=1)
    assert_array_equal(model.logpdf(drawn, n_threads=3), scores)
    singly = [model.logpdf({name: values[i] for name, values in drawn.items()}) for i in range(40)]
    assert_allclose(singly, scores[:40], rtol=1e-10)


def test_an_exact_sum_is_still_one_distribution():
    parts = np.random.default_rng(0).poisson((3, 5), (1000, 2))
    model = TableKDE(random_state=0).fit(np.c_[parts, parts.sum(axis=1)]).mixture_
    grid = np.array(list(product(range(30), repeat=3)))
    probabilities = model.pdf(grid)
    assert probabilities.sum() == pytest.approx(1, abs=0.01)
    assert probabilities[grid @ [1, 1, -1] != 0].sum() < 0.002
    given_total = model.condition({2: 8})
    assert_array_equal(given_total.sample(500, 0).sum(axis=1), 8)
    assert given_total.pdf([[a, 8 - a] for a in range(9)]).sum() == pytest.approx(1, abs=0.002)
    given_parts = model.condition({0: 2, 1: 3})
    assert given_parts.pdf(5) == pytest.approx(1, abs=0.001)
    assert_array_equal(given_parts.sample(9), 5)
