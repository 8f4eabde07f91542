"""What the compiler's flags and the kernels must leave as they found it."""

import os
import subprocess
import sys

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
