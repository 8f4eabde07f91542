"""How OpenMP's threads wait, and when short loops fall back to one thread."""

import os
import platform
import re
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import random_mixture
from processes import IGNORE_CONTENTION, PATIENCE, run_python

from gakde._engine import _core, openmp, runtime
from gakde._engine.openmp import LONGEST_PAUSE, PASSIVE, PREEMPTIONS, SHORTEST_PAUSE, WINDOW

needs_gnu_openmp = pytest.mark.skipif(
    sys.platform != "linux" or b"GOMP_parallel" not in Path(_core.__file__).read_bytes(),
    reason="needs a build by GCC, with OpenMP",
)
USER_SETTINGS = [{"OMP_WAIT_POLICY": "active"}, {"GOMP_SPINCOUNT": "77"}, {"KMP_BLOCKTIME": "5"}]
LOADED_FIRST = {
    "none": "",
    "system": "    import ctypes; ctypes.CDLL('libgomp.so.1', ctypes.RTLD_GLOBAL)",
    "sklearn": "    import sklearn",
}
# `workers` has a letter for each thread that OpenMP has started: S if it sleeps, R if it runs.
WATCH_WORKERS = f"""
    import contextlib, os, threading, time, numpy as np, gakde
    {IGNORE_CONTENTION}
    model = gakde.KernelMixture(np.eye(8), np.ones(8), np.eye(8))
    others = set(os.listdir("/proc/self/task"))
    def score(n_threads=2):
        return model.logpdf(np.ones((20_000, 8)), n_threads=n_threads).sum()
    def workers():
        states, caller = "", str(threading.get_native_id())
        for task in set(os.listdir("/proc/self/task")) - others - {{caller}}:
            with contextlib.suppress(OSError):
                states += open(f"/proc/self/task/{{task}}/stat").read().rpartition(") ")[2][0]
        return states or "none"
    def wait_for(expected):
        deadline = time.monotonic() + {PATIENCE / 2}
        while (found := workers()) != expected and time.monotonic() < deadline:
            time.sleep(0.01)
        return found
"""


@pytest.fixture(params=LOADED_FIRST)
def first_import(request):
    """Return a line of a script that loads another library's OpenMP, or none."""
    if request.param == "sklearn":
        pytest.importorskip("sklearn")
    if request.param == "system" and platform.libc_ver()[0] != "glibc":
        pytest.skip("the system may have no libgomp")
    return "\n" + LOADED_FIRST[request.param]


def displayed_settings(folder, first="", **variables):
    """Import gakde in a new process, and return the settings of the last runtime to be loaded."""
    script = f"import os; os.dup2(1, 2)\n{first}\nimport gakde"
    words = run_python(script, folder, OMP_DISPLAY_ENV="verbose", **variables)
    return dict(re.findall(r"(\w+) = '(\w*)'", " ".join(words)))


@pytest.mark.parametrize("setting", [{}, *USER_SETTINGS], ids=str)
def test_the_import_leaves_the_environment_as_it_was(tmp_path, setting):
    # A child process inherits the C library's environment, which `os.environ` might not show.
    script = """
    import os, subprocess, sys
    def environments():
        command = [sys.executable, "-Sc", "import os; print(sorted(os.environ.items()))"]
        return dict(os.environ), subprocess.check_output(command)
    before = environments()
    import gakde
    print(environments() == before)
    """
    assert run_python(script, tmp_path, **setting) == ["True"]


def test_a_failed_import_leaves_the_environment_as_it_was(monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": "here"})
    with pytest.raises(ImportError), openmp.passive_waiting():  # noqa: PT012
        assert os.environ == {"HOME": "here", **PASSIVE}
        raise ImportError
    assert os.environ == {"HOME": "here"}


@pytest.mark.parametrize("setting", USER_SETTINGS, ids=str)
def test_nothing_is_added_to_the_users_own_setting(monkeypatch, setting):
    monkeypatch.setattr(os, "environ", dict(setting))
    with openmp.passive_waiting():
        assert os.environ == setting


@needs_gnu_openmp
class TestGnuOpenMP:
    def test_the_runtime_gets_the_passive_policy(self, tmp_path):
        # It also displays PASSIVE by default, so the spin count is the proof.
        settings = displayed_settings(tmp_path)
        assert {name: settings[name].lower() for name in PASSIVE} == PASSIVE

    @pytest.mark.parametrize(
        ("setting", "name", "expected"),
        [
            ({"OMP_WAIT_POLICY": "active"}, "OMP_WAIT_POLICY", "ACTIVE"),
            ({"OMP_WAIT_POLICY": "passive"}, "GOMP_SPINCOUNT", "0"),
            ({"GOMP_SPINCOUNT": "77"}, "GOMP_SPINCOUNT", "77"),
        ],
    )
    def test_the_users_own_setting_wins(self, tmp_path, setting, name, expected):
        assert displayed_settings(tmp_path, **setting)[name] == expected

    def test_a_runtime_that_is_loaded_already_keeps_its_settings(self, tmp_path):
        mapped = run_python("import gakde; print(open('/proc/self/maps').read())", tmp_path)
        library = next(word for word in mapped if "libgomp" in word)
        settings = displayed_settings(tmp_path, f"import ctypes; ctypes.CDLL({library!r})")
        assert settings["GOMP_SPINCOUNT"] != PASSIVE["GOMP_SPINCOUNT"]

    def test_idle_workers_fall_asleep_whoever_loaded_openmp(self, tmp_path, first_import):
        script = first_import + WATCH_WORKERS + "    score(); print(wait_for('S'))"
        assert run_python(script, tmp_path) == ["S"]

    def test_a_threads_workers_end_with_it(self, tmp_path):
        script = """
    thread = threading.Thread(target=lambda: (score(), print(wait_for("S"))))
    thread.start(); thread.join()
    print(wait_for("none"))
    """
        assert run_python(WATCH_WORKERS + script, tmp_path) == ["S", "none"]

    def test_a_fork_beside_sleeping_workers_harms_neither_process(self, tmp_path):
        script = f"""
    import signal
    expected = score()
    print(wait_for("S"), flush=True)
    if os.fork() == 0:
        signal.alarm({PATIENCE // 2})  # so that a child that hangs does not outlive the test
        print(score() == expected, workers(), flush=True)
        os._exit(0)
    print(os.wait()[1], score() == expected, wait_for("S"))
    """
        expected = ["S", "True", "none", "0", "True", "S"]
        assert run_python(WATCH_WORKERS + script, tmp_path) == expected

    @pytest.mark.parametrize("in_server", ["pass", "score()"])
    def test_a_fork_servers_children_get_threads_but_theirs_do_not(self, tmp_path, in_server):
        module = f"""
    {in_server}
    def work():
        import signal
        signal.alarm({PATIENCE // 2})
        print(os.getppid() == server, score(3) == score(1), len(workers()), flush=True)
        if os.fork() == 0:
            signal.alarm({PATIENCE // 2})
            print(score(3) == score(1), workers(), flush=True)
            os._exit(0)
        os.wait()
    server = os.getpid()
    """
        (tmp_path / "preloaded.py").write_text(textwrap.dedent(WATCH_WORKERS + module))
        script = """
    import multiprocessing, preloaded
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["preloaded"])
    context.Process(target=preloaded.work).start()
    """
        assert run_python(script, tmp_path) == ["True", "True", "2", "True", "none"]

    @pytest.mark.parametrize(
        "setting", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}], ids=str
    )
    def test_pinned_threads_still_use_every_processor(self, tmp_path, first_import, setting):
        script = "\n    import gakde; print(gakde.build_info()['threads'])"
        expected = min(len(os.sched_getaffinity(0)), runtime._cpu_quota() or np.inf)
        assert run_python(first_import + script, tmp_path, **setting) == [str(expected)]


@pytest.mark.parametrize(
    "runtimes",
    [[], [SimpleNamespace()], [SimpleNamespace(omp_pause_resource_all=lambda _: -1)]],
    ids=["none found", "too old", "refuses"],
)
def test_a_fork_is_unsafe_unless_every_runtime_ends_its_threads(monkeypatch, runtimes):
    monkeypatch.setattr(openmp, "gnu_runtimes", lambda: runtimes)
    assert not openmp._end_idle_threads()


def test_many_short_loops_of_changing_size_lose_no_row(rng):
    model, x = random_mixture(rng, 40, 2), rng.normal(size=(900, 2))
    expected = model.logpdf(x, n_threads=1)

    def score(seed):
        for n_threads, shift in np.random.default_rng(seed).integers(1, 9, (100, 2)):
            assert_array_equal(model.logpdf(x[shift:], n_threads=n_threads), expected[shift:])

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(score, range(3)))


class FakeScheduler:
    """The clock and the count of preemptions that a new `Contention` reads."""

    def __init__(self):
        self.now, self.preemptions = 1000.0, 500
        self.contention = openmp.Contention()

    def is_contended_after(self, seconds, preemptions=0):
        self.now += seconds
        self.preemptions += preemptions
        return self.contention.is_high()

    def provoke_pause(self):
        """Preempt the process until it gives up its threads, and return for how long it does."""
        assert self.is_contended_after(0, PREEMPTIONS)
        start = self.now
        while self.is_contended_after(SHORTEST_PAUSE / 100):
            assert self.now - start < 2 * LONGEST_PAUSE
        return self.now - start


@pytest.fixture
def scheduler(monkeypatch):
    fake = FakeScheduler()
    monkeypatch.setattr(openmp, "time", SimpleNamespace(monotonic=lambda: fake.now))
    monkeypatch.setattr(openmp, "count_preemptions", lambda: fake.preemptions)
    monkeypatch.setattr(runtime, "contention", fake.contention)
    assert not fake.is_contended_after(0), "earlier preemptions must not count"
    return fake


class TestContention:
    def test_occasional_preemptions_do_not_add_up(self, scheduler):
        seconds_apart = 2 * WINDOW / PREEMPTIONS
        assert not any(scheduler.is_contended_after(seconds_apart, 1) for _ in range(100))

    def test_preemptions_between_calls_far_apart_do_not_count(self, scheduler):
        assert not scheduler.is_contended_after(10 * WINDOW, 100 * PREEMPTIONS)

    def test_a_burst_of_preemptions_counts(self, scheduler):
        assert not scheduler.is_contended_after(WINDOW / 4, PREEMPTIONS - 1)
        assert scheduler.is_contended_after(WINDOW / 4, 1)

    def test_the_pause_doubles_up_to_a_limit_while_contention_lasts(self, scheduler):
        pauses = [scheduler.provoke_pause() for _ in range(10)]
        expected = np.minimum(SHORTEST_PAUSE * 2 ** np.arange(10), LONGEST_PAUSE)
        assert pauses == pytest.approx(expected, rel=0.02)

    def test_a_quiet_spell_resets_the_pause(self, scheduler):
        first, *_, last = (scheduler.provoke_pause() for _ in range(4))
        assert not scheduler.is_contended_after(LONGEST_PAUSE)
        assert scheduler.provoke_pause() == pytest.approx(first, rel=0.02)
        assert last > 4 * first

    def test_preemptions_during_a_pause_do_not_prolong_it(self, scheduler):
        assert scheduler.is_contended_after(0, PREEMPTIONS)
        assert scheduler.is_contended_after(0.6 * SHORTEST_PAUSE, 100)
        assert not scheduler.is_contended_after(0.6 * SHORTEST_PAUSE, 100)

    @pytest.mark.parametrize(("asked", "when_contended"), [(None, [1, 1, 3]), (3, [1, 3, 3])])
    def test_only_short_loops_with_default_threads_give_them_up(
        self, scheduler, monkeypatch, asked, when_contended
    ):
        monkeypatch.setenv("OMP_NUM_THREADS", "3")
        monkeypatch.setattr(_core, "openmp_threads", lambda: 3)
        n_threads = runtime.thread_count(runtime.thread_count(asked))  # as a fit and its scorer do
        works = runtime.SMALL_WORK, 2 * runtime.SMALL_WORK, runtime.LARGE_WORK
        assert [runtime.threads_for(work, n_threads) for work in works] == [1, 3, 3]
        scheduler.preemptions += PREEMPTIONS
        assert [runtime.threads_for(work, n_threads) for work in works] == when_contended

    def test_the_real_count_never_falls(self):
        assert 0 <= openmp.count_preemptions() <= openmp.count_preemptions()

    def test_other_tests_keep_their_threads_on_a_busy_machine(self, monkeypatch):
        counts = iter(range(0, 10**6, PREEMPTIONS))
        monkeypatch.setattr(openmp, "count_preemptions", lambda: next(counts))
        default = runtime.DefaultCount(3)
        assert {runtime.threads_for(2 * runtime.SMALL_WORK, default) for _ in range(100)} == {3}
