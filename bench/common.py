"""Timing, memory and printing for every benchmark."""

import subprocess
import sys
import textwrap
import time

import gakde

# OpenMP, OpenBLAS and ONNX Runtime all spin for a while after their work, on the next one's cores.
SETTLE_SECONDS = 0.25


def rest():
    time.sleep(SETTLE_SECONDS)


def best_time(function, repeats=5, calls=1):
    """Return the seconds a call takes, in the best of several runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        for _ in range(calls):
            function()
        times.append((time.perf_counter() - start) / calls)
    return min(times)


def peak_megabytes(setup, statement):
    """Return how far a statement raises a fresh process's resident memory. Linux only."""
    script = textwrap.dedent("""
        import re, sys
        def read(field):
            return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
        scope = {}
        exec("import numpy as np, gakde\\n" + sys.argv[1], scope)
        with open("/proc/self/clear_refs", "w") as file:
            file.write("5")  # forget the peak so far
        before = read("VmRSS")
        exec(sys.argv[2], scope)
        print((read("VmHWM") - before) * 1024 / 1e6)
    """)
    command = [sys.executable, "-c", script, setup, statement]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def heading(title):
    info = gakde.build_info()
    print(f"\n## {title} ({info['instruction_set']}, {info['threads']} threads)", flush=True)


def table(columns, rows):
    """Print a Markdown table, each row as soon as it is known."""
    print("\n| " + " | ".join(columns) + " |\n|" + "---|" * len(columns), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
