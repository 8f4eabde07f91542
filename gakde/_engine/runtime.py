"""Which instruction set runs, and on how many threads."""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from functools import cache
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import TypedDict, TypeVar

import numpy as np

from gakde._engine import _core
from gakde._engine.openmp import bound_processors, contention, forks
from gakde._typing import Generator
from gakde._version import __version__

# Waking threads costs about as much as this many kernel evaluations.
SMALL_WORK = 20_000
# A loop of this many outlasts the scheduler's time slice, so it can afford to wait for a core.
LARGE_WORK = 20_000_000
# One compiled call does at most this many, so that Ctrl-C is heard between calls.
CALL_WORK = 1e8

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_N_BOUND = len(bound_processors())


@dataclass
class _Team:
    """The threads and jobs of one call to `in_parallel`."""

    n_workers: int
    unfinished: set[int]
    is_over: bool = False


# The calls to `in_parallel` that the running code is inside.
_TEAMS: ContextVar[tuple[_Team, ...]] = ContextVar("teams", default=())


class DefaultCount(int):
    """A number of threads that gakde chose, and may lower while the cores are contended."""


class BuildInfo(TypedDict):
    """The result of `build_info`."""

    version: str
    instruction_set: str
    instruction_sets: list[str]
    openmp: bool
    threads: int


def build_info() -> BuildInfo:
    """Describe this build as it runs on this machine.

    Returns
    -------
    dict
        ``version``; the ``instruction_set`` in use, of the ``instruction_sets`` that the machine
        can run; whether the build has ``openmp``; and the ``threads`` that ``n_threads=None``
        would use now.
    """
    return {
        "version": __version__,
        "instruction_set": _core.instruction_set(),
        "instruction_sets": _core.instruction_sets(),
        "openmp": _core.openmp_threads() > 0,
        "threads": int(thread_count(None)),
    }


def thread_count(n_threads: int | None) -> int:
    """Check the user's `n_threads`, and return the number of threads to run."""
    if n_threads is not None and (
        isinstance(n_threads, bool) or not isinstance(n_threads, Integral) or n_threads < 1
    ):
        raise ValueError(f"n_threads must be None or a positive integer, not {n_threads!r}.")
    maximum = _core.openmp_threads()
    if maximum == 0 or not forks.allows_threads():
        return 1
    if n_threads is None:
        asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
        if asked.isdecimal() and int(asked) > 0:
            n_threads = DefaultCount(min(maximum, int(asked)))
        else:
            n_threads = DefaultCount(min(maximum, _affinity(), _cpu_quota() or maximum))
    # OpenMP ends the process if it cannot start a thread, and no result depends on their number.
    count = min(int(n_threads), _most_threads())
    return DefaultCount(count) if isinstance(n_threads, DefaultCount) else count


def kernel_work(n_features: int) -> float:
    """Return the cost of one full-covariance kernel on one row, in three-feature kernels."""
    return (n_features * (n_features + 5) + 24) / 48


def threads_for(work: float, n_threads: int) -> int:
    """Choose the threads for a loop of `work` kernel evaluations.

    A tiny loop runs on one thread. So does a short one while other processes want the cores, unless
    the user gave `n_threads`. Within `in_parallel`, the jobs that are still running divide the
    threads among them.
    """
    may_yield = isinstance(n_threads, DefaultCount) and work < LARGE_WORK
    n_threads = _own_threads(n_threads)
    if n_threads == 1 or work <= SMALL_WORK:
        return 1
    return 1 if may_yield and contention.is_high() else n_threads


def in_parallel(
    function: Callable[[_Item], _Result], items: Iterable[_Item], n_threads: int
) -> list[_Result]:
    """Map independent jobs over threads, and keep their order. Jobs may call this in turn.

    Jobs that draw need `in_parallel_seeded`. After an error or Ctrl-C, the other jobs end at
    their next compiled loop.
    """
    jobs = list(items)
    n_workers = min(_own_threads(n_threads), len(jobs))
    # Under OMP_PROC_BIND, new threads would inherit the calling thread's one processor.
    if n_workers < 2 or _N_BOUND:
        return [function(job) for job in jobs]
    from concurrent.futures import ThreadPoolExecutor

    team, outer = _Team(n_workers, set(range(len(jobs)))), _TEAMS.get()
    errors = np.geterr()  # a new thread would have NumPy's defaults

    def run(number: int) -> _Result:
        _TEAMS.set((*outer, team))
        with np.errstate(**errors):
            result = function(jobs[number])
        team.unfinished.discard(number)
        return result

    pool = ThreadPoolExecutor(n_workers)
    try:
        futures = [pool.submit(copy_context().run, run, number) for number in range(len(jobs))]
        return [future.result() for future in futures]
    finally:
        team.is_over = True
        pool.shutdown(cancel_futures=True)


def in_parallel_seeded(
    function: Callable[[_Item, Generator], _Result],
    items: Sequence[_Item],
    rng: Generator,
    n_threads: int,
) -> list[_Result]:
    """Map as `in_parallel` does, and pass each job a generator of its own."""
    rngs = [rng]
    if len(items) != 1:  # `Generator.spawn` would fail on one that was made from a `RandomState`
        rngs = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=len(items))]
    return in_parallel(lambda job: function(*job), zip(items, rngs, strict=True), n_threads)


def _own_threads(n_threads: int) -> int:
    for team in _TEAMS.get():
        if team.is_over:
            raise InterruptedError("another job of this fit has failed")
        n_threads = max(1, n_threads // min(team.n_workers, len(team.unfinished)))
    return n_threads


@cache
def _most_threads() -> int:
    return max(16, 4 * (os.cpu_count() or 1))


def _affinity() -> int:
    if hasattr(os, "sched_getaffinity"):
        return _N_BOUND or len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _cpu_quota(root: Path = Path("/")) -> int | None:
    """Return the least quota of this process's cgroups and their parents, in whole processors."""
    quotas = []
    top = root / "sys/fs/cgroup"
    for controllers, group in re.findall(r"(?m)^\d+:(.*?):/(.*)", _read(root / "proc/self/cgroup")):
        if not controllers:  # version 2
            mounts, names = [top], ["cpu.max"]
        elif "cpu" in controllers.split(","):
            # Some kernels list the controllers in another order than the mount's name does.
            mounts = [top / controllers, top / "cpu"]
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # Inside a container the group's own folder is often the mount itself.
        for mount, part in product(mounts, (Path(group), *Path(group).parents)):
            fields = " ".join(_read(mount / part / name) for name in names).split()
            if len(fields) == 2 and all(field.isdecimal() and int(field) for field in fields):
                quotas.append(math.ceil(int(fields[0]) / int(fields[1])))
    return min(quotas, default=None)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _choose_instruction_set() -> None:
    available = _core.instruction_sets()
    wanted = os.environ.get("GAKDE_INSTRUCTION_SET") or available[-1]
    if wanted not in (*available, "baseline"):
        raise ImportError(
            f"GAKDE_INSTRUCTION_SET is {wanted!r}, but this machine runs only {available}."
        )
    _core.use_instruction_set(available[0] if wanted == "baseline" else wanted)


_choose_instruction_set()
