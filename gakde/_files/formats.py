"""Every version of every model file, as a table of keys. docs/deployment.md specifies them.

Files of every version must load for ever, and score as they did. A reader refuses keys that it does
not know, so an addition needs a new version, which only the models that use it should carry.
"""

import numpy as np

from gakde._files.keys import Cell, Formats, Key, Kinds, Rule, Table
from gakde._frames.frames import BACKENDS
from gakde._schema.kinds.clocks import EARLIEST, LATEST, STYLES
from gakde._schema.kinds.durations import DAY, FORMS
from gakde._schema.kinds.timestamps import LEVELS
from gakde.columns import Level

# No centre, scale or latent number lies beyond this or its inverse, so their squares are finite.
LARGEST = 1e150
# No count, scale or term of a monitor is larger, so that no sum or product of them overflows.
LARGEST_TERM = 1e120


def within(low: float, high: float) -> Rule:
    """Return the rule of a closed interval."""
    return f"lie from {low:g} to {high:g}", lambda x: (low <= x) & (x <= high)


def between(low: float, high: float) -> Rule:
    """Return the rule of an open interval."""
    return f"lie above {low:g} and below {high:g}", lambda x: (low < x) & (x < high)


def parts_among(*parts: str) -> Table:
    """Return the key of a timestamp's parts, which keep this order."""
    rule = f"be in the order {', '.join(parts)}", lambda x: x == tuple(p for p in parts if p in x)
    return {"parts": Key(str, "parts", must=[rule], empty="[]")}


POSITIVE: Rule = "be above zero", lambda x: x > 0
NOT_NEGATIVE: Rule = "not be negative", lambda x: x >= 0
MODERATE: Rule = f"stay within {LARGEST:g}", lambda x: abs(x) < LARGEST
WHOLE: Rule = "be whole", lambda x: x % 1 == 0
NOT_ZERO: Rule = "be other than 0", lambda x: x != 0
RISING: Rule = "rise", lambda x: np.diff(x) > 0
NOT_FALLING: Rule = "not fall", lambda x: np.diff(x) >= 0
DIFFERENT: Rule = "all be different", lambda x: len(set(x)) == len(x)
SUM_TO_1: Rule = "sum to 1", lambda x: abs(x.sum(axis=-1) - 1) <= 1e-9
PROBABILITY = POSITIVE, within(0, 1)

# The axes: k kernels, on d continuous numbers.
KERNEL_MIXTURE_1 = {
    "feature_names": Key(str, "d", must=[DIFFERENT], null=True),
    "threshold": Key(float, null=True),
    "weights": Key(float, "k", must=[NOT_NEGATIVE, SUM_TO_1], lines=True),
    "centers": Key(float, "k d", lines=True),
    "covariances": Key(float, "k d d | 1 d d", lines=True),
}
# Version 2 has bounds, and n images of the kernels.
KERNEL_MIXTURE_2 = KERNEL_MIXTURE_1 | {
    "weights": Key(float, "k", must=[POSITIVE, SUM_TO_1], lines=True),
    "lower": Key(Cell, "d"),
    "upper": Key(Cell, "d"),
    "inferred": Key(bool),
    "owners": Key(int, "n", below="k"),
    "tiles": Key(float, "n d", must=[WHOLE, within(-1000, 1000)], lines=True),
    "held": Key(float, must=[POSITIVE, within(0, 1)]),
}

_ANY_COLUMN = {
    "name_is_literal": Key(bool),
    "library": Key(("numpy", *BACKENDS)),
    "dtype": Key(str),
    "categories": Key(Level, "categories", null=True, empty="[]"),
    "dtype_is_ordered": Key(bool),
}
_ANY_TIMESTAMP = _ANY_COLUMN | {
    "zone": Key(str, null=True),
    "style": Key(STYLES),
    "pattern": Key(str),
    "start": Key(float, must=[within(EARLIEST - DAY, LATEST + DAY)]),
    "end": Key(float, must=[within(EARLIEST - DAY, LATEST + DAY)]),
    "step": Key(float, must=[within(1e-6, DAY)]),
    "day_of_month": Key(int, must=[within(-1, 31)]),
}
_CATEGORY_COLUMN = _ANY_COLUMN | {
    "levels": Key(Level, "levels", null=True, empty="[]"),
    "ordered": Key(bool),
    "pool": Key(int, "pooled", must=[RISING], empty="[]"),
    "shares": Key(float, "pooled", must=[*PROBABILITY, SUM_TO_1], empty="[]"),
}
_LATER_TIMESTAMP = _ANY_TIMESTAMP | {
    "anchor": Key(int, below="columns", null=True),
    "origin": Key(float, must=[within(-1e12, 1e12)], null=True),
    "on_wall": Key(bool),
}
COLUMN = {
    "number": _ANY_COLUMN | {"decimals": Key(int, must=[within(0, 400)], null=True)},
    "category": _CATEGORY_COLUMN,
    "timestamp": _ANY_TIMESTAMP | parts_among("hour", "weekday", "month"),
    "later timestamp": _LATER_TIMESTAMP,
    "duration": _ANY_COLUMN | {"form": Key(FORMS)},
    "empty": _ANY_COLUMN,
    "ignored": _ANY_COLUMN,
}

_NUMBER_FIELD = {
    "lower": Key(float, null=True),
    "upper": Key(float, null=True),
    "points": Key(float, "points", empty="null"),
    "step": Key(float, must=[between(1 / LARGEST, LARGEST)], null=True),
    "declared": Key(bool),
    "coded_values": Key(float, "coded", must=[RISING, within(-1e300, 1e300)], empty="null"),
    "knots": Key(float, "knots", must=[NOT_FALLING], empty="null"),
    "scales": Key(float, "knots", must=[between(1 / LARGEST, LARGEST)], empty="null"),
    "censored": Key(bool),
    "widest_exact": Key(float, must=[NOT_NEGATIVE], null=True),
    "reach": Key(float, "2", must=[NOT_NEGATIVE, MODERATE]),
}
_PERIODIC_FIELD = {
    "lower": Key(float),
    "upper": Key(float),
    "blank": Key(bool),
    "phase": Key(float),
    "reach": _NUMBER_FIELD["reach"],
}
FIELD = {
    "real": _NUMBER_FIELD,
    "integer": _NUMBER_FIELD,
    "periodic": _PERIODIC_FIELD,
    "category": {"levels": Key(Level, "levels", empty="[]")},
}
CODE = {
    "parent": Key(int, below="codes", null=True),
    "table": Key(float, "k above levels | above levels", must=[*PROBABILITY, SUM_TO_1]),
    "shifts": Key(float, "levels d", must=[within(-LARGEST, LARGEST)], null=True),
}
RELATION = {
    "fields": Key(int, "members", must=[DIFFERENT], below="fields"),
    "factors": Key(float, "members", must=[WHOLE, NOT_ZERO, MODERATE]),
    "total": Key(float, must=[WHOLE, MODERATE]),
    "hold": Key(float, must=PROBABILITY),
    "slip": Key(float, must=PROBABILITY),
    "extents": Key(float, "members 2", null=True),
}
DENSITY = {
    "rare": Key(float, must=[between(0, 1)]),
    "fields": Key(Kinds(FIELD), "fields", lines=True),
    "n_hidden": Key(int, below="fields"),
    "indicated": Key(int, "indicated", must=[DIFFERENT], below="fields", empty="null"),
    "codes": Key(CODE, "codes", empty="[]", lines=True),
    "relations": Key(RELATION, "relations", empty="[]", lines=True),
    "weights": Key(float, "k", must=[POSITIVE, SUM_TO_1]),
    "background": Key(int, "background", must=[DIFFERENT], below="k", empty="null"),
    "centers": Key(float, "k d", must=[within(-LARGEST, LARGEST)], empty="null", lines=True),
    "covariances": Key(
        float, "k d d", must=[within(-(LARGEST**2), LARGEST**2)], empty="null", lines=True
    ),
    "masses": Key(float, "k d", must=[between(1e-100, 1e100)], null=True, lines=True),
    "visible": Key(int, "visible", must=[DIFFERENT], below="fields", null=True),
    "given": Key(Cell, "fields", null=True),
}
TABLE_MIXTURE_2 = {
    "feature_names": Key(str, "columns", must=[DIFFERENT], null=True),
    "threshold": Key(float, null=True),
    "columns": Key(Kinds(COLUMN), "columns", lines=True),
    "density": Key(DENSITY),
}
# Version 3 has the part "date".
_COLUMN_3 = COLUMN | {"timestamp": _ANY_TIMESTAMP | parts_among(*LEVELS)}
TABLE_MIXTURE_3 = TABLE_MIXTURE_2 | {"columns": Key(Kinds(_COLUMN_3), "columns", lines=True)}

# In version 1 each column is a field, which lacks these keys. The values change nothing.
FIELD_ADDED_IN_2 = {
    "step": None,
    "censored": False,
    "widest_exact": None,
    "reach": np.zeros(2),
    "phase": 0.0,
}
_CODES_1 = {
    "chances": Key(float, "k codes", must=[*PROBABILITY, SUM_TO_1]),
    "gap_rates": Key(float, "k", must=[between(1e-100, 1)], null=True),
}
_COLUMN_1 = {
    kind: {name: key for name, key in keys.items() if name not in FIELD_ADDED_IN_2} | _CODES_1
    for kind, keys in FIELD.items()
}
_RELATION_1 = {"columns": RELATION["fields"], **{n: RELATION[n] for n in ("factors", "total")}}
TABLE_MIXTURE_1 = {
    "feature_names": Key(str, "fields", must=[DIFFERENT], null=True),
    "threshold": Key(float, null=True),
    "rare_chance": DENSITY["rare"],
    "columns": Key(Kinds(_COLUMN_1), "fields"),
    "relations": Key(_RELATION_1, "relations", empty="[]"),
    **{name: DENSITY[name] for name in ("weights", "centers", "covariances", "masses")},
}

KERNEL_MIXTURE = Formats({"gakde.KernelMixture": {1: KERNEL_MIXTURE_1, 2: KERNEL_MIXTURE_2}})
TABLE_MIXTURE = Formats(
    {"gakde.TableMixture": {1: TABLE_MIXTURE_1, 2: TABLE_MIXTURE_2, 3: TABLE_MIXTURE_3}}
)

_TERM = within(-LARGEST_TERM, LARGEST_TERM)
_POSITIVE_TERM = within(1 / LARGEST_TERM, LARGEST_TERM)
FIELD_SUMMARY = {
    "missing": Key(float, must=[within(0, 1)]),
    "novel": Key(float, must=[within(0, 1)]),
    "cuts": Key(float, "cuts", must=[_TERM], empty="[]"),
    "shares": Key(float, "shares", must=[within(0, 1)], empty="[]"),
    "surprising": Key(float, "5", must=[within(0, 1)]),
    "design_effect": Key(float, must=[within(1, LARGEST_TERM)]),
}
# The mixture has f fields.
TABLE_MONITOR_1 = {
    "false_alarm_rate": Key(float, must=[POSITIVE, within(0, 0.5)]),
    "baseline": Key(float, "2 2f+1", must=[_TERM]),
    "scales": Key(float, "2f+2", must=[_POSITIVE_TERM]),
    "rarities": Key(float, "2 f", must=[within(-1, LARGEST_TERM)]),
    "offsets": Key(float, "f+1", must=[_TERM]),
    "scores": Key(float, "scores", must=[within(-1e300, LARGEST_TERM), RISING]),
    "p_values": Key(float, "scores", must=[within(1 / LARGEST_TERM, 1), NOT_FALLING]),
    "n_rows": Key(float, must=[_POSITIVE_TERM]),
    "n_held_out": Key(float, must=[_POSITIVE_TERM]),
    "fields": Key(FIELD_SUMMARY, "f", lines=True),
    "mixture": Key(TABLE_MIXTURE),
}
TABLE_MONITOR = Formats({"gakde.TableMonitor": {1: TABLE_MONITOR_1}})

ANY_MODEL = Formats(KERNEL_MIXTURE | TABLE_MIXTURE | TABLE_MONITOR)
