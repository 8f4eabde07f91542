"""A table's model file with every feature of version 2, written by hand, and rows for it."""

import numpy as np

WARP = {"knots": [0, 2, 2, 9], "scales": [1, 2, 3, 8]}
FIELDS = {
    "city": {"kind": "category", "levels": ["Lima", "Oslo", "Pune", "(rare levels)"]},
    "state": {"kind": "category", "levels": ["north", "south"]},
    "member": {"kind": "category", "levels": [False, True]},
    "size": {"kind": "real", **WARP},
    "spent": {"kind": "real", "lower": 0, "points": [0], "coded_values": [0], "reach": [2, 0]},
    "share": {"kind": "real", "lower": 0, "upper": 6, "step": 0.5, "censored": True, **WARP},
    "hour": {"kind": "periodic", "lower": 0, "upper": 8, "phase": -2, "reach": [5, 3]},
    "stars": {"kind": "integer", "coded_values": [1, 2, 5], "knots": None, "scales": None},
    "a": {"kind": "integer", "lower": 0, "declared": True, "censored": True, **WARP},
    "b": {"kind": "integer", "lower": 0, "upper": 8, "step": 2, "reach": [1, 1], **WARP},
    "total": {"kind": "integer"},
}
NUMBER = dict.fromkeys(["lower", "upper", "points", "step", "coded_values"]) | {
    "declared": False,
    "censored": False,
    "knots": [1],
    "scales": [2],
    "widest_exact": 0.3,
    "reach": [0, 0],
}
DEFAULTS = {"category": {}, "periodic": {"blank": False}, "real": NUMBER, "integer": NUMBER}
# Those of city, state, member, spent and stars, a hidden code, and the indicator of size.
LEVELS, PARENTS = (4, 2, 2, 2, 3, 3, 2), (1, None, 5, 0, None, None, 2)
CITIES = ["Lima", "Graz", "Oslo", "Pune", "Kobe"]


def handmade_file(rng):
    """Return the file's JSON value. It has 3 kernels and 7 numbers."""
    k, d, codes = 3, 7, []
    for code, (count, parent) in enumerate(zip(LEVELS, PARENTS, strict=True)):
        height = 1 if parent is None else LEVELS[parent]
        table = rng.dirichlet(np.ones(count), height if code in (0, 6) else (k, height))
        shifts = rng.normal(0, 0.5, (count, d)).tolist() if code in (0, 3, 5) else None
        codes.append({"parent": parent, "table": table.tolist(), "shifts": shifts})
    factors = rng.normal(0, 0.4, (k, d, d))
    relation = {"fields": [8, 9, 10], "factors": [1, 2, -1], "total": 0, "extents": None}
    density = dict.fromkeys(["background", "masses", "visible", "given"]) | {
        "rare": 0.001,
        "fields": [DEFAULTS[field["kind"]] | field for field in FIELDS.values()],
        "n_hidden": 1,
        "indicated": [3],
        "codes": codes,
        "relations": [relation | {"hold": 0.99, "slip": 0.003}],
        "weights": [0.5, 0.3, 0.2],
        "centers": rng.normal(1, 0.5, (k, d)).tolist(),
        "covariances": (factors @ factors.swapaxes(1, 2) + np.eye(d) / 2).tolist(),
    }
    columns = [_column(field) for field in FIELDS.values()]
    columns[0] |= {"levels": CITIES, "pool": [1, 4], "shares": [0.75, 0.25]}
    header = {"format": "gakde.TableMixture", "version": 2, "threshold": None}
    return header | {"feature_names": list(FIELDS), "columns": columns, "density": density}


def _column(field):
    common = {"name_is_literal": False, "library": "numpy", "categories": None}
    common["dtype_is_ordered"] = False
    if field["kind"] != "category":
        return common | {"kind": "number", "dtype": "float64", "decimals": None}
    own = {"levels": None, "ordered": False, "pool": [], "shares": []}
    return common | {"kind": "category", "dtype": "object", **own}


def handmade_rows(rng, n):
    """Return complete rows. Some have a new level, break a bound or a relation, or miss a step."""
    a, b = rng.integers(0, 9, n), rng.choice([0, 2, 3, 4, 6, 8, 10], n)
    columns = [
        rng.choice([*CITIES, "Bern"], n),
        rng.choice(["north", "south"], n),
        rng.random(n) < 0.5,
        rng.normal(4, 5, n),
        rng.normal(3, 3, n) * (rng.random(n) < 0.7),
        rng.integers(-1, 14, n) / 2 + rng.choice([0, 0.1], n),
        rng.uniform(-8, 16, n),
        rng.choice([1, 2, 5, 5, 9], n),
        a,
        b,
        a + b + rng.choice([0, 0, 0, 3], n),
    ]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [dict(zip(FIELDS, row, strict=True)) for row in rows]
