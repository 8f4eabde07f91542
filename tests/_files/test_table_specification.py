"""Scores rows from a table's file as docs/deployment.md specifies, in plain NumPy and SciPy.

Only the tests at the end use gakde: to write each file, and for the scores to compare with.
"""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from table_files import handmade_file, handmade_rows

import gakde

DATA = Path(__file__).parents[1] / "data"


def score(file, row):
    """Return the log-density of a dict of numbers and labels, in which None is missing."""
    density = file["density"]
    visible = density["visible"] or range(len(density["fields"]))
    given = density["given"] or [None] * len(visible)
    cells, log_shares = list(given), 0.0
    pairs = zip(file["feature_names"], file["columns"], strict=True)
    read = [(row.get(name), column) for name, column in pairs if column["kind"] != "ignored"]
    for j, (value, column) in zip(visible, read, strict=True):
        if column["kind"] == "category" and value is not None:
            value, share = level_of(value, column, density["fields"][j])
            log_shares += np.log(share)
        cells[j] = value
    return log_shares + log_joint(density, cells) - log_joint(density, given)


def level_of(label, column, field):
    for index, share in zip(column["pool"], column["shares"], strict=True):
        if column["levels"][index] == label:
            return len(field["levels"]) - 1, share
    levels = [int(one["integer"]) if type(one) is dict else one for one in field["levels"]]
    return levels.index(label) if label in levels else -1, 1


def log_joint(density, cells):
    fields, cells = [complete(field) for field in density["fields"]], list(cells)
    factor, codes, numbers = 1.0, [], []
    for relation in density["relations"]:
        if (x := cells[derived := relation["fields"][-1]]) is None:
            continue
        steps = [round(cells[j] / fields[j]["step"]) for j in relation["fields"]]
        miss, field = np.dot(steps, relation["factors"]) - relation["total"], fields[derived]
        factor *= relation["slip"] / miss**2 if miss else relation["hold"]
        factor /= field["step"] if field["kind"] == "real" else 1
        factor *= not field["declared"] or field["lower"] <= x <= field["upper"]
        cells[derived] = None
    derived = [relation["fields"][-1] for relation in density["relations"]]
    for j, (field, x) in enumerate(zip(fields, cells, strict=True)):
        code, number, own = (None, None, 1) if x is None else encode(field, x, density["rare"])
        factor *= own
        has_code = len(field["coded_values"]) + bool(field["knots"]) > 1
        codes += [code] * has_code
        rank = j in derived, field["censored"], has_code, any(field["reach"])
        numbers += [(rank, number)] * bool(field["knots"])
    codes += [None] * (len(density["codes"]) - len(codes))
    order = sorted(range(len(numbers)), key=lambda i: numbers[i][0])
    present = {i: numbers[i][1] for i in order if numbers[i][1] is not None}
    return np.log(factor) + log_kernels(density, codes, present) if factor else -np.inf


def complete(field):
    """Give a field of any kind the keys of a number, with no nulls."""
    defaults = {"lower": -np.inf, "upper": np.inf, "widest_exact": np.inf, "reach": [0, 0]}
    defaults |= {"declared": False, "censored": False, "knots": [], "coded_values": []}
    defaults["step"] = int(field["kind"] == "integer")
    if field["kind"] == "category":
        defaults["coded_values"] = list(range(len(field["levels"])))
    if field["kind"] == "periodic" and not field["blank"]:
        defaults |= {"knots": [0], "scales": [1]}
    return defaults | {key: value for key, value in field.items() if value is not None}


def encode(field, x, rare):
    """Return a cell's code, its number's low, high and image offset, and its factor."""
    coded, is_whole, step = field["coded_values"], field["kind"] == "integer", field["step"]
    if field["kind"] == "periodic":
        period, start = field["upper"] - field["lower"], field["lower"] + field["phase"]
        z = start + (x - start) % period
        return None, (z, z, period * side(z, start, start + period, field["reach"]) or None), 1
    x = round(x) if is_whole else x
    if x in coded:
        return coded.index(x), None, 1 if field["knots"] else 1 - rare
    factor = 1 if field["lower"] <= x <= field["upper"] else rare * (not field["declared"])
    if not field["knots"]:
        spacing = 1 if is_whole or len(coded) < 2 else np.diff(coded).min()
        distance = np.abs(np.subtract(coded, x)).min() / spacing
        return None, None, factor * rare / max(distance, 1) ** 2
    if step:
        factor *= rare / step if is_whole and x % step else 1
        x = round(x / step) * step
    first, last = end(field, field["lower"], 1), end(field, field["upper"], -1)
    is_first, is_last = (field["censored"] and abs(x - one) < step / 2 for one in (first, last))
    low, scale = warp(field, x)
    if is_first or is_last or step > field["widest_exact"] * scale:
        low = -np.inf if is_first else warp(field, x - step / 2)[0]
        high = np.inf if is_last else warp(field, x + step / 2)[0]
        factor /= 1 if is_whole else step
    else:
        high, factor = low, factor * (step if is_whole else 1) / scale
    middle, edges = (low + high) / 2, [warp(field, first - step / 2), warp(field, last + step / 2)]
    near = side(middle, edges[0][0], edges[1][0], field["reach"])
    return len(coded), (low, high, 2 * (edges[near < 0][0] - middle) if near else None), factor


def end(field, bound, inward):
    """Return the allowed value that is nearest to a bound, and is not coded."""
    if not (step := field["step"]) or np.isinf(bound):
        return bound
    index = inward * np.ceil(inward * bound / step - 1e-6)
    while np.isclose(index * step, field["coded_values"], rtol=1e-14, atol=0).any():
        index += inward
    return index * step


def side(z, low, high, reach):
    """Return 1 if z has an image by the low edge, -1 if by the high one, and else 0."""
    if not (np.isfinite(z) and low <= z <= high):
        return 0
    if z - low < high - z:
        return int(z - low < reach[0])
    return -int(reach[1] > 0 and high - z <= reach[1])


def warp(field, x):
    """Return the integral of 1 / scale from the first knot to x, and the scale at x."""
    knots, scales = field["knots"], field["scales"]
    z, scale = min(x - knots[0], 0) / scales[0], scales[0]
    for (start, stop), (before, after) in zip(
        itertools.pairwise(knots), itertools.pairwise(scales), strict=True
    ):
        if start < stop and start <= x:
            run, growth = min(x, stop) - start, (after - before) / (stop - start)
            z += np.log1p(growth * run / before) / growth if growth else run / before
            scale = before + growth * run
    return (z + (x - knots[-1]) / scales[-1], scales[-1]) if x >= knots[-1] else (z, scale)


def log_kernels(density, codes, numbers):
    """Sum over the kernels, and over all combinations of the missing codes' levels."""
    tables = [np.array(node["table"]) for node in density["codes"]]
    pairs = zip(tables, codes, strict=True)
    options = [range(table.shape[-1]) if code is None else [code] for table, code in pairs]
    levels = np.array(list(itertools.product(*options)), int)
    logs = np.log(density["weights"])[:, None] + np.zeros(len(levels))
    means = np.array(density["centers"] or [[]])[:, None] + np.zeros((len(levels), 1))
    for own, table, node in zip(levels.T, tables, density["codes"], strict=True):
        logs += np.log(table[..., 0 if node["parent"] is None else levels[:, node["parent"]], own])
        if node["shifts"]:
            means += np.array(node["shifts"])[own]
    covariances = np.array(density["covariances"] or [[[]]])[:, None]
    for i in sorted(numbers, key=lambda i: not is_exact(*numbers[i])):
        deviation = np.sqrt(covariances[..., i, i])
        log_mass, mean, variance = within(*numbers[i], means[..., i], deviation)
        logs += log_mass - (np.log(density["masses"])[:, [i]] if density["masses"] else 0)
        slopes = covariances[..., i] / deviation[..., None]
        means = means + slopes * mean[..., None]
        explained = slopes[..., :, None] * slopes[..., None, :]
        covariances = covariances - explained * (1 - variance[..., None, None])
    return special.logsumexp(logs)


def is_exact(low, high, offset):
    return low == high and offset is None


def within(low, high, offset, center, deviation):
    """Return the log-probability of an interval and its image, and their standardized moments."""
    offsets = np.array([0] if offset is None else [0, offset])[:, None, None]
    a, b = (low + offsets - center) / deviation, (high + offsets - center) / deviation
    if low == high:
        logs, means, squares = stats.norm.logpdf(a) - np.log(deviation), a, a**2
    else:
        near, far = special.log_ndtr(np.where(a > 0, [-a, -b], [b, a]))
        logs = near + np.log(-np.expm1(far - near))
        at_a, at_b = np.exp(stats.norm.logpdf([a, b]) - logs)
        means, squares = at_a - at_b, 1 + np.nan_to_num(a) * at_a - np.nan_to_num(b) * at_b
    weights = special.softmax(logs, axis=0)
    mean = (weights * means).sum(axis=0)
    return special.logsumexp(logs, axis=0), mean, (weights * squares).sum(axis=0) - mean**2


@pytest.fixture
def compare(tmp_path):
    def compare(model, rows):
        model.save(tmp_path / "saved.json")
        file = json.loads((tmp_path / "saved.json").read_text())
        rows = [{name: row.get(name) for name in file["feature_names"]} for row in rows]
        wanted = [score(file, row) for row in rows]
        assert np.isfinite(wanted).mean() > 0.8
        assert_allclose(model.logpdf(rows), wanted, rtol=1e-8, atol=1e-8)

    return compare


@pytest.fixture
def handmade(rng, tmp_path):
    (tmp_path / "handmade.json").write_text(json.dumps(handmade_file(rng)))
    return gakde.load(tmp_path / "handmade.json")


def test_complete_rows_score_as_specified(rng, handmade, compare):
    rows = handmade_rows(rng, 120)
    rows[0]["a"] = -1  # beyond a declared bound
    compare(handmade, rows)


def test_rows_with_missing_values_score_as_specified(rng, handmade, compare):
    rows = handmade_rows(rng, 60)
    rows = [{name: x for name, x in row.items() if rng.random() < 0.7} for row in rows]
    compare(handmade, [row | {"total": None} for row in rows])


def test_a_marginal_and_a_conditional_score_as_specified(rng, handmade, compare):
    compare(handmade.marginal(["share", "city", "a"]), handmade_rows(rng, 15))
    compare(handmade.condition({"state": "north", "size": 3.5}), handmade_rows(rng, 15))


def test_a_model_of_version_1_scores_as_specified_once_it_is_saved(compare):
    model = gakde.load(DATA / "table_v1.json")
    compare(model, as_rows(model.sample(30, 0)))


def test_a_fitted_model_scores_as_specified(rng, compare):
    city, n = rng.integers(0, 8, 600), 600
    table = {
        "city": np.array(list("abcdefgh"))[city],
        "state": np.array(list("xyz"))[city % 3],
        "price": np.round(np.exp(city / 2 + rng.normal(0, 0.2, n)), 2),
        "spent": rng.lognormal(size=n) * (rng.random(n) < 0.6),
        "visits": rng.poisson(3 + city),
        "share": rng.beta(1, 3, n),
    }
    model = gakde.TableKDE(3, random_state=0).fit(table).mixture_
    compare(model, as_rows(table)[:50])


def as_rows(table):
    rows = zip(*(column.tolist() for column in table.values()), strict=True)
    return [dict(zip(table, row, strict=True)) for row in rows]
