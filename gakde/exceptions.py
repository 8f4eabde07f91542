"""The errors and warnings that gakde raises, beyond plain `ValueError`."""


class NotFittedError(ValueError, AttributeError):
    """An estimator was used before `fit`."""


class DataTypeError(ValueError, TypeError):
    """The data hold something other than real numbers."""


class ModelFileError(ValueError):
    """A model file is truncated, foreign, newer, inconsistent, too large or nested too deeply."""


class GakdeWarning(UserWarning):
    """The base of all gakde's warnings."""


class DegenerateDataWarning(GakdeWarning):
    """A column is constant, or follows from other columns."""


class BandwidthBoundWarning(GakdeWarning):
    """The search for a bandwidth ended on a bound of its range."""
