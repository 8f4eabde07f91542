"""The probability that a normal row scores as low as a given score: a conformal p-value.

A new score falls below the j-th lowest of n held-out scores with probability j / (n + 1). Below the
lowest of all, the tail is taken to be exponential. Its scale is known only from the k lowest
scores, and averaging over that doubt gives (1 + distance / (k × scale))⁻ᵏ.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gakde._typing import Floats

TAIL_SCORES = 10  # k
# A row so far out that its score overflows must still leave a finite threshold.
LOWEST_SCORE = -1e300


class TailCurve(NamedTuple):
    """Rising `scores`, in nats, and the probability of a score as low as each."""

    scores: Floats
    probabilities: Floats

    @classmethod
    def of(cls, scores: Floats, weights: Floats, n_rows: float, *, split_ties: bool) -> "TailCurve":
        """Return the curve of held-out scores that are worth `n_rows` independent rows.

        With `split_ties`, equal scores take their middle rank, and else their highest.
        """
        levels, indices = np.unique(np.maximum(scores, LOWEST_SCORE), return_inverse=True)
        counts = np.bincount(indices, weights / weights.sum()) * n_rows
        highest = np.cumsum(counts)
        ranks = highest - counts / 2 + 0.5
        return cls(levels, (ranks if split_ties else np.maximum(ranks, highest)) / (n_rows + 1))

    def threshold(self, share: float) -> float:
        """Return the score whose p-value is `share`."""
        if share >= self.probabilities[0]:
            return float(np.interp(share, self.probabilities, self.scores))
        distance = np.expm1((np.log(self.probabilities[0]) - np.log(share)) / TAIL_SCORES)
        return float(self.scores[0] - TAIL_SCORES * self.tail_scale * distance)

    def thinned(self, size: int) -> "TailCurve":
        """Return about `size` of the points at most: all the lowest, and ever fewer of the rest."""
        spaced = np.geomspace(self.probabilities[0], self.probabilities[-1], size)
        above = np.searchsorted(self.probabilities, spaced)
        kept = np.r_[: TAIL_SCORES + 1, above, above - 1].clip(0, len(self.scores) - 1)
        return TailCurve(*(values[np.unique(kept)] for values in self))

    @property
    def tail_scale(self) -> float:
        """The scale of the exponential tail."""
        # Far out, a Gaussian's probability of a lower score falls by e for each nat, and no faster.
        tail = self.scores[: TAIL_SCORES + 1]
        return max(1.0, float((tail[-1] - tail).sum()) / max(1, len(tail) - 1))


def weighted_quantiles(values: Floats, weights: Floats, shares: ArrayLike) -> Floats:
    """Return the lowest value at which each share of the weight is reached."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return np.asarray(values[order[np.searchsorted(totals, np.multiply(shares, totals[-1]))]])
