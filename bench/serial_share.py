"""Finds how much of a call could be shared among threads, by running every loop on one."""

import math
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np

from gakde._engine import _core, breeding, em, lscv, openmp, runtime, table
from gakde._search.em import TrainingRows

# The independent tasks of each compiled loop, from its arguments. They follow `src/*.pyx`.
PIECES = 32
TASKS = {
    "fill_tiles": lambda values, rows, weights, tiles, _: len(tiles),
    # The tree's first levels have few nodes.
    "neighbours_together": lambda values, *_: max(1, int(math.log2(1 + len(values) / 128) / 2)),
    "cross_terms": lambda points, *_: len(points),
    "binned_cross_terms": lambda points, *_: len(points),
    "moments": lambda points, *_: min(len(points), PIECES),
    "nearest": lambda tiles, packed, *_: len(packed),
    "fitness_of_chromosomes": lambda genes, *_: len(genes),
    # A table's rows are cut into as many blocks as the threads need.
    **dict.fromkeys(
        ("encode", "cells_logpdf", "table_logpdf", "explain", "draw_codes"),
        lambda record, rows, *_: len(rows),
    ),
    "draw_numbers": lambda record, rows, order, *_: len(order),
}
# These run loops over all of a brood's chromosomes and their pieces, with little in between.
BROOD_METHODS = ("improve", "assign", "score", "expect", "cross", "split", "drop")


def module_of(name):
    return next(module for module in (_core, em, lscv, table) if hasattr(module, name))


@dataclass
class Profile:
    """What a call or a job takes on one thread: in all, in parallel loops, and in further jobs."""

    total: float = 0.0
    loops: list = field(default_factory=list)  # the seconds and the tasks of each
    maps: list = field(default_factory=list)  # for each call to `in_parallel`, its jobs' profiles

    @property
    def python_seconds(self):
        """The time outside the compiled loops: Python's own, and NumPy's."""
        inner = sum(job.total - job.python_seconds for jobs in self.maps for job in jobs)
        return self.total - inner - sum(seconds for seconds, _ in self.loops)

    @property
    def serial_seconds(self):
        """The time in which nothing else could run."""
        inner = sum(job.total for jobs in self.maps for job in jobs)
        return self.total - inner - sum(seconds for seconds, tasks in self.loops if tasks > 1)

    def projected_seconds(self, n_cores):
        """Assume that neither memory nor waking the threads costs anything.

        A loop's tasks count as equal. Jobs divide the cores, and take turns to run Python.
        """
        total = self.serial_seconds
        total += sum(
            seconds * math.ceil(tasks / n_cores) / tasks
            for seconds, tasks in self.loops
            if tasks > 1
        )
        for jobs in self.maps:
            rounds = [jobs[i : i + n_cores] for i in range(0, len(jobs), n_cores)]
            side_by_side = sum(
                np.mean([job.projected_seconds(n_cores // len(some)) for job in some])
                for some in rounds
            )
            total += max(side_by_side, sum(job.python_seconds for job in jobs))
        return total

    def cells(self):
        """Return the serial share, Python's share, and the projected gains of 2, 8 and 32 cores."""
        shares = (f"{part / self.total:.0%}" for part in (self.serial_seconds, self.python_seconds))
        return *shares, *(f"{self.total / self.projected_seconds(n):.1f}" for n in (2, 8, 32))


COLUMNS = ["Serial share", "Python's share", "Projected: 2 cores", "8", "32"]


def profile(function):
    """Profile a function that asks for several threads.

    A loop that declines them counts as serial, and so does all merging.
    """
    open_profiles, asked = [Profile()], [1]

    def profiled(work, *arguments):
        open_profiles.append(Profile())
        start, result = time.thread_time(), work(*arguments)
        open_profiles[-1].total = time.thread_time() - start
        return result, open_profiles.pop()

    def recorded(loop, count_tasks):
        def run(*arguments):
            result, found = profiled(loop, *arguments[:-1], 1)
            tasks = max(1, count_tasks(*arguments)) if arguments[-1] > 1 else 1
            open_profiles[-1].loops.append((found.total, tasks))
            return result

        return run

    def mapped(work, items, n_threads):
        if len(items := list(items)) < 2 or n_threads == 1:
            return list(map(work, items))
        results, jobs = zip(*(profiled(work, item) for item in items), strict=True)
        open_profiles[-1].maps.append(jobs)
        return list(results)

    def one_thread(rows, work):
        asked.append(runtime.threads_for(work, rows.n_threads))
        return 1

    def bred(method):
        def run(*arguments):
            result, found = profiled(method, *arguments)
            open_profiles[-1].loops.append((found.total, PIECES if asked[-1] > 1 else 1))
            return result

        return run

    with ExitStack() as stack:
        # A loop that gave up its threads to another process would be counted as serial.
        stack.enter_context(patch.object(openmp.contention, "is_high", lambda: False))
        for name, count in TASKS.items():
            owner = module_of(name)
            stack.enter_context(patch.object(owner, name, recorded(getattr(owner, name), count)))
        stack.enter_context(patch.object(TrainingRows, "threads_for", one_thread))
        stand_ins = {id(runtime.in_parallel): mapped}
        for kind in (em.Mixtures, breeding.Brood):
            methods = {key: bred(getattr(kind, key)) for key in BROOD_METHODS if hasattr(kind, key)}
            stand_ins[id(kind)] = type(kind.__name__, (kind,), methods)
        for module in [one for name, one in sys.modules.items() if name.startswith("gakde")]:
            for name, value in list(vars(module).items()):
                if id(value) in stand_ins:
                    stack.enter_context(patch.object(module, name, stand_ins[id(value)]))
        return profiled(function)[1]
