"""The default fit beside SciPy's KDE and GaussianMixture, on real tables and known densities."""

import numpy as np

import gakde
from bench.common import best_time, heading, table
from bench.tables import MAIN_TABLES, gaussian_mixture, main_table, scipy_score

N_SAMPLES = 20
TYPE_F = gakde.KernelMixture([[-1.5, 0], [1.5, 0]], [1, 1], np.diag([0.25**2, 1]))
TRUTHS = {
    "Type C": (gakde.datasets.skewed(), 25),
    "Type L": (gakde.datasets.quadrimodal(), 150),
    "Type C trivariate": (gakde.datasets.skewed(3), 25),
    "Type F": (TYPE_F, 25),
}


def default_row(name):
    train, test = main_table(name)
    kde = gakde.GAKDE(random_state=0)
    seconds = best_time(lambda: kde.fit(train), repeats=3)
    # A long search is steady enough to be timed once.
    peers = [gaussian_mixture(train, test) for _ in range(3 if len(train) < 10_000 else 1)]
    score, size, peer_seconds = min(peers, key=lambda peer: peer[2])
    return (
        name,
        f"{len(train):,} x {train.shape[1]}",
        f"{kde.score_samples(test).mean():.3f} ({kde.mixture_.n_kernels})",
        f"{scipy_score(train, test):.3f}",
        f"{score:.3f} ({size})",
        f"{seconds:.2f}",
        f"{peer_seconds / seconds:.1f}",
    )


def same_size_row(name):
    train, test = main_table(name)
    yield name
    for size in (16, 64):
        yield f"{gakde.GAKDE(size, random_state=0).fit(train).score_samples(test).mean():.3f}"
        yield f"{gaussian_mixture(train, test, [size])[0]:.3f}"


def mise(truth, n_genes, bandwidth_type):
    errors, sizes = [], []
    for seed in range(N_SAMPLES):
        kde = gakde.GAKDE(n_genes, bandwidth_type=bandwidth_type, random_state=seed)
        mixture = kde.fit(truth.sample(1000, seed)).mixture_
        errors.append(1e5 * mixture.ise(truth))
        sizes.append(mixture.n_kernels)
    error = np.std(errors, ddof=1) / np.sqrt(N_SAMPLES)
    return f"{np.mean(errors):.0f} ± {error:.0f} ({np.mean(sizes):.1f})"


def truth_row(name):
    truth, b = TRUTHS[name]
    cases = [("auto", "adaptive"), ("auto", "scalar"), (b, "scalar"), (25, "diag"), (25, "full")]
    return name, b, *(mise(truth, *case) for case in cases)


def main():
    heading("Held-out mean log-density (kernels), and the time of the whole fit")
    columns = ["Table", "Size", "gakde", "SciPy", "GaussianMixture", "gakde, s", "Times faster"]
    table(columns, map(default_row, MAIN_TABLES))
    heading("Held-out mean log-density with the same number of kernels")
    columns = [f"{who}, {size}" for size in (16, 64) for who in ("gakde", "GaussianMixture")]
    table(["Table", *columns], map(same_size_row, MAIN_TABLES))
    heading(f"MISE x 1e5 ± its standard error (kernels), over {N_SAMPLES} samples of 1,000 rows")
    columns = ["Default", "scalar, auto", "scalar, b", "diag, 25", "full, 25"]
    table(["Density", "b", *columns], map(truth_row, TRUTHS))


if __name__ == "__main__":
    main()
