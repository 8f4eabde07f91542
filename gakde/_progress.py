"""Tells the user how a fit is going, and lets them stop it."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np


class Progress(NamedTuple):
    """What a `callback` is told after each generation.

    Attributes
    ----------
    stage : str
        ``"genetic"`` in the paper's algorithm, then ``"adaptive"`` while kernels are fitted.
        `TableKDE` has ``"warps"`` before the adaptive stage, and ``"averaging"`` after it.
    generation : int
        From 1. It starts again in each stage, and for each `n_genes` that is tried.
    n_genes : int
        The size of the models in this generation.
    fitness : float
        The best so far: V in the genetic stage, the mean held-out log-density in the adaptive one.
    bandwidth : float
        The best chromosome's h. NaN in the adaptive stage, where each kernel has its own.
    """

    stage: str
    generation: int
    n_genes: int
    fitness: float
    bandwidth: float = math.nan


class ProgressReporter:
    """Passes each generation to the callback and to the progress bar, which `with` closes."""

    def __init__(self, callback: Callable[[Progress], object] | None, verbose: bool) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be None or a function, not {callback!r}.")
        if not isinstance(verbose, int | np.integer | np.bool_):
            raise ValueError(f"verbose must be True or False, not {verbose!r}.")
        self.stopped = False
        self._callback = callback
        self._bar: Any = None
        if verbose:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="genetic", unit=" generations")

    def report(self, progress: Progress, total: int) -> None:
        """Show one generation, of at most `total` in its stage."""
        if self._bar is not None:
            best = f"size {progress.n_genes}, best fitness {progress.fitness:.5g}"
            self._bar.set_description(progress.stage, refresh=False)
            self._bar.set_postfix_str(best, refresh=False)
            if progress.generation == 1:
                self._bar.reset(total)
            self._bar.update()
        if self._callback is not None and not self.stopped:
            self.stopped = bool(self._callback(progress))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if self._bar is not None:
            if error_type is None and not self.stopped:
                # A search may end early. Only `reset` tells a notebook's widget of a new total.
                bar = self._bar
                done, started = bar.n, getattr(bar, "start_t", None)  # a disabled bar has none
                bar.reset(done or None)
                bar.start_t = bar.last_print_t = started
                bar.update(done)
            self._bar.close()


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the line that called gakde, however deep in gakde the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gakde."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
