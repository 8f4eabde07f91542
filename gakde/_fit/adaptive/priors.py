"""Chooses how far to shrink each kernel's covariance, and toward what.

The prior is an inverse Wishart about a target shape. The target, its scale and its strength are
those under which the kernel's rows are most probable (empirical Bayes). So a kernel on a few rows
borrows its shape, while one on nearly collinear rows, which no target explains, is left alone.
"""

import numpy as np

from gakde._engine.tile_sums import unpack_symmetric
from gakde._fit.adaptive.components import outer
from gakde._typing import Floats

# The strengths on offer, in imaginary rows.
STRENGTHS = 3.0 ** np.arange(8)
# The standard deviation, about the typical kernel's, that is expected of a kernel's log variance.
SCALE_SPREAD = 1.5
# Keeps a scatter positive definite in float64.
RIDGE = 1e-11


def choose_priors(sums: Floats, rounding_variance: Floats) -> tuple[Floats, Floats]:
    """Return each kernel's `prior_rows` and `prior_scatter`, from its sums in the E-step."""
    n_kernels, d = len(sums), len(rounding_variance)
    counts, axes = sums[:, 0] + 1e-3, np.arange(d)
    seconds = unpack_symmetric(sums[:, 1 + d :], d)
    scatters = seconds - outer(sums[:, 1 : 1 + d]) / counts[:, None, None]
    scatters[:, axes, axes] += counts[:, None] * rounding_variance + RIDGE * seconds[:, axes, axes]

    targets = _targets(scatters, counts)
    evidence, log_scales = _evidence(scatters, counts, targets)
    # All targets but the first took their variances from the rows that now judge them.
    evidence[1:] -= (d - 1) * np.log1p(counts)[:, None] / 2
    best = evidence.swapaxes(0, 1).reshape(n_kernels, -1).argmax(axis=1)
    (target, strength), kernel = np.divmod(best, len(STRENGTHS)), np.arange(n_kernels)
    scatter = np.exp(log_scales[target, kernel, strength])[:, None, None] * targets[target, kernel]

    # Fitting the centre uses up about one row.
    rows = STRENGTHS[strength]
    rows = np.maximum(rows - (rows + counts) / (rows + counts + 2), 0.1)
    # The M-step adds the rounding_variance to all rows, but these have it already.
    scatter[:, axes, axes] -= rows[:, None] * rounding_variance
    return rows, scatter


def _targets(scatters: Floats, counts: Floats) -> Floats:
    """Return each kernel's shapes: the others', their correlations on its variances, and none."""
    axes = np.arange(scatters.shape[1])
    sums_of_squares = scatters[:, axes, axes]
    variances = sums_of_squares / counts[:, None]
    votes = np.maximum(counts - 1, 0) * (counts > 2) + 1e-9
    typical = np.exp((votes[:, None] * np.log(variances)).sum(axis=0) / votes.sum())
    # One more row, between the kernel's own and the typical, steadies a kernel with few.
    own = sums_of_squares + np.minimum(typical, np.sqrt(variances) * np.sqrt(typical))
    own /= np.exp(np.log(own / typical).mean(axis=1, keepdims=True))

    # The kernels' sizes are evened out first. A lone kernel is left with the diagonal term.
    sizes = (variances / typical).mean(axis=1)
    shares = scatters * (votes / counts / sizes)[:, None, None]
    total = shares.sum(axis=0)
    pooled = total - shares + np.diag(0.01 * typical + RIDGE * np.diag(total))
    pooled /= (votes.sum() - votes + 0.01)[:, None, None]
    rescaled = pooled * outer(np.sqrt(own / pooled[:, axes, axes]))
    return np.stack([pooled, rescaled, np.eye(len(axes)) * own[:, None]])


def _evidence(scatters: Floats, counts: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Return the log evidence, and the log c that maximises it, by target, kernel and strength.

    With n degrees of freedom, scatter S and the prior (m, c T), the log evidence is
    log Gamma_d((m + n) / 2) - log Gamma_d(m / 2) + (m log|c T| - (m + n) log|c T + S|) / 2.
    """
    from scipy.special import gammaln

    d = scatters.shape[1]
    axes, freedom = np.arange(d), np.maximum(counts - 1, 1e-3)
    factors = np.linalg.cholesky(targets)
    whiteners = np.linalg.inv(factors)
    roots = np.linalg.eigvalsh(whiteners @ scatters @ whiteners.swapaxes(-1, -2))
    # NumPy sums fastest over the first axis, so the roots go there.
    roots = np.maximum(roots, 1e-13 * roots[..., -1:]).transpose(2, 0, 1).copy()[..., None]

    before = STRENGTHS + d + 1
    after, usual = before + freedom[:, None], np.log(STRENGTHS)
    log_scales = usual + np.log((roots + 1) / counts[:, None]).mean(axis=0)
    for _ in range(5):  # Newton's method: the evidence is concave in log c
        shares = 1 / (1 + roots * np.exp(-log_scales))
        pull = (log_scales - usual) / SCALE_SPREAD**2
        slope = (before * d - after * shares.sum(axis=0)) / 2 - pull
        bend = after * (shares * (1 - shares)).sum(axis=0) / 2 + 1 / SCALE_SPREAD**2
        log_scales += np.minimum(np.maximum(slope / bend, -2), 2)
    evidence = (
        gammaln((after[..., None] - axes) / 2).sum(axis=-1)
        - gammaln((before[:, None] - axes) / 2).sum(axis=-1)
        + before * d * log_scales / 2
        - after * np.log(np.exp(log_scales) + roots).sum(axis=0) / 2
        - ((log_scales - usual) / SCALE_SPREAD) ** 2 / 2
        - (freedom * np.log(factors[..., axes, axes]).sum(axis=-1))[..., None]
    )
    return evidence, log_scales
