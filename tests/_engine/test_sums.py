"""The compiled sums over unequal pairs, against dense NumPy."""

import numpy as np
import pytest

from gakde._engine import _core, kernel_sums

TILE = _core.TILE_ROWS
SIZES = [1, TILE - 1, TILE, TILE + 1, 2 * TILE + 3]


def problem(rng, n_rows, n_features, n_points=11):
    """Return points, rows and weights, with repeated rows, and points on and off the rows."""
    rows = rng.normal(size=(n_rows, n_features))
    rows[-1] = rows[0]
    points = rng.normal(size=(n_points, n_features))
    points[:2] = rows[[0, n_rows // 2]]
    return points, rows, rng.uniform(0.1, 1, n_rows)


def ladder(n_rungs, stride):
    return -0.05 * 2 ** (np.arange(n_rungs) / stride)


def dense_profiles(points, rows, weights, rates):
    squares = ((rows - points[:, None]) ** 2).sum(axis=2)
    kernels = np.exp2(squares[..., None] * np.append(rates, 0))
    return np.einsum("ij,ijk->ik", (squares > 0) * weights, kernels)


def dense_moments(points, point_weights, rows, weights, rate, degree):
    """Return the moments, and the sums of their terms' sizes, which bound the rounding."""
    steps = rows - points[:, None]
    squares = (steps**2).sum(axis=2)
    pairs = (squares > 0) * np.outer(point_weights, weights) * np.exp2(rate * squares)
    monomials = kernel_sums.monomials(rows.shape[1], degree)
    terms = np.array([pairs * steps[..., list(axes)].prod(axis=2) for axes in monomials])
    return terms.sum(axis=(1, 2)), np.abs(terms).sum(axis=(1, 2))


@pytest.mark.parametrize("n_rows", SIZES)
@pytest.mark.parametrize("n_features", [1, 2, 3, 4, 5])
def test_profiles_match_numpy(instruction_set, rng, n_rows, n_features):
    points, rows, weights = problem(rng, n_rows, n_features)
    tiles = kernel_sums.to_tiles(rows, weights)
    # The last ladder is longer than one chain of squarings.
    for n_rungs, stride in [(1, 1), (3, 4), (9, 2), (19, 1)]:
        rates = ladder(n_rungs, stride)
        expected = dense_profiles(points, rows, weights, rates)
        actual = kernel_sums.profiles(points, tiles, rates, stride, 1)
        np.testing.assert_allclose(
            actual, expected, rtol=1e-14 * 2 ** (n_rungs / stride + 3), atol=1e-290
        )


@pytest.mark.parametrize("n_rows", SIZES)
@pytest.mark.parametrize(("n_features", "degree"), [(1, 0), (1, 6), (2, 1), (3, 6), (4, 2), (5, 4)])
def test_moments_match_numpy(instruction_set, rng, n_rows, n_features, degree):
    points, rows, weights = problem(rng, n_rows, n_features)
    own = rng.uniform(0.1, 1, len(points))
    expected, sizes = dense_moments(points, own, rows, weights, -0.7, degree)
    actual = kernel_sums.moments(points, own, kernel_sums.to_tiles(rows, weights), -0.7, degree, 1)
    assert (np.abs(actual - expected) <= 1e-13 * sizes).all()


@pytest.mark.parametrize("far", [1e6, 1e100, 1e200])
def test_a_far_row_adds_nothing(instruction_set, rng, far):
    points, rows, weights = problem(rng, 20, 2)
    own, rates = np.ones(len(points)), ladder(6, 2)
    near = kernel_sums.to_tiles(rows, weights)
    both = kernel_sums.to_tiles(np.vstack([rows, [far, -far]]), np.append(weights, 1))
    for sums in (
        lambda tiles: kernel_sums.moments(points, own, tiles, -0.7, 6, 1),
        lambda tiles: kernel_sums.profiles(points, tiles, rates, 2, 1)[:, :-1],
    ):
        np.testing.assert_allclose(sums(both), sums(near), rtol=1e-14)


@pytest.mark.parametrize("call_operations", [kernel_sums.CALL_OPERATIONS, 3e6])
def test_sums_are_bit_identical_on_any_threads(instruction_set, rng, monkeypatch, call_operations):
    monkeypatch.setattr(kernel_sums, "CALL_OPERATIONS", call_operations)
    points, rows, weights = problem(rng, 5 * TILE + 1, 3, n_points=203)
    tiles, own, rates = kernel_sums.to_tiles(rows, weights), rng.random(len(points)), ladder(8, 2)
    profiles = [kernel_sums.profiles(points, tiles, rates, 2, n) for n in (1, 2, 7)]
    moments = [kernel_sums.moments(points, own, tiles, -0.7, 2, n) for n in (1, 2, 7)]
    assert len({sums.tobytes() for sums in profiles}) == 1
    assert len({sums.tobytes() for sums in moments}) == 1
    np.testing.assert_allclose(profiles[0], dense_profiles(points, rows, weights, rates), 1e-12)
    expected, sizes = dense_moments(points, own, rows, weights, -0.7, 2)
    assert (np.abs(moments[0] - expected) <= 1e-13 * sizes).all()


def test_the_rate_is_that_of_a_gaussian():
    assert 2 ** (kernel_sums.rate_of(0.3) * 0.5**2) == pytest.approx(
        np.exp(-(0.5**2) / 0.18), 1e-14
    )


def test_second_moments_unpack_to_the_scatter_matrix(rng):
    rows = rng.normal(size=(30, 3))
    tiles = kernel_sums.to_tiles(rows, np.ones(30))
    sums = kernel_sums.moments(np.zeros((1, 3)), np.ones(1), tiles, 0.0, 2, 1)
    np.testing.assert_allclose(kernel_sums.unpack_symmetric(sums[4:], 3), rows.T @ rows, rtol=1e-12)


@pytest.mark.parametrize("n_rows", [*SIZES, 70 * TILE])
@pytest.mark.parametrize("n_features", [1, 2, 3, 4, 5, 16])
def test_binned_profiles_match_numpy(instruction_set, rng, n_rows, n_features):
    points, rows, weights = problem(rng, n_rows, n_features)
    rows[n_rows // 3] += 1e90
    rates = ladder(25, 3) / n_features
    expected = dense_profiles(points, rows, weights, rates)
    actual = kernel_sums.binned_profiles(points, kernel_sums.to_tiles(rows, weights), rates, 1)
    np.testing.assert_allclose(actual, expected, rtol=3e-7, atol=1e-8)


def test_binned_profiles_do_not_depend_on_threads(instruction_set, rng):
    points, rows, weights = problem(rng, 5000, 3, n_points=77)
    tiles = kernel_sums.to_tiles(rows, weights)
    one, two, seven = (
        kernel_sums.binned_profiles(points, tiles, ladder(9, 3), n) for n in (1, 2, 7)
    )
    np.testing.assert_array_equal(one, two)
    np.testing.assert_array_equal(one, seven)
