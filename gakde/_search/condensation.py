"""Condenses a mixture to a given size or a given error, without any data.

1. Its kernels are joined into groups, and each group becomes the Gaussian with the same moments.
2. If that is still a coarse likeness, EM on draws looks for a better one.
3. `match` tunes the kernels to the exact log-density, which cuts a small error about fivefold.

To meet a tolerance, the size grows until the result passes it on draws that it has not seen.
"""

import math

import numpy as np

from gakde._density.factors import cholesky, definite, scorer_of, with_weight
from gakde._density.kernels import Kernels, outer
from gakde._engine.breeding import Brood
from gakde._rows.distinct import distinct_rows
from gakde._search.clusters import Clusters
from gakde._search.em import TrainingRows, as_genes
from gakde._search.matching import Probes, match
from gakde._search.merging import draw_rows, merge_closest
from gakde._typing import Floats, Generator

# Every result is judged on this many draws, to which nothing is fitted.
CHECK_DRAWS = 3000
# This share of them may miss the tolerance. That is nearly 3 standard errors below the promised 1%.
MISSES = 0.005
# EM and `match` take at most this many draws.
MOST_DRAWS = 32_000
# `match` takes this many draws for each parameter.
DRAWS_PER_PARAMETER = 8
# To meet a tolerance, it tunes at most so many parameters. More would cost several times the rest
# of a plain KDE's fit, to save about half of the kernels.
MOST_MATCHED = 3000
# On a lattice this many bandwidths wide, no bump of the density can hide between the points.
WIDEST_LATTICE = 0.6
# `match` is tried once the groups' own error is within so many times the tolerance.
MATCH_GAIN = 5.0
# Kernels can be merged if they lie within this many widths of each other.
FARTHEST = 1e60
# Merging weighs every pair of kernels, so k-means first brings them down to this many.
MOST_MERGED = 1024
# EM's search makes at most this many attempts to rearrange the kernels.
N_ATTEMPTS = 24
# It ends sooner if this many in a row gain less than 0.001 together.
PATIENCE = 9
# EM takes this many steps at a time.
N_STEPS = 15


def condense(
    kernels: Kernels, size: int | None, tolerance: float | None, n_threads: int
) -> Kernels:
    """Return kernels with the same mean and covariance, the same at every call.

    They are as few as meet the `tolerance`, and at most `size`. The weights must sum to 1.
    """
    must_shrink = size is not None and size < kernels.size
    if not (must_shrink or tolerance):
        return kernels
    with np.errstate(under="ignore", over="ignore"):
        standard, unit = _standardized(kernels)
        if not max(np.abs(standard.centers).max(), standard.deviations.max()) < FARTHEST:
            if not must_shrink:
                return kernels
            raise ValueError("The kernels lie too many widths apart to be merged in float64.")
        small = None
        if tolerance:
            most = size if size and must_shrink else _most_that_pay(kernels)
            small = _Condenser(standard, n_threads).within(tolerance, most)
        if small is None and size and must_shrink:
            small = _Condenser(standard, n_threads).nearest(size)
        if small is None:
            return kernels
        centers = kernels.origin + np.einsum("kj,ij->ki", small.centers, unit)
        covariances = definite(unit @ small.covariances @ unit.T)
        return with_weight(Kernels.of(small.weights, centers, covariances))


def _standardized(kernels: Kernels) -> tuple[Kernels, Floats]:
    """Return the kernels in units of a typical one's width, and the matrix that undoes that."""
    centers, d = kernels.centers - kernels.origin, kernels.n_features
    if kernels.is_shared:
        unit, covariances = cholesky(kernels.covariances)[0], np.eye(d)[None]
        scale = np.diag(unit)
        centers = np.einsum("kj,ij->ki", centers / scale, np.linalg.inv(unit / scale[:, None]))
    else:
        scale = np.exp(np.average(np.log(kernels.deviations), axis=0, weights=kernels.weights))
        unit, centers = np.diag(scale), centers / scale
        # Draws need a factor of every covariance, which rounding must not break.
        covariances = kernels.covariances / outer(scale) * (1 + 1e-13 * np.eye(d))
    return Kernels.of(kernels.weights, np.ascontiguousarray(centers), covariances), unit


def _most_that_pay(kernels: Kernels) -> int:
    """Return the greatest size that is worth a loss of accuracy.

    Kernels that share a covariance are cheaper to score, by about 1 + d / 5.
    """
    if not kernels.is_shared:
        return kernels.size - 1
    return int(kernels.size / (1 + kernels.n_features / 5) / 1.5)


class _Condenser:
    """One search, for a source in standard units."""

    def __init__(self, source: Kernels, n_threads: int) -> None:
        self.source, self.n_threads = source, n_threads
        self.rng, self.clusters = np.random.default_rng(0), Clusters(source)
        self.scorer, self.factors = scorer_of(source), cholesky(source.covariances)
        self.moments = source.mean(), source.covariance()
        self.n_parameters = (source.n_features + 1) * (source.n_features + 2) // 2  # of a kernel
        self.halvings: list[Kernels] = []

    def within(self, tolerance: float, most: int) -> Kernels | None:
        """Return few kernels that meet the tolerance, or None if that takes over `most`."""
        # At best, a plain KDE's size goes as this power of the error. That of another mixture can
        # fall at any size.
        power = min(self.source.n_features, 8) / 6 if self.source.is_shared else 0
        size, check, probes = 1, self.draw(CHECK_DRAWS), None
        while size <= most:
            kernels = self.grouped(size)
            excess = self.error(kernels, check) / tolerance
            can_match = self.n_parameters * kernels.size <= MOST_MATCHED
            if can_match and 1 < excess <= MATCH_GAIN:
                if probes is None:
                    # The divergence neglects the tails, where most of the misses lie.
                    probes = self.probes_for(kernels)
                    probes = probes._replace(weights=np.sqrt(probes.weights))
                for _ in range(2):  # a near miss gets a second run
                    kernels = self.restored(match(kernels, probes, tolerance, self.n_threads))
                    excess = self.error(kernels, check) / tolerance
                    if not 1 < excess < 1.4:
                        break
            elif can_match:
                excess = min(excess, max(excess / MATCH_GAIN, 1.01))
            if excess <= 1:
                return kernels
            growth = min(excess, 20) ** power
            if size == most or size * growth > most:
                break
            size = min(most, math.ceil(size * np.clip(growth, 1.1, 4)))
        return None

    def nearest(self, size: int) -> Kernels:
        """Return at most `size` kernels of least divergence."""
        kernels = self.grouped(size)
        if size == 1:
            return kernels
        starts, check = [kernels], self.draw(4 * CHECK_DRAWS)
        # EM fits the noise of its draws, so it can only mend a divergence that is larger.
        if self.divergence(kernels, check) > size * self.n_parameters / MOST_DRAWS / 8:
            starts.append(self.searched(kernels, size))
        # `match` is biased toward mass that no draw sees, so it has to win clearly.
        best, least = starts[-1], 0.7 * self.divergence(starts[-1], check)
        for start in starts if self.n_parameters * size <= 4 * MOST_DRAWS else ():
            if 0 < (error := self.error(start, check)) < 2:  # a larger one is beyond `match`
                matched = match(start, self.probes_for(start), error / MATCH_GAIN, self.n_threads)
                matched = self.restored(matched)
                if (divergence := self.divergence(matched, check)) < least:
                    best, least = matched, divergence
        return best

    def grouped(self, size: int) -> Kernels:
        """Return the Gaussians of at most `size` groups. The sizes that are asked for must rise."""
        if self.source.is_shared or size >= MOST_MERGED:
            return self.clusters.kernels(size)
        # Mergers weigh the kernels' shapes too. The halvings are kept for the next size.
        self.halvings = self.halvings or [self.coarsened(MOST_MERGED)]
        while (last := self.halvings[-1]).size >= 2 * size:
            self.halvings.append(merge_closest(last, last.size // 2, (), self.n_threads))
        larger = [one for one in self.halvings if one.size >= size] or self.halvings[:1]
        return merge_closest(larger[-1], size, (), self.n_threads)

    def coarsened(self, size: int) -> Kernels:
        """Return the source ready for EM, through k-means if it has over `size` kernels."""
        source = self.source
        if source.size > size:
            return self.clusters.kernels(size)
        shape = source.size, source.n_features, source.n_features
        return source._replace(covariances=np.broadcast_to(source.covariances, shape)).copy()

    def searched(self, kernels: Kernels, size: int) -> Kernels:
        """Improve the kernels by EM. Each attempt splits some, and then merges or drops as many."""
        fine, most = self.coarsened(max(MOST_MERGED, 2 * size)), size + 1 + size // 3
        n_draws = min(MOST_DRAWS, max(MOST_DRAWS // 2, 1000 * size))
        draws, validation = (draw_rows(fine, n_draws, self.rng, self.n_threads) for _ in range(2))
        best, scores = kernels, [validation.mean_score(kernels)]
        for attempt in range(N_ATTEMPTS):
            child = best
            if attempt:
                child = _mutated(best, draws, most, size if attempt % 3 == 1 else most, self.rng)
            child = merge_closest(child, size, (), self.n_threads)
            child = self.restored(draws.improve(child, 2 * N_STEPS))
            score = validation.mean_score(child)
            best = child if score > scores[-1] else best
            scores.append(max(scores[-1], score))
            if attempt >= PATIENCE and scores[-1] - scores[-1 - PATIENCE] < 0.001:
                break
        return best

    def restored(self, kernels: Kernels) -> Kernels:
        """Give the kernels the source's mean and covariance, by one linear map."""
        mean, covariance = self.moments
        wanted, own = cholesky(np.stack([covariance, kernels.covariance()]))
        change = np.linalg.solve(own.T, wanted.T).T
        halves = change @ cholesky(kernels.covariances)
        centers = mean + np.einsum("kj,ij->ki", kernels.centers - kernels.mean(), change)
        return Kernels.of(kernels.weights, centers, definite(halves @ halves.swapaxes(1, 2)))

    def draw(self, count: int) -> Probes:
        """Draw from the source."""
        return self.scored(*self.sample(count, np.ones(self.source.size)))

    def probes_for(self, kernels: Kernels) -> Probes:
        """Return weighted draws that cover each of these kernels, however light it is."""
        source, d = self.source, self.source.n_features
        count = DRAWS_PER_PARAMETER * self.n_parameters * kernels.size
        masses = self.clusters.weights[self.clusters.labels] if source.is_shared else source.weights
        points, weights = self.sample(min(max(count, CHECK_DRAWS), MOST_DRAWS), masses**-0.7)
        if source.is_shared:
            # Draws clump and leave holes. Rounded to a lattice, a quarter as many tell as much.
            variance = np.einsum("kii->k", kernels.covariances).mean() / d - 1
            group_width = math.sqrt(12 * max(variance, 1e-6))
            spacing = min(group_width / (2 * self.n_parameters) ** (1 / d), WIDEST_LATTICE)
            rows, _ = distinct_rows(np.round(points / spacing) * spacing, weights)
            points, weights = rows.values, rows.weights
        return self.scored(points, weights)

    def sample(self, count: int, odds: Floats) -> tuple[Floats, Floats]:
        """Return draws that favour each source kernel by its odds, and weights that undo that."""
        source = self.source
        ends = np.cumsum(source.weights * odds)
        places = (np.arange(count) + self.rng.random(count)) / count * ends[-1]
        chosen = np.searchsorted(ends[:-1], places)
        points, owners = source.centers[chosen], chosen % len(self.factors)
        for j in range(source.n_features):
            points += self.factors[owners, :, j] * self.rng.standard_normal((count, 1))
        return points, ends[-1] / odds[chosen]

    def scored(self, points: Floats, weights: Floats) -> Probes:
        """Add the source's log-density."""
        return Probes(points, weights, self.scorer.logpdf(points, self.n_threads))

    def errors(self, kernels: Kernels, check: Probes) -> Floats:
        """Return by how much the kernels' log-density exceeds the source's, at each draw."""
        return scorer_of(kernels).logpdf(check.points, self.n_threads) - check.scores

    def error(self, kernels: Kernels, check: Probes) -> float:
        """Return the least tolerance that the draws show to hold."""
        return float(np.quantile(np.abs(self.errors(kernels, check)), 1 - MISSES))

    def divergence(self, kernels: Kernels, check: Probes) -> float:
        """Estimate Kullback and Leibler's.

        The ratio of the densities has a mean of 1, and so takes out most of the noise. If it falls
        clearly short of 1, the kernels have that much mass where no draw lies.
        """
        errors = np.minimum(self.errors(kernels, check), 5)
        excess = np.expm1(errors)
        unseen = max(0, -excess.mean() - 2 * excess.std() / math.sqrt(len(excess)))
        return float((excess - errors).mean() + unseen)


def _mutated(
    kernels: Kernels, rows: TrainingRows, most: int, n_kept: int, rng: Generator
) -> Kernels:
    """Split kernels until there are `most`, improve them, and keep those that matter most."""
    genes = np.zeros((1, most, rows.layout.gene_length))
    sizes = np.array([kernels.size], np.intp)
    genes[0, : kernels.size] = as_genes(kernels)
    seeds = rng.integers(2**64, size=1, dtype=np.uint64)
    brood = Brood(rows, np.zeros(1, np.intp), genes, sizes, rows.pack(None), seeds)
    brood.split(most, n_tries=2, n_steps=3)
    brood.improve(N_STEPS, True, rows.tolerance)
    brood.drop(n_kept)
    return rows.as_kernels(genes[0, : sizes[0]])
