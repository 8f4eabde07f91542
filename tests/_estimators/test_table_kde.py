"""TableKDE as an estimator: scikit-learn's rules, evidence, progress, threads and Dask."""

import pickle
from copy import copy

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sequences import series

import gakde
from gakde import GAKDE, DensityOutlierDetector, TableKDE
from gakde.datasets import load_abalone, load_penguins
from gakde.exceptions import NotFittedError

PENGUINS = load_penguins()


@pytest.fixture(scope="module")
def kde():
    return TableKDE(12, row_order="ignore", random_state=0).fit(PENGUINS)


def rows_of(table, rows):
    return {name: values[rows] for name, values in table.items()}


def test_the_penguins_are_palmers():
    assert len(PENGUINS) == 8
    assert list(np.unique(PENGUINS["species"], return_counts=True)[1]) == [152, 68, 124]
    assert list(PENGUINS["sex"]).count(None) == 11
    assert np.nanmean(PENGUINS["body_mass_g"]) == pytest.approx(4201.754, abs=1e-3)
    pytest.importorskip("polars")
    assert load_penguins(as_frame="polars").null_count().row(0) == (0, 0, 2, 2, 2, 2, 11, 0)


@pytest.mark.filterwarnings(
    "ignore::gakde.exceptions.GakdeWarning",  # the checks' tables are tiny, and some are flat
    "ignore:.*does not inherit from",
    "ignore:Skipping check",
)
def test_check_estimator_passes():
    checks = pytest.importorskip("sklearn.utils.estimator_checks")
    search = {"check_sample_weight_equivalence_on_dense_data": "a random search draws other rows"}
    results = checks.check_estimator(TableKDE(2), expected_failed_checks=search)
    assert sum(result["status"] == "passed" for result in results) > 35


def test_it_has_its_attributes_only_once_fitted(kde):
    for use in (lambda e: e.columns_, lambda e: e.sample(), lambda e: e.score_samples(PENGUINS)):
        with pytest.raises(NotFittedError):
            use(TableKDE())
    assert list(kde.feature_names_in_) == list(PENGUINS)
    assert kde.mixture_.n_kernels <= 12
    assert kde.effective_rows_ == 344
    mean = kde.score(PENGUINS) / 344
    assert mean - 2 < max(kde.size_scores_.values()) < mean + 0.5
    assert_array_equal(pickle.loads(pickle.dumps(kde)).sample(5, 0)["sex"], kde.sample(5, 0)["sex"])


@pytest.mark.parametrize("n_kernels", [0, 2.5, "many", True])
def test_a_bad_size_is_refused(n_kernels):
    with pytest.raises(ValueError, match="n_kernels must be"):
        TableKDE(n_kernels).fit(PENGUINS)


def test_the_model_depends_on_neither_the_threads_nor_the_order(kde, rng):
    shuffled = rows_of(PENGUINS, rng.permutation(344))
    twin = TableKDE(12, row_order="ignore", n_threads=3, random_state=0).fit(shuffled)
    assert pickle.dumps(twin.mixture_) == pickle.dumps(kde.mixture_)


def test_counts_are_repeated_rows(rng):
    X = np.c_[rng.poisson(12, 3000), rng.random(3000) < 0.3]
    distinct, counts = np.unique(X, axis=0, return_counts=True)
    repeated = TableKDE(random_state=0).fit(X)
    counted = TableKDE(random_state=0).fit(distinct, counts=counts)
    assert_array_equal(counted.score_samples(distinct), repeated.score_samples(distinct))
    many = TableKDE(24, random_state=0).fit(distinct, counts=counts * 1000)
    assert many.effective_rows_ == pytest.approx(3e6)
    assert many.score(distinct, counts=counts) > counted.score(distinct, counts=counts)


def test_weights_change_the_shares(rng):
    label = rng.choice(["a", "b"], 600)
    table = {"label": label, "x": rng.exponential(size=600)}
    model = TableKDE(random_state=0).fit(table, sample_weight=np.where(label == "a", 3.5, 1.5))
    assert model.mixture_.pdf({"label": "a"}) == pytest.approx(0.7, abs=0.04)


def test_groups_and_series_are_worth_fewer_rows(rng):
    X = np.exp(np.repeat(rng.normal(size=(200, 3)), 5, axis=0) + 0.05 * rng.normal(size=(1000, 3)))
    fresh, order = rng.lognormal(size=(2000, 3)), rng.permutation(1000)
    truth = (-np.log(fresh) - np.log(fresh) ** 2 / 2 - np.log(2 * np.pi) / 2).sum(axis=1)
    for rows, groups in ((X, None), (X[order], order // 5)):
        kde = TableKDE(random_state=0).fit(rows, groups=groups)
        assert kde.effective_rows_ < 350
        assert (truth - kde.score_samples(fresh)).mean() < 0.25


def skewed_clusters(rng):
    centers = rng.normal(size=(6, 2)) * 2
    return np.exp(centers[rng.integers(6, size=400)] + 0.2 * rng.normal(size=(400, 2)))


def test_a_callback_sees_each_stage_and_may_stop_any(rng):
    X, stages = skewed_clusters(rng), []
    TableKDE(random_state=0, callback=lambda progress: stages.append(progress.stage)).fit(X)
    assert list(dict.fromkeys(stages)) == ["warps", "founders", "adaptive"]
    for stage in dict.fromkeys(stages):
        seen = []

        def stop(progress, stage=stage, seen=seen):
            seen.append(progress.stage)
            return progress.stage == stage

        assert np.isfinite(TableKDE(random_state=0, callback=stop).fit(X).score(X))
        assert seen == stages[: stages.index(stage) + 1]


@pytest.mark.parametrize("stage", ["warps", "founders", "adaptive"])
def test_ctrl_c_leaves_the_last_fit_and_closes_the_bar(kde, stage, capsys, rng):
    def interrupt(progress):
        if progress.stage == stage:
            raise KeyboardInterrupt

    twin = copy(kde).set_params(n_kernels="auto", verbose=True, callback=interrupt)
    with pytest.raises(KeyboardInterrupt):
        twin.fit(skewed_clusters(rng))
    assert twin.mixture_ is kde.mixture_
    assert capsys.readouterr().err.endswith("\n")


def test_a_slow_series_with_a_category_and_gaps_is_held_out_in_stretches(rng):
    def table(numbers):
        level = np.where(rng.random(len(numbers)) < 0.1, np.nan, np.exp(numbers[:, 0]))
        return {"level": level, "a": numbers[:, 1], "b": numbers[:, 2], "on": numbers[:, 3] > 0}

    rows, fresh = table(series(rng, 3000, 4, 0.99)), table(rng.normal(size=(2000, 4)))
    kde, blind = (TableKDE(32, row_order=o, random_state=0).fit(rows) for o in ("auto", "ignore"))
    assert kde.effective_rows_ < 150
    assert kde.score(fresh) > blind.score(fresh) + 0.3 * 2000


def test_on_plain_numbers_it_is_as_good_as_free_centres(rng):
    train, test = np.split(rng.permutation(load_abalone()), [1100])
    free = GAKDE(centers="free", random_state=0).fit(train).score_samples(test).mean()
    assert TableKDE(random_state=0).fit(train).score_samples(test).mean() > free - 0.02


def test_independent_skewed_columns_stay_independent(rng):
    mixture = TableKDE(random_state=0).fit(rng.lognormal(size=(2000, 2))).mixture_
    draws = mixture.sample(5000, 0)
    apart = sum(mixture.marginal([j]).logpdf(draws[:, [j]]) for j in range(2))
    assert np.mean(mixture.logpdf(draws) - apart) < 0.01  # the mutual information


def test_it_finds_the_claw_about_as_well_as_gakde(rng):
    centers, variances = np.c_[[0, -1, -0.5, 0, 0.5, 1]], np.reshape([1] + 5 * [0.01], (6, 1, 1))
    claw = gakde.KernelMixture(centers, [5, 1, 1, 1, 1, 1], variances)
    places, errors = np.linspace(-3, 3, 601)[:, None], np.zeros(2)
    for X in claw.sample(2000, rng).reshape(2, 1000, 1):
        fits = (kind(random_state=0).fit(X).mixture_ for kind in (TableKDE, GAKDE))
        errors += [np.sum((fit.pdf(places) - claw.pdf(places)) ** 2) for fit in fits]
    assert errors[0] < 1.5 * errors[1]


def test_a_gap_that_tells_of_its_row_guides_imputation(rng):
    age = rng.uniform(20, 80, 2000)
    wage = np.where(age + 3 * rng.normal(size=2000) > 60, np.nan, rng.lognormal(3, 0.3, 2000))
    sex = np.where(age < 60, rng.choice(["f", "m"], 2000), rng.choice(["f", "x"], 2000))
    hours = np.where(age < 60, 40, 10) + 3 * rng.normal(size=2000)  # so kernels part at 60
    table = {"age": age, "wage": wage, "sex": sex, "hours": hours}
    model = TableKDE(random_state=0).fit(table).mixture_
    assert model.impute({"sex": "f", "wage": None})["age"] > 64
    assert model.impute({"sex": "f"})["age"] == pytest.approx(50, abs=3)
    assert model.logpdf({"sex": "f", "wage": None}) == model.logpdf({"sex": "f"})


def test_the_detector_flags_an_impossible_bird_and_saves_its_threshold(tmp_path):
    detector = DensityOutlierDetector(TableKDE(12), contamination=0.05, random_state=0)
    table = {name: PENGUINS[name] for name in ("species", "island", "flipper_length_mm")}
    detector.fit(table).mixture_.save(tmp_path / "model.json")
    birds = rows_of(table, [0, 0])
    birds["species"][1] = "Gentoo"
    assert_array_equal(detector.predict(birds), [1, -1])
    model = gakde.load(tmp_path / "model.json")
    assert_array_equal(model.logpdf(birds) < model.threshold, [False, True])


def test_dask_partitions_are_scored(kde):
    dd = pytest.importorskip("dask.dataframe")
    model, table = kde.mixture_, dd.from_pandas(load_penguins(as_frame="pandas"), npartitions=4)
    scored = table.map_partitions(lambda part: part.assign(logpdf=model.logpdf(part)))
    assert_array_equal(scored.compute()["logpdf"], model.logpdf(PENGUINS))
    assert not table.map_partitions(model.impute).compute().isna().any(axis=None)
    with pytest.raises(ValueError, match="a partition at a time"):
        model.logpdf(table)


def test_the_picture_has_the_real_rows_beside_as_many_drawn(kde):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = gakde.plot.real_and_drawn(kde, PENGUINS, columns=["island", "year"], by="species")
    assert [ax.get_title() for ax in figure.axes] == ["Real", "Drawn"]
    assert [len(dots.get_offsets()) for dots in figure.axes[0].collections] == [0, 152, 68, 124]
    assert sum(len(dots.get_offsets()) for dots in figure.axes[1].collections) == 344
    pyplot.close(figure)
    with pytest.raises(ValueError, match="by must be a category"):
        gakde.plot.real_and_drawn(kde, PENGUINS, by="year")
