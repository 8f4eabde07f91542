"""What an estimator tells its user: the bar, the callback, the repr and the warnings; and seeds."""

import contextvars
import io
import re
import threading
from importlib import import_module

import numpy as np
import pytest
import tqdm.auto
from numpy.testing import assert_array_equal

from gakde import GAKDE, DensityOutlierDetector, Progress, TableKDE, TableMonitor, exceptions
from gakde._engine.runtime import in_parallel
from gakde._progress import ProgressBar, ProgressReporter, silenced, warn_caller

X = np.random.default_rng(0).normal(size=(120, 2))
X[::2] += 6


def quick(n_genes=6, **options):
    return GAKDE(n_genes, **{"n_generations": 5, "population_size": 6, "random_state": 0} | options)


@pytest.fixture
def bars(monkeypatch):
    """Stand in for `tqdm.auto`, which is a widget in a notebook. Give the bars that are made."""
    made = []

    class Bar(tqdm.std.tqdm):
        def __init__(self, **options):
            self.screen = io.StringIO()
            super().__init__(file=self.screen, mininterval=0, **options)
            made.append(self)

    monkeypatch.setattr(tqdm.auto, "tqdm", Bar)
    return made


class TestTheBar:
    def test_a_fit_is_silent_by_default(self, capfd):
        quick().fit(X)
        assert capfd.readouterr() == ("", "")

    def test_a_terminal_gets_it_on_stderr_and_the_model_is_the_same(self, capfd):
        loud = quick(bandwidth_type="scalar", verbose=True).fit(X)
        out, err = capfd.readouterr()
        assert out == ""
        assert re.search(r"genetic: +100%.*best fitness 0\.\d+\]\s*\n$", err)
        assert loud.score(X) == quick(bandwidth_type="scalar").fit(X).score(X)

    def test_one_bar_of_tqdms_choosing_shows_every_generation(self, bars):
        seen = []
        quick("auto", verbose=True, callback=seen.append).fit(X)
        (bar,) = bars
        for progress in seen:
            fitness = re.escape(f"{progress.fitness:.5g}")
            line = rf"{progress.stage}: [^\r]*size {progress.n_genes}, best fitness {fitness}"
            assert re.search(line, bar.screen.getvalue())
        assert bar.n == bar.total  # or a notebook would paint it red

    @pytest.mark.parametrize(
        "estimator",
        [
            quick("auto", verbose=True),
            quick("auto", bandwidth_type="scalar", verbose=True),
            TableKDE(2, verbose=True),
            DensityOutlierDetector(quick(verbose=True), contamination=0.1),
            TableMonitor(TableKDE(2, verbose=True), false_alarm_rate=0.1),
        ],
    )
    def test_one_bar_runs_once_from_empty_to_full(self, bars, estimator):
        estimator.fit(X)
        (bar,) = bars
        shown = [int(percent) for percent in re.findall(r"(\d+)%", bar.screen.getvalue())]
        assert shown == sorted(shown)
        assert (shown[0], shown[-1]) == (0, 100)
        assert len(set(shown)) > 5

    @pytest.mark.parametrize("wrapper", [DensityOutlierDetector, TableMonitor])
    def test_the_main_fit_leaves_room_for_the_folds(self, bars, wrapper):
        shown = []
        kde = TableKDE(2, verbose=True, callback=lambda _: shown.append(bars[0].n))
        wrapper(kde, random_state=0).fit(X)
        during_folds = re.findall(r"\b[5-8]\d%", bars[0].screen.getvalue())
        assert 0 < max(shown) <= 50
        assert during_folds

    def test_a_notebooks_widget_ends_full_when_the_search_ends_early(self, monkeypatch):
        pytest.importorskip("ipywidgets")
        monkeypatch.setattr(tqdm.auto, "tqdm", import_module("tqdm.notebook").tqdm)
        with ProgressBar(True) as bar:
            reporter = ProgressReporter(None, bar)
            for generation in (1, 2, 3):
                reporter.report(Progress("adaptive", generation, 4, 0.0), 100)
        widget = bar._bar.container.children[1]
        assert (widget.value, widget.max, widget.bar_style) == (100, 100, "success")

    @pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
    def test_a_fit_that_fails_closes_it_unfinished(self, bars, error):
        def fail(progress):
            if progress.generation == 2:
                raise error

        kde = quick(bandwidth_type="scalar", verbose=True, callback=fail)
        with pytest.raises(error):
            kde.fit(X)
        assert (bars[0].disable, bars[0].n, bars[0].total) == (True, 40, 100)
        assert not hasattr(kde, "mixture_")


class TestTheCallback:
    def test_it_sees_each_generation_of_the_history(self):
        seen = []
        kde = quick(bandwidth_type="scalar", callback=seen.append).fit(X)
        assert [p[:3] for p in seen] == [("genetic", g, 6) for g in range(1, 6)]
        assert_array_equal([p.fitness for p in seen], kde.history_["fitness"])
        assert seen[-1].bandwidth == kde.bandwidth_

    def test_it_sees_the_stages_in_order_with_the_best_so_far(self):
        seen = []
        kde = quick(callback=seen.append).fit(X)
        founders, adaptive = seen[:-5], seen[-5:]
        assert_array_equal([p.fitness for p in adaptive], kde.history_["fitness"])
        for name, stage in (("founders", founders), ("adaptive", adaptive)):
            assert {p.stage for p in stage} == {name}
            assert [p.generation for p in stage] == list(range(1, len(stage) + 1))
            assert (np.diff([p.fitness for p in stage]) >= 0).all()

    def test_stopping_equals_asking_for_fewer_generations(self):
        stopped = quick(bandwidth_type="scalar", callback=lambda p: p.generation == 3).fit(X)
        short = quick(bandwidth_type="scalar", n_generations=3).fit(X)
        assert_array_equal(stopped.history_, short.history_)
        assert stopped.score(X) == short.score(X)

    @pytest.mark.parametrize("n_genes", [6, "auto"])
    @pytest.mark.parametrize(
        ("kind", "stop"),
        [
            ("full", ("genetic", 2)),
            ("adaptive", ("founders", 1)),
            ("adaptive", ("adaptive", 1)),
            ("adaptive", ("adaptive", 2)),
        ],
    )
    def test_stopping_in_either_stage_leaves_a_whole_model(self, n_genes, kind, stop):
        seen = []

        def callback(progress):
            seen.append(progress[:2])
            return stop in seen

        kde = quick(n_genes, bandwidth_type=kind, centers="rows", callback=callback).fit(X)
        assert seen.index(stop) == len(seen) - 1
        assert_array_equal(X[kde.support_], kde.mixture_.centers)
        assert np.isfinite(kde.score(X))

    def test_the_detector_calls_the_users_own_object(self):
        class Counter:
            calls = 0

            def __call__(self, progress):
                self.calls += 1

        kde = quick(bandwidth_type="scalar", callback=Counter())
        DensityOutlierDetector(kde, contamination=0.1).fit(X)
        assert kde.callback.calls == 5


@pytest.mark.parametrize("name", ["callback", "verbose"])
def test_a_bad_callback_or_verbose_is_named(name):
    with pytest.raises(ValueError, match=f"{name} must be .*, not 'yes'"):
        quick(**{name: "yes"}).fit(X)


class TestTheRepr:
    def test_it_shows_what_differs_from_the_defaults(self):
        assert repr(GAKDE()) == "GAKDE()"
        detector = DensityOutlierDetector(GAKDE(9, selection="rank", callback=print))
        assert repr(detector) == (
            "DensityOutlierDetector(estimator=GAKDE(n_genes=9, selection='rank', callback=print))"
        )

    def test_a_long_value_is_cut_to_fit_one_line(self):
        text = repr(GAKDE(gene_weights=np.ones((30, 30))))
        assert re.fullmatch(r"GAKDE\(gene_weights=array\(.{20,40}\.\.\.\)\)", text)

    def test_after_a_fit_it_describes_the_model(self):
        kde = quick(bandwidth_type="scalar")
        detector = DensityOutlierDetector(kde, contamination=0.1, random_state=0).fit(X)
        call = repr(kde)
        assert repr(kde.fit(X)) == f"<{call}: kernels={len(kde.support_)}, features=2>"
        assert repr(detector).endswith(f"features=2, threshold={detector.offset_:.4g}>")


def test_every_warning_can_be_filtered_as_gakdes():
    warnings = [getattr(exceptions, name) for name in dir(exceptions) if name.endswith("Warning")]
    assert len(warnings) >= 4
    assert all(issubclass(warning, exceptions.GakdeWarning) for warning in warnings)
    assert issubclass(exceptions.GakdeWarning, UserWarning)


def test_flat_data_warn_in_their_own_class():
    with pytest.warns(exceptions.DegenerateDataWarning):
        quick().fit(X * [1, 0])


class TestSeeds:
    @pytest.fixture(params=["density", "detector"])
    def fit(self, request):
        """Give a function from a `random_state` to the scores of the model that it leads to."""
        estimator = quick(bandwidth_type="scalar", random_state=None)
        if request.param == "detector":
            estimator = DensityOutlierDetector(estimator, contamination=0.1)
        return lambda seed: estimator.set_params(random_state=seed).fit(X).score_samples(X).tolist()

    @pytest.mark.parametrize("kind", [int, np.uint8, np.random.default_rng, np.random.RandomState])
    def test_each_kind_repeats_a_fit(self, fit, kind):
        assert fit(kind(1)) == fit(kind(1)) != fit(kind(2))

    @pytest.mark.parametrize("kind", [np.random.default_rng, np.random.RandomState, lambda _: None])
    def test_a_generator_moves_on_between_fits(self, fit, kind):
        source = kind(1)
        assert fit(source) != fit(source)

    @pytest.mark.parametrize("seed", [-1, 1.5, "1", True])
    def test_anything_else_is_told_the_kinds(self, fit, seed):
        with pytest.raises(ValueError, match=r"random_state must be .*Generator.*RandomState"):
            fit(seed)


def test_silence_holds_for_a_calls_own_jobs_and_for_no_other_thread():
    def warn(message):
        warn_caller(message, exceptions.ColumnWarning)

    def both():
        outside = contextvars.copy_context()  # free-threaded Python keeps its warning filters here
        with silenced(exceptions.GakdeWarning):
            in_parallel(warn, ["job", "job"], 2)
            other = threading.Thread(target=outside.run, args=(warn, "other"))
            other.start()
            other.join()

    with pytest.warns(exceptions.ColumnWarning) as caught:
        both()
    assert [str(one.message) for one in caught] == ["other"]
