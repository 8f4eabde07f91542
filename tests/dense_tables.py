"""A table's kernels in plain NumPy, with every combination of levels written out: the oracle."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from gakde._engine.table_scorer import CodeNode, TableScorer, exact_rows

# Two trees, in which a child can come before its parent. Code 3's table is shared.
FOREST = {"levels": (3, 2, 4, 3, 2), "parents": (2, -1, -1, 0, 2), "shared": (3,)}


@dataclass
class Dense:
    """A table's kernels, with every combination of the codes' levels written out."""

    centers: np.ndarray
    weights: np.ndarray
    covariances: np.ndarray
    nodes: list

    def __post_init__(self):
        self.k, self.d = self.centers.shape
        levels = [range(len(node.shifts)) for node in self.nodes]
        self.codes = np.array(list(itertools.product(*levels)), int)
        self.priors = np.tile(self.weights[:, None], len(self.codes))
        self.means = np.repeat(self.centers[:, None], len(self.codes), axis=1)
        for own, (parent, table, shifts) in zip(self.codes.T, self.nodes, strict=True):
            self.priors *= table[..., self.codes[:, parent] * (parent >= 0), own]
            self.means += shifts[own]

    def scorer(self, **options):
        return TableScorer(self.centers, self.weights, self.covariances, self.nodes, **options)

    def sample(self, rng, n):
        drawn = rng.choice(self.priors.size, n, p=self.priors.ravel())
        kernels, combinations = np.divmod(drawn, len(self.codes))
        factors = np.linalg.cholesky(self.covariances)[kernels]
        noise = np.einsum("nij,nj->ni", factors, rng.normal(size=(n, self.d)))
        numbers = self.means[kernels, combinations] + noise
        return np.hstack([exact_rows(numbers), self.codes[combinations]])

    def given_exact(self, row):
        """Return each term's log, and the numbers' means and covariances given the exact ones."""
        (lows, highs, images), codes = row[: 3 * self.d].reshape(3, self.d), row[3 * self.d :]
        exact = np.flatnonzero((lows == highs) & (images == 0))
        block = self.covariances[:, exact][:, :, exact]
        offsets, inverse = lows[exact] - self.means[..., exact], np.linalg.inv(block)
        squares = ((offsets @ inverse) * offsets).sum(axis=2)
        logs = (
            np.log(self.priors) - (squares + np.linalg.slogdet(2 * np.pi * block)[1][:, None]) / 2
        )
        logs[:, ~((self.codes == codes) | np.isnan(codes)).all(axis=1)] = -np.inf
        slopes = inverse @ self.covariances[:, exact]
        covariances = self.covariances - self.covariances[:, :, exact] @ slopes
        return logs, self.means + offsets @ slopes, covariances

    def logpdf(self, rows):
        """Score rows that have at most one interval."""
        return np.array([np.logaddexp.reduce(self.terms(row), axis=None) for row in rows])

    def terms(self, row):
        logs, means, covariances = self.given_exact(row)
        for j in np.flatnonzero(row[: self.d] < row[self.d : 2 * self.d]):
            ends = row[[j, self.d + j], None, None]
            low, high = (ends - means[..., j]) / np.sqrt(covariances[:, j, j, None])
            near, far = special.log_ndtr(np.where(low > 0, [-low, -high], [high, low]))
            logs += near + np.log(-np.expm1(far - near))
        return logs


def random_table(rng, k, d, levels=(), parents=(), shared=(), shift=1.0, unshifted=()):
    factors = rng.normal(size=(k, d, d)) / 2
    nodes = []
    for code, (count, parent) in enumerate(zip(levels, parents, strict=True)):
        height = 1 if parent < 0 else levels[parent]
        table = rng.dirichlet(np.ones(count), height if code in shared else (k, height))
        shifts = rng.normal(size=(count, d)) * shift * (code not in unshifted)
        nodes.append(CodeNode(parent, table, shifts))
    covariances = factors @ factors.swapaxes(1, 2) + np.eye(d) / 2
    return Dense(rng.normal(size=(k, d)), rng.dirichlet(np.full(k, 3)), covariances, nodes)


def hide(rng, rows, columns, rate):
    rows[:, columns] = np.where(rng.random(rows[:, columns].shape) < rate, np.nan, rows[:, columns])
    return rows
