"""The paper's figures, from the saved results and one fresh fit for each density."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import NullLocator

from bench.paper import studies
from bench.paper.results import published
from gakde import KernelMixture, datasets, plot

OURS, PAPERS = "#1b4f7c", "#e8710a"
LINES = {"RSDE": ("#777777", ":"), "DPI": ("#333333", "--"), "Default": ("#2a9d57", "-")}
GENERATIONS = np.arange(1, 101)


def panels(n_columns, n_rows=1, width=3.3, height=3.2):
    size = (width * n_columns, height * n_rows)
    figure, axes = plt.subplots(n_rows, n_columns, figsize=size, layout="constrained")
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def band(ax, x, groups, label, **style):
    """Draw each group's mean, and one standard deviation to either side."""
    mean, spread = np.array([(group.mean(), group.std(ddof=1)) for group in groups]).T
    ax.plot(x, mean, color=OURS, label=label, **style)
    ax.fill_between(x, mean - spread, mean + spread, color=OURS, alpha=0.15, linewidth=0)


def papers_points(ax, cells):
    points = [(x, float(text.split()[0])) for x, text in cells.items() if text]
    ax.plot(*np.transpose(points), "x", color=PAPERS, label="GA in the paper (ISE*)")


def compare(saved, draw_panel, **sample):
    """Draw a panel for each density at N = 1000, with the other estimators as level lines."""
    figure, axes = panels(3)
    for ax, density in zip(axes, studies.DENSITIES, strict=True):
        draw_panel(ax, saved["ga"].where(density=density, n=1000), density)
        others = (saved["rivals"] + saved["default"]).where(density=density, n=1000, **sample)
        for name, (color, dashes) in LINES.items():
            if errors := others.where(estimator=name):
                ax.axhline(errors["ise"].mean(), color=color, linestyle=dashes, label=name)
        ax.set_ylim(bottom=0)
    axes[0].set_ylabel(r"error $\times\ 10^5$")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    return figure


def error_by_size(ax, ga, density):
    sizes = ga.levels("b")
    band(ax, sizes, [ga.where(b=b, run=0)["ise100"] for b in sizes], "GA (MISE)", marker=".")
    paper = {b: published("ga", density=density, n=1000, b=b).get("ise100") for b in sizes}
    papers_points(ax, paper)
    ax.set(xscale="log", xlabel="b", title=density)
    ticks = [b for b in sizes if b != 100]  # its label would touch that of 150
    ax.set_xticks(ticks, ticks)
    ax.xaxis.set_minor_locator(NullLocator())


def error_by_generation(ax, ga, density):
    b = studies.HEADLINE[density]
    runs, paper = ga.where(b=b, sample=0), published("ga", density=density, n=1000, b=b)
    band(ax, GENERATIONS, [runs[f"ise{g}"] for g in GENERATIONS], "GA (ISE*)")
    papers_points(ax, {g: paper[f"ise{g}"] for g in studies.GENERATIONS})
    ax.set(xlabel="generation", title=f"{density}, b = {b}")


def true_densities():
    figure, axes = panels(2, width=4.5, height=4.4)
    for ax, density in zip(axes, ["Type C", "Type L"], strict=True):
        plot.contours(studies.DENSITIES[density], ax=ax).set_title(density)
        ax.get_legend().get_texts()[0].set_text("components, by weight")
    return figure


def contours_and_surface(kde, X):
    figure = plt.figure(figsize=(11, 5), layout="constrained")
    plot.contours(kde, X, ax=figure.add_subplot(1, 2, 1))
    plot.surface(kde, ax=figure.add_subplot(1, 2, 2, projection="3d")).set_box_aspect(
        None, zoom=0.9
    )
    return figure


def solid_contours(kde, names):
    """Draw the regions that hold 50% and 95% of the mass, as stacks of horizontal slices."""
    figure = plt.figure(figsize=(6, 5.5), layout="constrained")
    ax, mixture = figure.add_subplot(projection="3d"), kde.mixture_
    margin = 3 * kde.bandwidth_
    low, high = mixture.centers.min(axis=0) - margin, mixture.centers.max(axis=0) + margin
    x, y = np.meshgrid(*np.linspace(low[:2], high[:2], 150).T)
    for mass, color in (0.95, OURS), (0.5, PAPERS):
        level = mixture.hdr_level(mass)
        ax.plot([], [], color=color, label=f"{mass:.0%} of the mass")
        for z in np.linspace(low[2], high[2], 40):
            density = mixture.pdf(np.stack([x, y, np.full_like(x, z)], axis=-1))
            if density.max() > level:
                ax.contour(x, y, density, [level], offset=z, colors=color, linewidths=0.7)
    ax.set(xlabel=names[0], ylabel=names[1], zlabel=names[2])
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    ax.set_box_aspect(None, zoom=0.88)
    ax.legend(frameon=False)
    return figure


def evolution(kde, X):
    figure, axes = panels(2, 2, width=4.8)
    plot.fitness(kde, ax=axes[0])
    plot.bandwidth(kde, ax=axes[1])
    plot.multiplicities(kde, ax=axes[2])
    rows, counts = np.unique(kde.chromosome_, return_counts=True)
    order = np.linalg.norm(X[rows], axis=1).argsort()
    axes[3].bar(1 + np.arange(len(rows)), counts[order], color=OURS)
    axes[3].set(xlabel="kept row, by distance from the origin", ylabel="multiplicity")
    return figure


def all_figures(saved, plan):
    yield "true_densities", true_densities()
    if saved["ga"]:
        yield "error_by_size", compare(saved, error_by_size)
        yield "error_by_generation", compare(saved, error_by_generation, sample=0)
    for density, b in studies.HEADLINE.items():
        X, name = studies.draw(density, 1000, 0), density.lower().replace(" ", "_")
        kde = studies.evolve(X, b, 0)
        if X.shape[1] == 2:
            yield name, contours_and_surface(kde, X)
        else:
            yield f"{name}_solid", solid_contours(kde, [f"column {j}" for j in range(3)])
            yield f"{name}_pairs", plot.pairs(kde, X)
    X, names = datasets.load_abalone(), datasets.ABALONE_COLUMNS
    kde = studies.evolve(X, 100, 0, n_generations=plan.abalone_generations)
    found = kde.mixture_
    named = KernelMixture(found.centers, found.weights, found.covariances, names)
    yield "abalone_solid", solid_contours(kde, names)
    yield "abalone_pairs", plot.pairs(named, X)
    yield "abalone_evolution", evolution(kde, X)


def draw_all(saved, plan, folder):
    plt.switch_backend("agg")
    for name, figure in all_figures(saved, plan):
        figure.savefig(folder / f"{name}.png", dpi=100)
        plt.close(figure)
