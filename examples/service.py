"""A scoring service that needs only a model file. It is plain WSGI, with no framework.

    GAKDE_MODEL=model.json gunicorn --preload --workers 2 --pythonpath examples service:app
    curl --data '[[0.1, 0.2], [5, 5]]' http://127.0.0.1:8000/

The request is a JSON list of rows. The answer has each row's "logpdf" and, if the model has a
threshold, whether it is an "outlier". JSON has no NaN or infinity: both come back as null.
"""

import json
import math
import os

import gakde

MAX_REQUEST_BYTES = 10_000_000

if "GAKDE_MODEL" not in os.environ:
    raise SystemExit("Set GAKDE_MODEL to a file that KernelMixture.save wrote.")
# With --preload this runs once, and the forked workers share the model.
MODEL = gakde.load(os.environ["GAKDE_MODEL"])


def score(rows):
    if not (isinstance(rows, list) and all(isinstance(row, list) for row in rows)):
        raise ValueError("Send a list of rows, each a list of numbers.")
    scores = MODEL.logpdf(rows)
    if scores.shape != (len(rows),):
        raise ValueError("Each row must be a flat list of numbers.")
    scores = scores.tolist()
    answer = {"logpdf": [value if math.isfinite(value) else None for value in scores]}
    if MODEL.threshold is not None:
        answer["outlier"] = [None if math.isnan(s) else s < MODEL.threshold for s in scores]
    return answer


def respond(environ):
    if environ["REQUEST_METHOD"] != "POST":
        return "405 Method Not Allowed", {"error": "POST a JSON list of rows."}
    body = environ["wsgi.input"].read(MAX_REQUEST_BYTES + 1)
    if len(body) > MAX_REQUEST_BYTES:
        return "413 Content Too Large", {"error": f"Send at most {MAX_REQUEST_BYTES} bytes."}
    try:
        return "200 OK", score(json.loads(body))
    except (ValueError, RecursionError) as error:
        return "400 Bad Request", {"error": str(error)}


def app(environ, start_response):
    status, answer = respond(environ)
    body = json.dumps(answer).encode()
    headers = {"Content-Type": "application/json", "Content-Length": str(len(body))}
    start_response(status, [*headers.items(), ("Allow", "POST")])
    return [body]
