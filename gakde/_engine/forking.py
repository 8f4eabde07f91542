"""Decides whether a forked process may start OpenMP's threads.

GNU OpenMP keeps its threads between loops. A fork copies its record of them but not the threads, so
the child's first parallel loop hangs. Any library that shares the runtime may have started them.
A child therefore runs on one thread, unless its parent ended those threads just before the fork.

Only multiprocessing's fork server does that. It was never forked itself, whereas another process
may have inherited such a record, and would then hang on ending the threads.
"""

import os
import sys

from gakde._engine.affinity import gnu_runtimes

_OMP_PAUSE_SOFT = 1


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
