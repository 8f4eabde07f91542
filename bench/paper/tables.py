"""The results as Markdown, with the paper's figures beside ours."""

import numpy as np

from bench.paper import studies
from bench.paper.results import PUBLISHED_MISE, published

INTRODUCTION = """# Kernel Density Estimation by Genetic Algorithm, rebuilt

Errors are x 1e5. A cell is *mean (standard deviation)*, and the paper's follows in [brackets].
ISE\\* is over runs on one sample; ours is not the paper's sample, so expect it to differ. MISE is
over samples, with one run on each. DCR is the share of the rows that are kept.
"""


def cell(values, paper=None, digits=0):
    ours = f"{np.mean(values):.{digits}f}" if len(values) else "not run"
    if len(values) > 1:
        ours += f" ({np.std(values, ddof=1):.{digits}f})"
    return f"{ours} [{paper}]" if paper else ours


def difference(values, reference):
    """Give the mean of paired differences, and its standard error."""
    steps = values - reference
    return f"{steps.mean():+.0f} ± {steps.std(ddof=1) / np.sqrt(len(steps)):.0f}"


def section(title, columns, rows, note=""):
    rows = list(rows)
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (columns, *rows)]
    lines.insert(1, "|" + "---|" * len(columns))
    return (
        f"\n## {title}\n\n{note and note + chr(10) * 2}" + "\n".join(lines) + "\n" if rows else ""
    )


def headline_rows(ga, estimators):
    for density, b in studies.HEADLINE.items():
        ours = ga.where(density=density, n=1000, b=b, run=0)
        mise, ratio = PUBLISHED_MISE[density]
        ratios = cell(ours["kernels"] / 1000, ratio, 4)
        yield density, f"GA, b = {b}", cell(ours["ise100"], mise), ratios
        paper = published("rivals", density=density, n=1000)
        for name in studies.ESTIMATORS:
            ours = estimators.where(density=density, n=1000, estimator=name)
            ratios = cell(ours["kernels"] / 1000, paper.get(f"{name} ratio"), 4)
            yield density, name, cell(ours["ise"], paper.get(name)), ratios


def error_rows(ga, density):
    for n in ga.levels("n"):
        for b in ga.where(n=n).levels("b"):
            ours, paper = ga.where(n=n, b=b), published("ga", density=density, n=n, b=b)
            fields = [f"ise{g}" for g in studies.GENERATIONS]
            cells = [cell(ours.where(sample=0)[field], paper.get(field)) for field in fields]
            yield n, b, *cells, cell(ours.where(run=0)["ise100"])


def estimator_rows(estimators, density):
    for n in estimators.levels("n"):
        paper = published("rivals", density=density, n=n)
        for name in estimators.where(n=n).levels("estimator"):
            ours = estimators.where(n=n, estimator=name)
            star = cell(ours.where(sample=0)["ise"], paper.get(f"{name}*"))
            ratio = cell(ours["kernels"] / n, paper.get(f"{name} ratio"), 4)
            yield n, name, cell(ours["ise"], paper.get(name)), star, ratio


def condensation_rows(ga, density):
    for n in ga.levels("n"):
        for b in ga.where(n=n).levels("b"):
            ours, paper = ga.where(n=n, b=b, sample=0), published("ga", density=density, n=n, b=b)
            counts = [cell(ours[name], paper.get(name), 1) for name in ("kernels", "multiplicity")]
            heaviest = f"{ours['multiplicity'].mean() / b:.2f}"
            yield n, b, *counts, heaviest, cell(ours["kernels"] / n, digits=4)


def abalone_rows(abalone):
    if not abalone:
        return
    ga, rsde = abalone.where(estimator="GA"), abalone.where(estimator="RSDE")
    yield "h", cell(ga["h"], "0.025", 4), cell(rsde["h"], digits=4)
    yield "Rows kept", cell(ga["kernels"], "44", 1), cell(rsde["kernels"])
    yield "DCR", cell(ga["kernels"] / 1528, "0.0288", 4), cell(rsde["kernels"] / 1528, "0.1865", 4)
    yield "Largest multiplicity", cell(ga["multiplicity"], "6", 1), ""
    yield "Last generation that changes h", cell(ga["settled"], "about 300"), ""


def setting_rows(settings, changes):
    reference = settings.where(name="")
    if not reference:
        return
    fields = [f"fitness{g}" for g in studies.SETTING_GENERATIONS]
    yield "the paper's", *["0"] * len(fields), cell(reference["ise"]), "0"
    for name, values in changes.items():
        for value in values:
            ours = settings.where(name=name, value=value)
            gains = [difference(ours[field], reference[field]) for field in fields]
            errors = cell(ours["ise"]), difference(ours["ise"], reference["ise"])
            yield f"`{name}={value!r}`", *gains, *errors


def condenser_rows(condensers):
    for name in condensers.levels("condenser"):
        ours = condensers.where(condenser=name)
        yield name, *(cell(ours.where(density=density)["ise"]) for density in studies.DENSITIES)


def sections(saved):
    ga, estimators = saved["ga"], saved["rivals"] + saved["default"]
    yield section(
        "N = 1000", ["Density", "Estimator", "MISE", "DCR"], headline_rows(ga, estimators)
    )
    for density in studies.DENSITIES:
        yield section(
            f"{density}: the GA's error",
            ["N", "b", *(f"ISE\\*({g})" for g in studies.GENERATIONS), "MISE"],
            error_rows(ga.where(density=density), density),
        )
        yield section(
            f"{density}: the other estimators",
            ["N", "Estimator", "MISE", "ISE on the sample of ISE\\*", "DCR"],
            estimator_rows(estimators.where(density=density), density),
        )
        yield section(
            f"{density}: the GA's condensation",
            ["N", "b", "Rows kept (I)", "Largest multiplicity (II)", "(II) / b", "DCR"],
            condensation_rows(ga.where(density=density), density),
        )
    yield section("Abalone", ["", "GA, b = 100", "RSDE"], abalone_rows(saved["abalone"]))
    gains = [f"Change in V at g = {g}" for g in studies.SETTING_GENERATIONS]
    for title, changes in ("Sensitivity", studies.SENSITIVITY), ("Variants", studies.VARIANTS):
        for density, b in studies.SETTING_CASES.items():
            yield section(
                f"{title}: {density}, N = 1000, b = {b}",
                ["Setting", *gains, "MISE", "Change in MISE"],
                setting_rows(saved["settings"].where(density=density), changes),
                "Changes are paired by sample, ± one standard error. A higher V is better.",
            )
    yield section(
        "MISE with 32 points, N = 1024",
        ["Method", *studies.DENSITIES],
        condenser_rows(saved["condensers"]),
    )


def report(saved):
    return INTRODUCTION + "".join(sections(saved))
