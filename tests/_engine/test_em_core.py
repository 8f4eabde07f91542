"""The compiled steps of EM, against dense NumPy."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, multigammaln, softmax

from gakde._density.kernels import Kernels, as_conditional, as_joint, join
from gakde._engine import _core, em, merging, score
from gakde._engine.kernel_sums import to_tiles, unpack_symmetric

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

    @property
    def layout(self):
        return _core.Layout(self.rounding, self.shapes, np.isnan(self.rows).any())

    @property
    def packed(self):
        return self.layout.pack(*self.kernels[:4], 1)

    @property
    def tiles(self):
        return to_tiles(self.rows, self.weights)


def problem(rng, n_rows, d, shapes=(), missing=0, n_kernels=5):
    mixture, prior = (oracles.random_mixture(rng, n_kernels, d + 1) for _ in range(2))
    probabilities, counts = rng.uniform(0.1, 1, (2, n_kernels, sum(h * w for h, w in shapes)))
    kernels = Kernels(
        mixture.weights, mixture.centers[:, :d], mixture.covariances[:, :d, :d],
        as_joint(probabilities, shapes), np.zeros(n_kernels, bool), rng.uniform(1, 4, n_kernels),
        prior.covariances[:, :d, :d], counts,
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


def dense_step(case, sums, fixed_centers=False):
    """Return the M-step, where the old centre counts as a thousandth of a row."""
    kernels, d = case.kernels, len(case.rounding)
    n, first, second, counts = np.split(sums, [1, 1 + d, 1 + d * (d + 3) // 2], axis=1)
    shift = first / (n + 1e-3) * (not fixed_centers)
    scatter = unpack_symmetric(second, d) - shift[:, :, None] * first[:, None]
    covariances = (scatter + kernels.prior_scatter) / (n[:, 0] + kernels.prior_rows)[:, None, None]
    counts = counts[:, :-1] + kernels.prior_counts
    return kernels._replace(
        weights=(n[:, 0] + 0.5) / (n + 0.5).sum(),
        centers=kernels.centers + shift,
        covariances=covariances + np.diag(case.rounding),
        probabilities=as_joint(counts, case.shapes),
    )


def expect(case, cutoff=NO_CUTOFF, active=None, n_threads=1):
    tiles = case.tiles
    active = np.ones((len(tiles), case.kernels.size), np.uint8) if active is None else active
    return em.expect(case.layout, tiles, case.packed, active, cutoff, n_threads)


def assign(case, uniforms, cutoff, n_threads=1):
    tiles, n = case.tiles, len(case.rows)
    draws, scores = np.resize(uniforms, (len(tiles), TILE)), np.empty((len(tiles), TILE))
    active = np.ones((len(tiles), case.kernels.size), np.uint8)
    losses = em.assign(case.layout, tiles, case.packed, active, cutoff, draws, scores, n_threads)
    return losses, draws.ravel()[:n], scores.ravel()[:n]


def fit_pairs(cases, n_steps, n_threads=1):
    edges = np.cumsum([0, *(len(case.tiles) for case in cases)], dtype=np.intp)
    tiles, spans = (
        np.concatenate([c.tiles for c in cases]),
        np.column_stack([edges[:-1], edges[1:]]),
    )
    pairs = join([case.kernels for case in cases])
    parameters = em.Parameters(cases[-1].layout, pairs)
    return parameters.fit_pairs(tiles, spans, 0, NO_CUTOFF, n_steps, n_threads), pairs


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
        (likelihood, sums), logs = expect(case, cutoff), dense_logs(case, cutoff)
        assert likelihood == pytest.approx(case.weights @ logsumexp(logs, axis=1), 1e-11, 1e-11)
        assert_allclose(sums, dense_sums(case, logs), rtol=1e-10, atol=1e-12 * n_rows)


def test_a_kernel_is_switched_off_on_the_tiles_far_from_it(instruction_set, rng):
    centers = np.array([[0.0], [50.0], [100.0]])
    rows = centers.repeat(TILE, axis=0) + rng.normal(size=(3 * TILE, 1))
    rows[TILE - 1] = 50
    kernels = Kernels.plain(np.ones(3), centers, np.ones((3, 1, 1)))
    active = np.ones((3, 3), np.uint8)
    _, sums = expect(Problem(rows, np.ones(len(rows)), kernels, np.zeros(1), ()), 14.0, active)
    assert active.tolist() == [[1, 1, 0], [0, 1, 0], [0, 0, 1]]
    assert_allclose(sums[:, 0], [TILE - 1, TILE + 1, TILE], rtol=1e-13)


@pytest.mark.parametrize("shape", [PLAIN[1], MIXED[2]], ids=str)
def test_a_kernel_that_is_switched_off_takes_no_share(instruction_set, rng, shape):
    case, active = problem(rng, 2 * TILE, *shape, 3), np.array([[0, 1, 1], [1, 0, 1]], np.uint8)
    logs = np.where(active.repeat(TILE, axis=0), dense_logs(case), -np.inf)
    assert_allclose(expect(case, active=active)[1], dense_sums(case, logs), rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("far", [60, 1e6, 1e50])
def test_a_far_row_goes_to_its_likeliest_kernel(instruction_set, rng, far):
    case = problem(rng, 10, 2)
    case.rows[-1] = far, -far
    (likelihood, sums), logs = expect(case), dense_logs(case)
    assert likelihood == pytest.approx(case.weights @ logsumexp(logs, axis=1), rel=1e-12)
    assert_allclose(sums[:, 0], case.weights @ softmax(logs, axis=1), rtol=1e-11)


@every_shape
@pytest.mark.parametrize("fixed_centers", [False, True])
def test_the_m_step_matches_numpy(rng, shape, fixed_centers):
    case = problem(rng, 40, *shape)
    sums = dense_sums(case, rng.normal(size=(40, 5)) + np.array([0, 2, -5, -np.inf, 0]))
    expected = dense_step(case, sums, fixed_centers)
    packed = em.Parameters(case.layout, case.kernels).maximize(sums, fixed_centers, 1)
    assert_same_kernels(case.kernels, expected, 1e-10)
    assert_array_equal(case.kernels.covariances, case.kernels.covariances.swapaxes(1, 2))
    assert_array_equal(packed, case.packed)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_rows_on_a_line_leave_the_covariance_positive_definite(rng, offset):
    rows = np.outer(rng.normal(size=50) + offset, [1, 1.8, -3])
    kernels = Kernels.plain(np.ones(1), np.zeros((1, 3)), np.eye(3)[None])
    kernels.prior_rows[:] = kernels.prior_scatter[:] = 0
    case = Problem(rows, np.ones(50), kernels, np.zeros(3), ())
    assert np.isfinite(em.Parameters(case.layout, kernels).maximize(expect(case)[1], 0, 1)).all()


@every_shape
def test_the_assignment_matches_numpy(instruction_set, rng, shape):
    for n_rows, n_kernels, cutoff in zip(SIZES, [1, 5, 5], [14.0, 14.0, 3.0], strict=True):
        case, uniforms = problem(rng, n_rows, *shape, n_kernels), rng.random(n_rows)
        (losses, owners, scores), logs = assign(case, uniforms, cutoff), dense_logs(case, cutoff)
        shares = softmax(logs, axis=1)
        expected = -case.weights @ np.log(np.maximum(1 - shares, 2**-cutoff))
        assert_allclose(losses, expected, rtol=1e-9, atol=1e-12)
        assert_allclose(scores, logsumexp(logs, axis=1), rtol=1e-11, atol=1e-11)
        assert_array_equal(owners, (shares.cumsum(axis=1) < 1 - uniforms[:, None]).sum(axis=1))


@pytest.mark.parametrize("uniform", [0.0, 1 - 2**-53])
def test_an_extreme_draw_picks_a_kernel_with_a_share(instruction_set, rng, uniform):
    case = problem(rng, TILE, 3)
    owners = assign(case, [uniform], 3.0)[1].astype(int)
    assert np.isfinite(dense_logs(case, 3.0)[range(TILE), owners]).all()


@every_shape
def test_pairs_are_fitted_as_by_numpy(instruction_set, rng, shape):
    cases = [problem(rng, n_rows, *shape, 2) for n_rows in SIZES]
    cases = [case._replace(rounding=cases[0].rounding) for case in cases]
    likelihoods, pairs = fit_pairs(cases, 2)
    for i, case in enumerate(cases):
        for _ in range(2):
            case = case._replace(kernels=dense_step(case, dense_sums(case, dense_logs(case))))
        expected = case.weights @ logsumexp(dense_logs(case), axis=1)
        assert likelihoods[i] == pytest.approx(expected, 1e-8, 1e-9)
        assert_same_kernels(pairs.take(np.array([2 * i, 2 * i + 1])), case.kernels, 1e-8)


@pytest.mark.parametrize("shape", PLAIN, ids=str)
@pytest.mark.parametrize("n_rows", SIZES)
def test_the_nearest_rows_match_numpy(instruction_set, rng, n_rows, shape):
    case = problem(rng, n_rows, *shape)
    # The last row, which also pads the last tile, is the nearest to one kernel.
    case.rows[-1], allowed = case.kernels.centers[0], np.append(rng.random(n_rows - 1) < 0.7, True)
    logs, most = np.where(allowed, dense_logs(case).T, -np.inf), allowed.sum()
    for count, n_threads in [(1, 1), (min(6, most), 2), (most, 7)]:
        actual = em.nearest(case.tiles, case.packed, allowed.astype(np.uint8), count, n_threads)
        assert_array_equal(actual, np.argsort(-logs, axis=1)[:, :count])


@pytest.mark.parametrize("d", [1, 2, 3, 19])
def test_the_evidence_for_a_prior_matches_numpy(instruction_set, rng, d):
    counts, strengths = np.array([1.5, 6.0, 400.0]), np.array([1.0, 30.0])
    factors = [rng.normal(size=(int(count) + 1, d)) for count in counts]
    scatters = np.array([factor.T @ factor for factor in factors])
    targets = np.array([oracles.random_mixture(rng, 3, d).covariances for _ in range(2)])

    def dense(log_scales):
        before, priors = (
            strengths + d + 1,
            np.exp(log_scales)[..., None, None] * targets[:, :, None],
        )
        after = before + counts[:, None] - 1
        volumes = np.linalg.slogdet([priors, priors + scatters[:, None]])[1]
        gammas = multigammaln(after / 2, d) - multigammaln(before / 2, d)
        pull = ((log_scales - np.log(strengths)) / 1.5) ** 2
        return gammas + (before * volumes[0] - after * volumes[1] - pull) / 2

    evidence, log_scales = em.wishart_evidence(scatters, counts, targets, strengths, 1.5, 2)
    assert_allclose(evidence, dense(log_scales), rtol=1e-8, atol=1e-7)
    assert (evidence > np.maximum(dense(log_scales - 0.05), dense(log_scales + 0.05))).all()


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
        alive = merging.Merger(case.layout, kernels).reduce(size, -np.inf, 7, 2)
        (kept,) = alive if size == 1 else set(alive) & set(pair)
        assert_same_kernels([field[kept] for field in kernels[:4]], expected, 1e-10)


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


def test_the_shapes_of_columns_match_numpy(rng):
    rows = np.column_stack([rng.exponential(size=2 * TILE), rng.integers(4, size=2 * TILE)])
    rows[5, 0], weights = np.nan, rng.random(2 * TILE) * (rng.random(2 * TILE) > 0.1)
    tiles, owned = to_tiles(rows, weights), np.array([1, 0])
    centers, variances = rng.normal(size=(2, 2)), rng.uniform(1, 2, (2, 2))
    probes = rng.integers(TILE, size=(2, 3))
    shapes = em.column_shapes(tiles, owned, centers, variances, probes, 2)
    for k, j in np.ndindex(2, 2):
        cells, shares = tiles[owned[k], j], tiles[owned[k], -1] / tiles[owned[k], -1].sum()
        z = np.nan_to_num(cells - centers[k, j])
        second, third, fourth = (shares @ (z - shares @ z) ** power for power in (2, 3, 4))
        assert shapes[k, j, 0] == pytest.approx((third**2 / second + second**2) / fourth)
        # Only the second column repeats its values.
        assert_allclose(shapes[k, j, 1:], j * (cells[probes[k], None] == cells) @ shares)


@pytest.mark.parametrize("shape", [PLAIN[2], MIXED[2]], ids=str)
def test_em_is_bit_identical_on_any_threads(instruction_set, rng, shape):
    case, uniforms = problem(rng, 150 * TILE + 1, *shape, 120), rng.random(1000)
    pairs = [problem(rng, 3 * TILE, *shape, 2) for _ in range(20)]

    def results(n_threads):
        likelihoods, fitted = fit_pairs(pairs, 3, n_threads)
        parts = (
            *expect(case, 14.0, n_threads=n_threads),
            *assign(case, uniforms, 14.0, n_threads),
            likelihoods,
            *fitted,
        )
        return [np.asarray(part).tobytes() for part in parts]

    assert results(1) == results(2) == results(7)


@pytest.mark.parametrize("n_tiles", [1, 3])
@pytest.mark.parametrize("lowest", [-1, -60, -2000])
def test_sums_of_powers_of_two_match_numpy(instruction_set, rng, n_tiles, lowest):
    x = rng.uniform(lowest, 0, n_tiles * TILE)
    assert_allclose(score.exp2_sums(x, 3, 2), [np.exp2(x).sum()] * 3, rtol=1e-13)
