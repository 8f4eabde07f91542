"""Tables that a plain mixture of Gaussians gets wrong, and the right answer for each."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import find_peaks

from gakde import DensityOutlierDetector, TableKDE
from gakde.columns import Integer, Periodic, Real
from gakde.exceptions import DegenerateDataWarning


def fit(X, columns=None, **arguments):
    X = X[:, None] if getattr(X, "ndim", 2) == 1 else X
    return TableKDE(columns=columns, random_state=0).fit(X, **arguments).mixture_


def often_zero(rng, shape):
    return (rng.random(shape) < 0.3) * rng.lognormal(3, 1, shape)


class TestPointsOfMass:
    @pytest.mark.parametrize("n_rows", [500, 10_000])
    @pytest.mark.parametrize("decimals", [12, 2, 0])
    def test_zero_scores_its_share_whatever_the_number_of_rows(self, rng, n_rows, decimals):
        x = often_zero(rng, n_rows).round(decimals)
        model = fit(x)
        assert model.columns[0].points == (0,)
        assert model.pdf(0.0) == pytest.approx((x == 0).mean(), abs=0.005)
        assert (model.sample(5000, 0) == 0).mean() == pytest.approx(0.7, abs=0.05)

    @pytest.mark.parametrize("decimals", [12, 1])
    @pytest.mark.parametrize(
        ("point", "spoil"),
        [
            (60, lambda x, u: np.minimum(x, 60)),
            (-999, lambda x, u: np.where(u < 0.005, -999, x)),
            (9999, lambda x, u: np.where(u < 0.1, 9999, x)),
            (-1, lambda x, u: np.where(u < 0.03, -1, x)),
            (0, lambda x, u: np.where(u < 0.2, 0, x - 50)),
        ],
        ids=["cap", "rare fill", "high fill", "minus one", "inner zero"],
    )
    def test_caps_and_fill_values_are_points(self, rng, point, spoil, decimals):
        x = spoil(rng.normal(50, 10, 2000), rng.random(2000)).round(decimals)
        model = fit(x)
        assert model.columns[0].points == (point,)
        assert model.pdf(point) == pytest.approx((x == point).mean(), rel=0.1)

    @pytest.mark.parametrize(("decimals", "summary"), [(0, np.mean), (2, np.mean), (1, np.median)])
    def test_a_value_that_filled_the_gaps_is_a_point(self, rng, decimals, summary):
        x = rng.normal(50, 10, 1001).round(decimals)
        x[rng.random(1001) < 0.3] = filler = summary(x)
        assert fit(x).pdf(filler) == pytest.approx((x == filler).mean(), rel=0.02)

    @pytest.mark.parametrize("decimals", [0, 2])
    def test_a_few_amounts_among_zeros_are_not_points(self, rng, decimals):
        amounts = np.round([731.25, 1204.5, 2950.75], decimals)
        drawn = fit(rng.permutation(np.r_[np.zeros(300), amounts])).sample(20_000, 0)
        assert np.isin(drawn[drawn > 0], amounts, invert=True).mean() > 0.9

    def test_they_do_not_hide_an_outlier(self, rng):
        X = np.c_[often_zero(rng, (3000, 3)), rng.normal(size=3000)]
        detector = DensityOutlierDetector(TableKDE(), random_state=0).fit(X)
        assert_array_equal(
            detector.predict([[0, 0, 0, 6], [0, 0, 0, 0], [20, 0, 0, 0]]), [-1, 1, 1]
        )

    def test_a_category_may_decide_whether_a_cell_is_one(self, rng):
        paid = rng.random(1000) < 0.4
        model = fit(
            {"plan": np.where(paid, "paid", "free"), "fee": paid * rng.lognormal(3, 1, 1000)}
        )
        drawn = model.sample(5000, 0)
        assert ((drawn["plan"] == "free") != (drawn["fee"] == 0)).mean() < 0.01
        assert model.impute({"fee": 0.0})["plan"] == "free"
        assert model.impute({"plan": "free"})["fee"] < 0.5


class TestSkewAndEdges:
    @pytest.mark.parametrize("sign", [1, -1])
    def test_lognormal_columns_lose_little_and_keep_their_sign(self, rng, sign):
        X, fresh = rng.lognormal(0, 2, (2, 3000, 4))
        model = fit(sign * X)
        loss = stats.lognorm(2).logpdf(fresh).sum(axis=1) - model.logpdf(sign * fresh)
        assert loss.mean() < 0.1
        assert (sign * model.sample(20_000, 0)).min() >= 0

    def test_p_values_may_run_down_to_the_least_float(self, rng):
        X = np.c_[rng.normal(size=500), 10 ** -rng.uniform(0, 322, 500)]
        assert np.isfinite(TableKDE(2, random_state=0).fit(X).score_samples(X)).all()

    def test_heavy_tails_lose_little(self, rng):
        X, fresh = rng.standard_t(2, (2, 3000, 3))
        assert (stats.t(2).logpdf(fresh).sum(axis=1) - fit(X).logpdf(fresh)).mean() < 0.1

    @pytest.mark.parametrize("seed", range(3))
    @pytest.mark.parametrize("truth", [stats.halfnorm(), stats.expon(), stats.expon(18, 5)])
    def test_an_edge_keeps_its_height_and_makes_no_bumps(self, truth, seed):
        model = fit(truth.rvs(5000, random_state=np.random.default_rng(seed)))
        inside = truth.ppf([0.001, 0.01, 0.05])
        assert_allclose(model.pdf(inside), truth.pdf(inside), rtol=0.15)
        curve = model.pdf(np.linspace(*truth.ppf([0.001, 0.999]), 1000))
        assert len(find_peaks(np.r_[0, curve], prominence=0.005 * curve.max())[0]) == 1

    @pytest.mark.parametrize("seed", range(6))
    def test_an_edge_is_warped_and_not_mimicked_by_many_kernels(self, seed):
        assert fit((-1) ** seed * np.random.default_rng(seed).exponential(size=1000)).n_kernels < 6

    def test_the_density_reaches_a_bound_that_the_rows_miss_by_luck(self):
        x = stats.expon.ppf(np.arange(5, 1005) / 1005)
        model = fit(np.random.default_rng(0).permutation(x))
        assert model.pdf(1e-9) == pytest.approx(model.pdf(x[0]), rel=0.15)

    def test_a_count_that_starts_at_one_is_never_drawn_as_zero(self, rng):
        model = fit(rng.geometric(0.05, 1000))
        assert model.columns[0] == Integer(1)
        assert model.sample(5000, 0).min() == 1
        assert -np.inf < model.logpdf(0) < model.logpdf(1) - 3

    @pytest.mark.parametrize("kind", [Real(0, 1), None])
    def test_draws_stay_in_the_cube(self, rng, kind):
        model = fit(rng.random((3000, 8)), kind and dict.fromkeys(range(8), kind))
        drawn = model.sample(20_000, 0)
        assert 0 <= drawn.min() <= drawn.max() <= 1
        assert model.logpdf(rng.random((3000, 8))).mean() > -0.1

    def test_a_straight_relation_between_skewed_columns_stays_straight(self, rng):
        def draw():
            parts = rng.lognormal(0, 1, (3000, 2))
            return np.c_[parts, parts.sum(axis=1) + 0.01 * rng.normal(size=3000)]

        drawn = fit(draw()).sample(2000, 0)
        assert np.median(np.abs(drawn @ [1, 1, -1])) < 0.01

    def test_an_inferred_bound_is_low_and_a_declared_one_absolute(self, rng):
        x = rng.exponential(size=1000)
        inferred, declared = fit(x), fit(x, {0: Real(0)})
        assert inferred.columns == declared.columns == {0: Real(0)}
        scores = inferred.logpdf([5, -0.01, -1, -1000])
        assert np.isfinite(scores).all()
        assert (np.diff(scores) < 0).all()
        assert_array_equal(declared.logpdf([-1e-9, -1]), -np.inf)
        assert_array_equal(declared.logpdf([0, 1, 50]), inferred.logpdf([0, 1, 50]))


class TestAngles:
    @pytest.mark.parametrize(("kappa", "mode"), [(2, 0), (2, np.pi), (0.3, 1)])
    def test_the_density_is_right_on_both_sides_of_the_seam(self, rng, kappa, mode):
        model = fit(rng.vonmises(mode, kappa, 5000) % (2 * np.pi), {0: Periodic(0, 2 * np.pi)})
        angles = np.array([1e-9, 2 * np.pi - 1e-9, mode])
        truth = stats.vonmises(kappa, mode).pdf(angles)
        assert_allclose(model.pdf(angles), truth, rtol=0.1, atol=0.005)
        assert model.pdf(angles[0]) == pytest.approx(model.pdf(angles[1]), rel=1e-3)
        assert_allclose(model.logpdf(angles - 6 * np.pi), model.logpdf(angles), atol=1e-3)

    def test_a_gap_is_filled_with_the_mean_direction(self, rng):
        hours = rng.normal(23.5, 1.5, 1000) % 24
        model = fit(np.c_[hours, rng.normal(size=1000)], {0: Periodic(0, 24)})
        assert model.impute([np.nan, 0.0])[0] == pytest.approx(23.5, abs=0.3)


class TestWholeNumbers:
    @pytest.mark.parametrize("kind", [None, Integer(0)])
    @pytest.mark.parametrize(
        "truth",
        [*map(stats.poisson, (0.05, 0.7, 3, 40)), stats.nbinom(1, 0.05), stats.randint(0, 30)],
        ids=lambda truth: f"{truth.dist.name}{truth.args}",
    )
    def test_probabilities_sum_to_one_and_draws_are_whole(self, rng, truth, kind):
        model = fit(truth.rvs(3000, random_state=rng), kind and {0: kind})
        assert isinstance(model.columns[0], Integer)
        probabilities = model.pdf(np.arange(2000))
        assert probabilities.sum() == pytest.approx(1, abs=0.005)
        assert np.abs(probabilities - truth.pmf(np.arange(2000))).sum() / 2 < 0.04
        drawn = model.sample(5000, 0)
        assert_array_equal(drawn, np.abs(drawn.round()))

    @pytest.mark.parametrize("means", [(0.5, 1), (5, 8), (200, 3000)])
    @pytest.mark.parametrize("factors", [(1, 1), (1, -1), (2, 3)])
    def test_an_exact_sum_holds_in_draws_scores_and_gaps(self, rng, means, factors):
        parts = rng.poisson(means, (1000, 2))
        X = np.c_[parts, parts @ factors].astype(float)
        model, relation = fit(X), [*factors, -1]
        assert not (model.sample(2000, 0) @ relation).any()
        assert (model.logpdf(X + np.array([0, 0, 1])) < model.logpdf(X) - 2).mean() > 0.95
        holed = np.where(np.arange(3) == np.arange(1000)[:, None] % 3, np.nan, X)
        assert_array_equal(model.impute(holed), X)
        drawn = model.impute(holed * [1, np.nan, 1], draw=True, random_state=0)
        assert not (drawn @ relation).any()

    def test_heaps_on_round_numbers_are_drawn_as_often(self, rng):
        x = rng.lognormal(6, 0.6, 3000)
        x = np.where(rng.random(3000) < 0.6, x.round(-2), x.round())
        assert (fit(x).sample(5000, 0) % 100 == 0).mean() == pytest.approx(0.6, abs=0.04)

    def test_a_rare_flag_keeps_its_share_and_its_effect(self, rng):
        flag = rng.random(20_000) < 0.002
        model = fit(np.c_[flag, rng.normal(size=20_000) + 10 * flag])
        assert model.marginal(0).pdf(1) == pytest.approx(flag.mean(), rel=0.25)
        assert model.impute([1, np.nan])[1] == pytest.approx(10, abs=1)


@pytest.mark.parametrize("lone", [[1000, -1000, 1000], [30, 30, 0], [0, 0, 1e9]])
def test_no_narrow_kernel_rests_on_one_row(rng, lone):
    model = fit(np.r_[rng.normal(size=(999, 3)), [lone]])
    distances = np.linalg.norm(model.sample(50_000, 0) - lone, axis=1)
    assert distances.min() > 0.02 * np.linalg.norm(lone)
    assert model.logpdf(lone) < -15
    assert model.logpdf(rng.normal(size=(2000, 3))).mean() > stats.norm.entropy() * -3 - 0.1


class TestGaps:
    @pytest.mark.parametrize("bend", [np.positive, np.exp])
    def test_gaps_that_depend_on_another_column_bias_nothing(self, rng, bend):
        x = rng.normal(size=4000)
        y = bend(0.4 * x + 0.3 * rng.normal(size=4000))
        hidden = rng.random(4000) < np.where(x > 0, 0.8, 0.1)
        X = np.c_[x, np.where(hidden, np.nan, y)]
        assert y.mean() - np.nanmean(X[:, 1]) > 0.15
        model = fit(X)
        drawn = model.sample(40_000, 0)[:, 1]
        assert (drawn.mean(), drawn.std()) == pytest.approx((y.mean(), y.std()), abs=0.04)
        assert (model.impute(X)[:, 1] - y)[hidden].mean() == pytest.approx(0, abs=0.04)
        filled = model.impute(X, draw=True, random_state=0)[:, 1]
        assert np.corrcoef(x, filled)[0, 1] == pytest.approx(np.corrcoef(x, y)[0, 1], abs=0.03)

    def test_nor_do_those_of_a_category(self, rng):
        x = rng.normal(size=3000)
        label = np.where(x + 0.5 * rng.normal(size=3000) > 0, "high", "low").astype(object)
        label[rng.random(3000) < np.where(x > 0, 0.8, 0.1)] = None
        assert fit({"x": x, "label": label}).pdf({"label": "high"}) == pytest.approx(0.5, abs=0.04)

    @pytest.mark.parametrize("null", [np.nan, None])
    def test_an_empty_column_is_named_and_an_empty_row_scores_zero(self, rng, null):
        table = {"x": [*rng.exponential(size=99), null], "empty": [null] * 100}
        with pytest.warns(DegenerateDataWarning, match="only missing values in column 'empty'"):
            model = fit(table | {"label": [*"abc" * 33, null]})
        assert model.logpdf({"x": null, "empty": null, "label": null}) == pytest.approx(
            0, abs=1e-12
        )
        assert model.logpdf({"x": 1, "empty": "anything"}) == model.logpdf({"x": 1})
        assert np.isnan(model.sample(3)["empty"]).all()


def test_repeats_in_a_table_of_few_values_are_no_copies(rng):
    city, parts = rng.integers(40, size=1000), rng.poisson((3, 5), (1000, 2))
    places = {"city": city * 7 % 40, "country": city // 4, "plan": rng.integers(3, size=1000)}
    for table in (places, np.c_[parts, parts.sum(axis=1)]):
        assert TableKDE(1).fit(table).effective_rows_ == pytest.approx(1000)
