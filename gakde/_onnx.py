"""Writes a mixture's log-density as an ONNX graph."""

from typing import TYPE_CHECKING

from gakde._model_format import Parts

if TYPE_CHECKING:
    import onnx


def to_onnx(parts: Parts) -> "onnx.ModelProto":
    """Return the graph."""
    raise NotImplementedError
