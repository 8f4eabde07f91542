"""What importing costs, and how many threads run."""

import shutil
import sys
import threading

import numpy as np
import pytest
from oracles import random_mixture
from processes import IGNORE_CONTENTION, run_python

import gakde
from gakde._engine import runtime

needs_openmp = pytest.mark.skipif(not gakde.build_info()["openmp"], reason="built without OpenMP")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")

# OpenMP keeps a loop's threads for the next, so this counts the most that have run so far.
COUNT_THREADS = f"""
    import os, numpy as np, gakde
    {IGNORE_CONTENTION}
    model = gakde.KernelMixture(np.eye(8), np.ones(8), np.eye(8))
    before = len(os.listdir("/proc/self/task"))
    def show_threads(rows=20_000, **options):
        model.logpdf(np.zeros((rows, 8)), **options)
        print(len(os.listdir("/proc/self/task")) - before + 1)
"""


@needs_openmp
@linux_only
def test_omp_num_threads_sets_the_default_and_n_threads_overrides_it(tmp_path):
    script = COUNT_THREADS + "    show_threads(50); show_threads(); show_threads(n_threads=5)"
    assert run_python(script, tmp_path, OMP_NUM_THREADS="3") == ["1", "3", "5"]


@needs_openmp
@linux_only
def test_threadpoolctl_limits_the_threads_while_it_is_active(tmp_path):
    pytest.importorskip("threadpoolctl")
    script = """
    import threadpoolctl
    with threadpoolctl.threadpool_limits(1, "openmp"):
        show_threads()
    show_threads()
    """
    assert run_python(COUNT_THREADS + script, tmp_path, OMP_NUM_THREADS="3") == ["1", "3"]


@needs_openmp
@linux_only
def test_affinity_set_after_the_import_limits_the_threads(tmp_path):
    script = "    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); show_threads()"
    assert run_python(COUNT_THREADS + script, tmp_path) == ["1"]


@pytest.mark.parametrize(
    ("variable", "affinity", "quota", "expected"),
    [
        ("", 12, None, 8),
        ("", 3, 5, 3),
        ("", 5, 2, 2),
        ("6", 2, 1, 6),
        (" 4,2", 2, 1, 4),
        ("0", 5, 2, 2),
        ("many", 5, 2, 2),
    ],
)
def test_the_default_is_omp_num_threads_or_else_the_tightest_limit(
    monkeypatch, variable, affinity, quota, expected
):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    monkeypatch.setattr(runtime._core, "openmp_threads", lambda: 8)
    monkeypatch.setattr(runtime, "_affinity", lambda: affinity)
    monkeypatch.setattr(runtime, "_cpu_quota", lambda: quota)
    assert gakde.build_info()["threads"] == expected


def version_1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100_000}


CGROUPS = {
    "v2 container": ("0::/", {"cpu.max": "200000 100000"}, 2),
    "v2 fraction": ("0::/", {"cpu.max": "50000 100000"}, 1),
    "v2 rounds up": ("0::/", {"cpu.max": "250000 100000"}, 3),
    "v2 unlimited": ("0::/", {"cpu.max": "max 100000"}, None),
    "v2 tighter parent": ("0::/a/b", {"a/cpu.max": "2 1", "a/b/cpu.max": "4 1"}, 2),
    "v2 tighter child": ("0::/a/b", {"a/cpu.max": "4 1", "a/b/cpu.max": "3 1"}, 3),
    "v2 nonsense": ("0::/", {"cpu.max": "100000 0"}, None),
    "v1 host": ("5:memory:/m\n4:cpu,cpuacct:/job", version_1("cpu,cpuacct/job", 300_000), 3),
    "v1 container": ("4:cpu:/docker/abc\n0::/", version_1("cpu", 200_000), 2),
    "v1 other order": ("4:cpuacct,cpu:/", version_1("cpu", 200_000), 2),
    "v1 unlimited": ("4:cpu:/", version_1("cpu", -1), None),
    "v1 other controller": ("4:cpuset:/", version_1("cpuset", 200_000), None),
    "unreadable": ("nonsense\n\n0::/gone", {}, None),
}


@pytest.mark.parametrize(("groups", "files", "expected"), CGROUPS.values(), ids=CGROUPS)
def test_a_cgroup_quota_is_found(tmp_path, groups, files, expected):
    tree = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (tree | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert runtime._cpu_quota(tmp_path) == expected


def test_a_system_without_cgroups_has_no_quota(tmp_path):
    assert runtime._cpu_quota(tmp_path) is None


def test_import_load_and_score_pull_in_nothing_heavy(rng, tmp_path):
    random_mixture(rng, 3, 2).save(tmp_path / "model.json")
    script = """
        import sys, gakde
        gakde.load("model.json").logpdf([[0, 1]] * 10_000)
        print(*sys.modules)
    """
    packages = {name.partition(".")[0] for name in run_python(script, tmp_path)}
    assert "numpy" in packages
    assert not packages & {"sklearn", "pandas", "polars", "matplotlib", "scipy", "onnx", "tqdm"}


IMPORT = """
    try:
        import gakde
        print(gakde.build_info()["instruction_set"])
    except ImportError as error:
        print(error)
"""


def test_importing_an_unbuilt_checkout_names_the_fix(tmp_path):
    (tmp_path / "gakde/_engine").mkdir(parents=True)
    shutil.copy(gakde.__file__, tmp_path / "gakde")
    # An editable install's finder would otherwise supply the real core.
    script = """
    import sys
    sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in repr(f).lower()]
    sys.path.insert(0, ".")
    """
    assert "pip install -e ." in " ".join(run_python(script + IMPORT, tmp_path))


def test_the_environment_can_choose_the_instruction_set(tmp_path):
    slowest = gakde.build_info()["instruction_sets"][0]
    assert run_python(IMPORT, tmp_path, GAKDE_INSTRUCTION_SET="baseline") == [slowest]
    words = run_python(IMPORT, tmp_path, GAKDE_INSTRUCTION_SET="mmx")
    assert "GAKDE_INSTRUCTION_SET is 'mmx', but" in " ".join(words)


def test_pieces_run_at_once_and_come_back_in_order():
    second_done = threading.Event()

    def piece(number):
        if number == 0:
            assert second_done.wait(30)
        second_done.set()
        return number

    assert runtime.in_parallel(piece, iter(range(5)), 2) == [0, 1, 2, 3, 4]
    assert (
        runtime.in_parallel(lambda _: threading.get_ident(), "ab", 1) == [threading.get_ident()] * 2
    )


@pytest.mark.parametrize("n_threads", [1, 3])
def test_pieces_keep_the_callers_error_state_and_leave_no_thread(n_threads):
    before = threading.active_count()
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        runtime.in_parallel(np.log, [1.0, 0.0, 2.0], n_threads)
    assert threading.active_count() == before


def test_running_jobs_divide_the_threads_and_the_last_gets_them_all():
    both_started = threading.Barrier(2)

    def job(is_last):
        both_started.wait()
        shared = runtime.threads_for(1e9, 4)
        both_started.wait()
        while is_last and runtime.threads_for(1e9, 4) != 4:
            pass
        return shared

    assert runtime.in_parallel(job, [False, True], 4) == [2, 2]


def test_a_failed_job_ends_the_others_at_their_next_loop():
    both_started = threading.Barrier(2)

    def job(fails):
        both_started.wait()
        while not fails:
            runtime.threads_for(1, 2)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        runtime.in_parallel(job, [True, False], 2)
