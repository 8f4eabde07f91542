"""Who runs the parallel loops, and that they share a machine."""

import os
import platform
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import random_mixture
from processes import run_python

import gakde
from gakde._engine import _core

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or b"GOMP_parallel" not in Path(_core.__file__).read_bytes(),
    reason="needs a build by GCC, with OpenMP",
)

SETUP = """
    import glob, os, threading, time, numpy as np
    environment = dict(os.environ)
    import gakde
    model = gakde.KernelMixture(np.eye(8), np.ones(8), np.eye(8))
    def score():
        return model.logpdf(np.ones((20_000, 8)), n_threads=3).sum()
    def workers():
        states = []
        for path in glob.glob("/proc/self/task/*/stat"):
            try:
                name, state = open(path).read().split()[1:3]
            except OSError:
                continue
            states += [state] * (name == "(gakde)")
        return "".join(states) or "none"
    def settle(expected):
        for _ in range(1000):
            if workers() == expected:
                return expected
            time.sleep(0.01)
"""
OTHER_RUNTIMES = {
    "none": "",
    "the system's": "    import ctypes; ctypes.CDLL('libgomp.so.1', ctypes.RTLD_GLOBAL)",
    "scikit-learn's": "    import sklearn",
}


@pytest.fixture(params=OTHER_RUNTIMES)
def first_import(request):
    if request.param == "scikit-learn's":
        pytest.importorskip("sklearn")
    if request.param == "the system's" and platform.libc_ver()[0] != "glibc":
        pytest.skip("the system may have none")
    return "\n" + OTHER_RUNTIMES[request.param]


def test_idle_workers_sleep_whoever_loaded_openmp(tmp_path, first_import):
    script = "    score(); print(settle('SS'), dict(os.environ) == environment)"
    assert run_python(first_import + SETUP + script, tmp_path) == ["SS", "True"]


@pytest.mark.parametrize("setting", [{"OMP_WAIT_POLICY": "passive"}, {"GOMP_SPINCOUNT": "10"}])
def test_the_users_own_way_of_waiting_is_left_to_openmp(tmp_path, setting):
    script = """
    before = len(os.listdir("/proc/self/task"))
    print(score() == model.logpdf(np.ones((20_000, 8)), n_threads=1).sum())
    print(workers(), len(os.listdir("/proc/self/task")) - before)
    """
    assert run_python(SETUP + script, tmp_path, **setting) == ["True", "none", "2"]


def test_a_threads_workers_end_with_it(tmp_path):
    script = """
    thread = threading.Thread(target=lambda: (score(), print(settle("SS"))))
    thread.start(); thread.join()
    print(settle("none"))
    """
    assert run_python(SETUP + script, tmp_path) == ["SS", "none"]


@pytest.mark.parametrize("setting", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}])
def test_pinned_threads_still_use_every_processor(tmp_path, first_import, setting):
    script = "\n    import gakde; print(gakde.build_info()['threads'])"
    expected = min(len(os.sched_getaffinity(0)), gakde._engine.runtime._cpu_quota() or np.inf)
    assert run_python(first_import + script, tmp_path, **setting) == [str(expected)]


def test_many_short_loops_of_changing_size_lose_no_row(rng):
    model, x = random_mixture(rng, 40, 2), rng.normal(size=(900, 2))
    expected = model.logpdf(x, n_threads=1)

    def score(seed):
        for n_threads, shift in np.random.default_rng(seed).integers(1, 9, (300, 2)):
            assert_array_equal(model.logpdf(x[shift:], n_threads=n_threads), expected[shift:])

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(score, range(3)))
