"""`TableMixture`'s answers for many rows, beside its own density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gakde import TableKDE
from gakde.columns import Category, Integer, Periodic, Real

KINDS = {"angle": Periodic(0, 360), "share": Real(0, 1)}
NUMBERS = ["size", "spent", "visits", "grade", "angle", "share"]


def customers(n, seed):
    rng = np.random.default_rng(seed)
    city, level = rng.choice(3, n, p=[0.5, 0.3, 0.2]), rng.normal(size=n)
    return {
        "city": np.array(["Lima", "Oslo", "Pune"], object)[city],
        "size": 4 * city + level + 0.8 * rng.normal(size=n),
        "spent": (rng.random(n) < 0.4 + 0.2 * city) * np.exp(level + rng.normal(size=n)),
        "visits": rng.poisson(np.exp(1 + 0.4 * level)).astype(float),
        "grade": np.digitize(level + rng.normal(size=n), [-1, 1]) / 2,
        "angle": np.degrees(rng.vonmises(city / 2, 3, n)) % 360,
        "share": rng.beta(1, 2 + city, n),
    }


def head(table, n):
    return {name: column[:n].copy() for name, column in table.items()}


def fit(table, n_kernels=4, **kinds):
    return TableKDE(n_kernels, columns=kinds or None, random_state=0).fit(table).mixture_


@pytest.fixture(scope="module")
def model():
    return fit(customers(2000, 0), 6, **KINDS)


@pytest.fixture(scope="module")
def fresh():
    return customers(1500, 1)


def test_a_categorys_probabilities_are_bayes_rule(model, fresh):
    rows = head(fresh, 30)
    rows["size"][::2] = np.nan
    found = model.predictive(rows, "city")
    joint = np.column_stack([model.pdf(rows | {"city": [level] * 30}) for level in found.levels])
    assert found.levels.tolist() == ["Lima", "Oslo", "Pune"]
    assert_allclose(found.probabilities, joint / joint.sum(axis=1, keepdims=True), rtol=1e-9)
    wanted = model.logpdf(rows) - model.logpdf(rows | {"city": [None] * 30})
    assert_allclose(found.logpdf(rows["city"]), wanted, atol=1e-9)
    assert (found.logpdf("Baku") < -5).all()
    assert_allclose((found.sample(2000, 0) == "Oslo").mean(1), found.probabilities[:, 1], atol=0.05)
    assert model.predictive({"size": 8.0}, "city").sample(random_state=0) == "Pune"
    with pytest.raises(ValueError, match=r"'city' is a category\. Use `probabilities`"):
        found.ppf(0.5)


@pytest.mark.parametrize("column", NUMBERS)
def test_logpdf_is_in_proportion_to_the_joint_density(model, fresh, column):
    row, values = {name: cells[0] for name, cells in fresh.items()}, fresh[column][:40]
    rows = {name: [cell] * 40 for name, cell in row.items()} | {column: values}
    ratios = model.logpdf(rows) - model.predictive(row, column).logpdf(values)
    assert np.ptp(ratios) < 1e-9


@pytest.mark.parametrize(
    ("column", "high"), [("spent", 5), ("share", 0.3), ("share", 1), ("angle", 200), ("angle", 360)]
)
def test_cdf_is_the_integral_of_the_density_and_the_point(model, fresh, column, high):
    found, t = model.predictive(head(fresh, 4), column), (np.arange(2000) + 0.5) / 2000
    with np.errstate(under="ignore"):
        masses = (np.exp(found.logpdf([high * t**3])) * 3 * high * t**2).mean(axis=1)
    masses += np.exp(found.logpdf(0)) if column == "spent" else 0
    assert_allclose(found.cdf(high), masses, rtol=2e-3)
    assert (found.cdf(-1e-9) == 0).all()


def test_a_counts_probabilities_cdf_and_quantiles_agree(model, fresh):
    found, counts = model.predictive(head(fresh, 20), "visits"), np.arange(2000.0)
    with np.errstate(under="ignore"):
        probabilities = np.exp(found.logpdf([counts]))
        assert_allclose(found.mean, probabilities @ counts, rtol=0.02)
    totals, q = found.cdf([counts + 0.5]), np.linspace(0.01, 0.99, 50)
    assert_allclose(totals, np.cumsum(probabilities, axis=1), atol=0.02)
    assert_array_equal(found.ppf(q), (totals[:, :, None] < q).sum(axis=1))
    assert found.sample(random_state=0).dtype.kind == "i"


def test_wide_whole_numbers_with_a_point_among_them(rng):
    values = np.where(rng.random(1500) < 0.3, 0, np.rint(200 * rng.normal(size=1500)))
    found = fit({"n": values}, 1, n=Integer(points=[0])).predictive({"n": None}, "n")
    counts = np.arange(-600.0, 600)
    totals = found.cdf(counts)
    assert_allclose(np.diff(totals), np.exp(found.logpdf(counts[1:])), rtol=5e-3)
    assert_array_equal(found.ppf(totals), counts)


@pytest.mark.parametrize("column", ["size", "spent", "grade", "share"])
def test_quantiles_invert_the_cdf_and_average_to_the_mean(model, fresh, column):
    edges = np.sin(np.linspace(0, np.pi / 2, 4001)) ** 2  # finer in the tails
    found, q = model.predictive(head(fresh, 5), column), (edges[1:] + edges[:-1]) / 2
    values = found.ppf(q)
    assert (found.cdf(values) >= q - 1e-9).all()
    assert (found.cdf(values - 1e-7) <= q + 1e-9).all()
    assert_allclose(found.mean, values @ np.diff(edges), rtol=0.01, atol=2e-3)


def test_ends_and_the_mean_direction(model, fresh):
    assert_array_equal(model.predictive({}, "share").ppf([0, 1]), [0, 1])
    assert_array_equal(model.predictive({}, "spent").ppf([0, 0.1, 1]), [0, 0, np.inf])
    assert model.predictive({}, "grade").levels.tolist() == [0, 0.5, 1]
    found = model.predictive(head(fresh, 5), "angle")
    arrows = np.exp(1j * np.radians(found.ppf((np.arange(2000) + 0.5) / 2000))).mean(axis=1)
    assert_allclose(np.angle(arrows / np.exp(1j * np.radians(found.mean))), 0, atol=2e-3)


def test_a_row_that_points_far_past_a_bound_is_predicted_at_it(rng):
    x = rng.random(1000)
    model = fit({"x": x + 0.05 * rng.normal(size=1000), "y": x}, 1, y=Real(0, 1))
    found = model.predictive({"x": [-300, 300]}, "y")
    assert_allclose(found.ppf([0.05, 0.95]), [[0, 0], [1, 1]], atol=0.01)
    assert_allclose(found.mean, [0, 1], atol=0.01)


@pytest.mark.parametrize("column", ["size", "angle", "share"])
def test_intervals_cover_fresh_rows(model, fresh, column):
    low, high = model.predictive(fresh, column).ppf([0.05, 0.95]).T
    assert 0.87 < ((low <= fresh[column]) & (fresh[column] <= high)).mean() < 0.93


def test_a_large_surprise_is_rare_in_every_kind_of_column(model):
    surprises = model.explain(model.sample(3000, 0))
    for s in (1, 3):
        assert ((surprises > s).mean(axis=0) < np.exp(-s)).all()


def test_a_levels_surprise_is_the_mass_cut_off_at_its_probability(model, fresh):
    rows = head(fresh, 30) | {"city": ["Oslo"] * 30}
    probabilities = model.predictive(rows, "city").probabilities
    wanted = -np.log(np.minimum(probabilities, probabilities[:, [1]]).sum(axis=1))
    assert_allclose(model.explain(rows)[:, 0], wanted, rtol=0.02, atol=1e-12)


@pytest.mark.parametrize(
    ("column", "value"),
    [("city", "Baku"), ("size", 25), ("visits", 60), ("spent", -1), ("grade", 0.3), ("share", 2)],
)
def test_the_odd_cell_is_the_top_one(model, fresh, column, value):
    surprises = model.explain(head(fresh, 200) | {column: [value] * 200})
    assert (surprises.argmax(axis=1) == list(fresh).index(column)).mean() > 0.95
    assert not np.isnan(surprises).any()


def test_a_gap_is_no_surprise(model):
    assert_array_equal(model.explain({"size": 30.0}) > 0, np.arange(7) == 1)


def test_a_sum_settles_its_member_and_shares_the_blame(rng):
    a, b = rng.poisson(20, (2, 1000)).astype(float)
    model = fit({"a": a, "b": b, "total": a + b}, 2)
    found = model.predictive({"a": [18, 18], "b": [21, None]}, "total")
    assert found.ppf([0.05, 0.95])[0].tolist() == [39, 39]
    assert np.ptp(found.ppf([0.05, 0.95])[1]) > 10
    assert (
        found.mean[0],
        found.logpdf(39)[0],
        found.cdf(38)[0],
        found.cdf(39)[0],
    ) == pytest.approx((39, 0, 0, 1), abs=1e-3)
    usual, odd, broken = model.explain({"a": [20, 60, 60], "b": [20] * 3, "total": [40, 80, 40]})
    assert usual.max() < 1
    assert odd.argmax() == broken.argmax() == 0
    assert broken[1] < 1 < 5 < broken[2]  # no value of b would mend the sum


def test_kl_is_the_mean_log_ratio_though_the_warps_differ(model):
    changed = customers(1000, 2)
    changed["spent"] *= 3
    other = fit(dict(reversed(changed.items())), **KINDS)
    draws = model.sample(40_000, 0)
    ratios = model.logpdf(draws) - other.logpdf(draws)
    assert model.kl(other) == pytest.approx(ratios.mean(), abs=4 * stats.sem(ratios) + 0.01)
    assert model.kl(model) == 0


def test_kl_matches_levels_by_value():
    first, second = (
        fit({"c": labels}, 1, c=Category(levels))
        for labels, levels in [(["x"] * 70 + ["y"] * 30, "xy"), (["x"] * 20 + ["y"] * 80, "yx")]
        for levels in [list(levels)]
    )
    p, q = (one.pdf(["x", "y"]) for one in (first, second))
    assert first.kl(second) == pytest.approx(stats.entropy(p, q), rel=0.02)
    newer = fit({"c": ["x"] * 70 + ["z"] * 30}, 1)
    assert 0.5 < newer.kl(first) < 10


def test_kl_is_free_of_units_where_only_one_model_has_a_point(rng):
    plain = rng.normal(size=600)
    heaped = np.where(rng.random(600) < 0.3, 0, rng.normal(size=600))
    found = [fit({"x": heaped * unit}, 1).kl(fit({"x": plain * unit}, 1)) for unit in (1, 2.0**20)]
    assert 0.5 < found[0] < 10
    assert found[0] == pytest.approx(found[1], rel=0.02)


def test_kl_is_infinite_past_a_declared_bound_and_refuses_other_kinds(rng):
    x = rng.random(300)
    bounded, wider = fit({"x": x}, 1, x=Real(0, 1)), fit({"x": 2 * x}, 1, x=Real(0, 2))
    assert wider.kl(bounded) == np.inf
    assert bounded.kl(wider) == pytest.approx(np.log(2), abs=0.25)
    with pytest.raises(ValueError, match=r"column 'x', but other has Integer.*same kind"):
        bounded.kl(fit({"x": np.rint(50 * x)}, 1))
