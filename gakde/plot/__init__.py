"""Pictures of a density, of odd rows and drift, and of the search. They need matplotlib.

Each function returns the axes or the figure that it drew, and none calls `show`.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "gakde.plot needs matplotlib. Install gakde's `plot` extra: pip install 'gakde[plot]'."
    ) from error

from gakde.plot._contours import contours, curve, pairs, surface
from gakde.plot._history import bandwidth, fitness, multiplicities
from gakde.plot._real_and_drawn import real_and_drawn
from gakde.plot._reports import drift, explanation

__all__ = [
    "bandwidth",
    "contours",
    "curve",
    "drift",
    "explanation",
    "fitness",
    "multiplicities",
    "pairs",
    "real_and_drawn",
    "surface",
]
