import json
import sys

import numpy as np
import pytest
from bounded import DECLARED, awkward_rows, inferred
from numpy.testing import assert_allclose
from oracles import logpdf, random_mixture

from gakde import KernelMixture
from gakde._files import onnx_export

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")

both_kinds = pytest.mark.parametrize("shared", [False, True], ids=["per-kernel", "shared"])


@pytest.fixture(params=["expanded", "direct"])
def graph(request, monkeypatch):
    """Run a test on both ways to get the exponents."""
    if request.param == "direct":
        monkeypatch.setattr(onnx_export, "MOST_CANCELLATION", -1)
    return request.param


def runtime(mixture):
    model = mixture.to_onnx()
    onnx.checker.check_model(model, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )
    return lambda x: session.run(["logpdf"], {"x": x})[0]


def assert_scores_match(mixture, x):
    assert_allclose(runtime(mixture)(x), logpdf(mixture, x), rtol=1e-9, atol=1e-9)


@both_kinds
@pytest.mark.parametrize(("k", "d"), [(1, 1), (9, 1), (1, 3), (64, 3), (5, 8), (3, 30)])
def test_scores_match_near_the_data_and_far_out(rng, graph, k, d, shared):
    x = rng.normal(size=(200, d)) * rng.choice([1, 1, 60, 1e6], (200, 1))
    assert_scores_match(random_mixture(rng, k, d, shared=shared), x)


@both_kinds
@pytest.mark.parametrize(("offset", "scale"), [(1.7e9, 1), (0, 1e-100), (0, 1e100), (-1e12, 1e3)])
def test_scores_match_at_any_offset_and_in_any_units(rng, offset, scale, shared):
    base, units = random_mixture(rng, 8, 3, shared=shared), scale * np.array([1, 1e-3, 1e4])
    covariances = base.covariances * np.outer(units, units)
    mixture = KernelMixture(base.centers * units + offset, base.weights, covariances)
    assert_scores_match(mixture, mixture.sample(200, 0))


@both_kinds
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("scale", [1e-100, 1e-46, 1e-20, 1 - 2e-8, 1 + 2e-8, 1e20, 1e46, 1e100])
def test_one_feature_survives_the_runtimes_optimiser(graph, k, scale, shared):
    variances = scale**2 / 2 * (np.eye(1) if shared else np.arange(1, k + 1)[:, None, None])
    mixture = KernelMixture(scale * np.array([[1.0], [2], [5]])[:k], np.ones(k), variances)
    assert_scores_match(mixture, 3 * mixture.sample(50, 0))


@both_kinds
@pytest.mark.parametrize("gap", [30, 100, 200, 400, 1e3, 1e4, 1e9])
def test_scores_match_however_far_apart_the_kernels_lie(rng, gap, shared):
    base = random_mixture(rng, 6, 2, shared=shared)
    centers = base.centers + gap * (np.arange(6) % 2)[:, None]
    mixture = KernelMixture(centers, base.weights, base.covariances)
    assert_scores_match(mixture, mixture.sample(500, 0))


@pytest.mark.parametrize("thinness", [1e-2, 1e-4, 1e-6, 1e-8])
def test_scores_match_on_nearly_collinear_columns(thinness):
    shape = np.array([[1, 1], [1, 1 + thinness]])
    mixture = KernelMixture([[0, 0], [1, 1]], [1, 2], [shape, 4 * shape])
    x = mixture.sample(200, 0)
    assert_allclose(runtime(mixture)(x), mixture.logpdf(x), rtol=1e-9, atol=1e-9)


def test_any_batch_size_works(rng, graph):
    mixture = random_mixture(rng, onnx_export.BLOCK_VALUES // 128, 2)
    score = runtime(mixture)
    for n in (0, 1, 2, 63, 64, 65, 127, 128, 129, 257):
        x = rng.normal(size=(n, 2))
        assert score(x).shape == (len(x),)
        assert_allclose(score(x), mixture.logpdf(x), rtol=1e-9)


@both_kinds
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e200])
def test_a_bad_row_scores_as_in_logpdf_and_spoils_no_other(rng, graph, bad, shared):
    mixture, x = random_mixture(rng, 5, 3, shared=shared), rng.normal(size=(9, 3))
    x[2, 0] = x[5, 2] = x[7] = bad
    assert_allclose(runtime(mixture)(x), mixture.logpdf(x), rtol=1e-9)


def test_a_kernel_of_zero_weight_is_left_out(graph):
    mixture = KernelMixture([[0.0], [50.0]], [1, 0], [[[1.0]], [[2.0]]])
    assert_allclose(runtime(mixture)(np.array([[50.0]])), -1250 - np.log(2 * np.pi) / 2)


def test_the_model_is_of_an_old_version_and_carries_names_and_threshold():
    model = KernelMixture([[0, 0]], [1], np.eye(2), ["a", "ü"], threshold=-1 / 3).to_onnx()
    assert model.ir_version == 7
    assert [(opset.domain, opset.version) for opset in model.opset_import] == [("", 13)]
    metadata = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    assert metadata == {"feature_names": ["a", "ü"], "threshold": -1 / 3}


def test_without_onnx_the_error_names_the_cure(rng, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match="pip install onnx"):
        random_mixture(rng, 2, 2).to_onnx()


@pytest.mark.parametrize("mixture", [DECLARED, inferred(DECLARED)])
@pytest.mark.parametrize("columns", [[0, 1, 2], [0], [1]])
def test_bounds_hold(mixture, columns, graph):
    mixture, x = mixture.marginal(columns), awkward_rows()[:, columns].copy()
    assert_allclose(runtime(mixture)(x), mixture.logpdf(x), rtol=1e-9, atol=1e-9)
