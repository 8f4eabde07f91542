"""The speed and memory of a fit: the paper's beside plain NumPy, and how both kinds scale."""

import time
import warnings
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist

import gakde
from bench.common import best_time, heading, peak_megabytes, table

N_ROWS, N_GENES, N_FEATURES = 50_000, 100, 3
N_CHROMOSOMES = 50 * 100  # B times G


@cache
def sample(n_rows, n_features):
    return gakde.datasets.skewed(n_features).sample(n_rows, 0)


def direct_fitness(X, chromosome):
    """Return a chromosome's V at its best h, the way that the paper's formulas suggest."""
    genes, d = X[chromosome], X.shape[1]
    to_rows, to_genes = cdist(genes, X, "sqeuclidean"), cdist(genes, genes, "sqeuclidean")
    n_equal, work = (to_rows == 0).sum(), np.empty_like(to_rows)

    def loss(log_h):
        variance = np.exp(2 * log_h)
        overlap = np.exp(to_genes / (-4 * variance)).mean() / (4 * np.pi * variance) ** (d / 2)
        np.exp(np.multiply(to_rows, -0.5 / variance, out=work), out=work)
        cross = (work.sum() - n_equal) / (work.size - n_equal)
        return overlap - 2 * cross / (2 * np.pi * variance) ** (d / 2)

    bounds = np.log([0.05, 2.0])
    best = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-3})
    return -best.fun, np.exp(best.x)


def baseline_seconds(n_rows, n_genes, count):
    """Time a few chromosomes, and multiply the quickest half's mean up to a whole run."""
    X, times = sample(n_rows, N_FEATURES), []
    for chromosome in np.random.default_rng(0).integers(n_rows, size=(count, n_genes)):
        start = time.perf_counter()
        value, h = direct_fitness(X, chromosome)
        times.append(time.perf_counter() - start)
        np.testing.assert_allclose(value, gakde.fitness(X, chromosome, h), rtol=1e-9)
    return N_CHROMOSOMES * np.mean(sorted(times)[: count // 2])


def fit_seconds(n_rows=N_ROWS, n_genes=N_GENES, n_features=N_FEATURES, repeats=3, **settings):
    kde = gakde.GAKDE(n_genes, **{"bandwidth_type": "scalar", "random_state": 0} | settings)
    return best_time(lambda: kde.fit(sample(n_rows, n_features)), repeats)


def fit_megabytes(n_rows, arguments):
    setup = "import scipy.spatial, scipy.special\n"
    setup += f"X = gakde.datasets.skewed({N_FEATURES}).sample({n_rows}, 0)"
    return peak_megabytes(setup, f"gakde.GAKDE({arguments}random_state=0).fit(X)")


def against_numpy():
    for n_rows, n_genes, count in ((1_000, 25, 100), (N_ROWS, N_GENES, 8)):
        peer = baseline_seconds(n_rows, n_genes, count)
        one, every = (fit_seconds(n_rows, n_genes, repeats=9, n_threads=n) for n in (1, None))
        times = f"{peer:.1f}", f"{every:.3f}", f"{peer / every:,.0f}"
        yield f"{n_rows:,}", n_genes, *times, f"{one / every:.2f}"


def by_rows():
    paper = f"{N_GENES}, bandwidth_type='scalar', "
    for n_rows in (1_000, N_ROWS, 100_000, 500_000, 1_000_000):
        repeats = 3 if n_rows <= 100_000 else 1
        default = fit_seconds(n_rows, "auto", repeats=repeats, bandwidth_type="adaptive")
        yield (
            f"{n_rows:,}",
            f"{fit_seconds(n_rows, repeats=repeats):.2f}",
            f"{fit_megabytes(n_rows, paper):.0f}",
            f"{default:.2f}",
            f"{fit_megabytes(n_rows, ''):.0f}",
        )


def by_shape():
    for n_genes, n_features in ((25, 3), (100, 3), (400, 3), (100, 1), (100, 8), (100, 30)):
        kinds = ("scalar", "adaptive")
        times = (fit_seconds(N_ROWS, n_genes, n_features, 1, bandwidth_type=k) for k in kinds)
        yield n_genes, n_features, *(f"{seconds:.2f}" for seconds in times)


def by_type():
    for n_rows in (200, 1_000, N_ROWS):
        unit = fit_seconds(n_rows)
        others = [fit_seconds(n_rows, "auto")]
        others += [fit_seconds(n_rows, bandwidth_type=kind) for kind in ("diag", "full")]
        yield f"{n_rows:,}", f"{unit:.3f}", *(f"{seconds / unit:.1f}" for seconds in others)


def main():
    warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
    heading("The paper's fit on trivariate Type C, beside an extrapolated NumPy baseline")
    table(["N", "b", "NumPy, s", "gakde, s", "Ratio", "Gain from threads"], against_numpy())
    heading(f"The paper's other fits, in multiples of its fit with b = {N_GENES}")
    table(["N", f"b = {N_GENES}, s", '`"auto"`', '`"diag"`', '`"full"`'], by_type())
    heading(f"Fits by rows: the paper's with b = {N_GENES}, and the default")
    table(["N", "Paper's, s", "MB", "Default, s", "MB"], by_rows())
    heading(f"Fits on {N_ROWS:,} rows, by genes and features")
    table(["b", "Features", '`"scalar"`, s', '`"adaptive"`, s'], by_shape())


if __name__ == "__main__":
    main()
