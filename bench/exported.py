"""One row's score by an exported model, beside ONNX Runtime and gakde's own Python call."""

import subprocess
import tempfile
from functools import partial

import numpy as np

from bench import common
from bench.scoring import make_model, onnx_scorer

FLAGS = ("-O2",), ("-O2", "-march=native")
N_CALLS = 20_000
PROGRAM = f"""
#include <stdio.h>
#include <time.h>
#include "model.h"

int main(void)
{{
    double row[model_n_columns] = {{0}}, best = 1e9, score = 0;
    for (int repeat = 0; repeat < 5; repeat++) {{
        const clock_t start = clock();
        for (int i = 0; i < {N_CALLS}; i++) score = model_logpdf(row);
        const double seconds = (double)(clock() - start) / CLOCKS_PER_SEC / {N_CALLS};
        best = seconds < best ? seconds : best;
    }}
    printf("%.17g %.17g\\n", best, score);
}}
"""


def compiled(model, flags):
    """Return the seconds that a C program takes to score a row of zeros, and the score."""
    with tempfile.TemporaryDirectory() as folder:
        model.export_c(folder)
        command = ["cc", *flags, "model.c", "-xc", "-", "-lm", "-oscore"]
        subprocess.run(command, input=PROGRAM, text=True, cwd=folder, check=True)
        output = subprocess.run([f"{folder}/score"], check=True, stdout=subprocess.PIPE).stdout
    return map(float, output.split())


def lines():
    for n_features in (3, 8, 30):
        model, row = make_model(n_features), np.zeros((1, n_features))
        theirs = common.best_time(partial(onnx_scorer(model), row), 10, 200)
        common.rest()
        ours = common.best_time(partial(model.logpdf, row), 10, 200)
        cells = [f"{1e6 * theirs:.1f}", f"{1e6 * ours:.1f}"]
        for flags in FLAGS:
            seconds, score = compiled(model, flags)
            np.testing.assert_allclose(score, model.logpdf(row[0]), rtol=1e-9)
            cells += [f"{1e6 * seconds:.2f}", f"{theirs / seconds:.1f}"]
        yield n_features, *cells


if __name__ == "__main__":
    common.heading("One row, in µs, under 64 kernels")
    columns = "C, `-O2`", "Times faster", "C, `-march=native`", "Times faster"
    common.table(["Features", "ONNX Runtime", "gakde's `logpdf`", *columns], lines())
