"""Accuracy at a given size beside GaussianMixture, and on known densities."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

import gakde
from bench.common import heading, table
from bench.tables import MAIN_TABLES, gaussian_mixture, main_table

N_SAMPLES = 20
TYPE_F = gakde.KernelMixture([[-1.5, 0], [1.5, 0]], [1, 1], np.diag([0.25**2, 1]))
TRUTHS = {
    "Type C": (gakde.datasets.skewed(), 25),
    "Type L": (gakde.datasets.quadrimodal(), 150),
    "Type C trivariate": (gakde.datasets.skewed(3), 25),
    "Type F": (TYPE_F, 25),
}


def same_size_row(name):
    train, test = main_table(name)
    yield name
    large = gakde.GAKDE(centers="free", random_state=0).fit(train).mixture_
    for size in (4, 16, 64):
        direct = gakde.GAKDE(size, centers="free", random_state=0).fit(train).mixture_
        yield from (f"{one.logpdf(test).mean():.3f}" for one in (direct, large.compress(size)))
        yield f"{gaussian_mixture(train, test, [size]).score:.3f}"


def mise(truth, n_genes, bandwidth_type, centers="rows"):
    errors, sizes = [], []
    for seed in range(N_SAMPLES):
        kde = gakde.GAKDE(
            n_genes, bandwidth_type=bandwidth_type, centers=centers, random_state=seed
        )
        mixture = kde.fit(truth.sample(1000, seed)).mixture_
        errors.append(1e5 * mixture.ise(truth))
        sizes.append(mixture.n_kernels)
    error = np.std(errors, ddof=1) / np.sqrt(N_SAMPLES)
    return f"{np.mean(errors):.0f} ± {error:.0f} ({np.mean(sizes):.1f})"


def peer_mise(truth):
    """Return GaussianMixture's error at the true size, and at the size that BIC picks."""
    errors = []
    for seed in range(N_SAMPLES):
        X, settings = truth.sample(1000, seed), {"tol": 1e-6, "max_iter": 1000}
        fits = [GaussianMixture(n, random_state=seed, **settings).fit(X) for n in range(1, 6)]
        peers = fits[truth.n_kernels - 1], fits[np.argmin([fit.bic(X) for fit in fits])]
        mixtures = (gakde.KernelMixture(p.means_, p.weights_, p.covariances_) for p in peers)
        errors.append([mixture.ise(truth) for mixture in mixtures])
    return (f"{1e5 * error:.0f}" for error in np.mean(errors, axis=0))


def truth_row(name):
    truth, b = TRUTHS[name]
    cases = [("auto", "adaptive"), ("auto", "scalar"), (b, "scalar"), (25, "diag"), (25, "full")]
    free = mise(truth, "auto", "adaptive", "free")
    return name, b, *peer_mise(truth), free, *(mise(truth, *case) for case in cases)


def main():
    warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
    warnings.simplefilter("ignore", ConvergenceWarning)
    heading("Held-out mean log-density with the same number of kernels")
    columns = [f"{who}, {size}" for size in (4, 16, 64) for who in ("Fit", "Compressed", "Peer")]
    table(["Table", *columns], map(same_size_row, MAIN_TABLES))
    heading(f"MISE x 1e5 ± its standard error (kernels), over {N_SAMPLES} samples of 1,000 rows")
    columns = [
        "Peer, true size",
        "Peer, by BIC",
        "Default",
        "On rows",
        "scalar, auto",
        "scalar, b",
        "diag, 25",
        "full, 25",
    ]
    table(["Density", "b", *columns], map(truth_row, TRUTHS))


if __name__ == "__main__":
    main()
