"""The compiled surprises and p-values against plain NumPy, on every instruction set."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from dense_tables import FOREST, hide, random_table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from table_files import handmade_file, handmade_rows

import gakde
from gakde._alarms.baseline import standard_scores
from gakde._density.density import PLAIN_FIELD, Density
from gakde._density.field_predictive import FieldPredictive
from gakde._density.kernels import Kernels, Structure, join_tables
from gakde._engine import _core, table_scorer
from gakde._engine import table as table_loops
from gakde._engine.record import Record
from gakde._schema.batch import Batch
from gakde._schema.encoder import Encoder
from gakde._schema.field import Field
from gakde.columns import Category

pytestmark = pytest.mark.usefixtures("instruction_set")


def as_density(dense, n_indicators=0):
    """Return a field for each number and then each code. The last codes may be indicators."""
    nodes = dense.nodes
    categories = [Field.of_category(Category(range(len(node.shifts)))) for node in nodes]
    fields = (PLAIN_FIELD,) * dense.d + tuple(categories[: len(nodes) - n_indicators])
    shared = {code: node.table for code, node in enumerate(nodes) if node.table.ndim == 2}
    tables = join_tables([node.table for node in nodes if node.table.ndim == 3], dense.k)
    structure = Structure(tuple(n.parent for n in nodes), shared, tuple(n.shifts for n in nodes))
    kernels = Kernels.of(dense.weights, dense.centers, dense.covariances, tables)
    return Density(Encoder(fields, 1e-3, 0, tuple(range(n_indicators))), kernels, structure)


def as_cells(dense, rows):
    return np.hstack([rows[:, : dense.d], rows[:, 3 * dense.d :]])


def level_probabilities(dense, row, code):
    trials = np.tile(row, (len(dense.nodes[code].shifts), 1))
    trials[:, 3 * dense.d + code] = np.arange(len(trials))
    return special.softmax(dense.logpdf(trials))


def number_surprise(dense, row, j):
    logs, means, covariances = dense.given_exact(np.where(np.arange(len(row)) == j, np.nan, row))
    kernels, _ = kept = np.nonzero(logs > -np.inf)
    x = np.r_[row[j], np.arange(-30, 30, 0.1)][:, None]
    heights = stats.norm.pdf(x, means[kept][:, j], np.sqrt(covariances[kernels, j, j]))
    heights = heights @ special.softmax(logs[kept])
    return -np.log(0.1 * np.minimum(heights[1:], heights[0]).sum())


@pytest.mark.parametrize(("copies", "error"), [(1, 1e-9), (7, 0.1), (700, 0.1)])
def test_the_surprise_under_one_normal_is_a_chi_square_tail(copies, error):
    parts = np.full((copies, 1), 5.0), np.full(copies, 1 / copies), np.full((copies, 1, 1), 4.0)
    z = np.array([[0, 0.3, -1, 3, 6, -30]]).T
    assert_allclose(
        Density.plain(*parts).explain(5 + 2 * z), -stats.chi2.logsf(z**2, 3), atol=error
    )


@pytest.mark.parametrize("k", [1, 3, 19])
def test_a_numbers_surprise_is_near_its_integral(rng, k):
    dense = random_table(rng, k, 3, **FOREST, unshifted=(0, 3))
    rows = hide(rng, dense.sample(rng, 12), [0, *range(9, 14)], 0.2)
    rows[:4, [1, 4]] += 4
    wanted = [[number_surprise(dense, row, j) for j in (1, 2)] for row in rows]
    errors = np.abs(as_density(dense).explain(as_cells(dense, rows))[:, 1:3] - wanted)
    assert errors.mean() < 0.05
    assert errors.max() < 0.3


@pytest.mark.parametrize("unshifted", [(0, 3), (1, 2), range(5)])
def test_a_codes_surprise_is_exact_while_the_missing_ones_have_few_combinations(rng, unshifted):
    dense = random_table(rng, 9, 3, **FOREST, unshifted=unshifted)
    rows = hide(rng, dense.sample(rng, 20), [0, 1, *range(9, 13)], 0.3)
    surprises = as_density(dense).explain(as_cells(dense, rows))[:, 3:]
    for (i, code), level in np.ndenumerate(rows[:, 9:]):
        masses = level_probabilities(dense, rows[i], code)
        wanted = 0 if np.isnan(level) else -np.log(np.minimum(masses, masses[int(level)]).sum())
        assert surprises[i, code] == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize(("n_levels", "error"), [(40, 1e-9), (150, 0.5)])
def test_beside_a_large_missing_category_the_surprises_stay_near(rng, n_levels, error):
    """Of 150 levels, the other code is judged under the 30 likeliest."""
    dense = random_table(rng, 2, 3, (n_levels, 3), (-1, 0), shift=5)
    rows = hide(rng, dense.sample(rng, 12), [9], 1)
    rows[:6, [0, 3]] = rows[6:, [0, 3]]  # another row's number
    surprises = as_density(dense).explain(as_cells(dense, rows))
    assert_allclose(surprises[:, 0], [number_surprise(dense, row, 0) for row in rows], atol=0.5)
    masses = np.array([level_probabilities(dense, row, 1) for row in rows])
    own = np.take_along_axis(masses, rows[:, 10:].astype(int), axis=1)
    assert np.abs(surprises[:, 4] + np.log(np.minimum(masses, own).sum(axis=1))).mean() < error


def test_a_level_that_its_numbers_rule_out_has_no_ceiling_on_its_surprise(rng):
    dense = random_table(rng, 1, 2, (2,), (-1,), shift=300)
    rows = dense.sample(rng, 5)
    wrong = np.c_[rows[:, :6], 1 - rows[:, 6]]
    wanted = dense.logpdf(rows) - dense.logpdf(wrong)
    assert wanted.min() > 2000
    assert_allclose(as_density(dense).explain(as_cells(dense, wrong))[:, 2], wanted, atol=1)


def test_a_new_level_is_as_surprising_as_one_that_is_rare(rng):
    dense = random_table(rng, 9, 2, **FOREST)
    rows = dense.sample(rng, 5)
    wanted = [-np.log(np.minimum(level_probabilities(dense, r, 2), 1e-3).sum()) for r in rows]
    rows[:, 8] = -1
    assert_allclose(as_density(dense).explain(as_cells(dense, rows))[:, 4], wanted, rtol=1e-9)


def test_an_indicators_surprise_is_exact(rng):
    dense = random_table(rng, 9, 2, (3, 4, 2, 2), (-1, 0, 1, 2), (3,), unshifted=(2, 3))
    rows = hide(rng, dense.sample(rng, 20), [6, 7], 0.3)
    rows[:, :2][rows[:, 8:] == 1] = np.nan
    cells = as_cells(dense, rows)[:, :4]
    surprises = as_density(dense, 2).explain_with_pattern(cells, np.isnan(cells), 1)[1]
    for (i, j), level in np.ndenumerate(rows[:, 8:].astype(int)):
        wanted = -np.log(level_probabilities(dense, rows[i], 2 + j)[level])
        assert surprises[i, j] == pytest.approx(wanted, abs=1e-9)


def test_with_points_intervals_and_images_a_codes_surprise_follows_from_the_scores(rng, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(handmade_file(rng)))
    model = gakde.load(tmp_path / "model.json")
    density, cells = model._density, Batch(model._schema, handmade_rows(rng, 40)).cells.copy()
    cells[:, density.equations.members] = np.nan
    surprises, errors = density.explain(cells), []
    for j in density.encoder.codes.keys() - density.equations.members:
        points = density.fields[j].points
        rows = cells[np.isin(cells[:, j], points)]
        others = np.where(np.arange(cells.shape[1]) == j, np.nan, rows)
        masses = np.exp(
            FieldPredictive.of(density, others, j, range(len(density.fields))).logpdf(points[None])
        )
        masses = np.c_[masses, 1 - masses.sum(axis=1)]
        own = masses[np.arange(len(rows)), points.searchsorted(rows[:, j])]
        wanted = -np.log(np.minimum(masses, own[:, None]).sum(axis=1))
        errors.extend(np.abs(surprises[np.isin(cells[:, j], points), j] - wanted))
    assert len(errors) > 80
    assert np.mean(errors) < 0.02


def test_no_surprise_depends_on_the_threads_or_the_batch(rng, monkeypatch):
    monkeypatch.setattr(table_scorer, "threads_for", lambda work, n_threads: n_threads)
    dense = random_table(rng, 9, 3, **FOREST, unshifted=(0,))
    cells = as_cells(dense, hide(rng, dense.sample(rng, 700), [0, 1, *range(9, 14)], 0.3))
    density = as_density(dense)
    wanted = density.explain(cells, 1)
    assert_array_equal(density.explain(cells, 7), wanted)
    assert_array_equal([density.explain(row[None])[0] for row in cells[:100]], wanted[:100])


def test_a_p_value_is_the_rank_of_the_summed_evidence(rng, monitor_and_rows):
    monitor, rows = monitor_and_rows
    density, tests = monitor.mixture_._density, monitor._alarms.tests
    cells = Batch(monitor.mixture_._schema, rows).cells
    missing, novel = np.isnan(cells), cells < 0
    known = np.where(novel & [False, False, True], np.nan, cells)
    of_values, of_missing = density.explain_with_pattern(known, missing, 1)
    scores = standard_scores(density, tests.baseline, known, density.logpdf(known, 1))
    scaled = np.c_[of_values, of_missing, -scores, of_missing.sum(axis=1)] / tests.scales
    evidence = np.minimum(scaled, 5) + 3 * np.log(np.maximum(scaled / 5, 1))
    evidence[:, :6] = np.maximum(evidence[:, :6], np.c_[novel, missing] * tests.rarities.ravel())
    scores = tests.offsets[missing.sum(axis=1)] - special.logsumexp(evidence, axis=1)
    beyond = np.maximum(tests.curve.scores[0] - scores, 0) / (10 * tests.curve.tail_scale)
    assert 0.1 < (beyond > 0).mean() < 0.9
    wanted = np.interp(scores, *tests.curve, right=1) / (1 + beyond) ** 10
    assert_allclose(monitor.p_value(rows), wanted, rtol=1e-6)


@pytest.fixture(scope="module")
def monitor_and_rows():
    rng = np.random.default_rng(0)
    city = rng.integers(0, 20, 700)
    table = {
        "spent": rng.exponential(size=700) * (rng.random(700) < 0.7),
        "visits": np.where(rng.random(700) < 0.1, np.nan, rng.poisson(5 + 3 * city)),
        "city": np.array(list("abcdefghijklmnopqrst"), object)[city],
    }
    monitor = gakde.TableMonitor(gakde.TableKDE(3), random_state=0)
    monitor.fit({name: column[100:] for name, column in table.items()})
    rows = {name: column[:100] for name, column in table.items()}
    rows["spent"][:10], rows["visits"][10:20], rows["city"][20:30] = -1, 300, "new"
    rows["spent"][30:40], rows["city"][40:50] = np.nan, None
    return monitor, rows


def test_the_calendars_parts_are_numpys():
    days = np.arange("1599-12-01", "2401-03-05", dtype="M8[D]")
    times = days.astype("M8[s]").astype(float) + 3600 * (np.arange(len(days)) % 24) + 59.5
    hours, weekdays, months = (table_loops.calendar_parts(times, part) for part in range(3))
    assert_array_equal(hours, np.arange(len(days)) % 24)
    assert_array_equal(weekdays == 0, np.is_busday(days, weekmask="Mon"))
    assert_array_equal(np.diff(weekdays) % 7, 1)
    assert_array_equal(months, days.astype("M8[M]").astype(int) % 12)
    assert np.isnan(
        [table_loops.calendar_parts(np.array([np.nan]), part) for part in range(3)]
    ).all()


def test_each_record_has_the_members_of_its_struct_in_their_order(monitor_and_rows):
    header = (Path(_core.__file__).parent / "include" / "model.h").read_text()
    header = re.sub(r"(?s)/\*.*?\*/", "", header)
    structs = {name: body for body, name in re.findall(r"struct \{([^}]*)\} (\w+);", header)}
    alarms = monitor_and_rows[0]._alarms
    records = [alarms.record, alarms.mixture._density.record]
    for record in records:
        declared = [
            (name, "pointer" if star else line.split()[0])
            for line in structs[record.name].split(";")
            for star, name in re.findall(r"(\*?)(\w+)(?:,|$)", line)
        ]
        kinds = {int: "ptrdiff_t", bool: "ptrdiff_t", float: "double"}
        assert [(n, kinds.get(type(m), "pointer")) for n, m in record.members.items()] == declared
        for member in record.members.values():
            records += member if type(member) is list else [member] * isinstance(member, Record)
    assert len({record.name for record in records}) == 7
