"""Tells the user how a fit is going, and lets them stop it."""

import inspect
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, Self

import numpy as np

_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class Progress(NamedTuple):
    """What a `callback` is told after each generation.

    Attributes
    ----------
    stage : str
        ``"genetic"`` in the paper's algorithm. The adaptive fit has ``"founders"`` while its first
        mixtures grow, and then ``"adaptive"``. `TableKDE` has ``"warps"`` before those.
    generation : int
        From 1. It starts again in each stage, and for each `n_genes` that the paper's types try.
    n_genes : int
        The size of the models in this generation.
    fitness : float
        The best so far: V in the genetic stage, and otherwise the mean held-out log-density.
    bandwidth : float
        The best chromosome's h. NaN in the other stages, where each kernel has its own.
    """

    stage: str
    generation: int
    n_genes: int
    fitness: float
    bandwidth: float = math.nan


class ProgressBar:
    """The one bar of a call to `fit`, of which each of `n_fits` densities fills an equal part.

    It only moves forward, and is full only when its `with` block has ended without an error.
    """

    def __init__(self, verbose: bool) -> None:
        if not isinstance(verbose, int | np.integer | np.bool_):
            raise ValueError(f"verbose must be True or False, not {verbose!r}.")
        self.n_fits, self._done, self._lock = 1, 0.0, threading.Lock()
        self._bar: Any = None
        if verbose:
            from tqdm.auto import tqdm

            layout = "{l_bar}{bar}| [{elapsed}{postfix}]"
            self._bar = tqdm(desc="reading", total=100, miniters=0, bar_format=layout)

    def advance(self, share: float, progress: Progress) -> None:
        """Add this share of one density's fit. Fits may run on several threads."""
        if self._bar is None:
            return
        best = f"size {progress.n_genes}"
        if not math.isnan(progress.fitness):
            best += f", best fitness {progress.fitness:.5g}"
        with self._lock:
            self._done += share
            self._bar.set_description(progress.stage, refresh=False)
            self._bar.set_postfix_str(best, refresh=False)
            self._bar.update(min(99, int(100 * self._done / self.n_fits)) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if self._bar is not None:
            if error_type is None:
                self._bar.update(100 - self._bar.n)
            self._bar.close()


class ProgressReporter:
    """Passes each generation of one density's fit to the callback and to the bar.

    The fit sets `n_stages`: how often, at most, its generations start from 1.
    """

    def __init__(
        self, callback: Callable[[Progress], object] | None, bar: ProgressBar | None = None
    ) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be None or a function, not {callback!r}.")
        self.stopped, self.n_stages, self.n_reports = False, 1, 0
        self._callback, self._bar = callback, bar or ProgressBar(False)
        self._stage, self._done = -1, 0.0

    def report(self, progress: Progress, total: int) -> None:
        """Show one generation, of about `total` in its stage."""
        self.n_reports += 1
        self._stage += progress.generation == 1
        done = (self._stage + min(progress.generation / total, 1)) / self.n_stages
        before, self._done = self._done, min(max(self._done, done), 1)
        self._bar.advance(self._done - before, progress)
        if self._callback is not None and not self.stopped:
            self.stopped = bool(self._callback(progress))


@contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    """Drop such warnings of this call and its jobs. `catch_warnings` would affect every thread."""
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the line that called gakde, however deep in gakde the cause was found."""
    if issubclass(category, _SILENCED.get()):
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gakde."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
