"""Tables and weights that break other density estimators, for every type of bandwidth."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gakde
from gakde import GAKDE
from gakde.exceptions import BandwidthBoundWarning, DegenerateDataWarning, WeightsWarning

KINDS = ["scalar", "diag", "full", "adaptive"]


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def Z(rng):
    return lambda *shape: rng.normal(size=shape)


def fit(X, kind, weights=None, n_genes=6, n_generations=3):
    options = {"population_size": 8, "n_generations": n_generations, "random_state": 0}
    return GAKDE(n_genes, bandwidth_type=kind, **options).fit(X, sample_weight=weights)


def fit_flat(X, kind, message, weights=None):
    with pytest.warns(DegenerateDataWarning, match=message) as caught:
        kde = fit(X, kind, weights)
    assert [warning.filename for warning in caught] == [__file__]
    return kde


def widths(kde):
    """Return each column's least kernel standard deviation."""
    return np.sqrt(np.einsum("kii->ki", kde.mixture_.covariances).min(axis=0))


def state(kde):
    mixture = kde.mixture_
    parts = mixture.centers, mixture.weights, mixture.covariances, kde.support_, kde.history_
    return [part.tobytes() for part in parts]


@pytest.mark.parametrize(("value", "column"), [(0.1, 0), (5.0, 1), (0.0, 2), (-1.7e9, 1)])
def test_a_constant_column_is_named_and_other_values_score_low(Z, kind, value, column):
    X = np.insert(Z(100, 2), column, value, axis=1)
    kde = fit_flat(X, kind, f"column {column} is constant")
    moved = X + np.eye(3)[column] * 5
    assert np.isfinite(kde.score_samples(moved)).all()
    assert (kde.score_samples(moved) < kde.score_samples(X) - 20).all()


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_constant_column_leaves_the_fit_of_the_others_alone(Z, kind):
    X, fresh = Z(300, 1), Z(1000, 1)
    kde = fit_flat(np.insert(X, 1, 5.0, axis=1), kind, "constant")
    score = kde.mixture_.marginal([0]).logpdf(fresh).mean()
    assert score > fit(X, kind).score_samples(fresh).mean() - 0.1


def test_all_redundant_columns_share_one_warning(Z, kind):
    x, y = Z(2, 80)
    X = np.column_stack([x, 0 * x, y, x - y, 0 * x + 3])
    kde = fit_flat(X, kind, "column 1 is constant; column 4 is constant; column 3 is a linear")
    assert np.isfinite(kde.score_samples(X)).all()


def test_a_column_is_constant_if_only_unweighted_rows_differ(Z, kind):
    X = np.column_stack([Z(60), np.arange(60) < 5])
    assert not fit_flat(X, kind, "column 1 is constant", 1 - X[:, 1]).mixture_.centers[:, 1].any()


@pytest.mark.parametrize(
    ("seed", "scale", "dtype"), [(0, 1, float), (1, 1e-30, float), (2, 1e30, float), (3, 1, "f4")]
)
def test_a_linear_column_is_named_and_rows_off_the_line_score_low(kind, seed, scale, dtype):
    x = np.random.default_rng(seed).normal(size=80) / (seed + 1)
    X = (scale * np.column_stack([x, 1.8 * x + 32])).astype(dtype)
    kde = fit_flat(X, kind, "column 1 is a linear function")
    off = kde.score_samples(X + scale * np.array([-5.4, 3]))
    assert np.isfinite(off).all()
    assert (off < kde.score_samples(X) - 20).all()


@pytest.mark.parametrize(("scale", "dtype"), [(1, float), (1e-30, float), (1, "f4"), (1e9, "f4")])
def test_a_linear_column_is_found_on_every_seed(scale, dtype):
    for seed in range(15):
        x, y = np.random.default_rng(seed).normal(size=(2, 5 + seed**3))
        X = (scale * np.column_stack([x, y, 1.8 * x + 32])).astype(dtype)
        with pytest.warns(DegenerateDataWarning, match="direction: column 2 is a linear"):
            fit(X, "scalar", n_genes=1, n_generations=1)


@pytest.mark.parametrize("name", ["close", "far row", "rare flag", "float32"])
def test_columns_that_only_look_redundant_get_no_warning(Z, kind, name):
    x, y = Z(2, 1100)
    X = {
        "close": np.column_stack([x, x + 1e-4 * y]),
        "far row": np.column_stack([[*x, 1e12], [*y, 1e12]]),
        "rare flag": np.column_stack([x, x == np.sort(x)[1]]),
        "float32": np.column_stack([x + 2e4, x + 0.1 * y]).astype(np.float32),
    }[name]
    assert np.isfinite(fit(X, kind, n_genes=2).score_samples(X)).all()


@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (5, 12), (3, 40), (10, 10)])
def test_more_columns_than_rows_hints_at_transposing(Z, kind, shape):
    X = Z(*shape)
    kde = fit_flat(X, kind, "transpose")
    assert np.isfinite(kde.score_samples(np.vstack([X, Z(*shape)]))).all()


@pytest.mark.parametrize("n_genes", [1, 12, "auto"])
@pytest.mark.parametrize("values", [[0, 1], [0, 1, 3], [0, 0, 0, 1], [0, 1, 3, 4, 9]])
def test_the_smallest_tables_give_a_sensible_density(kind, values, n_genes):
    kde, span = fit(np.c_[values], kind, n_genes=n_genes), max(values)
    assert 0.05 * span < widths(kde)[0] < 2 * span
    assert kde.score_samples(np.c_[values]).min() > -10


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([[1.0, 2.0]], "at least 2 rows"),
        (np.empty((0, 2)), "at least 2 rows"),
        (np.full((50, 2), 0.1), "All rows of X are equal"),
        ([[0.0], [-0.0]], "All rows of X are equal"),
        (np.empty((5, 0)), "0 feature"),
        (np.arange(9.0), r"reshape\(-1, 1\)"),
        ([1, 2, 3], r"reshape\(-1, 1\)"),
        (3.0, "matrix"),
        (None, "matrix"),
        (np.eye(8).reshape(4, 4, 4), r"\(4, 4, 4\)"),
        ([[1, 2], [3]], "differ in length"),
        (np.eye(300, 257), "257 columns.*at most 256"),
        (np.eye(3, 1000), r"X\.T"),
        ([[0], [1], [1e101]], "row 2, column 0.*Rescale"),
        ([[0, 0], [1, 1e-200], [5, 3e-200]], "column 1.*Rescale"),
        (np.c_[[*range(20), 1e90]], "column 0.*Rescale"),
    ],
)
def test_a_table_with_no_density_is_refused(kind, X, message):
    with pytest.raises(ValueError, match=message):
        fit(X, kind)


@pytest.mark.parametrize("name", ["rounded", "mostly zero", "counts", "tenths"])
def test_repeated_values_do_not_collapse_the_bandwidth(Z, rng, kind, name):
    values, step = {
        "rounded": (Z(60).round(), 1),
        "mostly zero": ([0] * 40 + [1, 2, 7], 1),
        "counts": (rng.poisson(0.3, 2000), 1),
        "tenths": (Z(300).round(1), 0.1),
    }[name]
    assert widths(fit(np.c_[values], kind, n_genes="auto"))[0] > 0.25 * step


def test_noise_in_the_last_bits_is_seen_through_or_warned_of(rng, kind):
    X = 0.1 * rng.integers(1, 9, (300, 1)) * (1 + 2**-52 * rng.integers(3, size=(300, 1)))
    if kind == "scalar":  # the paper's criterion knows nothing of rounding
        with pytest.warns(BandwidthBoundWarning, match="rounding error"):
            fit(X, kind, n_genes="auto")
    else:
        assert widths(fit(X, kind, n_genes="auto"))[0] > 0.025


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize(("share", "n_genes"), [(0.5, "auto"), (0.03, 12)])
def test_a_flag_beside_a_continuous_column_collapses_neither(Z, rng, kind, share, n_genes):
    X, fresh = np.split(np.column_stack([Z(1200), rng.random(1200) < share]), [200])
    kde = fit(X, kind, n_genes=n_genes, n_generations=6)
    assert widths(kde)[1] > 0.25
    assert kde.mixture_.marginal([0]).logpdf(fresh[:, :1]).mean() > -1.7  # the truth scores -1.42


@pytest.mark.parametrize("seed", range(3))
def test_heaped_ratings_give_kernels_on_different_rows_that_beat_a_flat_density(seed):
    rng = np.random.default_rng(seed)
    ratings = rng.beta(0.7, 0.7, size=(1500, 2)) * 100
    steps = rng.choice([1, 5, 10], size=(1500, 1), p=[0.2, 0.3, 0.5])
    X = np.round(ratings / steps) * steps
    kde = GAKDE(random_state=seed).fit(X[:1000])
    assert len(np.unique(kde.mixture_.centers, axis=0)) == kde.mixture_.n_kernels
    assert kde.score_samples(X[1000:]).mean() > -np.log(101**2)


@pytest.mark.parametrize(("n_features", "decimals"), [(1, 8), (2, 1), (3, 2)])
def test_copies_of_the_rows_do_not_pass_for_structure(Z, rng, n_features, decimals):
    X, fresh = np.round(Z(300, n_features), decimals), Z(2000, n_features)
    resampled = X[rng.integers(300, size=900)]
    alone, copied = (
        GAKDE(random_state=0).fit(rows).score_samples(fresh) for rows in (X, resampled)
    )
    assert copied.mean() > alone.mean() - 0.1


@pytest.mark.parametrize(("n_rows", "times"), [(40, 5), (200, 50), (300, "varied")])
def test_many_copies_of_the_rows_do_not_pass_for_points_of_mass(Z, rng, n_rows, times):
    X, fresh = Z(n_rows, 3), Z(2000, 3)
    joined = X.repeat(rng.geometric(0.2, n_rows) if times == "varied" else times, axis=0)
    alone, copied = (GAKDE(random_state=0).fit(rows).score_samples(fresh) for rows in (X, joined))
    assert copied.mean() > alone.mean() - 0.2


@pytest.mark.parametrize("fill", [1e16, -1e20, 9.97e36])
@pytest.mark.parametrize("columns", [slice(1), slice(None)], ids=["one", "all"])
def test_a_fill_value_leaves_the_default_fit_of_the_body_alone(fill, columns):
    for seed in range(3):
        X = np.random.default_rng(seed).normal(size=(100, 2))
        X[0, columns] = fill
        assert GAKDE(random_state=seed).fit(X).score_samples(X[1:]).mean() > -3.2


def test_one_h_beside_a_flag_stays_well_above_the_spacing_of_the_rows(Z, rng):
    # The paper's criterion gains 1 / h on the flag, so only the other column holds h up.
    X = np.column_stack([Z(200), rng.random(200) < 0.5])
    kde = fit(X, "scalar", n_genes=12, n_generations=20)
    assert kde.bandwidth_ > 5 * np.median(np.diff(np.sort(X[:, 0])))


@pytest.mark.parametrize(("far", "n_features"), [([1e6], 1), ([1e50], 2), ([1e3, -1e6, 1e9], 3)])
def test_far_rows_leave_the_body_alone(Z, kind, far, n_features):
    body, fresh = Z(500, n_features), Z(1000, n_features)
    X = np.vstack([body, np.outer(far, np.ones(n_features))])
    with_far, without = (fit(rows, kind).score_samples(fresh).mean() for rows in (X, body))
    assert with_far > without - 0.07 * n_features


@pytest.mark.filterwarnings("ignore:.*cannot suit both")
@pytest.mark.parametrize("offset", [[1e4], [1e4, 1e4], [1e8, 0]])
def test_distant_clusters_are_each_fitted_as_if_alone(Z, kind, offset):
    left, right, fresh = Z(3, 300, len(offset))
    kde = fit(np.vstack([left, right + offset]), kind, n_genes=12, n_generations=15)
    alone = fit(left, kind).score_samples(fresh).mean()
    assert kde.score_samples(np.vstack([fresh, fresh + offset])).mean() > alone - np.log(2) - 0.15


@pytest.mark.parametrize("n_features", [1, 2])
def test_the_body_of_cauchy_data_is_fitted(rng, kind, n_features):
    X, fresh = rng.standard_cauchy((2, 1000, n_features))
    body = fresh[(np.abs(fresh) < 2).all(axis=1)]
    truth = -np.log(np.pi * (1 + body**2)).sum(axis=1)
    errors = fit(X, kind, n_genes=30, n_generations=15).score_samples(body) - truth
    assert np.abs(errors).mean() < 0.2 * n_features


@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_extreme_units_move_the_log_density_by_the_jacobian(Z, kind, factor):
    X = Z(60, 12)  # with so many columns, the density itself is beyond float64
    expected = fit(X, kind).score_samples(X)
    for factors in [np.full(12, factor), np.append(factor, np.ones(11))][
        : 1 if kind == "scalar" else 2
    ]:
        actual = fit(X * factors, kind).score_samples(X * factors) + np.log(factors).sum()
        np.testing.assert_allclose(actual, expected, atol=1e-3)


@pytest.mark.parametrize(("offset", "dtype"), [(1.7e9, float), (-1e12, float), (2e4, np.float32)])
def test_a_large_offset_changes_nothing(Z, kind, offset, dtype):
    shifted = (Z(200, 2) + offset).astype(dtype)
    X = shifted.astype(float) - offset
    actual, expected = fit(shifted, kind).score_samples(shifted), fit(X, kind).score_samples(X)
    np.testing.assert_allclose(actual, expected, atol=1e-3)


@pytest.mark.filterwarnings("ignore::gakde.exceptions.RowCentersWarning")
def test_a_hundred_wide_columns_score_near_the_truth(Z, kind):
    X, fresh = 1e4 * Z(2, 300, 100)
    truth = -100 * (np.log(1e4) + np.log(2 * np.pi * np.e) / 2)
    scores = fit(X, kind, n_genes=3, n_generations=1).score_samples(fresh)
    assert truth - 100 < scores.mean() < truth


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (np.nan, "NaN.*row 7, column 1"),
        (None, "missing.*row 7, column 1"),
        (np.inf, "infinity at row 7, column 1"),
        (-np.inf, "infinity at row 7, column 1"),
        (10**400, "infinity at row 7, column 1"),
        ("1.5", "text|str"),
        (b"1", "text|bytes"),
        (1j, "omplex"),
        (datetime.date(2020, 1, 1), "date"),
        (np.datetime64("2020-01-01"), "date"),
    ],
    ids=lambda value: f"{value!r:.12}",
)
def test_a_value_that_is_no_finite_number_is_refused(Z, kind, value, message):
    rows = Z(20, 2).tolist()
    rows[7][1] = value
    for X in (rows, np.array(rows), np.array(rows, object)):
        with pytest.raises(ValueError, match=message):
            fit(X, kind)


@pytest.mark.parametrize("unit", ["datetime64[D]", "timedelta64[s]"])
def test_an_array_of_times_is_refused(kind, unit):
    with pytest.raises(ValueError, match=r"dates|durations"):
        fit(np.arange(20).reshape(10, 2).astype(unit), kind)


def test_a_masked_value_is_never_used(Z, kind):
    X = np.ma.masked_array(Z(30, 2), mask=False)
    assert state(fit(X, kind)) == state(fit(X.data, kind))
    with pytest.raises(ValueError, match=r"sample_weight.*row 0"):
        fit(X, kind, np.ma.masked_equal(np.arange(1, 31), 1))
    X[7, 1] = np.ma.masked
    for masked in (X, list(X)):
        with pytest.raises(ValueError, match="row 7, column 1"):
            fit(masked, kind)


def test_a_missing_value_of_pandas_is_refused(kind):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"age": pd.array([1, 2, pd.NA, 7], "Int64"), "mass": [3.0, 1, 4, 1]})
    for X in (frame, frame.to_numpy(), frame.astype(object)):
        with pytest.raises(ValueError, match="missing value at row 2"):
            fit(X, kind)


def test_any_type_and_layout_gives_the_model_of_the_same_numbers(rng, kind):
    def model(X):
        return state(fit(X, kind, n_genes=1, n_generations=1))

    X = rng.integers(0, 120, (20, 2)).astype(float)
    frozen, expected = X.copy(), model(X)
    frozen.flags.writeable = False
    unaligned = np.frombuffer(b"x" + X.tobytes(), offset=1).reshape(X.shape)
    layouts = [X.tolist(), np.asfortranarray(X), X.repeat(2, axis=1)[:, ::2], frozen, unaligned]
    dtypes = ["i1", "u8", ">i4", ">f8", "f2", "f4", np.longdouble, object]
    for same in [*layouts, X[::-1].copy()[::-1], *map(X.astype, dtypes)]:
        assert model(same) == expected
    assert model(X > 60) == model((X > 60).astype(float))


@pytest.mark.parametrize(
    "weights",
    [
        [1, 1, -1e-9, 1],
        [1, np.nan, 1, 1],
        [1, np.inf, 1, 1],
        [0, 0, 0, 0],
        [0, 0, 5, 0],
        pytest.param([1, 0, 0, 1], id="all on the repeats of one row"),
        [1, 1, 1],
        [[1], [1], [1], [1]],
        2.0,
        ["1", "1", "1", "1"],
    ],
)
def test_bad_weights_are_refused(kind, weights):
    with pytest.raises(ValueError, match="sample_weight"):
        fit([[0], [1], [3], [0]], kind, weights)


@pytest.mark.parametrize(("n_heavy", "rest"), [(1, 1e-6), (1, 1e-20), (2, 1e-200)])
def test_weights_almost_all_on_a_row_or_two_give_a_density_there(Z, kind, rest, n_heavy):
    heavy = np.arange(50) < n_heavy
    X = Z(50, 2) + 8 * heavy[:, None]
    with pytest.warns(WeightsWarning, match=f"row 0 has {100 // n_heavy}% of the weight"):
        scores = fit(X, kind, np.where(heavy, 1, rest)).score_samples(X)
    assert np.isfinite(scores).all()
    assert scores[heavy].min() > np.median(scores)


def test_rows_of_zero_weight_are_never_centres(Z, kind):
    # The first third repeats the second, which counts. The last third is far away.
    body = Z(40, 2)
    X = np.vstack([body, body, Z(40, 2) + 1e70])
    kde = fit(X, kind, np.repeat([False, True, False], 40))
    np.testing.assert_array_equal(kde.support_, fit(body, kind).support_ + 40)
    assert set(kde.history_["chromosome"].ravel()) <= set(range(40, 80))


def test_weights_move_the_mass(Z, kind):
    X = np.vstack([Z(300, 1) - 10, Z(300, 1) + 10])
    kde = fit(X, kind, np.repeat([1, 4], 300), n_genes=20, n_generations=10)
    assert kde.mixture_.cdf([0.0]) == pytest.approx(0.2, abs=0.06)


def test_the_callers_arrays_and_the_model_are_independent(Z, rng, kind):
    X, weights, betas = Z(60, 2), rng.uniform(0, 5, 60), rng.uniform(1, 2, 8)
    given = [X.copy(), weights.copy(), betas.copy()]
    kde = GAKDE(8, bandwidth_type=kind, n_generations=2, gene_weights=given[2], random_state=0)
    before, scores = state(kde.fit(given[0], sample_weight=given[1])), kde.score_samples(X)
    for array, original in zip(given, (X, weights, betas), strict=True):
        np.testing.assert_array_equal(array, original)
        array[:] = np.nan
    assert state(kde) == before
    np.testing.assert_array_equal(kde.score_samples(X), scores)


def test_a_fit_is_quiet_when_numpy_raises_on_everything(Z, kind):
    X, weights = np.vstack([Z(100, 2), [1e6, -1e6]]), np.ones(101)
    weights[:2] = 3, 1e-320
    with np.errstate(all="raise"):
        strict = fit(X, kind, weights)
    assert state(strict) == state(fit(X, kind, weights))


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("name", ["depth", None])
@pytest.mark.parametrize("estimator", [GAKDE, gakde.TableKDE])
def test_a_series_is_one_column(rng, library, name, estimator):
    values = rng.normal(size=60)
    series = pytest.importorskip(library).Series(values)
    series = series.rename(name) if name else series
    fitted, expected = (estimator(2, random_state=0).fit(X) for X in (series, values[:, None]))
    assert fitted.mixture_.feature_names == (name and (name,))
    assert_array_equal(fitted.score_samples(series), expected.score_samples(values[:, None]))


def test_one_bandwidth_for_unequal_spreads_is_warned_of(rng):
    kde = GAKDE(5, bandwidth_type="scalar", n_generations=2, random_state=0)
    with pytest.warns(gakde.exceptions.ColumnWarning, match="column 0 .* column 1 .*'diag'"):
        kde.fit(rng.normal(size=(100, 2)) * [6, 800])
    assert_array_equal(kde.mixture_.covariances[0], kde.bandwidth_**2 * np.eye(2))
