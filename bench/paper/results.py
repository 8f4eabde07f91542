"""Our saved results, and the paper's printed ones."""

import csv
import json
from pathlib import Path

import numpy as np

# From the paper's text: MISE x 1e5 and the share of rows kept, at N = 1000 and the headline b.
PUBLISHED_MISE = {
    "Type C": ("120 (44)", "0.0154 (0.0034)"),
    "Type L": ("221 (45)", "0.0819 (0.0051)"),
    "Type C trivariate": ("162 (71)", "0.0157 (0.0020)"),
}


class Records:
    """The records of some trials."""

    def __init__(self, records):
        self.records = list(records)

    def __bool__(self):
        return bool(self.records)

    def __add__(self, other):
        return Records(self.records + other.records)

    def __getitem__(self, field):
        return np.array([record[field] for record in self.records])

    def where(self, **wanted):
        return Records(r for r in self.records if all(r[k] == v for k, v in wanted.items()))

    def levels(self, field):
        """Return the field's distinct values, in the order that they were run."""
        return list(dict.fromkeys(record[field] for record in self.records))


def load(folder, names):
    """Return each study's records, which are none if it has not been run."""
    paths = {name: folder / f"{name}.json" for name in names}
    return {
        name: Records(json.loads(path.read_text()) if path.exists() else [])
        for name, path in paths.items()
    }


def published(name, **wanted):
    """Return a row of the paper's tables as printed, "mean (S.D.)", or nothing if it has none."""
    with Path(__file__).with_name(f"published_{name}.csv").open(newline="") as file:
        rows = Records(csv.DictReader(file)).where(**{k: str(v) for k, v in wanted.items()})
    return rows.records[0] if rows else {}
