"""Reads a model's JSON from bytes of unknown origin, and says what is wrong with any others."""

import json
import re
from typing import Any

import numpy as np

from gakde.exceptions import ModelFileError

# Today's formats need 5. The slack lets a newer version be reported as newer.
MAX_DEPTH = 32

_NOT_MARKS = bytes(set(range(256)) - set(b'"[]{}'))
# Part of a number, word or escape, then perhaps the zeros that a crash leaves in a file.
_CUT_TOKEN = re.compile(r"[\w.+\\-]*[\s\0]*")


def to_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    encoding = json.detect_encoding(data)
    try:
        # An editor may have put a second mark before one that it did not recognise.
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if not data[:4096].decode(encoding, "ignore").lstrip().startswith("{"):
            raise _foreign() from None
        if error.reason in ("unexpected end of data", "truncated data"):
            raise _truncated() from None
        raise ModelFileError(
            f"The file is not valid {error.encoding.upper()} text at byte {error.start}. "
            "If an editor changed its encoding, save it again as UTF-8."
        ) from None


def parse(text: str) -> tuple[tuple[str, Any], ...]:
    """Parse one JSON object. Objects become tuples of pairs, so that repeated keys show.

    Every number becomes a float: other writers spell 1.0 as 1, and -0.0 as -0.
    """
    start = text.lstrip()[:1]
    if not start:
        raise ModelFileError("The file is empty: it was truncated, or never written.")
    if start != "{":
        raise _foreign()
    deepest, unclosed = _nesting(text)
    if deepest > MAX_DEPTH:
        raise ModelFileError(
            f"The JSON is nested too deeply for a model: {deepest:,} levels, where the limit is "
            f"{MAX_DEPTH}."
        )
    try:
        return tuple(json.loads(text, object_pairs_hook=tuple, parse_int=float))
    except json.JSONDecodeError as error:
        at_end = error.msg.startswith("Unterminated") or _CUT_TOKEN.fullmatch(text, error.pos)
        if unclosed and at_end:
            raise _truncated() from None
        raise ModelFileError(f"The file is not valid JSON. {error}.") from None


def _nesting(text: str) -> tuple[int, bool]:
    """Return the greatest depth, and whether a bracket stays open.

    The parser recurses, and can overflow a small stack before Python's recursion limit stops it.
    """
    unescaped = text.encode("ascii", "replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_MARKS), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(quotes | np.logical_xor.accumulate(quotes))]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    depths = np.cumsum(opens.view(np.int8) * 2 - 1, dtype=np.int32)
    return int(depths.max()), bool(depths[-1] > 0)


def _foreign() -> ModelFileError:
    return ModelFileError(
        "This is not a gakde model, which is a JSON object as a mixture's `save` writes it. "
        "A pickle, an ONNX model or a compressed file needs its own reader."
    )


def _truncated() -> ModelFileError:
    return ModelFileError("The file is truncated: it ends inside the JSON. Copy or save it again.")
