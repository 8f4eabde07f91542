"""The rivals on inputs that break density estimators."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest

from gakde._engine import _core, kernel_sums, lscv
from gakde.baselines import plugin_kde, rsde, stagewise
from gakde.exceptions import BandwidthBoundWarning

SCALAR = {"rsde": rsde, "stagewise": partial(stagewise, random_state=0)}
ALL = {"plugin_kde": plugin_kde, **SCALAR}
every_rival = pytest.mark.parametrize("fit", ALL.values(), ids=ALL)
scalar_rivals = pytest.mark.parametrize("fit", SCALAR.values(), ids=SCALAR)


def narrowest(mixture):
    return np.sqrt(np.linalg.eigvalsh(mixture.covariances).min())


@every_rival
def test_a_frame_keeps_its_names_and_centres_are_its_rows(fit, rng):
    frame = pytest.importorskip("pandas").DataFrame(rng.normal(size=(80, 2)), columns=["a", "b"])
    mixture = fit(frame)
    assert mixture.feature_names == ("a", "b")
    assert set(map(tuple, mixture.centers)) <= set(map(tuple, frame.to_numpy()))


@every_rival
def test_the_model_is_bit_identical_on_any_threads(fit, rng):
    X = rng.normal(size=(400, 2))
    X.setflags(write=False)
    assert len({fit(X, n_threads=n).logpdf(X).tobytes() for n in (1, 2, 7)}) == 1


@every_rival
@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 1.7e9)])
def test_units_and_offsets_change_only_the_jacobian(fit, rng, scale, offset):
    X = (rng.normal(size=(200, 2)) + offset) - offset
    with np.errstate(all="raise"):
        moved = fit(X * scale + offset)
    scores = moved.logpdf(X * scale + offset) + 2 * np.log(scale)
    np.testing.assert_allclose(scores, fit(X).logpdf(X), atol=1e-6)


def test_the_plugin_rule_allows_each_column_its_own_units(rng):
    X, units = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 3)), np.array([1e-30, 1, 1e30])
    np.testing.assert_allclose(plugin_kde(X * units).logpdf(X * units), plugin_kde(X).logpdf(X))


@every_rival
@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize("far", [1e6, 1e100])
def test_a_far_row_leaves_the_bandwidth_alone(fit, rng, n_features, far):
    X = rng.normal(size=(300, n_features))
    with np.errstate(all="raise"):
        mixture = fit(np.vstack([X, np.full(n_features, far)]))
    assert narrowest(mixture) == pytest.approx(narrowest(fit(X)), rel=0.05)


@every_rival
@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize("n_clusters", [2, 7])
def test_far_clusters_are_each_resolved(fit, rng, n_features, n_clusters):
    X = rng.normal(size=(420, n_features)) + 1e4 * (np.arange(420) % n_clusters)[:, None]
    mixture = fit(X)
    assert narrowest(mixture) > 0.2
    assert np.median(mixture.logpdf(X)) > -1.5 * n_features - np.log(n_clusters)


@every_rival
def test_heavy_tails_do_not_flatten_the_body(fit, rng):
    assert fit(rng.standard_cauchy((500, 1))).pdf(0.0) == pytest.approx(1 / np.pi, rel=0.3)


@every_rival
def test_rounded_and_repeated_rows_do_not_collapse_the_bandwidth(fit, rng):
    assert narrowest(fit(np.round(rng.normal(size=(60, 1))))) > 0.28
    assert narrowest(fit(np.append(np.zeros(40), [1, 2, 7])[:, None])) > 0.28
    assert narrowest(fit(np.repeat(rng.normal(size=(100, 2)), 5, axis=0))) > 0.15


def test_a_binary_column_keeps_its_rounding_width(rng):
    X = np.column_stack([np.arange(300) % 2, rng.normal(size=300)])
    assert np.diag(plugin_kde(X).covariances[0]).min() > 1 / 12
    for fit in SCALAR.values():
        with pytest.warns(BandwidthBoundWarning, match="coarsely rounded") as caught:
            assert narrowest(fit(X)) ** 2 >= 1 / 12
        assert caught[0].filename == __file__


@every_rival
def test_two_rows_are_enough(fit):
    assert fit([[0], [1]]).pdf(0.5) > 0.05


@scalar_rivals
def test_many_features_give_finite_scores(fit, rng):
    X = rng.normal(size=(300, 100)) * 1e4
    assert np.isfinite(fit(X).logpdf(X)).all()


@every_rival
@pytest.mark.parametrize(
    "derive",
    [
        lambda x: np.full_like(x, 0.1),
        lambda x: 1.8 * x + 32,
        lambda x: (1.8 * x + 32).astype(np.float32),
        lambda x: 1e-3 * x + 1.7e9,
    ],
)
def test_a_constant_or_collinear_column_is_named(fit, rng, derive):
    x, y = rng.normal(size=(2, 100))
    with pytest.raises(ValueError, match=r"column 'derived' is constant.*Drop it"):
        fit(pytest.importorskip("pandas").DataFrame({"x": x, "derived": derive(x), "y": y}))


@scalar_rivals
def test_a_given_bandwidth_allows_a_constant_column(fit, rng):
    X = np.column_stack([rng.normal(size=50), np.full(50, 5.0)])
    assert (fit(X, bandwidth=0.3).centers[:, 1] == 5).all()


@every_rival
@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([[1.0, 2.0]], "at least 2 rows"),
        (np.ones((5, 2)), "are equal"),
        (np.arange(9.0), "reshape"),
        ([[0.0], [np.nan], [1.0]], "NaN"),
        (np.eye(3, 5), r"X\.T"),
        (np.arange(9.0)[:, None] * 1e-200, "Rescale"),
        (np.arange(50_001.0)[:, None], "50,001 rows.*at most"),
    ],
)
def test_bad_data_are_refused(fit, X, message):
    with pytest.raises(ValueError, match=message):
        fit(X)


@pytest.mark.parametrize(
    ("fit", "option", "value"),
    [
        *[(f, "bandwidth", h) for f in (rsde, stagewise) for h in (0, np.nan, np.inf, "scott")],
        *[(stagewise, "n_stages", n) for n in (0, 2.5, 10**6)],
        (stagewise, "random_state", -1),
        *[(f, "n_threads", 0) for f in (rsde, stagewise, plugin_kde)],
    ],
)
def test_a_bad_option_is_named(fit, option, value, rng):
    with pytest.raises(ValueError, match=option):
        fit(rng.normal(size=(20, 2)), **{option: value})


def test_the_plugin_rule_refuses_many_columns(rng):
    with pytest.raises(ValueError, match=r"7 columns.*at most 6"):
        plugin_kde(rng.normal(size=(20, 7)))


@every_rival
def test_ctrl_c_is_handled_after_one_bounded_call(fit, rng, monkeypatch):
    pairs = []

    def interrupt(points, *arguments):
        tiles = next(array for array in arguments if np.ndim(array) == 3)
        pairs.append(len(points) * len(tiles) * _core.TILE_ROWS)
        raise KeyboardInterrupt  # as Python does once the call returns

    monkeypatch.setattr(lscv, "cross_terms", interrupt)
    monkeypatch.setattr(lscv, "moments", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(rng.normal(size=(5000, 2)))
    assert len(pairs) == 1
    assert pairs[0] < kernel_sums.CALL_OPERATIONS / 10


def test_importing_the_rivals_does_not_import_scipy():
    script = "import sys, gakde.baselines; print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
