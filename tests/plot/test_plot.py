import io
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import random_mixture

import gakde
from gakde import KernelMixture
from gakde.exceptions import NotFittedError

pytest.importorskip("matplotlib").use("agg")
plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def _never_show_and_always_close(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("show was called"))
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def estimator():
    X = gakde.datasets.skewed().sample(200, 0)
    return gakde.GAKDE(20, bandwidth_type="scalar", n_generations=8, random_state=0).fit(X)


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_matplotlib_loads_on_first_use_and_its_absence_names_the_extra():
    script = (
        "import sys, gakde\n"
        "assert 'matplotlib' not in sys.modules and not hasattr(gakde, 'plots')\n"
        "sys.modules['matplotlib'] = None\n"
        "gakde.plot"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "gakde[plot]" in result.stderr.splitlines()[-1]


def test_curve_is_the_marginal_over_a_histogram_on_its_scale(rng):
    mixture = random_mixture(rng, 4, 2, names=["a", "b"])
    X = mixture.sample(1000, 0)
    X[:100, 1], X[100:200, 1] = 1e6, np.nan
    _, given = plt.subplots()
    assert gakde.plot.curve(mixture, X, column="b", ax=given) is given
    x, y = given.lines[0].get_data()
    assert_allclose(y, mixture.marginal("b").pdf(x))
    heights, edges, _ = given.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(8 / 9, abs=0.01)
    assert len(plt.get_fignums()) == 1


def test_curve_resolves_spikes_far_apart():
    mixture = KernelMixture([[0], [1e4]], [1, 1], [[1]])
    x, y = gakde.plot.curve(mixture).lines[0].get_data()
    assert np.diff(x) @ (y[1:] + y[:-1]) / 2 == pytest.approx(1, abs=0.05)


def test_a_needle_is_cut_and_labelled_so_that_the_body_shows():
    mixture = KernelMixture([[0], [1]], [0.95, 0.05], [[[1]], [[1e-8]]])
    ax = gakde.plot.curve(mixture)
    x, y = ax.lines[0].get_data()
    assert ax.get_ylim()[1] < 2 * mixture.pdf(0)
    assert_allclose(y[abs(x - 1) > 0.001], mixture.pdf(x[abs(x - 1) > 0.001]))
    (text,) = ax.texts
    assert text.get_position()[0] == pytest.approx(1)
    assert text.get_text().split()[-1] == "200"


@pytest.mark.parametrize("correlation", [0, 0.9, 1 - 1e-9])
def test_each_label_sits_on_the_contour_of_its_mass(correlation):
    covariance = np.array([[1, correlation], [correlation, 1]])
    ax = gakde.plot.contours(KernelMixture([[0, 0]], [1], covariance), masses=[0.9, 0.5, 0.999])
    assert sorted(text.get_text() for text in ax.texts) == ["50%", "90%", "99.9%"]
    for text in ax.texts:
        spot = np.array(text.get_position())
        mass = 1 - np.exp(-spot @ np.linalg.solve(covariance, spot) / 2)
        assert mass == pytest.approx(float(text.get_text()[:-1]) / 100, abs=0.01)


def test_kept_rows_have_areas_in_proportion_to_their_weights():
    mixture = KernelMixture([[0, 0], [1, 1], [2, 0]], [1, 3, 0], np.eye(2))
    kept = gakde.plot.contours(SimpleNamespace(mixture_=mixture)).collections[-1]
    assert_array_equal(kept.get_offsets(), [[1, 1], [0, 0]])
    assert kept.get_sizes()[0] == pytest.approx(3 * kept.get_sizes()[1])


def test_outliers_and_a_broad_kernel_do_not_set_the_limits():
    mixture = KernelMixture([[0, 0], [0, 0]], [0.99, 0.01], [np.eye(2), 1e12 * np.eye(2)])
    ax = gakde.plot.contours(mixture, mixture.sample(50_000, 0))
    assert 3 < np.abs([ax.get_xlim(), ax.get_ylim()]).min() <= np.abs(ax.axis()).max() < 5
    assert ax.lines[0].get_rasterized()
    hidden = 50_000 - len(ax.lines[0].get_xdata())
    assert ax.get_legend().get_texts()[0].get_text() == f"data ({hidden} out of view)"


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 1.7e9)])
def test_any_units_can_be_drawn(scale, offset):
    mixture = KernelMixture([[offset, offset]], [1], scale**2 * np.eye(2))
    figure = gakde.plot.pairs(mixture, mixture.sample(50, 0))
    render(figure)
    assert_allclose((np.array(figure.axes[1].axis()) - offset) / scale, [-3.3, 3.3] * 2, atol=0.1)


def test_pairs_draws_the_chosen_columns_with_plain_names(rng):
    names = ["$a_$", r"$\oops$", "unused", "50% of $"]
    mixture = random_mixture(rng, 3, 4, names=names)
    X = mixture.sample(30, 0)
    frame = pytest.importorskip("pandas").DataFrame(X, columns=names)[names[::-1]]
    figure = gakde.plot.pairs(mixture, frame, columns=[3, "$a_$", 1])
    render(figure)  # as mathematics, these names would not parse
    assert [ax.get_xlabel() for ax in figure.axes[3:]] == [names[3], names[0], names[1]]
    assert figure.axes[3].get_ylabel() == names[1]
    assert np.isin(figure.axes[3].lines[0].get_xdata(), X[:, 3]).all()


def test_surface_rises_to_the_highest_mode(rng):
    mixture = random_mixture(rng, 3, 2, names=["$a_$", "b"])
    ax = gakde.plot.surface(mixture)
    render(ax.figure)
    assert ax.get_zlim()[1] == pytest.approx(mixture.pdf(mixture.modes()[0]), rel=0.02)


def test_the_history_is_drawn_by_generation(estimator):
    lines = [*gakde.plot.fitness(estimator).lines, *gakde.plot.bandwidth(estimator).lines]
    for line, field in zip(lines, ["fitness", "mean_fitness", "bandwidth"], strict=True):
        assert_array_equal(line.get_data(), [np.arange(1, 9), estimator.history_[field]])


def test_multiplicities_account_for_every_gene(estimator):
    bars = gakde.plot.multiplicities(estimator).patches
    assert sum(bar.get_center()[0] * bar.get_height() for bar in bars) == pytest.approx(20)
    rows, counts = gakde.plot.multiplicities(estimator, by_row=True).lines[0].get_data()
    assert_array_equal(np.repeat(rows, counts), np.sort(estimator.chromosome_))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m: gakde.plot.curve(m), "the model has 3. Choose with `column`"),
        (lambda m: gakde.plot.contours(m.marginal(0)), "Use `curve`"),
        (lambda m: gakde.plot.contours(m, columns=[0, "z"]), "unknown column 'z'"),
        (lambda m: gakde.plot.pairs(m, masses=[50]), r"in \(0, 1\)"),
        (lambda m: gakde.plot.pairs(m, np.zeros((4, 2))), "X has 2 features"),
        (lambda m: gakde.plot.pairs(m.centers), "needs a mixture"),
        (lambda m: gakde.plot.curve(m, column=0, ax="left"), "ax must be"),
        (lambda m: gakde.plot.surface(m, columns=[0, 1], ax="left"), 'projection="3d"'),
        (lambda m: gakde.plot.fitness(m), "needs a fitted GAKDE"),
    ],
)
def test_a_bad_request_is_refused_before_a_figure_opens(rng, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(random_mixture(rng, 2, 3))
    assert not plt.get_fignums()


def test_an_unfitted_estimator_is_told_to_fit():
    with pytest.raises(NotFittedError, match="fit"):
        gakde.plot.contours(gakde.GAKDE())


def test_a_frame_needs_only_the_columns_that_are_drawn():
    table = pytest.importorskip("pandas").DataFrame({"note": ["x", "y"], "b": [0.5, 1.0]})
    table["a"] = [-1.0, 0.0]
    model = gakde.KernelMixture([[0, 0, 0]], [1], np.eye(3), ["a", "b", "c"])
    dots = gakde.plot.contours(model, table, columns=["a", "b"]).lines[0]
    assert sorted(dots.get_xydata().tolist()) == [[-1, 0.5], [0, 1]]
    legend = gakde.plot.curve(model, table["b"], column="b").get_legend()
    assert "data" in [text.get_text() for text in legend.get_texts()]


def test_one_rows_explanation_has_a_bar_for_each_cell_oddest_first(rng):
    mixture, row = random_mixture(rng, 3, 3, names=["a", "$b_$", "c"]), [0, 9, np.nan]
    ax = gakde.plot.explanation(mixture, row)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["$b_$", "a", "c"]
    assert_allclose([bar.get_width() for bar in ax.patches], mixture.explain(row)[[1, 0, 2]])
    render(ax.figure)


def test_an_explanation_of_many_rows_shows_the_oddest(rng):
    table = {"c": rng.choice(["x", "y"], 200), "v": rng.normal(size=200)}
    estimator = gakde.TableKDE(1, random_state=0).fit(table)
    table["v"][[17, 4]] = np.inf, 30
    ax = gakde.plot.explanation(estimator, table)
    assert ax.images[0].get_array().shape == (2, 20)
    assert [text.get_text() for text in ax.get_xticklabels()[:2]] == ["17", "4"]
    render(ax.figure)
    with pytest.raises(ValueError, match="no rows"):
        gakde.plot.explanation(estimator, [])


def area(x, y):
    return np.diff(x) @ (y[1:] + y[:-1]) / 2


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    size = rng.normal(size=600)
    columns = {
        "size": size,
        "city": rng.choice(["Lima", "Oslo"], 600),
        "grams": 25 * np.round(160 + 20 * size + 10 * rng.normal(size=600)),
        "stars": rng.integers(1, 6, 600),
        "fee": np.where(rng.random(600) < 0.3, 0, rng.gamma(4, size=600)),
    }
    return columns, gakde.TableKDE(2, random_state=0).fit(columns)


@pytest.mark.parametrize(
    ("column", "mass"), [("size", 1), ("grams", 1), ("stars", 1), ("fee", 0.7)]
)
def test_a_tables_curve_and_histogram_have_one_scale(table, column, mass):
    X, estimator = table
    ax = gakde.plot.curve(estimator, X, column=column)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(mass, abs=0.04)
    assert area(*ax.lines[0].get_data()) == pytest.approx(heights @ np.diff(edges), abs=0.02)
    assert [round(float(text.get_text()[:-1]), -1) for text in ax.texts] == [30] * (mass < 1)


def test_a_tables_contour_encloses_its_mass(table):
    X, estimator = table
    ax = gakde.plot.contours(estimator.mixture_, columns=["size", "grams"], masses=0.8)
    inside = ax.collections[1].get_paths()[0].contains_points(np.c_[X["size"], X["grams"]])
    assert inside.mean() == pytest.approx(0.8, abs=0.04)


def test_pairs_draws_a_tables_numbers_and_refuses_its_categories(table):
    X, estimator = table
    figure = gakde.plot.pairs(estimator, X)
    assert [ax.get_xlabel() for ax in figure.axes[6:]] == ["size", "grams", "stars", "fee"]
    with pytest.raises(ValueError, match="column 'city' holds none"):
        gakde.plot.curve(estimator, column="city")


def test_the_histograms_and_dots_follow_the_weights(rng):
    X = rng.uniform(-4, 4, (20_000, 2))
    normal = KernelMixture([[0, 0]], [1], np.eye(2))
    figure = gakde.plot.pairs(normal, X, sample_weight=normal.pdf(X))
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    assert_allclose(heights * np.diff(edges), np.diff(normal.marginal(0).cdf(edges)), atol=0.015)
    assert_allclose(figure.axes[1].lines[0].get_xydata().std(axis=0), 1, atol=0.15)
    with pytest.raises(ValueError, match="one number for each row"):
        gakde.plot.curve(normal, X, column=0, sample_weight=[1, 2])


def test_the_diagonal_gives_each_median_and_interval():
    mixture = KernelMixture([[0, 1e6]], [1], np.diag([1e-6, 4]))
    titles = [ax.get_title() for ax in gakde.plot.pairs(mixture).axes[::2]]
    assert titles[0] == "median 0\n95%: -0.00196 to 0.00196"
    assert titles[1] == "median 1000000\n95%: 999996.1 to 1000003.9"


def test_matplotlibs_keywords_style_the_lines_and_name_them():
    mixture = KernelMixture([[0, 0]], [1], np.eye(2))
    figure = gakde.plot.pairs(mixture, c="red", lw=3, ls="--", label="prior (wide)")
    line, contours = figure.axes[0].lines[0], figure.axes[1].collections[1]
    assert (line.get_color(), line.get_linewidth(), line.get_linestyle()) == ("red", 3, "--")
    assert_array_equal(contours.get_edgecolor()[0], [1, 0, 0, 1])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["prior (wide)"]
    ax = gakde.plot.contours(mixture, cmap="viridis", linewidths=[1, 2, 3, 4])
    assert list(ax.collections[1].get_linewidth()) == [1, 2, 3, 4]


def test_a_bounded_curve_ends_at_its_bound():
    mixture = KernelMixture([[0, 0.9]], [1], 0.1 * np.eye(2), bounds=[(0, None), (0, 1)])
    figure = gakde.plot.pairs(mixture)
    assert (figure.axes[1].get_xlim()[0], figure.axes[1].get_ylim()[1]) == (0, 1)
    assert area(*figure.axes[0].lines[0].get_data()) == pytest.approx(1, abs=0.002)


def test_a_column_with_heaps_is_drawn_in_blocks_and_not_as_needles(rng):
    wages = rng.normal(20, 4, 1000).round(2)
    wages[:600] = wages[:600].round()
    mixture = gakde.TableKDE(1, random_state=0).fit(wages[:, None]).mixture_
    x, y = gakde.plot.curve(mixture).lines[0].get_data()
    assert y.max() < 0.2 < mixture.pdf(20) / 10
    assert area(x, y) == pytest.approx(1, abs=0.02)
