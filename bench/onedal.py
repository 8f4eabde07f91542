"""A fit of 32 kernels beside oneDAL's EM, which is the fastest that we know of."""

import warnings
from functools import partial

import daal4py
import numpy as np

import gakde
from bench.common import best_time, heading, rest, table
from bench.tables import ten_tables

SIZE, SEEDS = 32, range(3)


def onedal(train, seed):
    """Start from k-means++ and ten steps of k-means, with the pooled covariance."""
    mean, scale = train.mean(axis=0), train.std(axis=0)
    rows = (train - mean) / scale
    engine = daal4py.engines_mt19937(seed=seed)
    start = daal4py.kmeans_init(SIZE, method="plusPlusDense", engine=engine).compute(rows)
    clusters = daal4py.kmeans(SIZE, 10, assignFlag=True).compute(rows, start.centroids)
    labels = clusters.assignments.ravel()
    residuals = rows - clusters.centroids[labels]
    pooled = np.einsum("ni,nj->ij", residuals, residuals) / len(rows)
    weights = np.bincount(labels, minlength=SIZE)[None] / len(rows)
    em = daal4py.em_gmm(SIZE, maxIterations=100, accuracyThreshold=1e-3 * len(rows))
    fit = em.compute(rows, weights, clusters.centroids, [pooled.copy() for _ in range(SIZE)])
    return mean + scale * fit.means, fit.weights[0], fit.covariances * np.outer(scale, scale)


def ours(train, seed):
    return gakde.GAKDE(SIZE, random_state=seed).fit(train).mixture_


def seconds(fit, train):
    """Return the mean over the seeds of each one's best time."""
    rest()
    return np.mean([best_time(partial(fit, train, seed), 5) for seed in SEEDS])


def main():
    warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
    ratios = []

    def row(name, train, test):
        try:
            peers = [gakde.KernelMixture(*onedal(train, seed)) for seed in SEEDS]
        except (RuntimeError, ValueError):
            return name, "", "", "oneDAL gives up", "", ""
        theirs, mine = seconds(onedal, train), seconds(ours, train)
        ratios.append(theirs / mine)
        gains = [
            ours(train, seed).logpdf(test).mean() - peer.logpdf(test).mean()
            for seed, peer in zip(SEEDS, peers, strict=True)
        ]
        times = f"{1e3 * mine:.0f}", f"{1e3 * theirs:.0f}", f"{ratios[-1]:.2f}"
        return name, "{:,} x {}".format(*train.shape), *times, f"{np.mean(gains):+.3f}"

    heading(f"A fit of {SIZE} kernels, over {len(SEEDS)} seeds")
    columns = ["Table", "Size", "gakde, ms", "oneDAL, ms", "Speed ratio", "Log-density gained"]
    # The two smallest tables cannot carry so many kernels.
    table(columns, (row(name, *split) for name, split in list(ten_tables())[2:]))
    print(f"\nGeometric mean {np.exp(np.log(ratios).mean()):.2f}, least {min(ratios):.2f}")


if __name__ == "__main__":
    main()
