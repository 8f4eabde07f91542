"""The errors and warnings that gakde raises, beyond plain `ValueError`."""

import sys
from functools import cache
from typing import Any, Self


class NotFittedError(ValueError, AttributeError):
    """An estimator was used before `fit`.

    If scikit-learn has been imported, the error is also scikit-learn's `NotFittedError`.
    """

    def __new__(cls, *args: object) -> Self:
        """Choose the class only now, since gakde must not import scikit-learn."""
        theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
        joint = _joint_error(theirs) if theirs and cls is NotFittedError else cls
        return super().__new__(joint, *args)


@cache
def _joint_error(theirs: type) -> Any:
    def reduce(error: Exception) -> tuple[object, ...]:
        """Let a worker's error be pickled, although no module holds this class."""
        return NotFittedError, error.args, vars(error)

    members = {"__module__": __name__, "__reduce__": reduce}
    return type("NotFittedError", (NotFittedError, theirs), members)


class DataTypeError(ValueError, TypeError):
    """The data hold something other than real numbers."""


class ModelFileError(ValueError):
    """A model file or pickle is truncated, foreign, newer, inconsistent, too large or too deep."""


class GakdeWarning(UserWarning):
    """The base of all gakde's warnings."""


class DegenerateDataWarning(GakdeWarning):
    """A column is constant, or follows from other columns."""


class BandwidthBoundWarning(GakdeWarning):
    """The search for a bandwidth ended on a bound of its range."""


class CalibrationWarning(GakdeWarning):
    """There are too few rows for so small a `contamination` or `false_alarm_rate`."""


class ColumnWarning(GakdeWarning):
    """A column was misread, dropped or pooled, holds a heavy point of mass, or dwarfs another."""


class RowCentersWarning(GakdeWarning):
    """Keeping the kernels on real rows costs accuracy."""


class WeightsWarning(GakdeWarning):
    """The weights look like counts, or leave hardly any rows."""


class DependentRowsWarning(GakdeWarning):
    """The rows depend on each other, and the fit cannot allow for it."""
