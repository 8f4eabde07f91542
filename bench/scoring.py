"""Scoring speed and memory, beside the quickest other ways to score the same mixture."""

import math
import sys
import warnings
from functools import partial

import numba
import numpy as np
import onnxruntime
from scipy.special import logsumexp
from scipy.stats import gaussian_kde, multivariate_normal
from sklearn.mixture import GaussianMixture

import gakde
from bench.armadillo import armadillo_scorer
from bench.common import best_time, heading, peak_megabytes, rest, table
from bench.tables import main_table
from gakde._engine import _core, score

N_KERNELS = 64
N_ROWS = 100_000


def make_model(n_features, *, shared=False, n_kernels=N_KERNELS):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(n_kernels, n_features, 2 * n_features))
    covariances = 0.15 / n_features * factors @ factors.transpose(0, 2, 1)
    covariances += 0.05 * np.eye(n_features)
    centers, weights = rng.normal(size=(n_kernels, n_features)), rng.uniform(0.1, 1, n_kernels)
    return gakde.KernelMixture(centers, weights, covariances[0] if shared else covariances)


def is_shared(model):
    return (model.covariances == model.covariances[0]).all()


def whiteners(model):
    return np.tril(np.linalg.inv(np.linalg.cholesky(model.covariances)))


def dense_logpdf(model, x):
    kernels = map(multivariate_normal, model.centers, model.covariances)
    return logsumexp([kernel.logpdf(x) for kernel in kernels], axis=0, b=model.weights[:, None])


def single_scorer(model):
    return partial(model.logpdf, precision="single")


def sklearn_scorer(model):
    peer = GaussianMixture(model.n_kernels, covariance_type="tied" if is_shared(model) else "full")
    factors = whiteners(model).transpose(0, 2, 1).copy()
    peer.weights_, peer.means_ = model.weights.copy(), model.centers.copy()
    peer.precisions_cholesky_ = factors[0] if is_shared(model) else factors
    peer.n_features_in_ = model.n_features
    return peer.score_samples


def scipy_scorer(model):
    """SciPy has one covariance for all kernels: the same number of them, but less work."""
    peer = gaussian_kde(model.centers.T, weights=model.weights.copy())
    return lambda x: peer.logpdf(x.T)


def onnx_scorer(model):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = gakde.build_info()["threads"]
    session = onnxruntime.InferenceSession(
        model.to_onnx().SerializeToString(), options, providers=["CPUExecutionProvider"]
    )
    return lambda x: session.run(None, {"x": x})[0]


NUMBA_TILE = 128


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def vector_exp(x):
    """Return exp(x) for x <= 0. Without SVML, Numba cannot vectorise `math.exp`."""
    x = max(x, -700.0)
    n = np.floor(x * (1 / math.log(2)) + 0.5)
    r = x - n * math.log(2)
    series = 1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800)))
    series = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * series)))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * series)))
    return series * np.int64((np.int64(np.int32(n)) + 1023) << 52).view(np.float64)


@numba.njit(fastmath=True, error_model="numpy")
def numba_tile(x, centers, factors, peaks, out):
    """Every inner loop runs along the rows, so that it is vectorised."""
    n, d = x.shape
    columns, z = np.ascontiguousarray(x.T), np.empty(n)
    exponents, top, total = np.empty((len(peaks), n)), np.full(n, -1e300), np.zeros(n)
    for k in range(len(peaks)):
        exponent = exponents[k]
        exponent[:] = peaks[k]
        for i in range(d):
            z[:] = 0
            for j in range(i + 1):
                factor, center, column = factors[k, i, j], centers[k, j], columns[j]
                for row in range(n):
                    z[row] += factor * (column[row] - center)
            for row in range(n):
                exponent[row] -= 0.5 * z[row] * z[row]
        for row in range(n):
            top[row] = max(top[row], exponent[row])
    for k in range(len(peaks)):
        exponent = exponents[k]
        for row in range(n):
            total[row] += vector_exp(exponent[row] - top[row])
    for row in range(n):
        out[row] = top[row] + math.log(total[row])


@numba.njit(parallel=True)
def numba_logpdf(x, centers, factors, peaks):
    out = np.empty(len(x))
    for tile in numba.prange((len(x) + NUMBA_TILE - 1) // NUMBA_TILE):
        first, end = tile * NUMBA_TILE, (tile + 1) * NUMBA_TILE
        numba_tile(x[first:end], centers, factors, peaks, out[first:end])
    return out


def numba_scorer(model):
    centers, factors = model.centers.copy(), whiteners(model)
    scales = np.diagonal(factors, axis1=1, axis2=2) / math.sqrt(2 * math.pi)
    peaks = np.log(model.weights) + np.log(scales).sum(axis=1)
    return lambda x: numba_logpdf(x, centers, factors, peaks)


PEERS = {
    "GaussianMixture": sklearn_scorer,
    "SciPy gaussian_kde": scipy_scorer,
    "ONNX Runtime": onnx_scorer,
    "Numba": numba_scorer,
}


def seconds(function, x, budget=0.4):
    """Return the best time of a call, spending about `budget` seconds after a warm-up."""
    function(x[:100])  # compiles
    rest()
    once = best_time(lambda: function(x), repeats=2)
    calls = max(1, int(0.002 / once))
    return min(once, best_time(lambda: function(x), max(1, int(budget / once / calls)), calls))


def error(function, model, x):
    exact = dense_logpdf(model, x)
    return f"{(np.abs(function(x) - exact) / np.maximum(1, np.abs(exact))).max():.0e}"


def peer_rows():
    model = make_model(3)
    x = model.sample(N_ROWS, 0)
    checked = np.vstack([x[:2000], 60 * x[:100], 1e6 * x[:100]])
    batch, one = seconds(model.logpdf, x, 1), seconds(model.logpdf, x[:1])
    exactness = error(model.logpdf, model, checked)
    yield "gakde", f"{batch * 1e3:.2f}", "", f"{one * 1e6:.2f}", "", exactness
    for name, make in {"gakde, single precision": single_scorer, **PEERS}.items():
        peer = make(model)
        many, few = seconds(peer, x, 1), seconds(peer, x[:1])
        yield (
            name,
            f"{many * 1e3:.2f}",
            f"{many / batch:.1f}",
            f"{few * 1e6:.2f}",
            f"{few / one:.1f}",
            "another density" if make is scipy_scorer else error(peer, model, checked),
        )
    exponents = np.linspace(-40, 0, 16 * _core.TILE_ROWS)
    repeats, n_threads = N_ROWS * N_KERNELS // len(exponents), gakde.build_info()["threads"]
    least = seconds(lambda _: score.exp2_sums(exponents, repeats, n_threads), x, 1)
    yield "Only the exponentials", f"{least * 1e3:.2f}", f"{least / batch:.2f}", "", "", ""


def feature_rows():
    for d in (1, 2, 3, 8, 30):
        for shared in (True, False):
            model = make_model(d, shared=shared)
            x = model.sample(N_ROWS // max(1, d // 2), 0)
            ours = seconds(model.logpdf, x, 0.2)
            # SciPy's kernels always share their covariance.
            makers = [make if shared or make is not scipy_scorer else 0 for make in PEERS.values()]
            yield (
                d,
                "shared" if shared else "per kernel",
                f"{ours / len(x) * 1e9:.0f}",
                f"{ours / seconds(single_scorer(model), x, 0.2):.2f}",
                f"{seconds(model.logpdf, x[:1], 0.05) * 1e6:.2f}",
                *(f"{seconds(m(model), x, 0.1) / ours:.1f}" if m else "" for m in makers),
                error(model.logpdf, model, x[:1000]),
            )


def matmul_rate():
    """Return the operations a second of a large float64 matrix product."""
    square = np.random.default_rng(0).normal(size=(3000, 3000))
    return 2 * 3000**3 / best_time(lambda: square @ square, repeats=3)


def limit_rows(rate):
    for d in (3, 8, 16, 32, 64, 128):
        model = make_model(d, n_kernels=32)
        x = model.sample(3 * N_ROWS // d, 0)
        least = len(x) * model.n_kernels * d * (d + 3) / rate
        double, single = (seconds(f, x, 0.3) for f in (model.logpdf, single_scorer(model)))
        cells = [d, f"{least / double:.0%}", f"{least / single:.0%}", f"{double / single:.2f}"]
        cells.append(f"{np.abs(single_scorer(model)(x) - model.logpdf(x)).max():.0e}")
        for peer in (sklearn_scorer(model), armadillo_scorer(model)):
            if peer is None:
                cells += ["not installed", ""]
                continue
            np.testing.assert_allclose(peer(x[:100]), model.logpdf(x[:100]), rtol=1e-8, atol=1e-8)
            theirs = seconds(peer, x, 0.1)
            cells += [f"{least / theirs:.1%}", f"{theirs / double:.1f}"]
        yield cells


def skipping_rows():
    """Time real models beside their compiled cores, which give the same bits from all kernels."""
    n_threads = gakde.build_info()["threads"]
    for name in ("storms", "weather", "diamonds3", "diamonds7"):
        train, test = main_table(name)
        model = gakde.GAKDE(centers="free", random_state=0).fit(train).mixture_
        x = test[np.random.default_rng(0).integers(len(test), size=N_ROWS)]

        def dense(rows, core=model._scorer._core.core):
            core.logpdf(rows, scores := np.empty(len(rows)), n_threads)
            return scores

        first = best_time(partial(model.logpdf, x), repeats=1)
        assert (model.logpdf(x) == dense(x)).all()
        ours, every, single = (seconds(f, x) for f in (model.logpdf, dense, single_scorer(model)))
        ratios = every / ours, every / first, ours / single
        yield name, model.n_kernels, f"{ours * 1e3:.1f}", *(f"{ratio:.1f}" for ratio in ratios)


def memory_rows():
    model, n = make_model(3), 10_000_000
    parts = ", ".join(str(a.tolist()) for a in (model.centers, model.weights, model.covariances))
    for dtype in ("float64", "float32"):
        x = np.random.default_rng(0).standard_normal((n, 3), dtype)
        setup = f"model = gakde.KernelMixture({parts})\n"
        setup += f"x = np.random.default_rng(0).standard_normal(({n}, 3), '{dtype}')"
        extra = peak_megabytes(setup, "scores = model.logpdf(x)") - 8 * n / 1e6
        yield dtype, f"{seconds(model.logpdf, x):.2f}", f"{8 * n / 1e6:.0f}", f"{extra:.1f}"


def equal_size():
    heading(f"Scoring {N_KERNELS} kernels with full covariances, 3 features")
    print("\nA ratio is that line's time over gakde's. Errors are relative to a dense logsumexp.")
    table(["Scorer", f"{N_ROWS:,} rows, ms", "Ratio", "One row, µs", "Ratio", "Error"], peer_rows())


def features():
    heading(f"Scoring {N_KERNELS} kernels, by features")
    ratios = [f"{name}, ratio" for name in PEERS]
    ours = ["ns a row", "Single's gain", "One row, µs"]
    table(["Features", "Covariance", *ours, *ratios, "Error"], feature_rows())


def limit():
    rate = matmul_rate()
    heading(f"Scoring 32 kernels, as a share of matmul's {rate / 1e9:.0f} GFLOPS in float64")
    print("\nA row and a kernel count as d(d + 3) operations. A ratio is to gakde's double.")
    ours = ["Double", "Single", "Single's gain", "Its error"]
    peers = ["GaussianMixture", "Ratio", "Armadillo", "Ratio"]
    table(["Features", *ours, *peers], limit_rows(rate))


def skipping():
    heading("Skipping the kernels of large models that add nothing to a row")
    gains = ["Gain", "On the first call", "Single's further gain"]
    table(["Table", "Kernels", f"{N_ROWS:,} rows, ms", *gains], skipping_rows())


def memory():
    heading("Scoring ten million rows")
    table(["Rows", "Seconds", "Output, MB", "Beyond the output, MB"], memory_rows())


PARTS = {part.__name__: part for part in (equal_size, features, limit, skipping, memory)}


def main(parts=PARTS):
    warnings.simplefilter("ignore", gakde.exceptions.GakdeWarning)
    for part in parts:
        PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)
