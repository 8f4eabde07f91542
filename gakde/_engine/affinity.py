"""Finds the processors that this process was allowed, when OpenMP has since pinned it to one."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_BINDING = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")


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
