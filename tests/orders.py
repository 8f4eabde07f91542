"""A small business table whose columns depend on each other, for the tests of the monitor."""

import numpy as np

DISTANCES = {"BOS": 190.0, "ORD": 730.0, "TPA": 1000.0, "DEN": 1610.0, "LAX": 2470.0}
COASTS = np.array(["east", "inland", "east", "inland", "west"], object)


def orders(n_rows, seed=0):
    """Return a dict of columns. `fee` is missing just where a flight is not insured."""
    rng = np.random.default_rng(seed)
    dest = rng.integers(5, size=n_rows)
    distance = np.array([*DISTANCES.values()])[dest] + 3 * rng.normal(size=n_rows)
    insured = rng.random(n_rows) < 0.4
    return {
        "dest": np.array([*DISTANCES], object)[dest],
        "coast": COASTS[dest],
        "distance": distance,
        "minutes": 20 + distance / 8 + 6 * rng.normal(size=n_rows),
        "bags": rng.poisson(2, n_rows).astype(float),
        "paid": (rng.random(n_rows) < 0.7).astype(float),
        "insured": insured,
        "fee": np.where(insured, rng.lognormal(2, 0.3, n_rows), np.nan),
        "weight": np.where(rng.random(n_rows) < 0.2, np.nan, rng.normal(70, 10, n_rows)),
    }


def rows_of(table):
    """Return a list of dicts of Python's own values."""
    columns = (column.tolist() for column in table.values())
    return [dict(zip(table, cells, strict=True)) for cells in zip(*columns, strict=True)]


ORDER = {
    "dest": "TPA",
    "coast": "east",
    "distance": 1000.0,
    "minutes": 145.0,
    "bags": 2,
    "paid": 1,
    "insured": False,
    "fee": None,
    "weight": 70.0,
}
