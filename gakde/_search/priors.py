"""Chooses how far to shrink each kernel's covariance and probabilities, and toward what.

A covariance's prior is an inverse Wishart about a target shape. The target, its scale and its
strength are those under which the kernel's rows are most probable (empirical Bayes). So a kernel on
a few rows borrows its shape, while one on nearly collinear rows, which no target explains, is left
alone. The prior of a code's table is a Dirichlet about the frequencies in all rows, with one
strength for all kernels, chosen likewise. For a code with a parent, those frequencies are first
tilted toward the levels that the kernel favours whatever the parent is.
"""

import numpy as np

from gakde._density.kernels import Shapes, as_conditional, cut_blocks, outer, run_totals
from gakde._engine import em
from gakde._engine.kernel_sums import unpack_symmetric
from gakde._engine.runtime import in_parallel, kernel_work, threads_for
from gakde._typing import Floats

# The strengths on offer, in imaginary rows.
STRENGTHS, COUNT_STRENGTHS = np.geomspace(1, 3**7, 8), np.geomspace(0.06, 600, 11)
# A kernel's own table gets only the weaker ones. Under a strong prior, kernels that happen to agree
# on a code could never come to differ in it.
TABLE_STRENGTHS = COUNT_STRENGTHS[:7]
# The standard deviation, about the typical kernel's, that is expected of a kernel's log variance.
SCALE_SPREAD = 1.5
# A kernel's tilt toward a level is steadied by this many imaginary rows.
TILT_ROWS = 3.0
# Keeps a scatter positive definite in float64.
RIDGE = 1e-11


def choose_scatters(
    sums: Floats, rounding_variance: Floats, n_threads: int
) -> tuple[Floats, Floats]:
    """Return each kernel's `prior_rows` and `prior_scatter`, from its sums in the E-step."""
    d = len(rounding_variance)
    counts, axes, blocks = sums[:, 0] + 1e-3, np.arange(d), cut_blocks(len(sums), d)
    scatters = np.empty((len(sums), d, d))

    def unpack(block: slice) -> None:
        seconds = unpack_symmetric(sums[block, 1 + d :], d)
        own, firsts, count = scatters[block], sums[block, 1 : 1 + d], counts[block, None]
        np.subtract(seconds, outer(firsts) / count[..., None], out=own)
        own[:, axes, axes] += count * rounding_variance + RIDGE * seconds[:, axes, axes]

    in_parallel(unpack, blocks, n_threads)
    shapes, strength = _Targets(scatters, counts), np.empty(len(sums), np.intp)
    scatter = scatters  # each block's priors overwrite its scatters

    def choose(block: slice) -> None:
        targets = shapes.of(block)
        threads = threads_for(80 * targets.shape[1] * (d + 100) * kernel_work(d), n_threads)
        evidence, log_scales = em.wishart_evidence(
            scatters[block], counts[block], targets, STRENGTHS, SCALE_SPREAD, threads
        )
        # All targets but the first took their variances from the rows that now score them.
        evidence[1:] -= (d - 1) * np.log1p(counts[block])[:, None] / 2
        best = evidence.swapaxes(0, 1).reshape(targets.shape[1], -1).argmax(axis=1)
        (target, strength[block]), k = np.divmod(best, len(STRENGTHS)), np.arange(len(best))
        scales = np.exp(log_scales[target, k, strength[block]])
        scatter[block] = scales[:, None, None] * targets[target, k]

    in_parallel(choose, blocks, n_threads)
    # Fitting the centre uses up about one row.
    rows = STRENGTHS[strength]
    rows = np.maximum(rows - (rows + counts) / (rows + counts + 2), 0.1)
    # The M-step adds the rounding_variance to all rows, but these have it already.
    scatter[:, axes, axes] -= rows[:, None] * rounding_variance
    return rows, scatter


def choose_counts(counts: Floats, frequencies: Floats, shapes: Shapes) -> Floats:
    """Return the `prior_counts` of every kernel, from each one's count of each entry."""
    from scipy.special import gammaln

    heights, widths = np.transpose(shapes)
    lengths, tables = widths.repeat(heights), np.arange(len(shapes))
    totals = run_totals(counts, lengths.tolist())
    means = _tilted(counts, totals, as_conditional(frequencies, shapes), shapes)
    # The Dirichlet-multinomial likelihood has a term for each entry and for each row of a table.
    row_totals, evidence = totals[:, np.cumsum(lengths) - 1], np.zeros(1)
    for sign, observed, prior, owners in (
        (1, counts, means, tables.repeat(heights * widths)),
        (-1, row_totals, np.ones(row_totals.shape), tables.repeat(heights)),
    ):
        _, columns = used = np.nonzero(observed > 1e-3)
        priors = TABLE_STRENGTHS[:, None] * prior[used]
        terms = gammaln(observed[used] + priors) - gammaln(priors)
        sums = [np.bincount(owners[columns], own, len(shapes)) for own in terms]
        evidence = evidence + sign * np.array(sums)
    # A slight lean to weak priors breaks the tie that a lone kernel, or a constant, would give.
    best = (evidence - 0.1 * np.arange(len(TABLE_STRENGTHS))[:, None]).argmax(axis=0)
    return np.asarray(TABLE_STRENGTHS[best].repeat(heights * widths) * means)


def _tilted(counts: Floats, totals: Floats, conditionals: Floats, shapes: Shapes) -> Floats:
    """Scale each level's probabilities by a kernel's count of it, over the expected count."""
    heights, widths = np.transpose(shapes)
    firsts = np.cumsum(widths) - widths
    levels = np.concatenate(
        [first + np.arange(h * w) % w for first, h, w in zip(firsts, heights, widths, strict=True)]
    )
    order, runs = np.argsort(levels, kind="stable"), heights.repeat(widths)
    observed, expected = (
        np.add.reduceat(one[:, order], np.cumsum(runs) - runs, axis=1)
        for one in (counts, totals * conditionals)
    )
    tilts = np.where(runs > 1, (observed + TILT_ROWS) / (expected + TILT_ROWS), 1)
    return as_conditional(conditionals * tilts[:, levels], shapes)


class _Targets:
    """Each kernel's shapes: the others', their correlations on its variances, and none."""

    def __init__(self, scatters: Floats, counts: Floats) -> None:
        sums_of_squares = np.diagonal(scatters, axis1=1, axis2=2)
        variances = sums_of_squares / counts[:, None]
        votes = np.maximum(counts - 1, 0) * (counts > 2) + 1e-9
        typical = np.exp((votes[:, None] * np.log(variances)).sum(axis=0) / votes.sum())
        # One more row, between the kernel's own and the typical, steadies a kernel with few.
        own = sums_of_squares + np.minimum(typical, np.sqrt(variances) * np.sqrt(typical))
        self._own = own / np.exp(np.log(own / typical).mean(axis=1, keepdims=True))
        # The kernels' sizes are evened out first. A lone kernel is left with the diagonal term.
        self._scatters, self._factors = (
            scatters,
            votes / counts / (variances / typical).mean(axis=1),
        )
        self._total = np.einsum("k,kij->ij", self._factors, scatters)
        self._floor = 0.01 * typical + RIDGE * np.diag(self._total)
        self._other_votes = votes.sum() - votes + 0.01

    def of(self, block: slice) -> Floats:
        """Return the three shapes of these kernels, as (3, k, d, d)."""
        own, axes = self._own[block], np.arange(len(self._total))
        pooled, rescaled, diagonal = targets = np.zeros((3, len(own), *self._total.shape))
        pooled[:] = self._total - self._factors[block, None, None] * self._scatters[block]
        pooled[:, axes, axes] += self._floor
        pooled /= self._other_votes[block, None, None]
        np.multiply(pooled, outer(np.sqrt(own / pooled[:, axes, axes])), rescaled)
        diagonal[:, axes, axes] = own
        return targets
