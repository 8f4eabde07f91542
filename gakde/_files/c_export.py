"""Writes a model as C: the core's own headers, then the model's arrays, then the public calls."""

import errno
import json
import math
import os
import re
from importlib import resources
from itertools import count
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from gakde._density.density import Density
from gakde._engine.record import Member, Record
from gakde._files import storage
from gakde._files.c_columns import describe_model, what_it_holds
from gakde._schema.schema import Schema
from gakde._version import __version__

# C's keywords are no identifiers, and a file must not hide one of its standard headers.
RESERVED = """
    auto break case char const continue default do double else enum extern float for goto if inline
    int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while _Alignas _Alignof _Atomic _Bool _Complex _Generic _Imaginary
    _Noreturn _Static_assert _Thread_local assert complex ctype errno features fenv inttypes limits
    locale math setjmp signal stdarg stdbool stddef stdint stdio stdlib string strings threads time
    wchar immintrin arm_neon
""".split()  # noqa: SIM905
# How both files begin, in every release.
SIGNATURE = b"/* A model that gakde "
C_TYPES = {"f": "double", "i": "ptrdiff_t", "u": "unsigned char"}

HEADER = Template("""\
/* A model that gakde $version exported. Compile $name.c as C11, and link the maths library.
 *
 * A row has one double for each of these columns, and NAN where a value is missing:
 *
$columns
 *
 * The functions keep no state, so any number of threads may call them. A score takes its working
 * memory from malloc, and is NAN if there is none.
 */
#ifndef GAKDE_MODEL_${name}_INCLUDED
#define GAKDE_MODEL_${name}_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

enum { ${name}_n_columns = $n_columns };
$rate
$declarations
#ifdef __cplusplus
}
#endif

#endif
""")

SOURCE = Template("""\
/* A model that gakde $version exported: the source of gakde's core, and then the model's arrays.
 *
 * It uses the widest vectors that the compiler's flags allow. Define GK_PORTABLE to use none.
 *
 * gakde's source is copyright (c) 2026 The gakde developers, under the MIT licence.
 */
#include "$name.h"

#if defined(__FAST_MATH__) || defined(_M_FP_FAST) \\
    || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "compile this file without -ffast-math or /fp:fast: a missing value is a NaN"
#endif
#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wunused-function"
#endif
#if defined(__AVX512F__) && defined(__AVX512DQ__) && !defined(GK_PORTABLE)
#define GK_AVX512
#if defined(__GNUC__) && !defined(__OPTIMIZE__) /* GCC's own intrinsics are then macros that warn */
#pragma GCC diagnostic ignored "-Wsign-conversion"
#endif
#elif defined(__AVX2__) && defined(__FMA__) && !defined(GK_PORTABLE)
#define GK_AVX2
#elif defined(_MSC_VER) && defined(_M_X64) && !defined(__clang__) && !defined(GK_PORTABLE)
#ifdef __AVX2__ /* MSVC's /arch:AVX2 includes FMA, but has no macro for it */
#define GK_AVX2
#endif
#endif

/* The core may have a private name that is the same as a public one. */
$hide
$core
$arrays

$unhide
$definitions""")

RATE = """
/* A row is flagged if its p-value is at most this. */
#define {}_false_alarm_rate {!r}
"""

# Each public function's comment, signature and body.
FUNCTIONS = {
    "column_name": (
        "A column's name in UTF-8, or NULL if there is no such column.",
        "const char *{}_column_name(int column)",
        "find_name(&{}, column)",
    ),
    "level": (
        "The cell of a label in UTF-8, spelt as in the training table: -1 if it is new, and\n"
        " * NAN if it is NULL or blank. In a column without labels it is INFINITY, as no cell is.",
        "double {}_level(int column, const char *label)",
        "find_label(&{}, column, label)",
    ),
    "logpdf": (
        "The natural log of the density of the values that a row has.",
        "double {}_logpdf(const double *row)",
        "score_one(&{}, row)",
    ),
    "p_value": (
        "The probability that a normal row is at least as odd. Unless `column` is NULL, it\n"
        " * receives the column of the row's most suspect value.",
        "double {}_p_value(const double *row, int *column)",
        "judge_one(&{}, row, column)",
    ),
}


def export_c(
    folder: storage.FilePath,
    name: str,
    density: Density,
    schema: Schema,
    tests: Record | None = None,
    false_alarm_rate: float | None = None,
) -> None:
    """Write the header and the C file. A monitor also has `tests`, and their rate."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
        raise ValueError(
            f"name must be a C identifier, of ASCII letters, digits and underscores, not "
            f"{name!r:.60}."
        )
    if name in RESERVED:
        raise ValueError(f"name must not be {name!r}, which is a keyword or a header of C.")
    if not isinstance(folder, str | bytes | os.PathLike):
        raise ValueError(f"folder must be a folder's name or a Path, not {folder!r:.60}.")
    functions = {f: parts for f, parts in FUNCTIONS.items() if tests or f != "p_value"}
    printer = _Printer()
    model = printer.define(describe_model(density, schema, tests))
    declarations = (f"/* {c} */\n{s.format(name)};\n" for c, s, _ in functions.values())
    header = HEADER.substitute(
        name=name,
        version=__version__,
        n_columns=len(schema.columns),
        rate=RATE.format(name, false_alarm_rate) if tests else "",
        columns="\n".join(_column_line(schema, j) for j in range(len(schema.columns))),
        declarations="\n".join(declarations),
    )
    source = SOURCE.substitute(
        name=name,
        version=__version__,
        hide="".join(f"#define {name}_{f} {name}_{f}_in_core\n" for f in functions),
        core=_with_includes("export.h", set()),
        arrays="\n".join(printer.definitions),
        unhide="".join(f"#undef {name}_{f}\n" for f in functions),
        definitions="".join(
            f"{signature.format(name)} {{ return {body.format(model)}; }}\n"
            for _, signature, body in functions.values()
        ),
    )
    path = Path(os.fsdecode(folder))
    files = {path / f"{name}.c": source, path / f"{name}.h": header}
    for file in files:
        if file.is_file() and not SIGNATURE.startswith(file.read_bytes()[: len(SIGNATURE)]):
            why = "gakde did not write this file. Move it, or choose another name or folder"
            raise FileExistsError(errno.EEXIST, why, str(file))
    path.mkdir(parents=True, exist_ok=True)
    for file, text in files.items():
        storage.replace_file(file, text.encode())


def _column_line(schema: Schema, j: int) -> str:
    """Show a column in a comment, where its name must start no other, and end no line."""
    label = json.dumps(str(schema.labels[j])[:200])
    label = re.sub(r"[*?]", lambda found: f"\\u{ord(found[0]):04x}", label)
    return f" *   {j:>3}  {label}: {what_it_holds(schema.columns[j])}"


def _with_includes(header: str, seen: set[str]) -> str:
    """Return one of the core's headers, with those that it includes in their places."""
    if header in seen:
        return ""
    seen.add(header)
    text = (resources.files("gakde._engine") / "include" / header).read_text("utf-8")
    return re.sub(r'(?m)^#include "(.+)"\n', lambda found: _with_includes(found[1], seen), text)


class _Printer:
    """Writes records as constants, each after the ones that it points to."""

    def __init__(self) -> None:
        self.definitions: list[str] = []
        self._numbers = count()

    def define(self, record: Record) -> str:
        """Return the name of a new constant with the record's members."""
        return self._constant(record.name, "", self._members(record))

    def _members(self, record: Record) -> str:
        pairs = (f".{name} = {self._value(member)}" for name, member in record.members.items())
        return ", ".join(pairs)

    def _value(self, member: Member) -> str:
        if member is None:
            return "NULL"
        if isinstance(member, int | float):
            return _literal(member)
        if isinstance(member, Record):
            return f"&{self.define(member)}"
        if isinstance(member, np.ndarray):
            literals = [_literal(value) for value in member.ravel().tolist()] or ["0"]
            lines = (", ".join(literals[i : i + 8]) for i in range(0, len(literals), 8))
            return self._constant(C_TYPES[member.dtype.kind], "[]", ",\n    ".join(lines))
        if not member:
            return "NULL"
        lines = (f"{{{self._members(one)}}}" for one in member)
        return self._constant(member[0].name, "[]", ",\n    ".join(lines))

    def _constant(self, c_type: str, brackets: str, contents: str) -> str:
        name = f"data{next(self._numbers)}"
        self.definitions.append(f"static const {c_type} {name}{brackets} = {{\n    {contents}}};")
        return name


def _literal(value: Any) -> str:
    if isinstance(value, int):
        return str(int(value))
    if math.isfinite(value):
        return repr(float(value))
    return {"inf": "GK_INFINITY", "-inf": "-GK_INFINITY", "nan": "GK_NAN"}[repr(float(value))]
