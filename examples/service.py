"""A web service that needs only the file of a `TableMonitor`. It is plain WSGI.

    GAKDE_MODEL=monitor.json gunicorn --preload --workers 2 --pythonpath examples service:app
    curl --data '[{"city": "Lima", "spent": 0}]' http://127.0.0.1:8000/

The request is a JSON list of rows: all objects, or all lists in the model's order. A missing value
is null, or a key that is left out. The answer has an object for each row, with its "p_value",
whether it is "flagged", its most suspect "column", and a "reason" if it is flagged.
"""

import json
import os

import gakde

MAX_REQUEST_BYTES = 10_000_000
MAX_ROWS = 10_000

# With --preload this runs once, and the forked workers share the monitor.
MONITOR = gakde.load(os.environ["GAKDE_MODEL"]) if "GAKDE_MODEL" in os.environ else None
if not isinstance(MONITOR, gakde.TableMonitor):
    raise SystemExit("Set GAKDE_MODEL to a file that a TableMonitor's `save` wrote.")


def check(rows):
    if not (isinstance(rows, list) and set(map(type, rows)) in (set(), {list}, {dict})):
        raise ValueError("Send a list of rows: all objects, or all lists.")
    if len(rows) > MAX_ROWS:
        raise ValueError(f"Send at most {MAX_ROWS} rows.")
    report = MONITOR.check(rows)
    reasons = iter(report.reasons())
    verdicts = zip(report.p_value.tolist(), report.flagged.tolist(), report.column, strict=True)
    return [
        {"p_value": p, "flagged": flag, "column": column, "reason": next(reasons) if flag else None}
        for p, flag, column in verdicts
    ]


def respond(environ):
    if environ["REQUEST_METHOD"] != "POST":
        return "405 Method Not Allowed", {"error": "POST a JSON list of rows."}
    body = environ["wsgi.input"].read(MAX_REQUEST_BYTES + 1)
    if len(body) > MAX_REQUEST_BYTES:
        return "413 Content Too Large", {"error": f"Send at most {MAX_REQUEST_BYTES} bytes."}
    try:
        return "200 OK", check(json.loads(body))
    except (ValueError, RecursionError) as error:
        return "400 Bad Request", {"error": str(error)}


def app(environ, start_response):
    status, answer = respond(environ)
    body = json.dumps(answer).encode()
    headers = {"Content-Type": "application/json", "Content-Length": str(len(body))}
    start_response(status, [*headers.items(), ("Allow", "POST")])
    return [body]
