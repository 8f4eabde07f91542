"""A scoring service that needs only a model file, of either kind. It is plain WSGI.

    GAKDE_MODEL=model.json gunicorn --preload --workers 2 --pythonpath examples service:app
    curl --data '[[0.1, 0.2], [5, null]]' http://127.0.0.1:8000/
    curl --data '[{"city": "Lima", "spent": 0}]' http://127.0.0.1:8000/

The request is a JSON list of rows: all lists in the model's order, or all objects. A gap is null,
or a key that is left out. The answer has each row's "logpdf"; if the model has a threshold, whether
it is an "outlier"; and in "explain" each cell's surprise, as a list or an object like the row.
JSON has no infinity, so that comes back as null.
"""

import json
import math
import os

import numpy as np

import gakde

MAX_REQUEST_BYTES = 10_000_000
MAX_ROWS = 100_000

if "GAKDE_MODEL" not in os.environ:
    raise SystemExit("Set GAKDE_MODEL to a file that a mixture's `save` wrote.")
# With --preload this runs once, and the forked workers share the model.
MODEL = gakde.load(os.environ["GAKDE_MODEL"])
KEYS = MODEL.feature_names or [str(column) for column in range(MODEL.n_features)]
# A TableMixture always integrates gaps out.
GAPS = {"missing": "marginalize"} if isinstance(MODEL, gakde.KernelMixture) else {}


def finite(values):
    return [value if math.isfinite(value) else None for value in values]


def flag(rows, scores):
    """Judge a row with gaps by most of its completions, as the threshold is for whole rows."""
    scores = np.array(scores)
    if gappy := [place for place, row in enumerate(rows) if None in row]:
        part = [rows[place] for place in gappy]
        completions = (MODEL.impute(part, draw=True, random_state=seed) for seed in range(9))
        scores[gappy] = np.median([MODEL.logpdf(one, **GAPS) for one in completions], axis=0)
    return (scores < MODEL.threshold).tolist()


def score(rows):
    if not (isinstance(rows, list) and set(map(type, rows)) in (set(), {list}, {dict})):
        raise ValueError("Send a list of rows: all lists, or all objects.")
    if len(rows) > MAX_ROWS:
        raise ValueError(f"Send at most {MAX_ROWS} rows.")
    if named := bool(rows) and isinstance(rows[0], dict):
        if unknown := set().union(*rows).difference(KEYS):
            raise ValueError(f"The model has no column {min(unknown)!r}, only {list(KEYS)}.")
        rows = [[row.get(key) for key in KEYS] for row in rows]
    if any(isinstance(cell, list | dict) for row in rows for cell in row):
        raise ValueError("Each row must be a flat list or object.")
    if any(len(row) != len(KEYS) for row in rows):
        width = next(len(row) for row in rows if len(row) != len(KEYS))
        raise ValueError(f"A row has {width} features, but the model has {len(KEYS)}.")
    scores = MODEL.logpdf(rows, **GAPS).tolist()
    answer = {"logpdf": finite(scores)}
    if MODEL.threshold is not None:
        answer["outlier"] = flag(rows, scores)
    surprises = map(finite, MODEL.explain(rows).tolist())
    answer["explain"] = [dict(zip(KEYS, row, strict=True)) if named else row for row in surprises]
    return answer


def read_constant(word):
    """Python's own JSON writes a gap as NaN."""
    return None if word == "NaN" else float(word)


def respond(environ):
    if environ["REQUEST_METHOD"] != "POST":
        return "405 Method Not Allowed", {"error": "POST a JSON list of rows."}
    body = environ["wsgi.input"].read(MAX_REQUEST_BYTES + 1)
    if len(body) > MAX_REQUEST_BYTES:
        return "413 Content Too Large", {"error": f"Send at most {MAX_REQUEST_BYTES} bytes."}
    try:
        return "200 OK", score(json.loads(body, parse_constant=read_constant))
    except (ValueError, RecursionError) as error:
        return "400 Bad Request", {"error": str(error)}


def app(environ, start_response):
    status, answer = respond(environ)
    body = json.dumps(answer).encode()
    headers = {"Content-Type": "application/json", "Content-Length": str(len(body))}
    start_response(status, [*headers.items(), ("Allow", "POST")])
    return [body]
