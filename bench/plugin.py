"""`baselines.plugin_kde` beside R's `ks::Hpi`: error and time on the same samples."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from bench.common import best_time, heading, table
from gakde import KernelMixture, baselines, datasets

N_ROWS = 1000
DENSITIES = {
    "Type C": datasets.skewed(),
    "Type L": datasets.quadrimodal(),
    "Type C trivariate": datasets.skewed(3),
}
# For each file, one line: the seconds that Hpi took, then its matrix.
R_SCRIPT = """
for (path in commandArgs(TRUE)) {
  x <- as.matrix(read.table(path))
  seconds <- system.time(H <- ks::Hpi(x%s))[["elapsed"]]
  cat(sprintf("%%.17g", c(seconds, H)), "\\n")
}
"""


def ks_version():
    """Return the version of ks, or None if R or ks is missing."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", 'cat(format(packageVersion("ks")))']
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    return result.stdout if result.returncode == 0 else None


def run_ks(samples, options):
    """Return Hpi's least time, which leaves out R's start, and its estimate for each sample."""
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "hpi.R")
        script.write_text(R_SCRIPT % options)
        paths = [Path(folder, f"{number}.txt") for number in range(len(samples))]
        for path, X in zip(paths, samples, strict=True):
            np.savetxt(path, X)
        result = subprocess.run(["Rscript", script, *paths], stdout=subprocess.PIPE, check=True)
    lines = np.loadtxt(result.stdout.splitlines(), ndmin=2)
    return lines[:, 0].min(), [
        KernelMixture(X, np.ones(len(X)), line[1:].reshape(X.shape[1], -1))
        for X, line in zip(samples, lines, strict=True)
    ]


def compare(name, truth, n_samples=20, options=""):
    samples = [truth.sample(N_ROWS, seed) for seed in range(n_samples)]
    their_time, estimates = run_ks(samples, options)
    our_time = best_time(partial(baselines.plugin_kde, samples[0]))
    theirs = 1e5 * np.mean([estimate.ise(truth) for estimate in estimates])
    ours = 1e5 * np.mean([baselines.plugin_kde(X).ise(truth) for X in samples])
    errors = f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs - 1:+.0%}"
    times = f"{1e3 * our_time:.1f}", f"{1e3 * their_time:.0f}", f"{their_time / our_time:.0f}x"
    return name, n_samples, *errors, *times


def main():
    heading(f"plugin_kde and ks::Hpi on samples of {N_ROWS} rows")
    version = ks_version()
    if version is None:
        print("Skipped: this needs Rscript with the ks package (Debian: r-cran-ks).")
        return
    errors, times = ["MISE x 1e5", f"ks {version}", "Difference"], ["ms", "ks, ms", "Speed-up"]
    # With three features ks defaults to another pilot. Duong and Hazelton's is very slow there.
    same_pilot = 'Trivariate, `pilot="samse"`', datasets.skewed(3), 4, ', pilot="samse"'
    cases = [*DENSITIES.items(), same_pilot]
    table(["Density", "Samples", *errors, *times], (compare(*case) for case in cases))


if __name__ == "__main__":
    main()
