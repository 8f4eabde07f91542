"""Nothing personal leaves in a file or a draw. Each test searches the bytes for planted secrets."""

import pickle
import re
import uuid

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gakde
from gakde import TableKDE
from gakde.columns import Category, Ignored, Periodic, Real

pd, pl, pa = map(pytest.importorskip, ["pandas", "polars", "pyarrow"])
pytestmark = pytest.mark.filterwarnings("ignore::gakde.exceptions.ColumnWarning")

X = np.random.default_rng(0).normal(size=600)
WHO = np.random.default_rng(1).integers(30, size=600)
WORDS = [
    f"{a}{b}"
    for a in ("Ar", "Bel", "Cor", "Dun", "El")
    for b in ("an", "by", "ford", "ton", "is", "ey")
]


def fit(table, columns=None, **arguments):
    return TableKDE(2, columns=columns, random_state=0, callback=bool).fit(table, **arguments)


def all_that_leaves(model, folder):
    """Return the text of the file, the pickle, the C and some draws."""
    model.save(folder / "model.json")
    model.export_c(folder)
    source = (folder / "model.c").read_text()
    arrays = source[source.rindex("#endif") :]
    labels = arrays.partition("unsigned char")[2].partition("{")[2].partition("}")[0]
    drawn = getattr(model, "mixture_", model).sample(300, 0, as_frame="pandas")
    texts = [
        (folder / "model.json").read_text(),
        arrays,
        drawn.select_dtypes(exclude="number").to_csv(),
    ]
    raw = pickle.dumps(model) + bytes(map(int, labels.split(",")))
    return "\n".join([*texts, raw.decode("latin-1")])


@pytest.mark.parametrize("estimator", [TableKDE, gakde.TableMonitor])
def test_no_customer_leaves_a_table_of_orders(rng, tmp_path, estimator):
    who = rng.integers(-9, 200, size=4000).clip(0)
    people = pd.DataFrame(
        {
            "a": [f"buyer{i}@example.org" for i in range(200)],
            "b": rng.integers(4 * 10**15, 5 * 10**15, 200),
            "income": np.r_[98_765_432, rng.lognormal(11, 0.4, 199).round()],
            "balance": rng.normal(900, 300, 200).round(2),
            "city": ["Lone Pine", *rng.choice(WORDS, 199)],
        }
    )
    orders = people.iloc[who].assign(product=rng.choice(WORDS[:9], 4000), x=rng.normal(size=4000))
    fitted = estimator(random_state=0).fit(orders)
    model = fitted.mixture_
    text = all_that_leaves(fitted if hasattr(fitted, "save") else model, tmp_path)
    assert not [v for v in (*people["a"], *people["b"], "Lone Pine") if str(v) in text]
    assert [name for name, kind in model.columns.items() if kind == Ignored()] == ["a", "b"]
    assert not any(len(field.points) for field in model._density.fields[:2])
    saved = np.array(re.findall(r"\d+\.?\d*", (tmp_path / "model.json").read_text()), float)
    assert np.isin(people["income"], saved).sum() <= 1  # by chance
    drawn = model.sample(2000, 0)
    assert np.isin(drawn["income"], people["income"]).mean() < 0.02
    assert np.isin(drawn["balance"], people["balance"]).mean() < 0.02


@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("c", lambda i: f"Pat <pat{i}@mail.example.com>"),
        ("c", lambda i: f"4111 1111 {i:04} 1234"),
        ("c", lambda i: f"3782-822463-{i:05}"),
        ("c", lambda i: f"**** **** **** {i:04}"),
        ("c", lambda i: str(5500000000000004 + 977 * i)),
        ("c", lambda i: f"DE89 3704 0044 0532 {i:04} 00"),
        ("c", lambda i: f"078-05-{i:04}"),
        ("c", lambda i: f"+44 20 7946 {i:04}"),
        ("c", lambda i: f"(212) 555-{i:04}"),
        ("c", lambda i: f"06 12 34 56 {i:02}"),
        ("c", lambda i: f"{i + 1} Mill Road, Leeds"),
        ("c", lambda i: f"192.0.2.{i}"),
        ("c", lambda i: str(uuid.UUID(int=7**40 + i))),
        ("c", lambda i: f"https://example.org/?to=pat{i}%40example.org"),
        ("c", lambda i: f"card_411111111111{i:04}"),
        ("c", lambda i: f"•••• {i:04}"),
        ("c", lambda i: f"06.12.34.56.{i:02}"),
        ("c", lambda i: f"090-1234-{i:04}"),
        ("c", lambda i: f"0044 20 7946 {i:04}"),
        ("c", lambda i: f"{i + 1} W 42nd St"),
        ("c", lambda i: f"{i + 1} Oak Drive"),
        ("patient", lambda i: 1 + i),
        ("customer", lambda i: 10_001 + 7 * i),
        ("device", lambda i: f"dev-{i}"),
        ("billing_name", WORDS.__getitem__),
        ("assigned_to", WORDS.__getitem__),
        ("phone_home", lambda i: 2125550100 + 37 * i),
        ("CustomerID", lambda i: 1000 + i),
        ("user", lambda i: f"u{i}"),
        ("patient_no", lambda i: f"P{i}"),
        ("phone", lambda i: 2125550100 + 37 * i),
        ("Last Name", WORDS.__getitem__),
        ("approved_by", WORDS.__getitem__),
        ("name", lambda i: f"Kim {WORDS[i]}"),
    ],
)
def test_an_identifier_is_ignored_however_often_it_repeats_and_gives_the_groups(name, spell):
    table = {"x": X + WHO, name: [spell(int(i)) for i in WHO]}
    read = TableKDE()._read(table, None, None, None)
    assert read.schema.columns[1].kind == Ignored()
    assert len(set(zip(read.groups, WHO, strict=True))) == len(set(read.groups)) == 30
    declared = TableKDE(columns={name: Category()})._read(table, None, None, None)
    assert (len(declared.schema.columns[1].kind.levels), declared.groups) == (30, None)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((n, np.take(WORDS, WHO)) for n in ("product_name", "city", "airport", "customer_city")),
        ("email_domain", [f"{WORDS[i]}.com" for i in WHO]),
        ("product_id", [str(uuid.UUID(int=7**40 + int(i))) for i in WHO]),
        ("ean", [f"40063813339{i:02}" for i in WHO]),
        ("customer", np.take(["retail", "trade", "staff"], WHO % 3)),
        ("card", np.take(["Visa", "American Express", "Amex"], WHO % 3)),
        ("phone", WHO > 9),
        ("doctor", WHO**3 // 2000),
        ("emails", WHO),
        ("staff", WHO + 5),
        ("student", np.rint(20 + 6 * X)),
        ("emp", np.ceil(20 * np.exp(X))),
        ("visitor", np.rint(5000 + 500 * X)),
        ("device", [f"{WORDS[i]} {i % 4 + 10}" for i in WHO]),
        ("c", np.take(["4 Wheel Drive", "2 wheel drive"], WHO % 2)),
        ("c", [f"01-22-{1990 + i} 10:30" for i in WHO]),
    ],
)
def test_things_and_counts_are_no_identifiers(name, values):
    read = TableKDE()._read({"x": X, name: values}, None, None, None)
    assert read.schema.columns[1].is_read
    assert read.groups is None


def test_amounts_and_times_are_not_taken_for_identifiers():
    amounts = np.rint(1e7 * np.exp(X))
    table = {"tax": amounts, "insurance": amounts[::-1], "security": np.resize(WORDS, 600)}
    table |= {"timestamp": 1_700_000_000 * 10**6 + WHO * 10**12, "tax_id": 10**8 + WHO}
    kinds = [column.kind for column in TableKDE()._read(table, None, None, None).schema.columns]
    assert [kind == Ignored() for kind in kinds] == [False, False, False, False, True]
    assert kinds[3] == gakde.columns.Timestamp()


def test_the_warning_names_the_column_that_gives_the_groups():
    table = {"x": X, "user_id": WHO}
    with pytest.warns(gakde.exceptions.ColumnWarning, match="'user_id' gives the fit its `groups`"):
        TableKDE()._read(table, None, None, None)
    with pytest.warns(gakde.exceptions.ColumnWarning) as caught:
        fit(table, groups=WHO % 7)
    assert "groups" not in str(caught[0].message)


@pytest.mark.parametrize("declared", [None, "pay", "total"])
def test_blurring_keeps_exact_sums_and_declared_numbers(rng, declared):
    pay, tip = rng.normal(3000, 500, 30).round(2)[WHO], rng.exponential(40, 600).round(2)
    table = pd.DataFrame({"pay": pay, "tip": tip, "total": (pay + tip).round(2), "user_id": WHO})
    kde = TableKDE(2, columns={declared: Real(step=0.01)} if declared else None, random_state=0)
    is_kept = kde._read(table, None, None, None).values[:, 0] == pay
    assert is_kept.all() if declared else not is_kept.any()
    drawn = kde.fit(table).sample(200, 0)
    assert np.isclose(drawn["pay"] + drawn["tip"], drawn["total"]).mean() > 0.98


def test_only_an_identifier_blurs_and_not_the_users_own_groups():
    table = {"altitude": X[WHO], "x": X}
    assert_array_equal(TableKDE()._read(table, None, None, WHO).values[:, 0], X[WHO])
    read = TableKDE()._read(table | {"user_id": WHO}, None, None, WHO % 7)
    assert not np.isin(read.values[:, 0], X).any()


def test_guests_are_no_group():
    table = {"x": X, "customer_id": np.where(X < 1, 0, WHO + 1)}
    groups = TableKDE()._read(table, None, None, None).groups
    assert len(set(groups)) == (X < 1).sum() + len(set(WHO[X >= 1]))


def test_a_label_of_one_row_is_kept_only_if_it_is_declared(tmp_path):
    notes = [f"secret {row}" if row % 12 == 0 else None for row in range(600)]
    table = pd.DataFrame({"x": X, "empty": notes, "blank": [note or "" for note in notes]})
    table["usual"] = [note or WORDS[row % 3] for row, note in enumerate(notes)]
    table.loc[1:4, "usual"] = "write to secret@example.org"
    table["listed"] = table["usual"].astype("category")
    kde = fit(table)
    assert "secret" not in all_that_leaves(kde.mixture_, tmp_path)
    assert b"secret" not in pickle.dumps(kde)
    assert kde.columns_["usual"] == Category(sorted(WORDS[:3]))
    assert not kde.mixture_.sample(300, 0, gaps=True, as_frame="pandas")["usual"].isna().any()
    assert kde.mixture_.logpdf({"usual": "secret 0"}) == kde.mixture_.logpdf({"usual": "new"})
    assert_array_equal(fit(table, kde.columns_).score_samples(table), kde.score_samples(table))
    assert "secret 12" in all_that_leaves(fit(table, {"usual": Category()}).mixture_, tmp_path)
    people = {"x": X[:20], "who": WORDS[:19] + WORDS[:1]}
    assert fit(people).columns_["who"] == Ignored()


def test_the_kinds_of_a_loaded_model_can_be_declared_although_labels_were_withheld():
    table = {"x": X, "c": ["typo", *np.take(WORDS, np.arange(599) % 3).tolist()]}
    kde = fit(table)
    kinds = pickle.loads(pickle.dumps(kde)).columns_
    assert repr(kinds) == repr(kde.columns_)
    with pytest.warns(gakde.exceptions.ColumnWarning, match="such as 'typo'"):
        assert_array_equal(fit(table, kinds).score_samples(table), kde.score_samples(table))
    table["c"][1] = "typo"
    with pytest.raises(ValueError, match="'typo' at row 0, which is not among its declared"):
        fit(table, kinds)


def test_a_monitor_holds_its_rate_where_many_labels_are_withheld(rng):
    def make(n):
        rare = np.where(rng.random(n) < 0.1, rng.integers(5, 400, n), rng.integers(5, size=n))
        return {"x": rng.normal(size=n), "item": [f"item {i}" for i in rare]}

    monitor = gakde.TableMonitor(TableKDE(1), false_alarm_rate=0.05, random_state=0).fit(make(3000))
    later = make(4000)
    assert monitor.check(later).flagged.mean() == pytest.approx(0.05, abs=0.02)
    assert not monitor.drift(later).drifted


@pytest.mark.parametrize("make", [lambda table: table, pl.from_pandas, pa.table])
@pytest.mark.parametrize("columns", [None, {"c": Category()}])
def test_categories_that_were_filtered_out_are_not_saved(make, columns):
    labels = pd.Categorical(np.take(["b", "a"], WHO % 2), ["secret", "b", "a"])
    kde = fit(make(pd.DataFrame({"x": X, "c": labels})), columns)
    assert b"secret" not in pickle.dumps(kde)
    assert set(np.asarray(kde.sample(50, 0)["c"])) == {"a", "b"}
    ordered = fit(pd.DataFrame({"x": X, "c": labels.as_ordered()}), columns)
    assert ordered.sample(1, 0)["c"].dtype == labels.as_ordered().dtype


@pytest.fixture(scope="module")
def staff():
    rng = np.random.default_rng(0)
    level = rng.integers(3, size=600)
    table = pd.DataFrame(
        {
            "city": np.take(WORDS, level + rng.integers(2, size=600)),
            "x": X + level,
            "illness": np.take(["secret a", "secret b", "secret c"], level),
            "pay": np.where(X < -1, 73737.25, 73000 + 500 * X + rng.lognormal(5, 1, 600)),
            "share": np.clip(rng.beta(1, 1, 600) * (0.7 + 0.15 * level), 0, 1),
            "visits": rng.poisson(4 * np.exp(X / 2)),
            "angle": (40 * X + rng.normal(0, 30, 600)) % 360,
            "net": (73000 + 90 * X + rng.normal(0, 90, 600)).round(),
            "tax": rng.integers(73000, 73200, 600),
        }
    )
    table["gross"] = table["net"] + table["tax"]
    kde = TableKDE(3, columns={"angle": Periodic(0, 360)}, random_state=0)
    return table, kde.fit(table.mask(rng.random(table.shape) < 0.02)).mixture_


def by_the_whole(model, given, rows):
    """Return what the whole model says of the first rows, given some values."""
    given = given or {}
    return model.logpdf(rows[:50].assign(**given).to_dict("list")) - model.logpdf(given)


def test_a_saved_view_scores_the_same_and_holds_nothing_of_hidden_columns(staff, tmp_path):
    table, model = staff
    hidden, shown = list(table)[2:], ["city", "x"]
    extremes = [table[name].sort_values().index[end] for name in hidden[1:5] for end in (1, -2)]
    rows = table[hidden].iloc[extremes].to_dict("records")
    for values in (None, {"pay": 73737.25}, {"illness": "secret b", "tax": 73111}, *rows):
        view = (model.condition(values) if values else model).marginal(shown)
        loaded = pickle.loads(pickle.dumps(view))
        assert_allclose(loaded.logpdf(table[:50]), by_the_whole(model, values, table[shown]))
        numbers = map(float, re.findall(r"\d+\.?\d*(?:e[-+]?\d+)?", loaded.__getstate__()))
        assert not [number for number in numbers if 70_000 < number < 150_000]
    text = all_that_leaves(view, tmp_path)
    assert "secret" not in text
    assert not re.search(r"(?<![\d.])73\d\d\d\b", text)


@pytest.mark.parametrize("given", [{}, {"tax": 73111}, {"gross": 146_100}])
def test_a_saved_view_keeps_a_sum_that_it_needs(staff, given):
    table, model = staff
    assert model._density.relations
    for shown in (["net", "x"], ["net", "gross"], ["gross"], ["x"]):
        if not set(shown) & set(given):
            view = (model.condition(given) if given else model).marginal(shown)
            loaded = pickle.loads(pickle.dumps(view))
            assert_allclose(loaded.logpdf(table[:50]), by_the_whole(model, given, table[shown]))


@pytest.mark.parametrize("own", ["model.c", "model.h"])
def test_an_export_replaces_only_what_it_wrote(tmp_path, own):
    model = fit({"x": X}).mixture_
    (tmp_path / own).write_text("int mine;\n")
    with pytest.raises(FileExistsError, match=f"did not write.*{own}"):
        model.export_c(tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {own: "int mine;\n"}
    model.export_c(tmp_path, "other")
    fit({"y": X}).mixture_.export_c(tmp_path, "other")
    assert '"y"' in (tmp_path / "other.h").read_text()
