"""Keeps OpenMP's threads from wasting cores that other processes need.

By default an idle OpenMP thread spins for milliseconds. gakde asks it to sleep instead, after a
spin just long enough to bridge the Python code between two loops. And a loop ends only when all its
threads have had a core, which takes a whole time slice on a busy machine. So while the scheduler
keeps taking cores away from this process, short loops run on one thread, unless the user has
given `n_threads`.
"""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

# The count is GNU OpenMP's, and lasts about 0.2 ms. Waking a thread can take 0.05 ms.
PASSIVE = {"OMP_WAIT_POLICY": "passive", "GOMP_SPINCOUNT": "10000"}
# The cores are contended if the process is preempted this often within a window of these seconds.
PREEMPTIONS, WINDOW = 4, 0.02
# Threads are then tried again after a pause, in seconds, which doubles while contention lasts.
SHORTEST_PAUSE, LONGEST_PAUSE = 0.02, 1.0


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
