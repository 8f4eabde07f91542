"""Kernel density estimation on a few rows, chosen by a genetic algorithm."""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING

if _find_spec("gakde._engine._core") is None:
    raise ImportError(
        "gakde's compiled core is not built in this checkout. Run `pip install -e .` in it, or, "
        "to use a gakde that is already installed, start Python from another folder."
    )

from gakde import baselines, columns, datasets, exceptions
from gakde._engine.runtime import build_info
from gakde._estimators.detector import DensityOutlierDetector
from gakde._estimators.imputer import TableImputer
from gakde._estimators.kde import GAKDE
from gakde._estimators.monitor import TableMonitor, load
from gakde._estimators.protocol import _restore_estimator as _restore_estimator
from gakde._estimators.table_kde import TableKDE
from gakde._genetic.fitness import fitness
from gakde._model.kernel_mixture import KernelMixture, merge
from gakde._model.kernel_mixture import _restore_mixture as _restore_mixture
from gakde._model.table_mixture import TableMixture
from gakde._model.table_mixture import _restore_table_mixture as _restore_table_mixture
from gakde._progress import Progress
from gakde._version import __version__

__all__ = [
    "GAKDE",
    "DensityOutlierDetector",
    "KernelMixture",
    "Progress",
    "TableImputer",
    "TableKDE",
    "TableMixture",
    "TableMonitor",
    "__version__",
    "baselines",
    "build_info",
    "columns",
    "datasets",
    "exceptions",
    "fitness",
    "load",
    "merge",
]

if TYPE_CHECKING:
    from gakde import plot as plot
else:

    def __getattr__(name: str) -> object:
        """Import `gakde.plot` on first use, for matplotlib is optional and slow to load."""
        if name == "plot":
            return _import_module("gakde.plot")
        raise AttributeError(f"module 'gakde' has no attribute {name!r}")
