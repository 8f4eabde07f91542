"""Exported models, compiled and called as a C program would call them."""

import ctypes
import json
import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from bounded import DECLARED, awkward_rows, inferred
from numpy.testing import assert_allclose, assert_array_equal
from orders import orders, rows_of
from table_files import handmade_file, handmade_rows

import gakde
from gakde.columns import Category, Duration, Timestamp

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs a C compiler, on Linux"
)

ROOT = Path(__file__).parents[2]
STRICT = ["-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Werror"]
# What could end a comment or a string, or start a trigraph or a directive.
ODD_TEXT = ["*/ oops /*", '"; exit(1); "', "back\\", "??/", "line\n#error", "größe €", "%s"]
# What MSVC defines, for GCC or Clang. Its pragmas mean nothing to them.
AS_MSVC = ["-D_MSC_VER=1942", "-D__forceinline=inline", "-D__declspec(x)=", "-Wno-unknown-pragmas"]
# NAN is a call, as in Windows SDK 10.0.26100. Here INFINITY is one too.
WINDOWS_MATH = """
#pragma GCC system_header
#include_next <math.h>
#ifndef WINDOWS_MATH
#define WINDOWS_MATH
static inline float int_to_float(int i) { return (union { int i; float f; }){i}.f; }
#undef NAN
#undef INFINITY
#define NAN (int_to_float(0x7FC00000))
#define INFINITY (int_to_float(0x7F800000))
#endif
"""


def run(*command, **options):
    # A preloaded sanitizer is for the core, not for a compiler or for a program with its own.
    environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
    done = subprocess.run(command, capture_output=True, env=environment, **options)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


class Compiled:
    """An exported model as a shared library."""

    def __init__(self, model, folder, *flags):
        model.export_c(folder)
        self.columns = getattr(getattr(model, "mixture_", model), "columns", None)
        run("cc", *STRICT, *flags, "-shared", "-fPIC", "model.c", "-lm", "-omodel.so", cwd=folder)
        self.library = ctypes.CDLL(str(folder / "model.so"))
        self.library.model_column_name.restype = ctypes.c_char_p

    def call(self, name, *arguments):
        function = getattr(self.library, f"model_{name}")
        function.restype = ctypes.c_double
        return function(*arguments)

    def cell(self, j, kind, value):
        if pd.isna(value):
            return np.nan
        if isinstance(kind, Category):
            return self.call("level", j, str(value).encode())
        if isinstance(kind, Timestamp):
            return value.timestamp()
        if isinstance(kind, Duration):
            return value.total_seconds()
        return np.nan if isinstance(value, str) else value

    def read(self, rows):
        pairs = list(enumerate(self.columns.items()))
        cells = [[self.cell(j, kind, row.get(name)) for j, (name, kind) in pairs] for row in rows]
        return np.array(cells, float)

    def logpdf(self, matrix):
        return [self.call("logpdf", row.ctypes) for row in matrix]

    def judge(self, row):
        column = ctypes.c_int()
        return self.call("p_value", row.ctypes, ctypes.byref(column)), column.value


def shipments(n_rows, seed):
    rng = np.random.default_rng(seed)
    seconds = rng.integers(0, 3 * 365, n_rows) * 86_400 + rng.normal(50_000, 9_000, n_rows).round()
    ordered = pd.Series(pd.to_datetime(1.6e9 // 86_400 * 86_400 + seconds, unit="s", utc=True))
    ordered = ordered.dt.tz_convert("America/New_York")
    frame = pd.DataFrame(orders(n_rows, seed)).assign(
        id=[f"order-{seed}-{i}" for i in range(n_rows)],
        ordered=ordered,
        shipped=(ordered + pd.to_timedelta(rng.gamma(3, 4e4, n_rows).round(), "s")).dt.tz_convert(
            "Europe/Paris"
        ),
        due=(
            ordered.dt.tz_localize(None) + pd.to_timedelta(rng.integers(5, 40, n_rows), "D")
        ).dt.floor("D"),
        wait=pd.to_timedelta(rng.integers(1, 500, n_rows), "min"),
        shop=[f"shop {i}" for i in rng.zipf(1.3, n_rows) % 300],
        tip=np.where(rng.random(n_rows) < 0.5, 0.1, rng.random(n_rows) + 1),
    )
    frame[ODD_TEXT[0]] = rng.choice(ODD_TEXT, n_rows)
    return frame.assign(coats=rng.poisson(1, n_rows), items=lambda f: f.bags + f.coats)


@pytest.fixture(scope="module")
def monitor():
    columns = {"id": gakde.columns.Ignored(), "shop": Category(pooled=100)}
    return gakde.TableMonitor(gakde.TableKDE(3, columns=columns), random_state=0).fit(
        shipments(2000, 0)
    )


@pytest.fixture(scope="module")
def odd_rows():
    """Return new rows, of which many have missing values or a fault."""
    rng, rows = np.random.default_rng(0), shipments(150, 1).to_dict("records")
    faults = [{"dest": "TAP"}, {"shop": "new"}, {"distance": 1e7}, {"bags": 2.5}, {"items": 40}]
    faults += [{"minutes": np.inf}, {"fee": -1.0}, {"tip": float(np.float32(0.1))}]
    times = ["1890-05-01", "2021-03-14 06:59:59", "2021-03-14 07:00", "2250-07-01 03:30"]
    faults += [{"ordered": pd.Timestamp(time, tz="UTC")} for time in times]
    faults += [{"ordered": pd.Timestamp(np.datetime64("7777-07-01T03:30", "s"), tz="UTC")}]
    rows[: 2 * len(faults)] = [row | fault for row, fault in zip(rows, 2 * faults, strict=False)]
    rows[-90:] = [{k: v for k, v in row.items() if rng.random() < 0.8} for row in rows[-90:]]
    return [*rows, {}]


@pytest.fixture(scope="module", params=[(), ("-DGK_PORTABLE",), ("-march=native",)], ids=str)
def compiled(request, monitor, tmp_path_factory):
    return Compiled(monitor, tmp_path_factory.mktemp("monitor"), *request.param)


def test_a_monitor_gives_pythons_answers_on_many_threads(monitor, odd_rows, compiled):
    assert monitor.mixture_._density.relations
    matrix, reports = compiled.read(odd_rows), [monitor.check(row) for row in odd_rows]
    wanted = [monitor.mixture_.logpdf(row) for row in odd_rows]
    assert_allclose(compiled.logpdf(matrix), wanted, rtol=1e-9, atol=1e-9)
    with ThreadPoolExecutor(4) as pool:
        p_values, columns = zip(*pool.map(compiled.judge, matrix), strict=True)
    assert_allclose(p_values, [report.p_value[0] for report in reports], rtol=1e-6)
    assert_array_equal(np.take(list(compiled.columns), columns), [r.column[0] for r in reports])
    assert compiled.call("p_value", matrix[0].ctypes, None) == p_values[0]


def test_a_timestamp_in_which_nothing_recurs_is_checked_too(tmp_path, rng):
    days = pd.to_datetime(["2024-05-06", "2024-05-07"] * 100, utc=True)
    monitor = gakde.TableMonitor(gakde.TableKDE(1), false_alarm_rate=0.05, random_state=0)
    compiled = Compiled(monitor.fit(pd.DataFrame({"x": rng.normal(size=200), "t": days})), tmp_path)
    rows = [{"x": 0.0, "t": pd.Timestamp("2031-01-01", tz="UTC")}, {"x": 0.0}]
    p_values = [compiled.judge(row)[0] for row in compiled.read(rows)]
    assert_allclose(p_values, monitor.p_value(rows), rtol=1e-6)
    assert p_values[1] < 0.01 < p_values[0]


def test_names_and_labels_stay_text(compiled):
    names = list(compiled.columns)
    found = [compiled.library.model_column_name(j) for j in range(-1, len(names) + 1)]
    assert found == [None, *(name.encode() for name in names), None]
    j = names.index(ODD_TEXT[0])
    cells = [compiled.call("level", j, label.encode()) for label in sorted(ODD_TEXT)]
    assert cells == list(range(len(ODD_TEXT)))
    assert compiled.call("level", j, b"back") == -1
    assert np.isnan(compiled.call("level", j, None))
    dest = names.index("dest")
    assert compiled.call("level", dest, b" TPA\t") == compiled.call("level", dest, b"TPA") >= 0
    assert np.isnan([compiled.call("level", dest, blank) for blank in (b"", b" ")]).all()
    insured = [compiled.call("level", names.index("insured"), b) for b in (b"false", b"True", b"1")]
    assert insured == [0, 1, 1]


def test_a_mistaken_cell_makes_its_row_impossible_or_is_a_new_level(compiled, odd_rows):
    names, row = list(compiled.columns), compiled.read(odd_rows[40:41])[0]

    def changed(name, cell):
        return np.where(np.array(names) == name, cell, row)

    no_labels = compiled.call("level", names.index("distance"), b"far")
    assert compiled.call("level", 99, b"TPA") == no_labels
    for name, cell in (("distance", no_labels), ("dest", no_labels), ("ordered", 1.6e18)):
        assert compiled.logpdf([changed(name, cell)]) == [-np.inf]
        assert compiled.judge(changed(name, cell)) == (0, names.index(name))
    assert len(set(compiled.logpdf([changed("dest", cell) for cell in (-1, -9, 0.5, 1e30)]))) == 1


def test_a_conditional_of_a_model_with_every_kind_of_field_gives_pythons_scores(rng, tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(handmade_file(rng)))
    model = gakde.load(tmp_path / "model.json").condition({"state": "north"})
    rows = [
        {name: x for name, x in row.items() if rng.random() < 0.8 and name != "state"}
        for row in handmade_rows(rng, 100)
    ]
    compiled = Compiled(model, tmp_path)
    wanted = [model.logpdf(row) for row in rows]
    assert_allclose(compiled.logpdf(compiled.read(rows)), wanted, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("n_covariances", [1, 11])
def test_a_kernel_mixture_gives_pythons_scores(rng, tmp_path, n_covariances):
    factors = rng.normal(size=(n_covariances, 5, 7))
    covariances = np.squeeze(factors @ factors.transpose(0, 2, 1))
    model = gakde.KernelMixture(rng.normal(size=(11, 5)), rng.dirichlet(np.ones(11)), covariances)
    X = rng.normal(size=(60, 5)) * rng.choice([1, 1e3], (60, 1))
    X[20:][rng.random((40, 5)) < 0.3] = np.nan
    wanted = model.logpdf(X, missing="marginalize")
    assert_allclose(Compiled(model, tmp_path).logpdf(X), wanted, rtol=1e-9, atol=1e-9)


def test_bounds_hold(tmp_path):
    X = np.ascontiguousarray(awkward_rows(40))
    X[10:20, 0] = X[15:25, 1] = np.nan
    for name, model in {"declared": DECLARED, "inferred": inferred(DECLARED)}.items():
        wanted = model.logpdf(X, missing="marginalize")
        assert_allclose(Compiled(model, tmp_path / name).logpdf(X), wanted, rtol=1e-9, atol=1e-9)


PROGRAM = """
#include <stdio.h>
#include "cells.h"
#include "parent.h"

int main(void)
{
    double row[cells_n_columns];
    int column;
    while (fread(row, sizeof(row), 1, stdin)) {
        const double p_value = cells_p_value(row, &column);
        printf("%.17g %.17g %.17g\\n", p_value, cells_logpdf(row), parent_logpdf(row + 2));
    }
    return parent_level(0, "") < 0 || cells_false_alarm_rate != 0.01;
}
"""


def test_two_models_link_into_one_program_that_the_sanitizers_pass(monitor, odd_rows, tmp_path):
    """The core has a parent_level of its own."""
    matrix = Compiled(monitor, tmp_path, "-DGK_PORTABLE").read(odd_rows)
    plain = gakde.KernelMixture([[900.0, 100.0]], [1.0], 1e4 * np.eye(2))
    monitor.export_c(tmp_path, "cells")
    plain.export_c(tmp_path, "parent")
    (tmp_path / "main.c").write_text(PROGRAM)
    sanitizers = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    run("cc", *STRICT, *sanitizers, "main.c", "cells.c", "parent.c", "-lm", cwd=tmp_path)
    wild = np.random.default_rng(0).choice([np.nan, np.inf, -1e308, 1e18, -1, 0, 5e-324], (60, 1))
    wild = np.where(np.random.default_rng(1).random((60, matrix.shape[1])) < 0.1, wild, matrix[:60])
    output = run(tmp_path / "a.out", input=np.vstack([matrix, wild]).tobytes())
    answers = np.array(output.split(), float).reshape(-1, 3)
    assert not np.isnan(answers).any()
    assert_allclose(answers[: len(matrix), 0], list(map(monitor.p_value, odd_rows)), rtol=1e-6)
    assert_allclose(answers[40, 2], plain.logpdf(matrix[40, 2:4]), rtol=1e-9)


def test_it_has_no_variable_and_no_public_name_but_its_own(monitor, tmp_path):
    monitor.export_c(tmp_path)
    run("cc", "-c", "-fno-pic", "-DGK_PORTABLE", "model.c", cwd=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "model.o").decode().splitlines()]
    assert {kind for kind, _ in symbols} <= set("rtTU")
    public = {name.removeprefix("model_") for kind, name in symbols if kind == "T"}
    assert public == {"column_name", "level", "logpdf", "p_value"}


@pytest.mark.skipif(not shutil.which("clang"), reason="needs Clang")
@pytest.mark.parametrize("flag", ["-DGK_PORTABLE", "-march=native"])
def test_clang_has_no_warning(monitor, tmp_path, flag):
    monitor.export_c(tmp_path)
    assert not run("clang", *STRICT, flag, "-fsyntax-only", "model.c", cwd=tmp_path)


def test_it_runs_where_nan_is_no_constant(monitor, odd_rows, tmp_path):
    (tmp_path / "math.h").write_text(WINDOWS_MATH)
    compiled = Compiled(monitor, tmp_path, "-I.", "-DGK_PORTABLE", *AS_MSVC)
    arrays = (tmp_path / "model.c").read_text().partition(" data0")[2]
    assert "NAN" in arrays
    assert "INFINITY" in arrays
    matrix, wanted = compiled.read(odd_rows), [monitor.mixture_.logpdf(row) for row in odd_rows]
    assert_allclose(compiled.logpdf(matrix), wanted, rtol=1e-9, atol=1e-9)
    p_values = [compiled.judge(row)[0] for row in matrix]
    assert_allclose(p_values, list(map(monitor.p_value, odd_rows)), rtol=1e-6)


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only", "-D_M_FP_FAST"])
def test_it_refuses_fast_math(tmp_path, flag):
    gakde.KernelMixture([[0.0]], [1.0], [[1.0]]).export_c(tmp_path)
    with pytest.raises(AssertionError, match="without -ffast-math or /fp:fast"):
        run("cc", "-E", flag, "model.c", cwd=tmp_path)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="needs a compiler for x86-64")
@pytest.mark.parametrize(
    ("flags", "uses_avx2"),
    [
        (["-mavx2"], False),
        (["-mavx2", "-mfma"], True),
        (AS_MSVC, False),
        ([*AS_MSVC, "-mavx2"], True),
        ([*AS_MSVC, "-mavx2", "-DGK_PORTABLE"], False),
        ([*AS_MSVC, "-mavx2", "-D__clang__"], False),
    ],
)
def test_avx2_needs_the_macro_for_fma_except_under_msvc(tmp_path, flags, uses_avx2):
    gakde.KernelMixture([[0.0]], [1.0], [[1.0]]).export_c(tmp_path)
    (tmp_path / "immintrin.h").touch()  # the real one changes the macros as it goes
    macros = run(
        "cc", "-E", "-dM", "-I.", "-U__clang__", "-D_M_X64", *flags, "model.c", cwd=tmp_path
    )
    assert (b"#define GK_AVX2" in macros) == uses_avx2


@pytest.mark.skipif(not shutil.which("rustc"), reason="needs Rust")
def test_the_rust_example_prints_pythons_p_values(tmp_path):
    if not (source := ROOT / "examples" / "check.rs").exists():
        pytest.skip("the examples are not beside the tests")
    table = {name: orders(300)[name] for name in ("dest", "distance")}
    monitor = gakde.TableMonitor(gakde.TableKDE(2), random_state=0).fit(table)
    monitor.export_c(tmp_path)
    run("cc", "-c", "-fPIC", "-DGK_PORTABLE", "model.c", cwd=tmp_path)
    run("rustc", source, "-Clink-arg=model.o", "-Clink-arg=-lm", "-Clink-arg=-lc", cwd=tmp_path)
    output = run(tmp_path / "check", input=b"TPA\t1001\nTPA\t190\nSFO\t\n").decode()
    report = monitor.check(
        rows_of(
            {"dest": np.array(["TPA", "TPA", "SFO"]), "distance": np.array([1001, 190, np.nan])}
        )
    )
    p_values, columns = zip(*(line.split("\t") for line in output.splitlines()), strict=True)
    assert_allclose(np.array(p_values, float), report.p_value, rtol=1e-6)
    assert_array_equal(columns, report.column)


@pytest.mark.parametrize("name", ["", "2x", "a-b", "a b", "../a", "a\n", "größe", "int", "math", 3])
def test_a_name_that_is_no_identifier_is_refused(tmp_path, name):
    with pytest.raises(ValueError, match="name must"):
        gakde.KernelMixture([[0.0]], [1.0], [[1.0]]).export_c(tmp_path / "new", name)
    assert not list(tmp_path.iterdir())


def test_a_monitor_must_be_fitted_first(tmp_path):
    with pytest.raises(gakde.exceptions.NotFittedError):
        gakde.TableMonitor().export_c(tmp_path)
