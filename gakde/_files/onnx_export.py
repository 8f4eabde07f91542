"""Writes a mixture's log-density as an ONNX graph.

The graph walks through the rows a block at a time, so that the kernels-by-rows tables stay in the
cache and memory does not grow with their product. Within a block the features are never the last
axis, because that is the one that runtimes vectorise.

ONNX Runtime's optimiser rounds a one-element constant to float32, and then drops `x - c` or `x * c`
if that seems to do nothing. So centres come first in a difference, and scaling is a matrix product
when there is one feature.
"""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from gakde._density.folded import Bounds
from gakde._density.kernels import Kernels
from gakde._engine.scorer import middle, pack
from gakde._typing import Floats, Names
from gakde._version import __version__

if TYPE_CHECKING:
    import onnx

# Those of ONNX 1.8, from 2020. By default `onnx` stamps versions that runtimes do not know yet.
OPSET = 13
IR_VERSION = 7
# The values in a block's largest table.
BLOCK_VALUES = 1 << 18
# Multiplying out the squares loses this factor of precision at most, which leaves about 1e-10.
MOST_CANCELLATION = 2e5
# Terms this far below the largest add nothing, and lower ones would be slow subnormal numbers.
LOWEST_EXPONENT = -600.0


class _Graph:
    """Collects nodes. An operand is an earlier node's name, or a constant."""

    def __init__(self, numbers: Iterator[int] | None = None) -> None:
        self._numbers = numbers or itertools.count()
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []

    def __call__(self, operator: str, *operands: Any, out: str = "", **attributes: Any) -> str:
        from onnx import helper

        inputs = [value if isinstance(value, str) else self._constant(value) for value in operands]
        out = out or f"{operator}_{next(self._numbers)}"
        self._nodes.append(helper.make_node(operator, inputs, [out], **attributes))
        return out

    def nested(self) -> "_Graph":
        """Start a subgraph, whose names must differ from this graph's."""
        return _Graph(self._numbers)

    def finish(self, name: str, *ends: tuple[str, Sequence[int | str | None]]) -> "onnx.GraphProto":
        """Close the graph, given the name and shape of its input and then of its output."""
        from onnx import TensorProto, helper

        x, y = (helper.make_tensor_value_info(end, TensorProto.DOUBLE, dims) for end, dims in ends)
        return helper.make_graph(self._nodes, name, [x], [y], self._constants)

    def _constant(self, value: Any) -> str:
        from onnx import numpy_helper

        array, name = np.asarray(value), f"constant_{next(self._numbers)}"
        array = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
        self._constants.append(numpy_helper.from_array(array, name))
        return name


def to_onnx(
    kernels: Kernels, bounds: Bounds | None, names: Names | None, threshold: float | None
) -> "onnx.ModelProto":
    """Return the model from "x" of shape (n, d) to "logpdf" of shape (n,)."""
    try:
        helper = import_module("onnx").helper
    except ImportError as error:
        raise ImportError("to_onnx needs the onnx package: run `pip install onnx`.") from error

    d = kernels.centers.shape[1]
    op = _Graph()
    body, block_rows = _block_graph(op.nested(), kernels, bounds)

    # Blocks of one size that cover the rows with little padding, and are never empty.
    n_rows = op("Gather", op("Shape", "x"), [0])
    n_blocks = op("Add", op("Div", n_rows, [block_rows]), [1])
    size = op("Add", op("Div", n_rows, n_blocks), [1])
    n_padding = op("Sub", op("Mul", n_blocks, size), n_rows)
    padded = op("Pad", "x", op("Mul", n_padding, [0, 0, 1, 0]))
    blocks = op("Reshape", padded, op("Concat", n_blocks, size, [d], axis=0))
    scores = op("Scan", blocks, body=body, num_scan_inputs=1)
    op("Slice", op("Reshape", scores, [-1]), [0], n_rows, out="logpdf")

    model: onnx.ModelProto = helper.make_model(
        op.finish("gakde.KernelMixture", ("x", ["n", d]), ("logpdf", ["n"])),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="gakde",
        producer_version=__version__,
    )
    metadata = {"feature_names": names, "threshold": threshold}
    helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
    return model


def _block_graph(
    op: _Graph, kernels: Kernels, bounds: Bounds | None
) -> tuple["onnx.GraphProto", int]:
    """Return the graph that scores one block, and the rows that a block should have."""
    centers, peaks, whiteners, deviations = _kernels(kernels)
    k, d = centers.shape
    origin = middle(centers)
    columns = op("Transpose", "block")
    with np.errstate(all="ignore"):
        reach = np.abs(whiteners) @ (np.abs(centers - origin) + deviations)[:, :, None]
        if (reach**2).sum(axis=1).max() <= MOST_CANCELLATION:
            moved = op("Sub", origin[:, None], columns)
            exponents, height = _expanded(op, moved, origin - centers, peaks, whiteners)
        else:
            exponents, height = _direct(op, columns, centers, peaks, whiteners), k * d

    # Not ReduceLogSumExp, which the standard defines without the shift that far rows need.
    top = op("ReduceMax", exponents, axes=[1])
    terms = op("Exp", op("Clip", op("Sub", exponents, top), LOWEST_EXPONENT))
    scores = op("Add", op("Log", op("MatMul", terms, np.ones(k))), op("Reshape", top, [-1]))
    if bounds is not None:
        beyond = op("Or", op("Less", "block", bounds.lower), op("Greater", "block", bounds.upper))
        penalties = op("Where", beyond, bounds.log_beyond, 0.0)
        scores = op("Add", scores, op("ReduceSum", penalties, [1], keepdims=0))
    # Overflow leaves NaN above. As in `logpdf`, that means -inf unless the row itself holds NaN.
    lost = op("Sub", -math.inf, op("MatMul", np.ones(d), op("Abs", columns)))
    finite = op("Less", op("Abs", scores), math.inf)
    op("Where", finite, scores, lost, out="scores")
    graph = op.finish("score_block", ("block", [None, d]), ("scores", [None]))
    return graph, max(32, BLOCK_VALUES // height)


def _kernels(kernels: Kernels) -> tuple[Floats, Floats, Floats, Floats]:
    """Return c, p, W and standard deviations, where a log-kernel is p - |W (x - c)|²."""
    used = kernels.weights > 0
    centers, weights = kernels.centers[used], kernels.weights[used]
    covariances = kernels.covariances[used] if len(kernels.covariances) > 1 else kernels.covariances
    count, d = covariances.shape[:2]
    packed = pack(centers[:count], np.ones(count), covariances)  # in powers of 2
    whiteners = np.zeros((count, d, d))
    whiteners[:, *np.tril_indices(d)] = packed[:, 1 + d :] * math.sqrt(math.log(2))
    peaks = packed[:, 0] * math.log(2) + np.log(weights)
    return centers, peaks, whiteners, np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))


def _direct(op: _Graph, columns: str, centers: Floats, peaks: Floats, whiteners: Floats) -> str:
    """Subtract each centre first, which is exact however far apart the kernels lie."""
    z = op("MatMul", whiteners, op("Sub", centers[:, :, None], columns))
    squares = op("ReduceSum", op("Mul", z, z), [1], keepdims=0)
    return op("Sub", peaks, op("Transpose", squares))


def _expanded(
    op: _Graph, columns: str, centers: Floats, peaks: Floats, whiteners: Floats
) -> tuple[str, int]:
    """Get every exponent from one matrix product with the rows' terms of degree 1 and 2.

    Also return the height of the largest table.
    """
    k, d = centers.shape
    shifts = (whiteners @ centers[:, :, None])[:, :, 0]
    if len(whiteners) == 1:
        y = op("MatMul", whiteners[0], columns)
        products = op("MatMul", np.ones((1, d)), op("Mul", y, y))
        linear, quadratic = 2 * shifts, np.full((k, 1), -1.0)
    else:
        scale = np.abs(whiteners).max(axis=(0, 1))  # so that the data's units cannot overflow
        y, whiteners = op("Mul" if d > 1 else "MatMul", scale[:, None], columns), whiteners / scale
        i, j = np.tril_indices(d)
        products = op("Mul", op("Gather", y, i), op("Gather", y, j))
        linear = 2 * (shifts[:, None] @ whiteners)[:, 0]
        quadratic = (whiteners.transpose(0, 2, 1) @ whiteners)[:, i, j] * np.where(i == j, -1, -2)
    factors = np.column_stack([linear, quadratic, peaks - (shifts**2).sum(axis=1)])
    terms = op("Pad", op("Concat", y, products, axis=0), [0, 0, 1, 0], 1.0)
    return op("Gemm", terms, factors.T, transA=1), max(factors.shape)
