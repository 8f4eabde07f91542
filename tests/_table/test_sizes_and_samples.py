"""A kernel must earn its time, and a large table is fitted to a sample that has every code."""

import numpy as np
import pytest

from gakde import TableKDE
from gakde._table import kernel_search, table_fit


def curved_sheet(rng, n):
    """Each doubling of the kernels gains a little here, for a long time."""
    u, v = rng.uniform(-2, 2, (2, n))
    return np.c_[u, v, np.sin(2 * u) * np.cos(2 * v) + 0.2 * rng.normal(size=n)]


@pytest.fixture
def small_allowance(monkeypatch):
    monkeypatch.setattr(kernel_search, "allowance", lambda _: 16)


@pytest.mark.usefixtures("small_allowance")
def test_small_gains_stop_at_the_allowance_unless_the_user_raises_it(rng):
    train, test = curved_sheet(rng, 6000), curved_sheet(rng, 3000)
    quick, accurate = (TableKDE(n, random_state=0).fit(train) for n in ("auto", 64))
    assert quick.mixture_.n_kernels <= 24 < 48 < accurate.mixture_.n_kernels <= 64
    assert accurate.score_samples(test).mean() > quick.score_samples(test).mean() + 0.03


@pytest.mark.usefixtures("small_allowance")
def test_separate_clusters_pay_for_kernels_beyond_the_allowance(rng):
    centers = rng.normal(0, 20, (40, 5))
    train, test = centers[rng.integers(40, size=(2, 5000))] + rng.normal(size=(2, 5000, 5))
    truth = -np.log(40) - 5 * np.log(2 * np.pi * np.e) / 2
    kde = TableKDE(random_state=0).fit(train)
    assert kde.mixture_.n_kernels >= 40
    assert kde.score_samples(test).mean() > truth - 0.5


def test_flags_are_allowed_more_kernels_than_as_many_numbers(rng):
    def allowed(X):
        sizes = []
        original = kernel_search.allowance
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(kernel_search, "allowance", lambda t: sizes.append(original(t)) or 8)
            TableKDE(random_state=0, callback=lambda p: p.stage == "founders").fit(X)
        return sizes[0]

    numbers = rng.normal(size=(200, 12))
    assert allowed(numbers > 0) > 4 * allowed(numbers)


def test_a_sample_keeps_rare_levels_and_rare_missing_values(rng, monkeypatch):
    monkeypatch.setattr(table_fit, "SAMPLE_ROWS", 1000)
    level, x = rng.integers(3, size=20_000), rng.normal(size=20_000)
    level[:30], x[30] = 3 + np.arange(30) % 10, np.nan
    table = {"level": np.char.add("level", level.astype(str)), "x": x + level % 3}
    model = TableKDE(random_state=0, row_order="ignore").fit(table).mixture_
    rare = model.pdf({"level": [f"level{i}" for i in range(3, 13)]})
    assert 1 / 5 < np.median(rare) / (3 / 20_000) < 5
    assert rare.min() > 1 / 40_000
    assert model._density.encoder.indicated == (1,)
    assert model.impute({"level": "level2"})["x"] == pytest.approx(2, abs=0.2)
