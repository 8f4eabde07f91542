"""The compiled steps of EM, against dense NumPy."""

import numpy as np
import oracles
import pytest
from scipy.special import logsumexp, softmax

from gakde._engine import _core
from gakde._engine.tile_sums import monomial_factors, to_tiles, unpack_symmetric

TILE = _core.TILE_ROWS
# The last is cut into several pieces for the threads.
SIZES = [1, TILE - 1, TILE, TILE + 1, 9 * TILE + 3]
FEATURES = [1, 2, 3, 4, 5, 12]
# So many bits that no share worth a rounding error is dropped.
NO_CUTOFF = 200.0


def problem(rng, n_rows, n_features, n_kernels=5):
    """Return rows, their weights, (weights, centers, covariances), and the rounding variances."""
    mixture = oracles.random_mixture(rng, n_kernels, n_features)
    kernels = [np.array(part) for part in (mixture.weights, mixture.centers, mixture.covariances)]
    rounding_variance = rng.uniform(0, 0.02, n_features)
    return mixture.sample(n_rows, rng), rng.uniform(0.1, 2, n_rows), kernels, rounding_variance


def dense_logs(rows, kernels, rounding_variance, cutoff=np.inf):
    """Return each kernel's log-density, averaged over the noise; -inf below the cutoff."""
    costs = np.einsum("kii,i->k", np.linalg.inv(kernels[2]), rounding_variance) / 2
    logs = oracles.log_kernels(kernels[1], kernels[0], kernels[2], rows) - costs
    return np.where(logs > logs.max(axis=1, keepdims=True) - cutoff * np.log(2), logs, -np.inf)


def dense_sums(rows, masses, centers):
    steps, (i, j) = rows[:, None] - centers, np.tril_indices(rows.shape[1])
    terms = np.dstack([np.ones(masses.shape), steps, steps[..., i] * steps[..., j]])
    return np.einsum("nk,nkm->km", masses, terms)


def dense_step(rows, masses, centers, prior_rows, prior_scatter, rounding_variance, fixed_centers):
    """Return the M-step, where the old centre counts as a thousandth of a row."""
    counts, new_centers, covariances = masses.sum(axis=0), [], []
    for k, old in enumerate(centers):
        points, mass = np.vstack([rows, old]), np.append(masses[:, k], 1e-3)
        center = old if fixed_centers else np.average(points, axis=0, weights=mass)
        scatter = (points - center).T * mass @ (points - center)
        new_centers.append(center)
        covariances.append((scatter + prior_scatter[k]) / (counts[k] + prior_rows[k]))
    weights = (counts + 0.5) / (counts + 0.5).sum()
    return [weights, np.array(new_centers), np.array(covariances) + np.diag(rounding_variance)]


def priors(rng, count, n_features):
    return rng.uniform(1, 4, count), oracles.random_mixture(rng, count, n_features).covariances


def expect(rows, weights, kernels, rounding_variance, cutoff=NO_CUTOFF, active=None, n_threads=1):
    tiles, factors = to_tiles(rows, weights), monomial_factors(len(rounding_variance), 2)
    active = np.ones((len(tiles), len(kernels[0])), np.uint8) if active is None else active
    return _core.expect(
        tiles, _core.pack(*kernels, rounding_variance), active, cutoff, factors, n_threads
    )


def assign(rows, weights, kernels, rounding_variance, uniforms, cutoff, n_threads=1):
    tiles = to_tiles(rows, weights)
    draws = np.resize(uniforms, (len(tiles), TILE))
    losses = _core.assign(tiles, _core.pack(*kernels, rounding_variance), cutoff, draws, n_threads)
    return losses, draws.ravel()[: len(rows)]


def fit_pairs(problems, prior, rounding_variance, n_steps, n_threads=1):
    tiles = [to_tiles(rows, weights) for rows, weights, *_ in problems]
    edges = np.cumsum([0, *map(len, tiles)], dtype=np.intp)
    spans, factors = (
        np.column_stack([edges[:-1], edges[1:]]),
        monomial_factors(len(rounding_variance), 2),
    )
    kernels = [np.stack([one[2][part] for one in problems]) for part in range(3)]
    likelihoods = _core.fit_pairs(
        np.concatenate(tiles),
        spans,
        *prior,
        rounding_variance,
        factors,
        NO_CUTOFF,
        n_steps,
        *kernels,
        n_threads,
    )
    return likelihoods, *kernels


@pytest.mark.parametrize("n_features", FEATURES)
def test_packed_kernels_give_the_blurred_density(rng, n_features):
    rows, _, kernels, rounding_variance = problem(rng, 20, n_features)
    packed = _core.pack(*kernels, rounding_variance)
    peaks, centers, triangles = np.split(packed, [1, 1 + n_features], axis=1)
    whiteners = np.tril(unpack_symmetric(triangles, n_features))
    squares = (np.einsum("kij,nkj->nki", whiteners, rows[:, None] - centers) ** 2).sum(axis=2)
    actual = (peaks.T - squares) * np.log(2)
    np.testing.assert_allclose(
        actual, dense_logs(rows, kernels, rounding_variance), rtol=1e-12, atol=1e-12
    )


@pytest.mark.parametrize("bad", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[-1, 0], [0, 1]]])
def test_a_covariance_that_is_not_positive_definite_packs_to_nan(bad):
    covariances = np.array([np.eye(2), bad, np.eye(2)])
    peaks = _core.pack(np.ones(3), np.zeros((3, 2)), covariances, np.zeros(2))[:, 0]
    assert np.isnan(peaks).tolist() == [False, True, False]


@pytest.mark.parametrize("n_rows", SIZES)
@pytest.mark.parametrize("n_features", FEATURES)
def test_the_e_step_matches_numpy(instruction_set, rng, n_rows, n_features):
    for n_kernels, cutoff in [(1, NO_CUTOFF), (5, NO_CUTOFF), (5, 3.0)]:
        rows, weights, kernels, rounding_variance = problem(rng, n_rows, n_features, n_kernels)
        likelihood, sums = expect(rows, weights, kernels, rounding_variance, cutoff)
        logs = dense_logs(rows, kernels, rounding_variance, cutoff)
        expected = dense_sums(rows, weights[:, None] * softmax(logs, axis=1), kernels[1])
        assert likelihood == pytest.approx(weights @ logsumexp(logs, axis=1), rel=1e-11)
        np.testing.assert_allclose(sums, expected, rtol=1e-11, atol=1e-12 * n_rows)


def test_a_kernel_is_switched_off_on_the_tiles_far_from_it(instruction_set, rng):
    centers = np.array([[0.0], [50.0], [100.0]])
    rows = centers.repeat(TILE, axis=0) + rng.normal(size=(3 * TILE, 1))
    rows[TILE - 1] = 50
    kernels, active = [np.ones(3), centers, np.ones((3, 1, 1))], np.ones((3, 3), np.uint8)
    _, sums = expect(rows, np.ones(len(rows)), kernels, np.zeros(1), 14.0, active)
    assert active.tolist() == [[1, 1, 0], [0, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(sums[:, 0], [TILE - 1, TILE + 1, TILE], rtol=1e-13)


def test_a_kernel_that_is_switched_off_takes_no_share(instruction_set, rng):
    rows, weights, kernels, rounding_variance = problem(rng, 2 * TILE, 2, n_kernels=3)
    active = np.array([[0, 1, 1], [1, 0, 1]], np.uint8)
    logs = np.where(
        active.repeat(TILE, axis=0), dense_logs(rows, kernels, rounding_variance), -np.inf
    )
    expected = dense_sums(rows, weights[:, None] * softmax(logs, axis=1), kernels[1])
    _, sums = expect(rows, weights, kernels, rounding_variance, active=active)
    np.testing.assert_allclose(sums, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("far", [60, 1e6, 1e50])
def test_a_far_row_goes_to_its_likeliest_kernel(instruction_set, rng, far):
    rows, weights, kernels, rounding_variance = problem(rng, 10, 2)
    rows[-1] = far, -far
    logs = dense_logs(rows, kernels, rounding_variance)
    likelihood, sums = expect(rows, weights, kernels, rounding_variance)
    assert likelihood == pytest.approx(weights @ logsumexp(logs, axis=1), rel=1e-12)
    np.testing.assert_allclose(sums[:, 0], weights @ softmax(logs, axis=1), rtol=1e-11)


@pytest.mark.parametrize("fixed_centers", [False, True])
@pytest.mark.parametrize("n_features", FEATURES)
def test_the_m_step_matches_numpy(rng, n_features, fixed_centers):
    rows, _, kernels, rounding_variance = problem(rng, 40, n_features)
    masses, prior = rng.random((40, 5)) * [1, 10, 0.01, 0, 1], priors(rng, 5, n_features)
    expected = dense_step(rows, masses, kernels[1], *prior, rounding_variance, fixed_centers)
    sums = np.ascontiguousarray(dense_sums(rows, masses, kernels[1]))
    _core.maximize(sums, *prior, rounding_variance, fixed_centers, *kernels)
    for actual, wanted in zip(kernels, expected, strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-10, atol=1e-13)
    np.testing.assert_array_equal(kernels[2], kernels[2].swapaxes(1, 2))


@pytest.mark.parametrize("offset", [0, 1e6])
def test_rows_on_a_line_leave_the_covariance_positive_definite(rng, offset):
    rows = np.outer(rng.normal(size=50) + offset, [1, 1.8, -3])
    kernels, rounding_variance = [np.ones(1), np.zeros((1, 3)), np.eye(3)[None].copy()], np.zeros(3)
    _, sums = expect(rows, np.ones(50), kernels, rounding_variance)
    _core.maximize(sums, np.zeros(1), np.zeros((1, 3, 3)), rounding_variance, False, *kernels)
    assert np.isfinite(_core.pack(*kernels, rounding_variance)).all()


@pytest.mark.parametrize("n_rows", SIZES)
@pytest.mark.parametrize("n_features", FEATURES)
def test_the_survey_matches_numpy(instruction_set, rng, n_rows, n_features):
    for n_kernels, cutoff in [(1, 14.0), (5, 14.0), (5, 3.0)]:
        rows, weights, kernels, rounding_variance = problem(rng, n_rows, n_features, n_kernels)
        uniforms = rng.random(n_rows)
        losses, owners = assign(rows, weights, kernels, rounding_variance, uniforms, cutoff)
        shares = softmax(dense_logs(rows, kernels, rounding_variance, cutoff), axis=1)
        expected = -weights @ np.log(np.maximum(1 - shares, 2**-cutoff))
        np.testing.assert_allclose(losses, expected, rtol=1e-9, atol=1e-12)
        drawn = (shares.cumsum(axis=1) < 1 - uniforms[:, None]).sum(axis=1)
        np.testing.assert_array_equal(owners, drawn)


@pytest.mark.parametrize("uniform", [0.0, 1 - 2**-53])
def test_an_extreme_draw_picks_a_kernel_with_a_share(instruction_set, rng, uniform):
    rows, weights, kernels, rounding_variance = problem(rng, TILE, 3)
    _, owners = assign(rows, weights, kernels, rounding_variance, [uniform], 3.0)
    assert np.isfinite(
        dense_logs(rows, kernels, rounding_variance, 3.0)[range(TILE), owners.astype(int)]
    ).all()


@pytest.mark.parametrize("n_steps", [0, 1, 4])
@pytest.mark.parametrize("n_features", FEATURES)
def test_pairs_are_fitted_as_by_numpy(instruction_set, rng, n_features, n_steps):
    problems = [problem(rng, n_rows, n_features, n_kernels=2) for n_rows in SIZES]
    prior, rounding_variance = priors(rng, len(SIZES), n_features), problems[0][3]
    results = fit_pairs(problems, prior, rounding_variance, n_steps)
    for i, (rows, weights, kernels, _) in enumerate(problems):
        for _ in range(n_steps):
            masses = weights[:, None] * softmax(
                dense_logs(rows, kernels, rounding_variance), axis=1
            )
            own = [[part[i]] * 2 for part in prior]
            kernels = dense_step(
                rows, masses, kernels[1], *own, rounding_variance, fixed_centers=False
            )
        likelihood = weights @ logsumexp(dense_logs(rows, kernels, rounding_variance), axis=1)
        for actual, expected in zip(results, (likelihood, *kernels), strict=True):
            np.testing.assert_allclose(actual[i], expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("n_rows", SIZES)
@pytest.mark.parametrize("n_features", FEATURES)
def test_the_nearest_rows_match_numpy(instruction_set, rng, n_rows, n_features):
    rows, weights, kernels, rounding_variance = problem(rng, n_rows, n_features)
    # The last row, which also pads the last tile, is the nearest to one kernel.
    rows[-1], allowed = kernels[1][0], np.append(rng.random(n_rows - 1) < 0.7, True)
    logs = np.where(allowed, dense_logs(rows, kernels, rounding_variance).T, -np.inf)
    tiles, packed, most = (
        to_tiles(rows, weights),
        _core.pack(*kernels, rounding_variance),
        allowed.sum(),
    )
    for count, n_threads in [(1, 1), (min(6, most), 2), (most, 7)]:
        actual = _core.nearest(tiles, packed, allowed.astype(np.uint8), count, n_threads)
        np.testing.assert_array_equal(actual, np.argsort(-logs, axis=1)[:, :count])


def test_em_is_bit_identical_on_any_threads(instruction_set, rng):
    one, uniforms = problem(rng, 150 * TILE + 1, 3), rng.random(1000)
    pairs, prior = [problem(rng, 3 * TILE, 3, n_kernels=2) for _ in range(20)], priors(rng, 20, 3)

    def results(n_threads):
        parts = (
            *expect(*one, 14.0, n_threads=n_threads),
            *assign(*one, uniforms, 14.0, n_threads),
            *fit_pairs(pairs, prior, one[3], 3, n_threads),
        )
        return [np.asarray(part).tobytes() for part in parts]

    assert results(1) == results(2) == results(7)


@pytest.mark.parametrize("n_tiles", [1, 3])
@pytest.mark.parametrize("lowest", [-1, -60, -2000])
def test_sums_of_powers_of_two_match_numpy(instruction_set, rng, n_tiles, lowest):
    x = rng.uniform(lowest, 0, n_tiles * TILE)
    np.testing.assert_allclose(_core.exp2_sums(x, 3, 2), [np.exp2(x).sum()] * 3, rtol=1e-13)
