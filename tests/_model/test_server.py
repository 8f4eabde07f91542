"""Scoring from many threads, in forked children, and under a real web server."""

import contextlib
import http.client
import json
import os
import pickle
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import random_mixture
from orders import ORDER, orders, rows_of
from processes import IGNORE_CONTENTION, PATIENCE, environment, run_python

import gakde

SERVICE = Path(__file__).parents[2] / "examples" / "service.py"
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")

THREADED_FIT = f"""
import numpy as np, gakde
{IGNORE_CONTENTION}
X = np.random.default_rng(0).normal(size=(3000, 2))
def fit():
    options = dict(bandwidth_type="scalar", n_generations=3, n_threads=2, random_state=0)
    return gakde.GAKDE(25, **options).fit(X).mixture_
model = fit()
scores = model.logpdf(X, n_threads=2)
"""


def test_many_threads_score_one_model_at_once(rng):
    mixture, n_threads = random_mixture(rng, 16, 3), 8
    batches = [rng.normal(size=(n, 3)) * 9 for n in (1, 1, 7, 300, 300, 4000, 5000, 6000)]
    expected = [mixture.logpdf(x) for x in batches]
    start = Barrier(n_threads)

    def score_often(x):
        start.wait(PATIENCE)
        return np.array([mixture.logpdf(x, n_threads=n) for n in (None, 1, 2) * 8])

    with ThreadPoolExecutor(n_threads) as pool:
        for found, wanted in zip(pool.map(score_often, batches), expected, strict=True):
            assert (found == wanted).all()


@needs_fork
def test_a_child_forked_after_a_threaded_fit_scores_and_fits(tmp_path):
    script = f"""
import multiprocessing
def work(_):
    same = [np.array_equal(m.logpdf(X, n_threads=2), scores) for m in (model, fit())]
    return *same, gakde.build_info()["threads"]
with multiprocessing.get_context("fork").Pool(2) as pool:
    for result in pool.map_async(work, range(2)).get({PATIENCE / 2}):
        print(*result)
"""
    assert run_python(THREADED_FIT + script, tmp_path) == ["True", "True", "1"] * 2


def test_a_pickled_estimator_keeps_its_model_as_the_versioned_text(rng, tmp_path):
    joblib = pytest.importorskip("joblib")
    X = rng.normal(size=(200, 2))
    kde = gakde.GAKDE(25, bandwidth_type="scalar", n_generations=3, random_state=0).fit(X)
    kde.mixture_.save(tmp_path / "model.json")
    joblib.dump(kde, tmp_path / "kde.joblib")
    assert (tmp_path / "model.json").read_bytes() in pickle.dumps(kde)
    for restored in (pickle.loads(pickle.dumps(kde)), joblib.load(tmp_path / "kde.joblib")):
        assert_array_equal(restored.score_samples(X), kde.score_samples(X))
        assert restored.get_params() == kde.get_params()


@pytest.fixture(scope="module")
def service(tmp_path_factory, monitor):
    """Start the example in a master that has run a threaded fit. Yield a way to post to it."""
    pytest.importorskip("gunicorn")
    if not SERVICE.exists():
        pytest.skip("the examples are not beside the tests")
    folder = tmp_path_factory.mktemp("service")
    monitor.save(folder / "model.json")
    finish = f"import runpy\napp = runpy.run_path({str(SERVICE)!r})['app']\n"
    (folder / "fitted.py").write_text(THREADED_FIT + finish)
    home = dict.fromkeys(["HOME", "XDG_RUNTIME_DIR"], str(folder))  # for gunicorn's own files
    # The socket is listening before the server starts, so a request simply waits for it.
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address, descriptor = listener.getsockname(), listener.fileno()
        options = ["--preload", "--workers=2", f"--bind=fd://{descriptor}", "fitted:app"]
        server = subprocess.Popen(
            [sys.executable, "-m", "gunicorn", *options],
            cwd=folder,
            env=environment(GAKDE_MODEL="model.json", OMP_NUM_THREADS="2", **home),
            pass_fds=[descriptor],
            start_new_session=True,
        )

    def post(body, method="POST"):
        with contextlib.closing(http.client.HTTPConnection(*address, PATIENCE)) as connection:
            connection.request(method, "/", body)
            response = connection.getresponse()
            return response.status, json.load(response)

    try:
        post("[]")
        yield post
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


@needs_fork
class TestTheExampleServiceUnderGunicornPreload:
    def test_workers_give_the_monitors_own_verdicts_in_any_order(self, service, monitor):
        rows = rows_of(orders(1500, seed=1))
        report = monitor.check(rows)
        with ThreadPoolExecutor(2) as pool:
            forth, back = pool.map(service, map(json.dumps, (rows, rows[::-1])))
        assert forth == (200, back[1][::-1])
        for key in ("p_value", "flagged", "column"):
            assert [answer[key] for answer in forth[1]] == getattr(report, key).tolist()
        assert [answer["reason"] for answer in forth[1] if answer["flagged"]] == report.reasons()

    def test_a_bad_cell_flags_only_its_row(self, service):
        rows = [list((ORDER | {"minutes": m}).values()) for m in (145, "N/A", None, np.inf, {})]
        status, (normal, *others) = service(json.dumps(rows))
        assert (status, normal["flagged"], normal["reason"]) == (200, False, None)
        assert all(answer["reason"].startswith("minutes is") for answer in others)

    @pytest.mark.parametrize(
        ("body", "message"),
        [
            ("[[1, 2, 3]]", "has 3 features"),
            ("[1, 2]", "list of rows"),
            ("[[1,", "Expecting"),
            ('[{"z": 1}]', "'z'"),
        ],
    )
    def test_a_bad_request_is_told_why(self, service, body, message):
        status, answer = service(body)
        assert status == 400
        assert message in answer["error"]

    def test_only_post_is_allowed(self, service):
        assert service(None, "GET")[0] == 405
