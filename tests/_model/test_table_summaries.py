"""A `TableMixture`'s mean, `cdf`, `ppf` and `hdr_level`, against its own draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gakde import TableKDE


@pytest.fixture(scope="module")
def mixture():
    rng = np.random.default_rng(0)
    city = rng.choice(["Lima", "Oslo"], 500)
    table = {
        "price": rng.lognormal(city == "Oslo", 0.5),
        "city": city,
        "visits": rng.poisson(20, 500),
        "fee": np.where(rng.random(500) < 0.3, 0, rng.gamma(4, size=500)),
    }
    table["price"][:40] = np.nan
    return TableKDE(2, random_state=0).fit(table).mixture_


def test_the_mean_is_that_of_the_draws_and_follows_a_condition(mixture):
    draws = mixture.sample(40_000, 1)
    means = [np.nan if name == "city" else column.mean() for name, column in draws.items()]
    assert_allclose(mixture.mean, means, rtol=0.02)
    in_oslo = draws["price"][draws["city"] == "Oslo"].mean()
    assert mixture.condition({"city": "Oslo"}).mean[0] == pytest.approx(in_oslo, rel=0.02)


@pytest.mark.parametrize("column", ["price", "visits", "fee"])
def test_cdf_and_ppf_are_those_of_the_draws(mixture, column):
    one, q = mixture.marginal(column), np.array([0.1, 0.5, 0.9])
    x, draws = one.ppf(q), one.sample(40_000, 1)
    assert_allclose(one.cdf(x), (draws <= x).mean(axis=0), atol=0.01)
    assert_allclose(one.cdf({column: x}), one.cdf(x[:, None]))
    assert (one.cdf(x) >= q - 1e-9).all()
    assert (one.cdf(x - 1e-3) < q).all()
    assert one.cdf(one.ppf(0.5)) == one.cdf(x)[1]


def test_cdf_and_ppf_need_one_column_of_numbers(mixture):
    with pytest.raises(ValueError, match="marginal"):
        mixture.ppf(0.5)
    with pytest.raises(ValueError, match="'city' is a category"):
        mixture.marginal("city").cdf("Lima")


def test_the_rows_above_a_level_have_its_mass(mixture):
    densities, masses = mixture.pdf(mixture.sample(40_000, 1)), [0.5, 0.95]
    assert_allclose((densities[:, None] >= mixture.hdr_level(masses)).mean(0), masses, atol=0.01)
    with pytest.raises(ValueError, match="mass must"):
        mixture.hdr_level(1)


def test_the_mean_goes_by_position_where_labels_are_other_numbers(rng):
    table = {2: rng.normal(size=200), 0: rng.normal(5, size=200)}
    mixture = TableKDE(1, random_state=0).fit(table).mixture_
    assert mixture.mean == pytest.approx([0, 5], abs=0.3)
    assert mixture.condition([{"0": 5}]).feature_names == ("2",)
