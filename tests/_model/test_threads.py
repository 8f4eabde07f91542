"""Threads that share a model, or fit at once, get what one thread gets."""

import pickle
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from numpy.testing import assert_equal
from oracles import random_mixture
from orders import ORDER, orders
from processes import PATIENCE, run_python

import gakde

FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
# Races are far likelier without the GIL, so that is where repeating pays.
N_THREADS, N_ROUNDS = (4, 10) if FREE_THREADED else (2, 1)


def at_once(call):
    """Return each thread's result of a call that they all begin together."""
    start = Barrier(N_THREADS)

    def run(_):
        start.wait(PATIENCE)
        return call()

    with ThreadPoolExecutor(N_THREADS) as pool:
        return list(pool.map(run, range(N_THREADS)))


def assert_threads_can_share(model, *queries):
    """Give the threads a new copy for each query, so that they also race to fill its caches."""
    pickled = pickle.dumps(model)
    for query in queries:
        expected = [query(model)] * N_THREADS
        for _ in range(N_ROUNDS):
            copy = pickle.loads(pickled)
            assert_equal(at_once(lambda: query(copy)), expected)  # noqa: B023


@pytest.mark.skipif(not FREE_THREADED, reason="this Python always has the GIL")
def test_the_import_leaves_the_gil_off(tmp_path):
    assert run_python("import sys, gakde; print(sys._is_gil_enabled())", tmp_path) == ["False"]


def test_threads_share_a_kernel_mixture(rng):
    x = rng.normal(size=(40_000, 3)) * 9  # enough rows to build the tree that skips kernels
    incomplete = np.where(rng.random((300, 3)) < 0.3, np.nan, x[:300])
    assert_threads_can_share(
        random_mixture(rng, 100, 3),
        lambda model: [model.logpdf(row) for row in x[:200]],
        lambda model: model.logpdf(x, n_threads=2),
        lambda model: model.logpdf(x, precision="single"),
        lambda model: model.logpdf(incomplete, missing="marginalize"),
        lambda model: model.impute(incomplete),
        lambda model: model.sample(300, random_state=0),
    )


def test_threads_share_a_table_mixture(monitor):
    rows = orders(300, seed=1)
    assert_threads_can_share(
        monitor.mixture_,
        lambda model: [model.logpdf(ORDER | {"bags": bags}) for bags in range(50)],
        lambda model: model.logpdf(rows, n_threads=2),
        lambda model: model.impute(rows),
        lambda model: model.sample(300, random_state=0),
    )


def test_threads_share_a_monitor(monitor):
    rows = orders(300, seed=1)
    assert_threads_can_share(
        monitor,
        lambda model: model.check(rows).p_value,
        lambda model: model.check(ORDER | {"minutes": 900.0}).reasons(),
    )


X = np.random.default_rng(0).normal(size=(300, 2))
TABLE = {name: orders(200)[name] for name in ("dest", "distance", "weight")}
FITS = {
    "paper": lambda: gakde.GAKDE(9, bandwidth_type="scalar", n_generations=3, random_state=0).fit(
        X
    ),
    "adaptive": lambda: gakde.GAKDE(4, random_state=0).fit(X),
    "table": lambda: gakde.TableKDE(2, random_state=0).fit(TABLE),
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_concurrent_fits_give_the_same_model(fit):
    expected = [pickle.dumps(fit().mixture_)] * N_THREADS
    for _ in range(N_ROUNDS):
        assert at_once(lambda: pickle.dumps(fit().mixture_)) == expected
