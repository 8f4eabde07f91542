"""Keeps OpenMP from harming the process that it runs in.

*Waiting.*
By default an idle OpenMP thread spins for milliseconds. gakde asks it to sleep instead, after a
spin just long enough to bridge the Python code between two loops. And a loop ends only when all its
threads have had a core, which takes a whole time slice on a busy machine. So while the scheduler
keeps taking cores away from this process, short loops run on one thread, unless the user has
given `n_threads`.

*Forks.*
GNU OpenMP keeps its threads between loops. A fork copies its record of them but not the threads, so
the child's first parallel loop hangs. Any library that shares the runtime may have started them.
A child therefore runs on one thread, unless its parent ended those threads just before the fork.

Only multiprocessing's fork server does that. It was never forked itself, whereas another process
may have inherited such a record, and would then hang on ending the threads.

*Pinning.*
Another library's OpenMP may have pinned this thread to one processor. Ours must still find all
that the process was allowed.
"""

import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

# The count is GNU OpenMP's, and lasts about 0.2 ms. Waking a thread can take 0.05 ms.
PASSIVE = {"OMP_WAIT_POLICY": "passive", "GOMP_SPINCOUNT": "10000"}
# The cores are contended if the process is preempted this often within a window of these seconds.
PREEMPTIONS, WINDOW = 4, 0.02
# Threads are then tried again after a pause, in seconds, which doubles while contention lasts.
SHORTEST_PAUSE, LONGEST_PAUSE = 0.02, 1.0
_BINDING = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")
_OMP_PAUSE_SOFT = 1


@contextmanager
def passive_waiting() -> Iterator[None]:
    """Set OpenMP's wait policy for the duration, unless the user has chosen one."""
    chosen = any(name in os.environ for name in (*PASSIVE, "KMP_BLOCKTIME"))
    settings = {} if chosen else PASSIVE
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]


def count_preemptions() -> int:
    """Return how often the scheduler has taken a core from this process. Windows does not say."""
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_nivcsw


class Contention:
    """Watches for preemptions. No result depends on it, so threads share it without a lock."""

    def __init__(self) -> None:
        self._window_end = self._pause_end = self._pause = 0.0
        self._preemptions = 0

    def is_high(self) -> bool:
        """Say whether other processes have lately wanted this one's cores."""
        now = time.monotonic()
        if now < self._pause_end:
            return True
        preemptions = count_preemptions()
        if now > self._window_end:
            self._window_end, self._preemptions = now + WINDOW, preemptions
        if preemptions - self._preemptions < PREEMPTIONS:
            return False
        has_lasted = now < self._pause_end + 5 * WINDOW
        self._pause = min(2 * self._pause, LONGEST_PAUSE) if has_lasted else SHORTEST_PAUSE
        self._pause_end = now + self._pause
        return True


contention = Contention()


def gnu_runtimes() -> list[Any]:
    """Return the copies of GNU OpenMP that are loaded, or none if the system does not say."""
    import ctypes

    try:
        libraries = Path("/proc/self/maps").read_text(errors="replace")
        paths = set(re.findall(r"(?m)(/.*/libgomp[^/\s]*)(?: \(deleted\))?$", libraries))
        return [ctypes.CDLL(path, os.RTLD_NOLOAD) for path in paths]
    except OSError:
        return []


def bound_processors() -> set[int]:
    """Return the processors among which the loaded GNU OpenMP runtimes pin threads, if they do."""
    if not any(map(os.environ.get, _BINDING)):
        return set()
    import ctypes

    processors: set[int] = set()
    with suppress(AttributeError):  # a runtime that is too old to say
        for runtime in gnu_runtimes():
            for place in range(runtime.omp_get_num_places()):
                numbers = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
                runtime.omp_get_place_proc_ids(place, numbers)
                processors.update(numbers)
    return processors


@contextmanager
def unpinned() -> Iterator[None]:
    """Lift the pinning by another library's OpenMP, which ours would take as a limit."""
    processors = bound_processors()
    if not processors:
        yield
        return
    pinned = os.sched_getaffinity(0)
    with suppress(OSError):
        os.sched_setaffinity(0, processors)
    try:
        yield
    finally:
        os.sched_setaffinity(0, pinned)


def _end_idle_threads() -> bool:
    """End the threads of every GNU runtime, and say whether that worked."""
    runtimes = gnu_runtimes()
    try:
        statuses = [runtime.omp_pause_resource_all(_OMP_PAUSE_SOFT) for runtime in runtimes]
    except AttributeError:  # a runtime from before OpenMP 5.0
        return False
    return set(statuses) == {0}


class ForkWatcher:
    """Knows the one process in which threads are safe."""

    def __init__(self) -> None:
        self._safe_pid, self._child_is_safe = os.getpid(), False
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._before_fork, after_in_child=self._in_child)

    def allows_threads(self) -> bool:
        """Say whether this is that process. Its id also shows a fork that ran no Python hooks."""
        return os.getpid() == self._safe_pid

    def _before_fork(self) -> None:
        caller = sys._getframe().f_back
        module = caller and caller.f_globals.get("__name__")
        self._child_is_safe = module == "multiprocessing.forkserver" and _end_idle_threads()

    def _in_child(self) -> None:
        if self._child_is_safe:
            self._safe_pid, self._child_is_safe = os.getpid(), False


forks = ForkWatcher()
