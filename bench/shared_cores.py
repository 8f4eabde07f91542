"""Two processes on the same cores, and one process alone."""

import os
import subprocess
import sys
import time

import numpy as np

import gakde
from bench.common import heading, table

SECONDS = 2.5
ROUNDS = 2
ONE_THREAD = {"OMP_NUM_THREADS": "1"}
# Either variable overrides gakde's passive waiting. This count is GNU OpenMP's default, which a
# source build gets if the runtime was loaded before gakde.
GNU_DEFAULT = {"GOMP_SPINCOUNT": "300000"}
ACTIVE = {"OMP_WAIT_POLICY": "active"}


def rows(n, d):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, d)) + 3 * rng.normal(size=(6, d))[rng.integers(6, size=n)]


def fitting(n, d, **settings):
    X = rows(n, d)
    return lambda: gakde.GAKDE(random_state=0, **settings).fit(X)


def scoring(n, d):
    X = rows(n, d)
    model = gakde.KernelMixture(
        X[:64], np.ones(64), np.eye(d) * np.linspace(1, 2, 64)[:, None, None]
    )
    return lambda: model.logpdf(X)


TASKS = {
    "Fit 5,000 by 4": lambda: fitting(5_000, 4),
    "The paper's fit, 2,000 by 2": lambda: fitting(2_000, 2, n_genes=50, bandwidth_type="scalar"),
    "Score batches of 2,000": lambda: scoring(2_000, 3),
}


def work(name):
    """Warm up, wait for a line on stdin, and print the mean seconds of a call."""
    task = TASKS[name]()
    task()
    print(flush=True)
    sys.stdin.readline()
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < SECONDS:
        task()
        calls += 1
    print(elapsed / calls)


def seconds(name, n_processes, variables):
    settings = ("OMP_", "KMP_", "_NUM_THREADS")
    kept = {k: v for k, v in os.environ.items() if not any(word in k for word in settings)}
    command = [sys.executable, "-m", "bench.shared_cores", name]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen(command, env=kept | variables, **pipes) for _ in range(n_processes)
    ]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    return np.mean([float(process.communicate()[0]) for process in processes])


def compare(n_processes, reference, *others):
    for name in TASKS:
        runs = [
            [seconds(name, n_processes, variables) for variables in (reference, *others)]
            for _ in range(ROUNDS)
        ]
        base, *rest = np.min(runs, axis=0)
        yield name, f"{1e3 * base:.3g} ms", *(f"{value / base:.2f}" for value in rest)


def main():
    heading("Shared cores: times as multiples of the first column")
    table(
        ["Two processes", "One thread each", "Default", "GNU OpenMP's default waiting"],
        compare(2, ONE_THREAD, {}, GNU_DEFAULT),
    )
    table(["One process", "Always spinning", "Default"], compare(1, ACTIVE, {}))


if __name__ == "__main__":
    work(sys.argv[1]) if len(sys.argv) > 1 else main()
