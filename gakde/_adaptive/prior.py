"""Chooses how far to shrink each kernel's covariance, and toward what.

The prior is an inverse Wishart about a target shape. The target, its scale and its strength are
those under which the kernel's rows are most probable (empirical Bayes). So a kernel on a few rows
borrows its shape, while one on nearly collinear rows, which no target explains, is left alone.
"""

import numpy as np

from gakde._adaptive import K
from gakde._adaptive.kernels import outer
from gakde._sums import unpack_symmetric
from gakde._typing import Floats

# The strengths on offer, in imaginary rows.
STRENGTHS = K("S0", 1.0) * 3.0 ** np.arange(8)
# The standard deviation, about the typical kernel's, that is expected of a kernel's log variance.
SCALE_SPREAD = K("SPREAD", 1.5)
RIDGE = 1e-11


def choose_priors(sums: Floats, blur: Floats, fallback: Floats) -> tuple[Floats, Floats]:
    """Return each kernel's `prior_rows` and `prior_scatter`, from its sums in the E-step."""
    from scipy.special import gammaln

    n_kernels, d = len(sums), len(blur)
    counts = sums[:, 0] + 1e-3
    seconds = unpack_symmetric(sums[:, 1 + d :], d)
    scatters = seconds - outer(sums[:, 1 : 1 + d]) / counts[:, None, None]
    axes = np.arange(d)
    scatters[:, axes, axes] += counts[:, None] * blur + RIDGE * seconds[:, axes, axes]
    freedom = np.maximum(counts - 1, 1e-3)

    targets, handicaps = _targets(scatters, counts, fallback)
    factors = np.linalg.cholesky(targets)
    whiteners = np.linalg.inv(factors)
    roots = np.linalg.eigvalsh(whiteners @ scatters @ whiteners.swapaxes(-1, -2))
    roots = np.maximum(roots, 1e-13 * roots[..., -1:])[:, :, None]  # (target, kernel, 1, d)
    log_sizes = np.log(factors[..., axes, axes]).sum(axis=-1)

    # With n degrees of freedom, scatter S, and the prior (m, c T), the log evidence is
    # log Gamma_d((m + n) / 2) - log Gamma_d(m / 2) + (m log|c T| - (m + n) log|c T + S|) / 2.
    before = STRENGTHS + d + 1
    after = before + freedom[:, None]
    usual = np.log(STRENGTHS)
    log_scales = usual + np.log(roots / counts[:, None, None] + 1 / counts[:, None, None]).mean(axis=-1)
    for _ in range(5):  # Newton's method: the evidence is concave in log c
        shares = 1 / (1 + roots * np.exp(-log_scales)[..., None])
        slope = (before * d - after * shares.sum(axis=-1)) / 2 - (log_scales - usual) / SCALE_SPREAD**2
        bend = after * (shares * (1 - shares)).sum(axis=-1) / 2 + 1 / SCALE_SPREAD**2
        log_scales += np.clip(slope / bend, -2, 2)
    evidence = (
        gammaln((after[..., None] - axes) / 2).sum(axis=-1)
        - gammaln((before[:, None] - axes) / 2).sum(axis=-1)
        + before * d * log_scales / 2
        - after * np.log(np.exp(log_scales)[..., None] + roots).sum(axis=-1) / 2
        - ((log_scales - usual) / SCALE_SPREAD) ** 2 / 2
        - (freedom * log_sizes + handicaps)[..., None]
    )
    best = evidence.swapaxes(0, 1).reshape(n_kernels, -1).argmax(axis=1)
    (target, strength), kernel = np.divmod(best, len(STRENGTHS)), np.arange(n_kernels)
    scatter = np.exp(log_scales[target, kernel, strength])[:, None, None] * targets[target, kernel]
    rows = STRENGTHS[strength]
    # A centre costs one row, and its error widens the kernel as much as another would.
    lost = K("LOST", 1.0) * (rows + counts) / (rows + counts + 2)
    lost = np.minimum(lost, rows - 0.1) if K("CAP", 1) else lost
    # The M-step adds the blur to all rows, but these have it already.
    if K("SUB", 1):
        scatter[:, axes, axes] = np.maximum(scatter[:, axes, axes] - 0 * rows[:, None] * blur, 0) 
        scatter[:, axes, axes] -= (rows - lost)[:, None] * blur
    return rows - lost, scatter


def _targets(scatters: Floats, counts: Floats, fallback: Floats) -> tuple[Floats, Floats]:
    """Return the shapes on offer to each kernel, and what each has already taken from its rows."""
    n_kernels, d, _ = scatters.shape
    axes = np.arange(d)
    variances = scatters[:, axes, axes] / counts[:, None]
    votes = np.maximum(counts - 1, 0) * (counts > 2) + 1e-9
    typical = np.exp((votes[:, None] * np.log(variances)).sum(axis=0) / votes.sum())
    own = (scatters[:, axes, axes] + K("OWN",1.0) * typical * np.minimum(1, (variances / typical) ** K("OP",0.5))) / (counts[:, None] + K("OWN",1.0))
    own /= np.exp(np.log(own / typical).mean(axis=1, keepdims=True))
    # Each kernel borrows only from the others, whose sizes are evened out first.
    sizes = (variances / typical).mean(axis=1)
    shares = scatters * (votes / counts / sizes)[:, None, None]
    pooled = np.maximum(0, 1) * (shares.sum(axis=0) - shares) + np.diag(K("PD", 0.01) * typical)
    pooled[:, axes, axes] += RIDGE * shares.sum(axis=0)[axes, axes]
    pooled /= (votes.sum() - votes + K("PD", 0.01))[:, None, None]
    correlations = pooled / outer(np.sqrt(pooled[:, axes, axes]))
    targets = np.stack([pooled, correlations * outer(np.sqrt(own)), np.eye(d) * own[:, None]])
    handicap = K("HAND", 1.0) * (d - 1) * np.log1p(counts) / 2
    return targets, np.stack([0 * handicap, handicap, handicap])
