"""Quasi-random points, the same at every call, for integrals that have no closed form."""

from collections.abc import Iterator
from inspect import signature
from typing import Any

from gakde._typing import Floats

BITS = 30


def sobol_blocks(n_dimensions: int, block_rows: int) -> Iterator[Floats]:
    """Yield blocks of one scrambled Sobol' sequence, strictly inside the unit cube."""
    from scipy.stats.qmc import Sobol

    # SciPy 1.15 renamed the argument.
    seed: dict[str, Any] = {"rng" if "rng" in signature(Sobol).parameters else "seed": 0}
    sequence = Sobol(n_dimensions, bits=BITS, **seed)
    while True:
        yield sequence.random(block_rows) + 2.0 ** -(BITS + 1)
