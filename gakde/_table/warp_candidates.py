"""The warps that one column suggests: none, a logarithm, and one that makes it normal.

Each is scored here on that column alone, by BIC on a histogram. Whether it also suits the other
columns is for held-out rows to say.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gakde._schema.profile import ColumnProfile
from gakde._schema.warp import Warp
from gakde._typing import Floats

# A warp must gain this many nats a row to be worth trying.
LEAST_GAIN = 0.01
# How far beyond the data a logarithm's zero may lie, in the column's spreads.
SHIFTS = (0.03, 0.1, 0.3, 1.0, 3.0)
# The smooth density is the exponential of a polynomial of at most this degree.
HIGHEST_DEGREE = 6
N_BINS, N_GRID = 48, 2_048
# The distance from one knot to the next, in standard deviations.
KNOT_SPACING = 0.125
MOST_HEAPS = 256
# Beyond this many standard deviations the scale grows no further.
TAIL = 2.0
BOUNDED_TAIL = 5e-5
# An edge is abrupt if so many of the outermost rows lie close together, and do not thin out.
EDGE_ROWS = 20
# Close together means within this many of the column's spreads.
EDGE_WIDTH = 0.5
# Past any other end, the density has as far to fade as so many of the outermost rows span.
FADE_ROWS = 6


class Candidate(NamedTuple):
    """A warp, and how many numbers it took from the rows."""

    warp: Warp
    n_parameters: int


class Candidates(NamedTuple):
    """A column's choices. Several of them may be the same object."""

    plain: Candidate
    log: Candidate  # the warp that keeps power laws straight, if the column is skewed
    best: Candidate
    # Kernels draw a smooth shape better than a warp does, if no other number needs them.
    alone: Candidate


PLAIN = Candidate(Warp.identity(), 0)
NO_WARPS = Candidates(PLAIN, PLAIN, PLAIN, PLAIN)


def suggest_warps(profile: ColumnProfile, bounds: tuple[float, float]) -> Candidates:
    """Return the candidates for the values that are not points. Whole bounds are cells' edges."""
    if len(profile) < 3 or profile.total < 20:
        return NO_WARPS
    body = _Body(profile, bounds)
    if not body.spread > 1e-9 * max(abs(body.low), abs(body.high)):  # too few digits to bend
        return NO_WARPS
    price = math.log(body.n) / 2

    def penalized(candidate: Candidate) -> float:
        return body.normal_fit(candidate.warp) - price * candidate.n_parameters

    bent = max(body.simple_warps(), key=penalized)
    enough = penalized(PLAIN) + LEAST_GAIN * body.n
    simple = bent if penalized(bent) > enough else PLAIN
    log = body.pure_log() or simple
    fits = [fit for base in {PLAIN.warp: 0, simple.warp: 0} for fit in body.smooth_fits(base)]
    smooth = max(fits, key=lambda fit: fit.log_likelihood - price * len(fit.coefficients))
    normal, heap_gain = body.normalizing_warp(smooth)
    # The smooth fit has no mean and variance besides, as the simple warps' normal has.
    gain = smooth.log_likelihood + heap_gain - price * (len(smooth.coefficients) - 2)
    is_better = gain > max(penalized(simple), penalized(PLAIN)) + LEAST_GAIN * body.n
    best = normal if is_better else simple
    return Candidates(PLAIN, log, best, best if body.has_abrupt_edge or heap_gain > 0 else simple)


class _SmoothFit(NamedTuple):
    base: Warp
    coefficients: Floats  # of Legendre's polynomials, from the first degree on
    log_likelihood: float


class _Body:
    """A column without its few wild values, as a histogram from `low` to `high`."""

    def __init__(self, profile: ColumnProfile, bounds: tuple[float, float]) -> None:
        kept = ~profile.far
        self.profile = profile = profile.only(kept) if kept.sum() > 2 else profile
        self.n, self.spread = profile.total, profile.spread
        mirrored = ColumnProfile(
            -profile.values[::-1], profile.counts[::-1], profile.repeats[::-1], profile.whole
        )
        self.low, self.high = _edge(profile, bounds[0]), -_edge(mirrored, -bounds[1])
        self.has_abrupt_edge = _is_abrupt(profile) or _is_abrupt(mirrored)
        self.is_bounded = np.equal((self.low, self.high), bounds) & (not profile.is_rounded)
        fractions = np.linspace(0, 1, N_BINS + 1)
        tails = np.geomspace(min(1 / self.n, 0.01), 0.02, 6)
        quantiles = profile.quantile(np.r_[tails, fractions[1:-1], 1 - tails])
        edges = np.r_[quantiles, self.low + fractions[:-1] * (self.high - self.low), self.high]
        self.edges = np.unique(edges.clip(self.low, self.high))
        self.counts = self.n * np.diff(np.r_[0, profile.cdf(self.edges[1:-1]), 1])

    def simple_warps(self) -> list[Candidate]:
        """Return logarithms for a long tail to the right, to the left, and on both sides."""
        ends, middle = np.array([self.low, self.high]), self.profile.quantile([0.5])[0]
        warps = []
        for shift in np.multiply(SHIFTS, self.spread):
            rising = shift + (ends - self.low)
            warps += [self._with_tails(ends, rising), self._with_tails(ends, rising[::-1])]
        for width in (self.spread, 3 * self.spread):
            first, last = np.arcsinh((ends - middle) / width)
            steps = width * np.sinh(np.linspace(first, last, 33))
            warps.append(self._with_tails(middle + steps, np.hypot(width, steps)))
        pure = self.pure_log()
        return [Candidate(warp, 1) for warp in warps] + ([pure] if pure else [])

    def pure_log(self) -> Candidate | None:
        """Return the logarithm itself, for positive values. A few zeros go in its tail."""
        values = self.profile.values
        positive = values[values > 0]
        if self.profile.counts[values <= 0].sum() > 0.005 * self.n or self.high < 1.1 * positive[0]:
            return None
        ends = np.array([max(positive[0] / 2, self.low, 1e-10 * self.high), self.high])
        return Candidate(self._with_tails(ends, ends), 0)

    def normal_fit(self, warp: Warp) -> float:
        """Return the histogram's log-likelihood, if the warped values were normal."""
        middles, log_widths = _bins(warp.forward(self.edges))
        mean = self.counts @ middles / self.n
        variance = self.counts @ ((middles - mean) ** 2 + np.exp(2 * log_widths) / 12) / self.n
        return float(
            self.counts @ log_widths - self.n * math.log(2 * math.pi * math.e * variance) / 2
        )

    def smooth_fits(self, base: Warp) -> list[_SmoothFit]:
        """Fit a polynomial of each degree to the log-density of the warped values, by Newton."""
        middles, log_widths = _bins(self._to_unit(base)(self.edges))
        terms = np.polynomial.legendre.legvander(middles, HIGHEST_DEGREE)[:, 1:]

        def evaluate(coefficients: Floats) -> tuple[float, Floats]:
            logs = terms[:, : len(coefficients)] @ coefficients + log_widths
            logs -= logs.max()
            logs -= math.log(np.exp(logs).sum())
            return float(self.counts @ logs), np.exp(logs)

        fits = [_SmoothFit(base, np.empty(0), evaluate(np.empty(0))[0])]
        for degree in range(1, HIGHEST_DEGREE + 1):
            coefficients, own = np.r_[fits[-1].coefficients, 0], terms[:, :degree]
            value, probabilities = evaluate(coefficients)
            for _ in range(30):
                centered = own - probabilities @ own
                slope = self.counts @ centered
                bend = self.n * (centered.T * probabilities) @ centered + 1e-3 * np.eye(degree)
                step = np.linalg.solve(bend, slope)
                while step @ slope > 0.01 and (trial := evaluate(coefficients + step))[0] <= value:
                    step /= 2
                if step @ slope <= 0.01:
                    break
                coefficients, (value, probabilities) = coefficients + step, trial
            fits.append(_SmoothFit(base, coefficients, value))
        return fits

    def normalizing_warp(self, fit: _SmoothFit) -> tuple[Candidate, float]:
        """Return the warp that makes the fit normal, heaps and all, and what the heaps gain."""
        from scipy.special import ndtr, ndtri

        first, last = fit.base.forward(self.edges[[0, -1]])
        grid = fit.base.inverse(np.linspace(first, last, N_GRID))
        grid = np.unique(np.r_[grid[1:-1].clip(self.low, self.high), self.edges])
        logs = np.polynomial.legendre.legval(
            self._to_unit(fit.base)(grid), np.r_[0, fit.coefficients]
        )
        logs -= np.log(fit.base.scale(grid))
        # The histogram cannot see a polynomial turn up at its very end. So among the last rows and
        # beyond them, it may only fall.
        inner = self.profile.quantile(np.array([1, self.n - 1]) / self.n)
        start, end = np.searchsorted(grid, inner).clip(0, len(grid) - 1)
        for outward in (logs[start::-1], logs[end:]):
            np.minimum.accumulate(outward, out=outward)
        densities = np.exp(logs - logs.max())
        # Where the polynomial dives, the warp must not: one row's worth is spread everywhere.
        densities = densities / _integrate(grid, densities)[-1] + 0.3 / self.n / (
            grid[-1] - grid[0]
        )
        shares = _integrate(grid, densities)
        densities, shares = densities / shares[-1], shares / shares[-1]

        heaps = self._find_heaps(lambda x: np.interp(x, grid, shares))
        corners = np.column_stack([heaps.starts, heaps.ends]).ravel()
        piled = np.repeat(np.r_[0, np.cumsum(heaps.shares)], 2)[1:-1]
        # The share that is left to each tail. Past a bound there is next to nothing.
        below, above = np.where(self.is_bounded, BOUNDED_TAIL, 0.5 / (self.n + 1))

        def cdf(x: Floats) -> Floats:
            heaped = np.interp(x, corners, piled) if len(corners) else 0
            inside = heaps.rest * np.interp(x, grid, shares) + heaped
            return np.asarray(below + (1 - below - above) * inside)

        grid_too = np.unique(np.r_[grid, corners])
        levels = ndtr(np.arange(ndtri(below), -ndtri(above), KNOT_SPACING)[1:])
        spaced = np.interp(levels, cdf(grid_too), grid_too)
        knots = np.unique(np.r_[self.low, spaced, self.edges, corners, self.high])
        # Each stretch between knots has its own two scales, for the scale jumps at a heap.
        piles = np.zeros(len(knots) - 1)
        if len(corners):
            sides = np.searchsorted(corners, knots[:-1], "right")
            heights = np.r_[heaps.shares / (heaps.ends - heaps.starts), 0]
            piles = heights[sides // 2] * (sides % 2)
        knots, piles = np.repeat(knots, 2)[1:-1], np.repeat(piles, 2)
        heights = heaps.rest * np.interp(knots, grid, densities) + piles
        scales = np.exp(-(ndtri(cdf(knots)) ** 2) / 2) / math.sqrt(2 * math.pi) / heights
        # Pulling the last few rows in would let any kernel near them reach as far as they lie.
        marks = np.interp(
            ndtr(np.array([-TAIL, 0.5 - TAIL, TAIL - 0.5, TAIL])), cdf(grid_too), grid_too
        )
        for tail, limit in (
            (knots < marks[0], marks[1] - marks[0]),
            (knots > marks[3], marks[3] - marks[2]),
        ):
            scales[tail] = np.minimum(scales[tail], 3 * max(limit, self.profile.spacing))
        new = np.r_[True, (np.diff(knots) > 0) | (np.diff(scales) != 0)]
        warp = self._with_tails(knots[new], scales[new])
        return Candidate(warp, len(fit.coefficients) + len(heaps.shares)), heaps.gain

    def _find_heaps(self, smooth_cdf: Callable[[Floats], Floats]) -> "_Heaps":
        """Find the values that have far more rows than the smooth density gives their cells."""
        profile = self.profile
        starts, ends = (edges.clip(self.low, self.high) for edges in profile.cells)
        probabilities = np.maximum(smooth_cdf(ends) - smooth_cdf(starts), 1e-300)
        counts = np.minimum(profile.counts, profile.repeats)
        eligible = (counts > 2.5) & (ends - starts > 1e-12 * np.abs(ends)) & profile.is_rounded
        # A heap's price is that of saying where it is, and how high.
        price = math.log(2 + (self.high - self.low) / profile.spacing) + 1
        is_heap, rest = np.zeros(len(profile), bool), 1.0
        for _ in range(3):  # the more is heaped, the lower the rest, and the more heaps show
            expected = self.n * rest * probabilities
            surprise = counts * np.log(np.maximum(counts / expected, 1)) - (counts - expected)
            surprise[~eligible | (counts <= expected)] = 0
            is_heap = surprise > price
            is_heap[np.argsort(-surprise, kind="stable")[MOST_HEAPS:]] = False
            left = max(1 - probabilities[is_heap].sum(), 0.0)
            rest = min(1.0, (profile.counts[~is_heap].sum() + 1) / (self.n * left + 1))
        shares = np.maximum(profile.counts / self.n - rest * probabilities, 0)[is_heap]
        rest, shares = rest / (rest + shares.sum()), shares / (rest + shares.sum())
        gain = self.n * math.log(rest) + profile.counts[is_heap] @ np.log1p(
            shares / (rest * probabilities[is_heap])
        )
        return _Heaps(starts[is_heap], ends[is_heap], shares, rest, gain - price * len(shares))

    def _to_unit(self, base: Warp) -> Callable[[Floats], Floats]:
        low, high = base.forward(self.edges[[0, -1]])
        return lambda x: 2 * (base.forward(x) - low) / (high - low) - 1

    def _with_tails(self, knots: Floats, scales: Floats) -> Warp:
        """Let the scale grow past each end, so that a value out there is odd but not absurd."""
        scales = np.maximum(scales, 1e-11 * max(scales.max(), self.spread))
        first, last = (max(self.spread, scale) for scale in (scales[0], scales[-1]))
        return Warp(
            np.r_[knots[0] - first, knots, knots[-1] + last],
            np.r_[scales[0] + first, scales, scales[-1] + last],
        )


class _Heaps(NamedTuple):
    starts: Floats
    ends: Floats
    shares: Floats  # of all rows, over what the smooth part gives
    rest: float  # the smooth part's share
    gain: float


def _edge(profile: ColumnProfile, bound: float) -> float:
    """Return where the density begins: at a bound that is near, or else below the lowest value.

    Unless the rows show an abrupt edge, it needs room to fade. Cut off, it would end in a cusp.
    """
    start, values, is_rounded = profile.cells[0][0], profile.values, profile.is_rounded
    margin, spacing = (np.diff(values[:count]).mean() for count in (4, 33))
    # At an abrupt edge the first few spacings are small by luck in one sample of eight.
    if start - bound < max(3 * margin, 0 if is_rounded else 8 * spacing):
        return bound
    if not _is_abrupt(profile):
        return float(max(start - _span(profile, FADE_ROWS), bound))
    return float(start if is_rounded else start - margin)


def _is_abrupt(profile: ColumnProfile) -> bool:
    """Say whether the lowest rows lie close together, and do not thin out toward the end."""
    near, middle, far = (_span(profile, count) for count in (FADE_ROWS, EDGE_ROWS, 3 * EDGE_ROWS))
    return middle <= EDGE_WIDTH * profile.spread and 2 * near <= middle <= far / 2


def _span(profile: ColumnProfile, n_rows: int) -> float:
    """Return the length that so many of the lowest rows cover."""
    return float(profile.quantile([n_rows / profile.repeats.sum()])[0] - profile.cells[0][0])


def _bins(edges: Floats) -> tuple[Floats, Floats]:
    """Return the middles and the log widths."""
    return edges[:-1] / 2 + edges[1:] / 2, np.log(np.maximum(np.diff(edges), 1e-300))


def _integrate(x: Floats, y: Floats) -> Floats:
    return np.asarray(np.r_[0, np.cumsum(np.diff(x) * (y[:-1] + y[1:]) / 2)])
