"""Each rival against its definition, written out densely."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial.distance import cdist
from scipy.special import eval_hermitenorm

from gakde import datasets
from gakde.baselines import _plugin, _rows, _rsde, plugin_kde, rsde, stagewise


def kernel(a, b, variance):
    squares = cdist(a, b, "sqeuclidean")
    return np.exp(-squares / (2 * variance)) / (2 * np.pi * variance) ** (a.shape[1] / 2)


def sample(n_rows, n_features, seed=0):
    """Draw from Type C, and repeat a few rows."""
    X = datasets.skewed(n_features).sample(n_rows, seed)
    X[-3:] = X[0]
    return X


def rsde_problem(X, h):
    """Return Q, p and rsde's weight for every row."""
    mixture, weights = rsde(X, bandwidth=h), np.zeros(len(X))
    weights[cdist(mixture.centers, X).argmin(axis=1)] = mixture.weights
    return kernel(X, X, 2 * h**2), kernel(X, X, h**2).mean(axis=1), weights


@pytest.mark.parametrize(("n_features", "h"), [(1, 0.3), (2, 0.1), (2, 0.5), (3, 0.6)])
def test_rsde_reaches_a_generic_solvers_optimum(n_features, h):
    Q, p, weights = rsde_problem(sample(50, n_features), h)
    generic = minimize(
        lambda a: (a @ Q @ a / 2 - a @ p, Q @ a - p),
        np.full(50, 1 / 50),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * 50,
        constraints={"type": "eq", "fun": lambda a: a.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    assert weights @ Q @ weights / 2 - weights @ p == pytest.approx(generic.fun, rel=1e-8)


@pytest.mark.parametrize(("n_features", "h"), [(1, 0.02), (1, 0.3), (2, 0.2), (2, 50), (5, 1e-3)])
def test_no_row_would_improve_on_rsde(n_features, h):
    Q, p, weights = rsde_problem(sample(400, n_features), h)
    gradient = Q @ weights - p
    assert weights @ gradient - gradient.min() < 1e-8 * p.max()


def test_the_cautious_descent_never_goes_uphill(rng):
    points = rng.normal(size=(30, 1))
    gram = np.exp(-cdist(points, points, "sqeuclidean")) + 1e-9 * np.eye(30)
    plain, start = rng.random(30), rng.dirichlet(np.ones(30))
    end = _rsde._descend(gram, plain, start, cautious=True)
    assert end.min() == 0
    assert end.sum() == pytest.approx(1)
    assert end @ gram @ end / 2 - end @ plain < start @ gram @ start / 2 - start @ plain


@pytest.mark.parametrize("n_features", [1, 2, 3, 12])
def test_the_default_bandwidth_is_that_of_cross_validation(n_features):
    X = sample(150, n_features)
    unequal = cdist(X, X) > 0

    def criterion(h):
        return kernel(X, X, 2 * h**2).mean() - 2 * kernel(X, X, h**2)[unequal].mean()

    grid = np.geomspace(0.02, 3, 40)
    best = np.argmin([criterion(h) for h in grid])
    expected = minimize_scalar(criterion, bounds=grid[[best - 1, best + 1]], method="bounded").x
    np.testing.assert_allclose(rsde(X).covariances[0], expected**2 * np.eye(n_features), rtol=3e-3)


def test_each_stage_mixes_in_the_best_kernel():
    X, h = sample(40, 2), 0.2
    first, second = (X[part] for part in np.split(np.random.default_rng(1).permutation(40), 2))
    centers, variances = np.repeat(first, 5, axis=0), np.tile(h**2 * 2.0 ** np.arange(5), 20)
    gram = kernel(centers, centers, variances + variances[:, None])
    unequal = cdist(second, centers) > 0
    means = (kernel(second, centers, variances) * unequal).sum(axis=0) / unequal.sum(axis=0)
    weights = np.zeros(100)
    for stage in range(25):
        trials = weights + 2 / (stage + 2) * (np.eye(100) - weights)
        weights = min(trials, key=lambda a: a @ gram @ a - 2 * a @ means)
    mixture = stagewise(X, n_stages=25, bandwidth=h, random_state=1)
    np.testing.assert_allclose(mixture.pdf(X), kernel(X, centers, variances) @ weights, rtol=1e-12)


def derivatives(steps, width, order):
    """Return the mean, over the steps, of every derivative of a normal kernel, as a tensor."""
    d, z = steps.shape[1], steps / width
    values = np.exp(-(z**2).sum(axis=1) / 2) / (2 * np.pi) ** (d / 2) / width ** (d + order)
    hermite = eval_hermitenorm(np.arange(order + 1)[:, None, None], z.T)
    means = [
        (values * hermite[np.bincount(axes, minlength=d), range(d)].prod(axis=0)).mean()
        for axes in product(range(d), repeat=order)
    ]
    return np.reshape(means, (d,) * order)


def all_steps(X):
    return (X[:, None] - X).reshape(-1, X.shape[1])


@pytest.mark.parametrize("order", [4, 6])
@pytest.mark.parametrize(("n_rows", "n_features"), [(259, 1), (260, 1), (90, 2), (40, 3), (12, 4)])
def test_functionals_match_the_dense_sum(n_rows, n_features, order):
    X = sample(n_rows, n_features)
    points, _, point_weights = _rows.distinct(X)
    expected = derivatives(all_steps(X), 0.6, order)
    actual = _plugin.functionals(points, point_weights, 0.6, order, 1)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_plugin_matrix_follows_from_numerical_minimisation(rng, d):
    n, origin = 45, np.zeros((1, d))
    X = sample(n, d) @ (np.eye(d) + 0.3 * rng.normal(size=(d, d)))
    root = np.linalg.cholesky(np.atleast_2d(np.cov(X.T)))
    steps = all_steps(np.linalg.solve(root, X.T).T)

    def next_stage(higher):
        order = higher.ndim - 2
        own = derivatives(origin, 1, order) / n
        pilot = minimize_scalar(
            lambda g: ((own / g ** (d + order) + g**2 * np.trace(higher) / 2) ** 2).sum(),
            bounds=(0.1, 2),
            method="bounded",
            options={"xatol": 1e-9},
        ).x
        return derivatives(steps, pilot, order)

    fourth = next_stage(next_stage(derivatives(origin, np.sqrt(2), 8)))

    def log_amise(factor):
        H = factor.reshape(d, d) @ factor.reshape(d, d).T
        variance = 1 / (n * (4 * np.pi) ** (d / 2) * np.sqrt(np.linalg.det(H)))
        return np.log(variance + np.einsum("ij,kl,ijkl", H, H, fourth) / 4)

    factor = root @ minimize(log_amise, 0.5 * np.eye(d).ravel(), tol=1e-9).x.reshape(d, d)
    spacings = [np.quantile(np.diff(np.unique(column)), 0.5, method="lower") for column in X.T]
    mixture = plugin_kde(X)
    expected = factor @ factor.T + np.diag(np.square(spacings) / 12)
    np.testing.assert_allclose(mixture.covariances[0], expected, atol=1e-6 * expected.max())
    np.testing.assert_array_equal(mixture.centers, X)


@pytest.mark.parametrize(
    ("fit", "truth", "in_paper"),
    [
        (plugin_kde, datasets.skewed(), 253e-5),
        (plugin_kde, datasets.quadrimodal(), 270e-5),
        (plugin_kde, datasets.skewed(3), 369e-5),
        (rsde, datasets.quadrimodal(), 508e-5),
    ],
)
def test_the_error_is_near_the_papers(fit, truth, in_paper):
    errors = [fit(truth.sample(1000, seed)).ise(truth) for seed in range(10)]
    assert np.mean(errors) == pytest.approx(in_paper, rel=0.3)
