"""What a fit must not depend on, what it must not keep, and that it can be interrupted."""

import gc
import pickle
import signal
import subprocess
import sys
import time
import tracemalloc
import weakref

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import PATIENCE, environment

from gakde import GAKDE, datasets
from gakde._engine import _core, lscv
from gakde._search.em import TrainingRows

KINDS = ["scalar", "diag", "full", "adaptive"]
every_kind = pytest.mark.parametrize("kind", KINDS)
few = settings(max_examples=3)
seeds = st.integers(0, 2**32 - 1)
exponents = st.floats(-30, 30)


@st.composite
def tables(draw):
    """Draw rows that are normal, skewed, clustered or rounded."""
    rng = np.random.default_rng(draw(seeds))
    X = rng.normal(size=rng.integers([20, 1], [150, 4]))
    clustered = X + 6 * rng.integers(2, size=X.shape)
    return [X, np.exp(X), clustered, (3 * X).round()][rng.integers(4)]


def fit(X, kind, weights=None, n_genes=5, **options):
    options = {"population_size": 8, "n_generations": 2, "random_state": 0} | options
    return GAKDE(n_genes, bandwidth_type=kind, **options).fit(X, sample_weight=weights)


def density(kde):
    mixture = kde.mixture_
    return [part.tobytes() for part in (mixture.centers, mixture.weights, mixture.covariances)]


def state(kde):
    arrays = [part.tobytes() for part in (kde.support_, kde.chromosome_, kde.history_)]
    return *density(kde), *arrays, kde.bandwidth_, kde.fitness_, kde.size_scores_


@every_kind
@few
@given(X=tables(), powers=st.tuples(exponents, exponents, exponents))
def test_units_move_the_log_density_by_the_jacobian(kind, X, powers):
    factors = 10.0 ** np.resize(powers[:1] if kind == "scalar" else powers, X.shape[1])
    actual = fit(X * factors, kind).score_samples(X * factors) + np.log(factors).sum()
    np.testing.assert_allclose(actual, fit(X, kind).score_samples(X), rtol=1e-4, atol=1e-4)


@every_kind
@few
@given(X=tables(), offsets=st.tuples(*[st.floats(-2e9, 2e9)] * 3))
def test_an_offset_only_moves_the_density(kind, X, offsets):
    offsets = np.array(offsets[: X.shape[1]])
    shifted = X + offsets
    X = shifted - offsets
    actual, expected = fit(shifted, kind).score_samples(shifted), fit(X, kind).score_samples(X)
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-4)


@every_kind
@few
@given(X=tables(), seed=seeds, power=st.floats(-300, 300))
def test_only_the_ratios_of_weights_count(kind, X, seed, power):
    weights = np.random.default_rng(seed).uniform(0.1, 3, len(X))
    actual, expected = (fit(X, kind, v).score_samples(X) for v in (weights * 10**power, weights))
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-4)


@every_kind
@few
@given(X=tables(), weight=st.floats(1e-300, 1e300))
def test_equal_weights_are_no_weights(kind, X, weight):
    assert state(fit(X, kind, np.full(len(X), weight))) == state(fit(X, kind))


@every_kind
@few
@given(X=tables(), seed=seeds, n_genes=st.sampled_from([5, "auto"]))
def test_rows_of_zero_weight_might_as_well_be_absent(kind, X, seed, n_genes):
    kept = np.random.default_rng(seed).permutation(len(X)) % 3 > 0
    weighted, absent = fit(X, kind, kept, n_genes), fit(X[kept], kind, None, n_genes)
    assert density(weighted) == density(absent)
    np.testing.assert_array_equal(weighted.support_, np.flatnonzero(kept)[absent.support_])


@every_kind
@few
@given(
    X=tables(),
    order=st.sampled_from("CF"),
    dtype=st.sampled_from(["<f8", ">f8", "<f4", ">f4"]),
    steps=st.tuples(*[st.sampled_from([1, -1, 3, -2])] * 2),
)
def test_the_layout_in_memory_changes_no_bit(kind, X, order, dtype, steps):
    X = X.astype(np.float32).astype(float)
    view = np.zeros(X.shape * np.abs(steps), dtype, order)[:: steps[0], :: steps[1]]
    view[:] = X
    assert state(fit(view, kind)) == state(fit(X, kind))


@pytest.mark.parametrize("kind", KINDS[:3])
@few
@given(X=tables(), seed=seeds)
def test_a_shared_bandwidth_does_not_depend_on_the_order_of_rows(kind, X, seed):
    assert density(fit(np.random.default_rng(seed).permutation(X), kind)) == density(fit(X, kind))


@every_kind
def test_another_seed_gives_another_model(rng, kind):
    X = rng.normal(size=(200, 2))
    first, again, other = (fit(X, kind, random_state=seed) for seed in (1, 1, 2))
    assert state(first) == state(again) != state(other)


@pytest.fixture
def thread_counts(monkeypatch):
    """Record the numbers of threads that each threaded routine is called with."""
    records = {}

    def watch(module, name):
        routine = getattr(module, name)

        def spy(*arguments):
            records.setdefault(name, set()).add(arguments[-1])
            return routine(*arguments)

        monkeypatch.setattr(module, name, spy)

    watch(lscv, "fitness_of_chromosomes")
    watch(lscv, "moments")
    choose = TrainingRows.threads_for

    def threads_for(rows, work):
        records.setdefault("expect", set()).add(count := choose(rows, work))
        return count

    monkeypatch.setattr(TrainingRows, "threads_for", threads_for)
    return records


@pytest.mark.parametrize(
    ("kind", "n_genes"), [*((kind, 24) for kind in KINDS), ("scalar", "auto"), ("adaptive", "auto")]
)
def test_a_seed_gives_the_same_bits_on_any_threads(rng, thread_counts, kind, n_genes):
    X = datasets.quadrimodal().sample(3000, rng)
    weights = None if n_genes == "auto" else rng.uniform(0.1, 1, len(X))
    options = {"population_size": 20, "mutation_source": "sample"}
    one, two, seven = (fit(X, kind, weights, n_genes, n_threads=n, **options) for n in (1, 2, 7))
    assert state(one) == state(two) == state(seven)
    if _core.openmp_threads():
        busiest = {"scalar": "fitness_of_chromosomes", "adaptive": "expect"}.get(kind, "moments")
        assert thread_counts[busiest] >= {1, 2, 7}


@every_kind
def test_a_fitted_estimator_keeps_no_copy_of_the_rows(rng, kind):
    fit(rng.normal(size=(50, 2)), kind)  # lazy imports allocate too
    X, weights = rng.normal(size=(20_000, 1)), rng.random(20_000)
    tracemalloc.start()
    try:
        kde = fit(X, kind, weights)
        gc.collect()
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert max(kept, len(pickle.dumps(kde))) < weights.nbytes / 2
    references = weakref.ref(X), weakref.ref(weights)
    del X, weights
    assert [reference() for reference in references] == [None, None]


LONG_FIT = """
import signal, sys
import numpy as np
import gakde

# A shell starts background jobs with SIGINT ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)
kind = sys.argv[1]
rng = np.random.default_rng(0)
shape = (200_000, 8) if kind == "scalar" else (30_000, 8)
X = rng.normal(size=shape) + 5 * rng.integers(3, size=shape)


def announce(progress):
    if progress.stage == "adaptive":
        print("fitting", flush=True)


kde = gakde.GAKDE(
    2000 if kind == "scalar" else "auto",
    bandwidth_type=kind,
    n_generations=100 if kind == "scalar" else 1,
    random_state=0,
    callback=announce,
)
try:
    if kind == "scalar":
        print("fitting", flush=True)
    kde.fit(X)
except KeyboardInterrupt:
    print("fitted" if hasattr(kde, "mixture_") else "interrupted", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one process")
@pytest.mark.parametrize("kind", ["scalar", "adaptive"])
def test_ctrl_c_stops_a_large_fit(tmp_path, kind):
    command = [sys.executable, "-c", LONG_FIT, kind]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment(), stdout=pipe, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "fitting\n"
            time.sleep(0.3)  # to be inside the compiled core
            child.send_signal(signal.SIGINT)
            # The scalar fit's first generation alone would outlast this.
            output, _ = child.communicate(timeout=PATIENCE / 6)
        finally:
            child.kill()
    assert output.split()[-1] == "interrupted"
