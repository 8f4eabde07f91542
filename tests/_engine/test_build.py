"""What the compiler's flags and the kernels must leave as they found it."""

import os
import subprocess
import sys

import numpy as np
import pytest
from processes import IGNORE_CONTENTION

import gakde

# Bits are compared, since a processor told to ignore subnormals also finds them equal to zero.
PRELUDE = """
import struct, sys

def assert_subnormals_work():
    half = sys.float_info.min / 2
    assert struct.pack("<d", half) == struct.pack("<Q", 1 << 51), "results are flushed to zero"
    assert half * 2 == sys.float_info.min, "inputs are read as zero"
"""


def run_in_new_process(code, **variables):
    """Use a new process, so that the first import is tested and no other library interferes."""
    subprocess.run([sys.executable, "-c", PRELUDE + code], env=os.environ | variables, check=True)


def test_subnormals_work_after_import():
    run_in_new_process("import gakde; assert_subnormals_work()")


def test_subnormals_work_after_threaded_scoring(instruction_set):
    code = f"""
import numpy as np, gakde
{IGNORE_CONTENTION}
mixture = gakde.datasets.quadrimodal()
for n_rows, n_threads in [(1, None), (50_000, 1), (50_000, 2), (50_000, 7)]:
    mixture.logpdf(np.zeros((n_rows, 2)), n_threads=n_threads)
    assert_subnormals_work()
"""
    run_in_new_process(code, GAKDE_INSTRUCTION_SET=instruction_set)


def test_openmp_is_built_in_unless_switched_off():
    assert gakde.build_info()["openmp"] == (os.environ.get("GAKDE_OPENMP") != "0")


@pytest.fixture
def narrow_integers(monkeypatch):
    """Make NumPy's default integer 32 bits wide, as NumPy 1 does on Windows."""

    def narrowed(make, default_arguments):
        def wrapper(*args, **kwargs):
            array = make(*args, **kwargs)
            given = args[-1]
            while isinstance(given, list | tuple) and given:
                given = given[0]
            is_default = len(args) <= default_arguments and "dtype" not in kwargs
            is_narrow = is_default and type(given) is int and array.dtype == np.int64
            return array.astype(np.int32) if is_narrow else array

        return wrapper

    for name, default_arguments in [("arange", 3), ("array", 1), ("full", 2)]:
        monkeypatch.setattr(np, name, narrowed(getattr(np, name), default_arguments))


@pytest.mark.parametrize(
    "settings", [{}, {"centers": "rows"}, {"bandwidth": 0.5}, {"bandwidth_type": "full"}]
)
def test_a_fit_does_not_rely_on_the_default_integer(rng, narrow_integers, settings):
    X = rng.normal(size=(120, 2)) + 5 * rng.integers(2, size=(120, 2))
    mixture = gakde.GAKDE(random_state=0, **settings).fit(X).mixture_
    assert mixture.compress(3).logpdf(X).mean() > -5


def test_a_table_does_not_rely_on_the_default_integer(rng, narrow_integers):
    table = {"x": np.r_[np.nan, rng.normal(size=119)], "kind": ["a", "b", "c"] * 40}
    mixture = gakde.TableKDE(random_state=0).fit(table).mixture_
    assert np.isfinite(mixture.impute(table)["x"]).all()
    assert np.isfinite(mixture.logpdf(mixture.sample(20, random_state=0))).all()
