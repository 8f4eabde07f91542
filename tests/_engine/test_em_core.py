"""The compiled steps of EM, against dense NumPy."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

from gakde._density.kernels import Kernels, as_conditional, as_joint
from gakde._engine import _core, em, merging, score
from gakde._engine.kernel_sums import to_tiles, unpack_symmetric
from gakde._engine.priors import Priors
from gakde._search.em import TrainingRows, as_genes
from gakde._search.merging import merge_closest

TILE = _core.TILE_ROWS
# The last is cut into several pieces for the threads.
SIZES = [1, TILE + 1, 4 * TILE + 3]
# Numbers, the shapes of the codes' tables, and the share of missing values.
PLAIN = [(d, (), 0) for d in (1, 2, 3, 4, 5, 12)]
MIXED = [
    (1, (), 0.3),
    (3, ((1, 2), (2, 5)), 0),
    (5, ((1, 3),), 0.2),
    (0, ((1, 4), (4, 2)), 0.2),
    (20, (), 0.9),
]
every_shape = pytest.mark.parametrize("shape", PLAIN + MIXED, ids=str)
# So many bits that no share worth a rounding error is dropped.
NO_CUTOFF = 200.0


class Problem(NamedTuple):
    rows: np.ndarray
    weights: np.ndarray
    kernels: Kernels
    rounding: np.ndarray
    shapes: tuple

    def training(self, cutoff=NO_CUTOFF, n_threads=1):
        rows = TrainingRows(self.rows, self.weights, self.rounding, self.shapes, n_threads)
        rows.cutoff = cutoff
        return rows

    @property
    def packed(self):
        return self.training().pack(self.kernels)

    def mixtures(self, cutoff=NO_CUTOFF, n_threads=1):
        return self.training(cutoff, n_threads)._mixtures(self.kernels, None)[1]


def problem(rng, n_rows, d, shapes=(), missing=0, n_kernels=5):
    mixture = oracles.random_mixture(rng, n_kernels, d + 1)
    probabilities = rng.uniform(0.1, 1, (n_kernels, sum(h * w for h, w in shapes)))
    kernels = Kernels.of(
        mixture.weights, mixture.centers[:, :d], mixture.covariances[:, :d, :d],
        as_joint(probabilities, shapes),
    ).copy()  # fmt: skip
    codes = [rng.integers(h * w, size=n_rows) for h, w in shapes]
    rows = np.column_stack([mixture.sample(n_rows, rng)[:, :d], *codes])
    # A few patterns, with some repeated in a run, keep the oracle quick.
    patterns = rng.random((12, rows.shape[1])) < missing
    rows[patterns[rng.integers(12, size=n_rows)]] = np.nan
    return Problem(rows, rng.uniform(0.1, 2, n_rows), kernels, rng.uniform(0, 0.02, d), shapes)


def one_hot(case):
    codes = case.rows[:, len(case.rounding) :].T
    columns = [
        code[:, None] == np.arange(h * w) for code, (h, w) in zip(codes, case.shapes, strict=True)
    ]
    return np.column_stack([np.empty((len(case.rows), 0)), *columns])


def dense_posterior(case):
    """Return each kernel's log-density averaged over the noise, and its moments of each row."""
    kernels, d = case.kernels, len(case.rounding)
    numbers = case.rows[:, :d]
    logs = one_hot(case) @ np.log(as_conditional(kernels.probabilities, case.shapes)).T + np.log(
        kernels.weights
    )
    means = np.tile(numbers[:, None], (1, kernels.size, 1))
    covariances = np.zeros((*means.shape, d))
    for missing in map(np.array, {tuple(row) for row in np.isnan(numbers) if d}):
        rows, seen = np.flatnonzero((np.isnan(numbers) == missing).all(axis=1)), ~missing
        for k, (center, whole) in enumerate(zip(kernels.centers, kernels.covariances, strict=True)):
            own, across = whole[np.ix_(seen, seen)], whole[np.ix_(seen, missing)]
            offsets, slopes = (
                numbers[np.ix_(rows, seen)] - center[seen],
                np.linalg.solve(own, across),
            )
            squares = (offsets.T * np.linalg.solve(own, offsets.T)).sum(axis=0)
            noise = (np.diag(np.linalg.inv(whole)) * case.rounding)[seen].sum()
            logs[rows, k] -= (squares + noise + np.linalg.slogdet(2 * np.pi * own)[1]) / 2
            means[:, k][np.ix_(rows, missing)] = center[missing] + offsets @ slopes
            covariances[:, k][np.ix_(rows, missing, missing)] = (
                whole[np.ix_(missing, missing)] - across.T @ slopes
            )
    return logs, means, covariances


def dense_logs(case, cutoff=np.inf):
    logs = dense_posterior(case)[0]
    return np.where(logs > logs.max(axis=1, keepdims=True) - cutoff * np.log(2), logs, -np.inf)


def dense_sums(case, logs):
    (_, means, covariances), d = dense_posterior(case), len(case.rounding)
    masses, (i, j) = case.weights[:, None] * softmax(logs, axis=1), np.tril_indices(d)
    steps = means - case.kernels.centers
    covariances -= (np.isnan(case.rows[:, :d]) * case.rounding)[:, None, None] * np.eye(d)
    terms = np.dstack([np.ones(masses.shape), steps, steps[..., i] * steps[..., j]])
    terms[..., 1 + d :] += covariances[..., i, j]
    sums = [np.einsum("nk,nkm->km", masses, terms), masses.T @ one_hot(case)]
    if case.shapes:
        sums.append(masses.T @ np.isnan(case.rows[:, d:]).sum(axis=1))
    return np.ascontiguousarray(np.column_stack(sums))


def dense_step(case, sums, priors, fixed_centers=False):
    """Return the M-step, where the old centre counts as a thousandth of a row."""
    kernels, d = case.kernels, len(case.rounding)
    n, first, second, counts = np.split(sums, [1, 1 + d, 1 + d * (d + 3) // 2], axis=1)
    shift = first / (n + 1e-3) * (not fixed_centers)
    scatter = unpack_symmetric(second, d) - shift[:, :, None] * first[:, None]
    prior_rows, prior_scatter, prior_counts = priors
    covariances = (scatter + prior_scatter) / (n[:, 0] + prior_rows)[:, None, None]
    counts = counts[:, :-1] + prior_counts
    return kernels._replace(
        weights=(n[:, 0] + 0.5) / (n + 0.5).sum(),
        centers=kernels.centers + shift,
        covariances=covariances + np.diag(case.rounding),
        probabilities=as_joint(counts, case.shapes),
    )


def own_priors(case, n_rows):
    """Each kernel is its own prior, less the rounding, which the M-step adds."""
    scatters = n_rows[:, None, None] * case.kernels.covariances
    variances = np.einsum("kjj->kj", scatters)
    variances[:] = np.maximum(variances - n_rows[:, None] * case.rounding, 0)
    return n_rows, scatters, n_rows[:, None] * case.kernels.probabilities


def chosen_priors(case, sums):
    rows, d = case.training(), len(case.rounding)
    found = Priors(rows.layout, rows.conditional_frequencies, 1, len(sums)).for_sums(sums)
    scatters = found[:, 1 + d : 1 + d + d * d].reshape(len(sums), d, d)
    return found[:, 0], scatters, found[:, 1 + d + d * d :]


def assert_same_kernels(actual, expected, tolerance):
    for one, other in zip(actual, expected, strict=True):
        assert_allclose(1.0 * one, 1.0 * other, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("d", [1, 2, 5, 12, 37])
def test_packed_kernels_give_the_density_over_the_rounding(instruction_set, rng, d):
    case = problem(rng, 20, d)
    peaks, centers, triangles = np.split(case.packed, [1, 1 + d], axis=1)
    whiteners = np.tril(unpack_symmetric(triangles, d))
    squares = (np.einsum("kij,nkj->nki", whiteners, case.rows[:, None] - centers) ** 2).sum(axis=2)
    assert_allclose((peaks.T - squares) * np.log(2), dense_logs(case), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("bad", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[-1, 0], [0, 1]]])
def test_a_covariance_that_is_not_positive_definite_packs_to_nan(rng, bad):
    case = problem(rng, 1, 2, n_kernels=3)
    case.kernels.covariances[1] = bad
    assert np.isnan(case.packed[:, 0]).tolist() == [False, True, False]


@every_shape
def test_the_e_step_matches_numpy(instruction_set, rng, shape):
    for n_rows, n_kernels, cutoff in zip(
        SIZES * 2, [1, 5, 9] + [5] * 3, [NO_CUTOFF] * 3 + [3] * 3, strict=True
    ):
        case = problem(rng, n_rows, *shape, n_kernels)
        sums, logs = case.mixtures(cutoff).expect()[0], dense_logs(case, cutoff)
        likelihood = case.mixtures(cutoff).improve(1, True, 0)[0] * case.weights.sum()
        assert likelihood == pytest.approx(case.weights @ logsumexp(logs, axis=1), 1e-11, 1e-11)
        assert_allclose(sums, dense_sums(case, logs), rtol=1e-10, atol=1e-12 * n_rows)


def test_a_kernel_is_switched_off_on_the_tiles_far_from_it(instruction_set, rng):
    centers = np.array([[0.0], [50.0], [100.0]])
    rows = centers.repeat(TILE, axis=0) + rng.normal(size=(3 * TILE, 1))
    rows[TILE - 1] = 50
    kernels = Kernels.of(np.ones(3), centers, np.ones((3, 1, 1)))
    mixtures = Problem(rows, np.ones(len(rows)), kernels, np.zeros(1), ()).mixtures(14.0)
    sums = mixtures.expect()[0]
    assert np.asarray(mixtures.active)[0].tolist() == [[1, 1, 0], [0, 1, 0], [0, 0, 1]]
    assert_allclose(sums[:, 0], [TILE - 1, TILE + 1, TILE], rtol=1e-13)


@pytest.mark.parametrize("shape", [PLAIN[1], MIXED[2]], ids=str)
def test_a_kernel_that_is_switched_off_takes_no_share(instruction_set, rng, shape):
    case, active = problem(rng, 2 * TILE, *shape, 3), np.array([[0, 1, 1], [1, 0, 1]], np.uint8)
    logs = np.where(active.repeat(TILE, axis=0), dense_logs(case), -np.inf)
    mixtures = case.mixtures()
    np.asarray(mixtures.active)[0] = active
    assert_allclose(mixtures.expect()[0], dense_sums(case, logs), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("far", [60, 1e6, 1e50])
def test_a_far_row_goes_to_its_likeliest_kernel(instruction_set, rng, far):
    case = problem(rng, 10, 2)
    case.rows[-1] = far, -far
    sums, logs = case.mixtures().expect()[0], dense_logs(case)
    assert_allclose(case.training().score(case.kernels), logsumexp(logs, axis=1), rtol=1e-12)
    assert_allclose(sums[:, 0], case.weights @ softmax(logs, axis=1), rtol=1e-11)


@every_shape
@pytest.mark.parametrize("fixed_centers", [False, True])
def test_steps_with_held_priors_match_numpy(instruction_set, rng, shape, fixed_centers):
    case, held = problem(rng, 40, *shape), rng.uniform(1, 4, 5)
    actual = case.training().improve(case.kernels, 2, held=held, fixed_centers=fixed_centers)
    priors = own_priors(case, held)
    for _ in range(2):
        sums = dense_sums(case, dense_logs(case))
        case = case._replace(kernels=dense_step(case, sums, priors, fixed_centers))
    assert_same_kernels(actual, case.kernels, 1e-8)
    assert_array_equal(actual.covariances, actual.covariances.swapaxes(1, 2))


@every_shape
def test_the_first_step_chooses_the_priors_from_its_sums(rng, shape):
    case = problem(rng, 60, *shape)
    sums = dense_sums(case, dense_logs(case))
    expected = dense_step(case, sums, chosen_priors(case, sums))
    assert_same_kernels(case.training().improve(case.kernels, 1), expected, 1e-7)


def test_a_background_takes_its_share_and_does_not_change(rng):
    case = problem(rng, 50, 2)
    body, background, held = case.kernels.take(np.arange(4)), case.kernels.take([4]), np.ones(5)
    expected = dense_step(case, dense_sums(case, dense_logs(case)), own_priors(case, held))
    actual = case.training().improve(body, 1, held=1, background=background)
    assert_same_kernels(actual, expected.take(np.arange(4)).normalized(), 1e-9)


@pytest.mark.parametrize("shape", [PLAIN[2], MIXED[2]], ids=str)
def test_mixtures_of_different_sizes_and_rows_are_fitted_as_if_alone(rng, shape):
    case, sizes = problem(rng, 3 * TILE, *shape), np.array([5, 2, 4])
    parts = [(np.arange(n), case.weights[:n]) for n in (3 * TILE, 70)]
    rows, homes = case.training().like(case.rows, case.weights, parts), np.array([1, 0, 1])
    genes = np.tile(as_genes(case.kernels), (3, 1, 1))
    em.Mixtures(rows, homes, genes, sizes, rows.pack(None)).improve(3, True, 0)
    for own, size, (indices, weights) in zip(genes, sizes, (parts[h] for h in homes), strict=True):
        alone = rows.like(case.rows[indices], weights)
        alone.tolerance = 0
        expected = alone.improve(case.kernels.take(np.arange(size)), 3)
        assert_same_kernels(rows.as_kernels(own[:size]).normalized(), expected, 1e-9)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_rows_on_a_line_leave_the_covariance_positive_definite(rng, offset):
    rows = np.outer(rng.normal(size=50) + offset, [1, 1.8, -3])
    kernels = Kernels.of(np.ones(1), np.zeros((1, 3)), np.eye(3)[None])
    training = Problem(rows, np.ones(50), kernels, np.zeros(3), ()).training()
    assert np.isfinite(training.pack(training.improve(kernels, 1, held=0))).all()


@every_shape
def test_the_assignment_matches_numpy(instruction_set, rng, shape):
    for n_rows, n_kernels, cutoff in zip(SIZES, [1, 5, 5], [14.0, 14.0, 3.0], strict=True):
        case = problem(rng, n_rows, *shape, n_kernels)
        case.weights[::7] = 50  # a heavy row goes to its median kernel
        owners, scores, losses = case.training(cutoff).assign(case.kernels)
        shares = softmax(logs := dense_logs(case, cutoff), axis=1)
        expected = -case.weights @ np.log(np.maximum(1 - shares, 2**-cutoff))
        expected += case.weights.sum() * np.log1p(-np.minimum(case.kernels.weights, 1 - 1e-12))
        assert_allclose(losses, expected, rtol=1e-9, atol=1e-9)
        assert_allclose(scores, logsumexp(logs, axis=1), rtol=1e-11, atol=1e-11)
        tile, place = np.divmod(np.arange(n_rows), TILE)
        draws = np.where(case.weights == 50, 0.5, ((49 * place + 37 * tile) % TILE + 0.5) / TILE)
        assert_array_equal(owners, (shares.cumsum(axis=1) < 1 - draws[:, None]).sum(axis=1))


@pytest.mark.parametrize("shape", PLAIN, ids=str)
@pytest.mark.parametrize("n_rows", SIZES)
def test_the_nearest_rows_match_numpy(instruction_set, rng, n_rows, shape):
    case = problem(rng, n_rows, *shape)
    # The last row, which also pads the last tile, is the nearest to one kernel.
    case.rows[-1], allowed = case.kernels.centers[0], np.append(rng.random(n_rows - 1) < 0.7, True)
    logs, most = np.where(allowed, dense_logs(case).T, -np.inf), allowed.sum()
    tiles = case.training().tiles
    for count, n_threads in [(1, 1), (min(6, most), 2), (most, 7)]:
        actual = em.nearest(tiles, case.packed, allowed.astype(np.uint8), count, n_threads)
        assert_array_equal(actual, np.argsort(-logs, axis=1)[:, :count])


@pytest.mark.parametrize("shape", [PLAIN[-1], *MIXED[1:4]], ids=str)
def test_the_pair_that_gains_least_entropy_is_merged_with_its_moments(instruction_set, rng, shape):
    case = problem(rng, 1, *shape, 7)

    def merged(*indices):
        some = case.kernels.take(np.array(indices))
        total, some = some.weights.sum(), some.normalized()
        return total, some.mean(), some.covariance(), some.weights @ some.probabilities

    def entropy(*indices):
        weight, _, covariance, probabilities = merged(*indices)
        return weight * (
            np.linalg.slogdet(covariance)[1] / 2
            - probabilities @ np.log(as_conditional(probabilities, case.shapes))
        )

    pair = min(combinations(range(7), 2), key=lambda p: entropy(*p) - entropy(p[0]) - entropy(p[1]))
    for size, expected in [(6, merged(*pair)), (1, merged(*range(7)))]:
        kernels = case.kernels.copy()
        alive = merging.Merger(case.training().layout, kernels, 2).reduce(size, -np.inf)
        (kept,) = alive if size == 1 else set(alive) & set(pair)
        assert_same_kernels([field[kept] for field in kernels[:4]], expected, 1e-10)

    # Each later kernel is absorbed by the cheapest of the first three.
    partners = [min(range(3), key=lambda i: entropy(i, k) - entropy(i)) for k in range(3, 7)]
    absorbed = merge_closest(case.kernels, 3, case.shapes, 2, n_absorbing=3)
    for i in range(3):
        expected = merged(i, *(3 + np.flatnonzero(np.equal(partners, i))))
        assert_same_kernels([field[i] for field in absorbed[:4]], expected, 1e-10)


@pytest.mark.parametrize("n_rows", [1, TILE, 37 * TILE + 5])
def test_the_order_is_a_permutation_that_makes_tiles_compact(rng, n_rows):
    rows = rng.normal(size=(n_rows, 2)).round(1)
    order = _core.neighbours_together(rows, 2, 1)
    assert_array_equal(np.sort(order), np.arange(n_rows))
    assert_array_equal(order, _core.neighbours_together(rows, 2, 3))
    if n_rows > TILE:
        assert rows[order[:-5]].reshape(-1, TILE, 2).var(axis=1).mean() < 0.15


@pytest.mark.parametrize("n_rows", SIZES)
def test_tiles_hold_the_chosen_rows_by_column(rng, n_rows):
    rows, weights = rng.normal(size=(3, 50)).T, rng.random(n_rows)
    indices, padding = rng.integers(50, size=n_rows), (0, -n_rows % TILE)
    expected = np.column_stack([rows[np.pad(indices, padding, "edge")], np.pad(weights, padding)])
    assert_array_equal(to_tiles(rows, weights, indices, 2).swapaxes(1, 2).reshape(-1, 4), expected)


@pytest.mark.parametrize("shape", [PLAIN[2], MIXED[2]], ids=str)
def test_em_is_bit_identical_on_any_threads(instruction_set, rng, shape):
    case = problem(rng, 150 * TILE + 1, *shape, 60)

    def results(n_threads):
        rows = case.training(14.0, n_threads)
        parts = (*rows.improve(case.kernels, 2), *rows.assign(case.kernels))
        return [np.asarray(part).tobytes() for part in parts]

    assert results(1) == results(2) == results(7)


@pytest.mark.parametrize("n_tiles", [1, 3])
@pytest.mark.parametrize("lowest", [-1, -60, -2000])
def test_sums_of_powers_of_two_match_numpy(instruction_set, rng, n_tiles, lowest):
    x = rng.uniform(lowest, 0, n_tiles * TILE)
    assert_allclose(score.exp2_sums(x, 3, 2), [np.exp2(x).sum()] * 3, rtol=1e-13)
