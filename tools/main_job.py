"""Fits, saves, loads and uses every estimator, with nothing but the installed package.

It leaves exported C in the current folder, with a program that compares it with Python's results.
"""

import pickle
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
from numpy.testing import assert_array_equal

import gakde

X, PENGUINS = gakde.datasets.load_abalone(), gakde.datasets.load_penguins()
PROGRAM = """\
#include <math.h>
#include <stdio.h>
#include "abalone.h"
#include "penguins.h"

int main(void)
{{
    const double shell[] = {{{shell}}}, bird[] = {{{bird}}};
    const double logpdf = abalone_logpdf(shell), p_value = penguins_p_value(bird, NULL);
    printf("exported C: log-density %f, p-value %f\\n", logpdf, p_value);
    return !(fabs(logpdf - {logpdf}) < 1e-9 && fabs(p_value - {p_value}) < 1e-6);
}}
"""


def reloaded(model):
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.json"))
        return gakde.load(path)


def fitted(estimator, rows):
    print(estimator, flush=True)
    return pickle.loads(pickle.dumps(estimator.set_params(random_state=0).fit(rows)))


def densities():
    paper = gakde.GAKDE(25, bandwidth_type="scalar")
    for estimator, rows in [(paper, X), (gakde.GAKDE(), X), (gakde.TableKDE(), PENGUINS)]:
        kde = fitted(estimator, rows)
        scores = reloaded(kde.mixture_).logpdf(rows)
        print(f"    mean log-density {scores.mean():.6f}")
        assert np.isfinite(scores).all()
        assert_array_equal(scores, kde.score_samples(rows))


def detector():
    detector = fitted(gakde.DensityOutlierDetector(gakde.GAKDE(8), contamination=0.05), X)
    assert np.mean(detector.predict(X) == -1) < 0.1
    assert (detector.predict(X + 100) == -1).all()
    return detector


def monitor():
    monitor = reloaded(
        fitted(gakde.TableMonitor(gakde.TableKDE(3), false_alarm_rate=0.05), PENGUINS)
    )
    assert monitor.check(PENGUINS).flagged.mean() < 0.1
    report = monitor.check(PENGUINS | {"body_mass_g": PENGUINS["body_mass_g"] * 10})
    assert np.mean(report.flagged & (report.column == "body_mass_g")) > 0.95
    return monitor


def imputer():
    imputer, mass = fitted(gakde.TableImputer(gakde.TableKDE(3)), PENGUINS), PENGUINS["body_mass_g"]
    filled = imputer.transform(PENGUINS | {"body_mass_g": np.full(len(mass), np.nan)})
    guesses = filled[:, list(PENGUINS).index("body_mass_g")].astype(float)
    assert np.nanstd(guesses - mass) < 0.6 * np.nanstd(mass)


def export(mixture, monitor):
    mixture.export_c(".", "abalone")
    monitor.export_c(".", "penguins")
    bird = {name: column[:1].tolist()[0] for name, column in PENGUINS.items()}
    cells = [
        f'penguins_level({index}, "{cell}")' if isinstance(cell, str) else str(cell)
        for index, cell in enumerate(bird.values())
    ]
    rows = {"shell": ", ".join(map(str, X[0])), "bird": ", ".join(cells)}
    results = {"logpdf": mixture.logpdf(X[0]), "p_value": monitor.check([bird]).p_value[0]}
    Path("main.c").write_text(PROGRAM.format(**rows, **results))


if __name__ == "__main__":
    print(gakde.__file__, sysconfig.get_platform(), gakde.build_info())
    densities()
    imputer()
    export(detector().mixture_, monitor())
