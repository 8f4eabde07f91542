"""Finds how much of a call could be shared among threads, by running every loop on one."""

import math
import sys
import time
from contextlib import ExitStack
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from gakde._engine import _core, runtime, waiting

# The independent tasks of each compiled loop, from its arguments. They follow `src/*.pxi`.
PIECES = 32
TASKS = {
    "expect": lambda layout, tiles, packed, *_: min(
        (len(tiles) + 1) // 2, PIECES, max(2, 2_000_000 // (len(packed) * layout.sums_length))
    ),
    "assign": lambda layout, tiles, *_: min((len(tiles) + 1) // 2, PIECES),
    "wishart_evidence": lambda scatters, *_: 3 * len(scatters),
    "column_shapes": lambda tiles, owned, *_: len(owned),
    "fill_tiles": lambda values, rows, weights, tiles, _: len(tiles),
    # The tree's first levels have few nodes.
    "neighbours_together": lambda values, *_: max(1, int(math.log2(1 + len(values) / 128) / 2)),
    "profiles": lambda points, *_: len(points),
    "binned_sums": lambda points, *_: len(points),
    "best_bandwidths": lambda genes, *_: len(genes),
}
METHOD_TASKS = {
    "Parameters": {
        "maximize": lambda self, sums, *_: len(sums),
        "fit_pairs": lambda self, tiles, spans, *_: len(spans),
    },
    "Layout": {"pack": lambda self, weights, *_: len(weights)},
    "Merger": {"reduce": lambda self, size, *_: size},
}


class Profile(NamedTuple):
    """A call's seconds on one thread, and the seconds and tasks of each parallel loop."""

    total: float
    seconds: np.ndarray
    tasks: np.ndarray

    @property
    def serial_share(self):
        return 1 - self.seconds.sum() / self.total

    @property
    def usual_tasks(self):
        """The number of tasks at which half of the loops' time is spent."""
        order = np.argsort(self.tasks)
        return self.tasks[order][
            np.searchsorted(self.seconds[order].cumsum(), self.seconds.sum() / 2)
        ]

    def projected_gain(self, n_cores):
        """Assume equal tasks, and that neither memory nor waking the threads costs anything."""
        shared = (self.seconds * np.ceil(self.tasks / n_cores) / self.tasks).sum()
        return self.total / (self.serial_share * self.total + shared)


def profile(function):
    """Profile a function that asks for several threads. A loop that declines them is serial."""
    loops, depth = [], [0]

    def recorded(loop, count_tasks):
        def run(*arguments):
            depth[0] += 1
            start, result = time.perf_counter(), loop(*arguments[:-1], 1)
            depth[0] -= 1
            if arguments[-1] > 1 and depth[0] == 0:
                loops.append((time.perf_counter() - start, max(1, count_tasks(*arguments))))
            return result

        return run

    in_parallel = runtime.in_parallel
    mapped = recorded(in_parallel, lambda _, items, n_threads: len(items))
    with ExitStack() as stack:
        # A loop that gave up its threads to another process would be counted as serial.
        stack.enter_context(patch.object(waiting.contention, "is_high", lambda: False))
        for name, count in TASKS.items():
            stack.enter_context(patch.object(_core, name, recorded(getattr(_core, name), count)))
        for name, counts in METHOD_TASKS.items():
            kind = getattr(_core, name)
            methods = {key: recorded(getattr(kind, key), count) for key, count in counts.items()}
            stack.enter_context(patch.object(_core, name, type(name, (kind,), methods)))
        for name, module in list(sys.modules.items()):
            if name.startswith("gakde") and vars(module).get("in_parallel") is in_parallel:
                listed = lambda work, items, n_threads: mapped(work, list(items), n_threads)  # noqa: E731
                stack.enter_context(patch.object(module, "in_parallel", listed))
        start = time.perf_counter()
        function()
        return Profile(time.perf_counter() - start, *np.array(loops).T)
