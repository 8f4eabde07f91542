"""The compiled choice of priors, against dense NumPy and SciPy's optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import gammaln, multigammaln

from gakde._engine import _core
from gakde._engine.priors import Priors


def targets(scatters, counts, k):
    """Return the others' shape, their correlations on this kernel's variances, and no shape."""
    variances, votes = np.einsum("kjj->kj", scatters) / counts[:, None], (counts - 1) * (counts > 2)
    typical = np.exp(np.average(np.log(variances), axis=0, weights=votes))
    evened = scatters / (counts * (variances / typical).mean(axis=1))[:, None, None]
    votes[k] = 0
    pooled = (np.tensordot(votes, evened, 1) + np.diag(0.01 * typical)) / (votes.sum() + 0.01)
    own = counts[k] * variances[k] + np.minimum(typical, np.sqrt(variances[k] * typical))
    own /= np.exp(np.log(own / typical).mean())
    ratios = np.sqrt(own / np.diag(pooled))
    return pooled, pooled * np.outer(ratios, ratios), np.diag(own)


def evidence(scatter, count, target, strength):
    """Return the greatest log evidence over the target's scale, and the prior's scatter there."""
    d = len(scatter)
    before, after = strength + d + 1, strength + d + count

    def loss(log_scale):
        prior = np.exp(log_scale) * target
        volumes = np.linalg.slogdet([prior, prior + scatter])[1]
        return (
            after * volumes[1] - before * volumes[0] + ((log_scale - np.log(strength)) / 1.5) ** 2
        ) / 2

    best = minimize_scalar(loss, bounds=(-30, 30))
    gammas = multigammaln(after / 2, d) - multigammaln(before / 2, d)
    return gammas - best.fun, np.exp(best.x) * target


@pytest.mark.parametrize("d", [1, 2, 3, 19])
def test_a_covariances_prior_has_the_greatest_evidence(instruction_set, rng, d):
    common = rng.normal(size=(d, d))
    shapes = [common, common, np.eye(d), common * rng.uniform(0.3, 3, d), rng.normal(size=(d, d))]
    groups = [
        rng.normal(size=(n, d)) @ s for n, s in zip([2, 400, 30, 60, 90], shapes, strict=True)
    ]
    sums = np.array([np.r_[len(y), y.sum(axis=0), (y.T @ y)[np.tril_indices(d)]] for y in groups])
    rounding, counts = np.full(d, 1e-3), sums[:, 0] + 1e-3
    scatters = np.array(
        [
            y.T @ y - np.outer(y.sum(axis=0), y.sum(axis=0)) / n + n * np.diag(rounding)
            for y, n in zip(groups, counts, strict=True)
        ]
    )
    actual = Priors(_core.Layout(rounding), np.empty(0), 1, len(sums)).for_sums(sums)
    for k, count in enumerate(counts):
        offers = []
        for kind, target in enumerate(targets(scatters, counts, k)[: 3 if d > 1 else 1]):
            for strength in 3.0 ** np.arange(8):
                found, prior = evidence(scatters[k], count, target, strength)
                offers.append((found - (kind > 0) * (d - 1) * np.log1p(count) / 2, strength, prior))
        _, strength, prior = max(offers, key=lambda offer: offer[0])
        rows = max(strength - (strength + count) / (strength + count + 2), 0.1)
        assert actual[k, 0] == pytest.approx(rows)
        assert_allclose(
            actual[k, 1 + d :].reshape(d, d) + rows * np.diag(rounding), prior, rtol=0.01
        )


@pytest.mark.parametrize("shape", [(1, 5), (3, 4)])
@pytest.mark.parametrize("concentration", [0.1, 3, 100])
def test_a_tables_prior_has_the_greatest_evidence(rng, shape, concentration):
    frequencies = rng.dirichlet(np.full(shape[1], 5), shape[0])
    shares = [[rng.dirichlet(concentration * row) for row in frequencies] for _ in range(9)]
    counts = rng.multinomial(40, shares) * rng.uniform(0.5, 1, (9, *shape))
    totals, means = counts.sum(axis=2, keepdims=True), np.tile(frequencies, (9, 1, 1))
    if shape[0] > 1:
        means *= (counts.sum(axis=1) + 3)[:, None] / ((totals * means).sum(axis=1) + 3)[:, None]
        means /= means.sum(axis=2, keepdims=True)
    strengths = np.geomspace(0.06, 600, 11)[:7]
    found = [
        (gammaln(counts + s * means) - gammaln(s * means)).sum()
        - (gammaln(totals + s) - gammaln(s)).sum()
        for s in strengths
    ]
    expected = strengths[np.argmax(found - 0.1 * np.arange(7))] * means

    priors = Priors(_core.Layout(np.empty(0), [shape]), frequencies.ravel(), 1, 9)
    actual = priors.for_sums(np.pad(counts.reshape(9, -1), [(0, 0), (1, 1)]))
    assert_allclose(actual[:, 1:], expected.reshape(9, -1), rtol=1e-12)
