"""A warehouse table goes in as it is: identifiers are ignored, and rare levels pooled."""

import pickle
import uuid

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gakde
from gakde import TableKDE
from gakde._engine import table as table_loops
from gakde._schema.batch import Batch
from gakde.columns import Category, Ignored, Integer, Real
from gakde.exceptions import ColumnWarning

pd, pl, pa = map(pytest.importorskip, ["pandas", "polars", "pyarrow"])

N = 300
X = np.random.default_rng(0).normal(size=N)


def fit(table, columns=None, **arguments):
    return TableKDE(2, columns=columns, random_state=0, callback=bool).fit(table, **arguments)


def make_planes(seed, n=9000):
    rng = np.random.default_rng(seed)
    plane = np.where(rng.random(n) < 0.2, rng.integers(5, size=n), rng.integers(4043, size=n))
    return pd.DataFrame(
        {
            "id": np.arange(n) + seed * n,
            "note": [f"flight {seed}-{row} was on time" for row in range(n)],
            "plane": [f"N{number}" for number in plane],
            "speed": rng.normal(10 * (plane < 5)),
        }
    )


PLANES = make_planes(0)


@pytest.fixture(scope="module")
def fitted():
    with pytest.warns(ColumnWarning) as caught:
        return fit(PLANES), caught


def test_one_warning_says_all_that_was_done(fitted):
    kde, (warning,) = fitted
    lines = str(warning.message).splitlines()[1:4]
    assert [line.split("'")[1] for line in lines] == ["id", "note", "plane"]
    assert ["ignored" in line for line in lines] == [True, True, False]
    assert warning.filename == __file__
    kinds = kde.columns_
    assert (kinds["id"], kinds["note"]) == (Ignored(), Ignored())
    assert kinds["plane"].pooled == (PLANES["plane"].value_counts() > 1).sum() - 5
    with pytest.warns(ColumnWarning, match="'plane' has rare or personal labels"):
        assert_array_equal(fit(PLANES, kinds).score_samples(PLANES), kde.score_samples(PLANES))


def test_an_ignored_column_is_never_read_and_is_missing_in_draws(fitted):
    kde, rows = fitted[0], PLANES[:50]
    model, scores = kde.mixture_, kde.score_samples(rows)
    assert model.feature_names == tuple(PLANES)
    assert_array_equal(kde.score_samples(rows[["speed", "plane"]]), scores)
    assert_array_equal(kde.score_samples(rows.assign(id="?", note=[[1]] * 50)), scores)
    assert model.logpdf(rows.iloc[0].to_dict()) == pytest.approx(scores[0])
    assert kde.sample(20, 0).isna().all().tolist() == [True, True, False, False]
    assert model.impute(rows.assign(note=None))["note"].isna().all()
    assert not model.explain(rows)[:, :2].any()
    assert model.condition({"id": 7}).logpdf(rows) == pytest.approx(scores)
    for query in (lambda: model.marginal("id"), lambda: model.predictive(rows, "id")):
        with pytest.raises(ValueError, match="column 'id' is ignored"):
            query()


def test_pooled_levels_leave_a_true_density(fitted):
    model = pickle.loads(pickle.dumps(fitted[0].mixture_))
    levels = list(model.columns["plane"].levels)
    probabilities = model.pdf({"plane": levels})
    assert probabilities.sum() + model.pdf({"plane": "new"}) == pytest.approx(1)
    shares = PLANES["plane"].value_counts(True)[levels]
    pooled = shares < 0.01  # they also share the probability of the labels that were withheld
    shares[pooled] *= (1 - shares[~pooled].sum()) / shares[pooled].sum()
    assert_allclose(probabilities, shares, rtol=0.1)
    assert model.pdf({"plane": levels[-1]}) == pytest.approx(probabilities[-1])
    drawn = model.sample(3000, 0)["plane"]
    assert 1000 < len(set(drawn)) == len(set(drawn) & set(levels))
    plane = model.predictive({"speed": 0.0}, "plane")
    assert plane.probabilities.sum() == pytest.approx(1)
    assert_allclose(np.exp(plane.logpdf(plane.levels)), plane.probabilities, rtol=1e-3)
    assert len(set(plane.sample(100, 0))) > 90
    for speed in (0.0, 4.9, 5.0, 10.0, None):
        plane = model.predictive({"speed": speed}, "plane")
        assert model.impute({"speed": speed})["plane"] == plane.levels[plane.probabilities.argmax()]


@pytest.mark.filterwarnings("ignore::gakde.exceptions.ColumnWarning")
def test_a_detector_holds_its_rate_on_the_next_batch():
    detector = gakde.DensityOutlierDetector(TableKDE(2), contamination=0.05, random_state=0)
    later = make_planes(1, 2000)
    flagged = detector.fit(PLANES).predict(later) < 0
    assert flagged.mean() == pytest.approx(0.05, abs=0.025)


def test_kl_counts_pooled_labels_one_by_one(rng):
    labels = np.array([f"k{number}" for number in range(12)])
    tables = [{"c": rng.choice(labels, 3000, p=rng.dirichlet([4] * 12))} for _ in range(2)]
    first, second = (
        fit(table, {"c": Category(pooled=pooled)}).mixture_
        for table, pooled in zip(tables, (8, 5), strict=True)
    )
    p, q = first.pdf({"c": labels}), second.pdf({"c": labels})
    assert first.kl(second) == pytest.approx(p @ np.log(p / q), rel=0.05)


def test_many_large_categories_are_pooled_to_fit_the_limit(rng):
    table = {name: rng.integers(900, size=4000) for name in "abcde"}
    with pytest.warns(ColumnWarning, match="column 'e' has 8.. levels, so its 8.. rarest"):
        kinds = fit(table, dict.fromkeys(table, Category())).columns_
    assert sum(len(kind.levels) - kind.pooled + 1 for kind in kinds.values()) <= 4096


@pytest.mark.parametrize(
    "values",
    [
        np.arange(N),
        np.random.default_rng(0).permutation(N) * 10 + 10**12,
        np.random.default_rng(0).permutation(3 * N)[:N].astype(float),
        np.where(X > 1.5, np.nan, np.arange(N)),
        [uuid.UUID(int=7**40 + row) for row in range(N)],
        [f"{row:06}" for row in range(N)],
        [bytes([row % 256, row // 256]) for row in range(N)],
        [{"tags": [row]} for row in range(N)],
        pd.Categorical([f"user-{row}" for row in range(N)]),
    ],
)
def test_identifiers_of_any_form_are_ignored(values):
    with pytest.warns(ColumnWarning, match="column 'odd' is ignored"):
        kde = fit(pd.DataFrame({"x": X, "odd": values}))
    assert_array_equal(kde.score_samples({"x": X}), fit({"x": X}).score_samples({"x": X}))


def test_repeated_numbers_are_identifiers_only_by_their_name():
    orders = 1000 + np.random.default_rng(0).permutation(N) // 3
    with pytest.warns(ColumnWarning, match="column 'order_id' is ignored"):
        fit({"x": X, "order_id": orders})
    assert isinstance(fit({"x": X, "paid": orders}).columns_["paid"], Integer)


@pytest.mark.parametrize("n_rows", [10, 30, 100, 1000])
@pytest.mark.parametrize("scale", [1, 10, 1e3, 1e7])
def test_quantities_that_happen_not_to_repeat_are_kept(rng, n_rows, scale):
    table = {f"c{j}": np.rint(n_rows * scale * rng.lognormal(size=n_rows)) for j in range(30)}
    assert TableKDE()._read(table, None, None, None).schema.kinds == (None,) * 30


def test_a_declaration_overrides_the_guess():
    assert fit({"t": np.arange(N), "x": X}, {"t": Integer()}).columns_["t"] == Integer()
    with pytest.raises(ValueError, match=r"nothing to fit.*column 't' is ignored"):
        fit({"t": [f"row {row}" for row in range(N)]})
    assert isinstance(fit({"t": np.arange(N)}).columns_["t"], Integer)


def test_one_error_lists_every_doubtful_column_with_a_guilty_cell():
    money = [f"{value:,.2f}" for value in np.sort(600 + 200 * X)]
    table = {"x": X, "paid": money, "rate": [f"{value:.1f}%" for value in X], "y": X + np.inf}
    with pytest.raises(ValueError, match="Some of X's columns") as caught:
        fit(table)
    row = next(row for row, text in enumerate(money) if "," in text)
    paid, rate, y = str(caught.value).splitlines()[1:]
    assert f"'paid' holds '{money[row]}' at row {row}" in paid
    assert "'rate' holds '0.1%' at row 0" in rate
    assert "'y' holds inf at row 0" in y
    model = fit({"paid": money[:row]}, {"paid": Real()}).mixture_
    assert model.logpdf({"paid": "364.26"}) == model.logpdf({"paid": 364.26})
    with pytest.raises(ValueError, match=f"'paid' holds '{money[row]}' at row {row}"):
        model.logpdf(pd.DataFrame({"paid": money}))


def test_a_lenient_reading_marks_what_it_cannot_read():
    days = np.datetime64("2024-01-01") + np.arange(N) % 50
    schema = fit({"x": X, "day": days}).mixture_._schema
    batch = Batch(schema, {"x": ["1.5", "N/A", None], "day": [[], None, "soon"]}, lenient=True)
    unreadable = {j: np.flatnonzero(rows).tolist() for j, rows in batch.unreadable.items()}
    assert unreadable == {
        0: [1],
        1: [0, 2],
    }
    assert_array_equal(batch.cells, [[1.5, np.nan], [np.nan] * 2, [np.nan] * 2])
    assert batch.given(0, np.array([1])) == ["N/A"]


def test_other_columns_are_passed_over_unless_a_known_one_is_absent():
    table = pd.DataFrame({"a": X, "b": X**2})
    kde = fit(table)
    assert_array_equal(kde.score_samples(table.assign(loan_id="L1")), kde.score_samples(table))
    assert kde.mixture_.impute({"a": 1, "b": None, "loan_id": "L1"})["loan_id"] == "L1"
    for x in (table.rename(columns={"b": "c"}), {"a": 1, "c": 2}):
        with pytest.raises(ValueError, match=r"Missing: \['b'\]. Unknown to the model: \['c'\]"):
            kde.mixture_.logpdf(x)


def test_multiindex_names_work():
    table = pd.DataFrame({("size", "x"): X, ("size", "n"): X.round(), ("shop", 1): X > 0})
    kde = pickle.loads(pickle.dumps(fit(table, {("size", "n"): Category()})))
    assert isinstance(kde.columns_["size", "n"], Category)
    assert kde.sample(3, 0).columns.equals(table.columns)
    assert kde.mixture_.impute(table).columns.equals(table.columns)
    assert kde.mixture_.marginal(("size", "x")).n_features == 1
    assert kde.mixture_.logpdf(table.iloc[0].to_dict()) == pytest.approx(
        kde.score_samples(table)[0]
    )


@pytest.mark.parametrize("cure", ["read_all", "df"])
def test_rows_that_are_not_read_yet_get_the_cure(cure):
    table = pa.table({"x": X})
    is_arrow = cure == "read_all"
    stream = table.to_reader() if is_arrow else pytest.importorskip("duckdb").from_arrow(table)
    for method in (fit, fit(table).score_samples):
        with pytest.raises(ValueError, match=rf"Call \.{cure}\(\)"):
            method(stream)


def test_a_write_from_another_thread_changes_only_its_own_row(monkeypatch):
    table = pd.DataFrame({"c": pd.Series(["a", "b", "b"] * 50, dtype=object)})
    kde, number_words = fit(table), table_loops.number_words
    expected = kde.score_samples(table)

    def write_meanwhile(*arguments):
        found = number_words(*arguments)
        live[0] = "b"
        return found

    live = table["c"].array._ndarray
    monkeypatch.setattr(table_loops, "number_words", write_meanwhile)
    assert_array_equal(kde.score_samples(table)[1:], expected[1:])
    assert table["c"][0] == "b"
