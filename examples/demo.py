"""The paper's abalone study, the default fit, a table of mixed columns, and its monitor."""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.stats import gaussian_kde

import gakde


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def papers_study(X):
    kde = gakde.GAKDE(100, bandwidth_type="scalar", n_generations=500, random_state=0)
    _, seconds = timed(kde.fit, X)
    info = gakde.build_info()
    print("The paper's abalone study: b = 100, G = 500")
    print(f"  rows kept        {len(kde.support_)} of {len(X):,}")
    print(f"  h                {kde.bandwidth_:.4f}")
    print(f"  fitness          {kde.fitness_:.2f}")
    print(f"  time             {seconds:.2f} s on {info['threads']} threads")
    print(f"  instruction set  {info['instruction_set']}")


def default_fit(train, test):
    kde = gakde.GAKDE(random_state=0).fit(train)
    scipy_kde = gaussian_kde(train.T)
    print(f"\nThe default fit: mean log-density of {len(test)} held-out rows (higher is better)")
    print(f"  gakde            {kde.score_samples(test).mean():.3f} on {len(kde.support_)} kernels")
    print(f"  SciPy            {scipy_kde.logpdf(test.T).mean():.3f} on {len(train):,} kernels")
    return kde.mixture_


def mixed_table(folder):
    penguins = gakde.datasets.load_penguins()
    kde = gakde.TableKDE(random_state=0).fit(penguins)
    print("\nPalmer's penguins, with text, counts and missing values, as they are")
    for name, kind in kde.columns_.items():
        print(f"  {name:<18} {kind}")
    kde.mixture_.save(folder / "penguins.json")
    model = gakde.load(folder / "penguins.json")
    bird = {"bill_length_mm": 49.0, "flipper_length_mm": 195}
    filled = model.impute(bird)
    print(f"  Given {bird}: a {filled['species']} of {filled['body_mass_g']:,.0f} g")
    columns = ["bill_length_mm", "bill_depth_mm", "body_mass_g"]
    figure = gakde.plot.real_and_drawn(model, penguins, columns=columns, by="species")
    figure.savefig(folder / "penguins.png", dpi=110)
    print(f"Drew {folder / 'penguins.png'}")


def caught_row():
    monitor = gakde.TableMonitor(random_state=0).fit(gakde.datasets.load_penguins())
    bird = ["Adelie", "Dream", 39.5, 18.5, 230, 3900, "male", 2008]
    print(f"\nA monitor of the penguins checks {bird}")
    print(monitor.check(bird))


def main(folder):
    X = gakde.datasets.load_abalone()
    papers_study(X)
    train, test = np.split(np.random.default_rng(0).permutation(X), [len(X) * 3 // 4])
    fitted = default_fit(train, test)

    folder.mkdir(parents=True, exist_ok=True)
    parts = fitted.centers, fitted.weights, fitted.covariances
    gakde.KernelMixture(*parts, gakde.datasets.ABALONE_COLUMNS).save(folder / "abalone.json")
    model = gakde.load(folder / "abalone.json")
    same = np.array_equal(model.logpdf(test), fitted.logpdf(test))
    print(f"\nSaved {folder / 'abalone.json'}. Reloaded, it gives the same scores: {same}")

    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.9), layout="constrained")
    gakde.plot.contours(model, train, columns=["diameter", "shucked_weight"], ax=left)
    gakde.plot.curve(model, train, column="diameter", ax=right)
    figure.savefig(folder / "abalone.png", dpi=110)
    print(f"Drew {folder / 'abalone.png'}")
    mixed_table(folder)
    caught_row()


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/demo"))
