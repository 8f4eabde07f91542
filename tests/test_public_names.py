"""The public classes help a user who looks at them, or asks for the wrong member."""

import inspect

import pytest

import gakde


@pytest.mark.parametrize("name", [n for n in gakde.__all__ if inspect.isclass(getattr(gakde, n))])
def test_a_public_class_shows_its_source(name):
    assert inspect.getsource(getattr(gakde, name)).startswith(f"class {name}")


@pytest.mark.parametrize("estimator", [gakde.GAKDE, gakde.DensityOutlierDetector])
@pytest.mark.parametrize("name", ["cdf", "save", "logpdf"])
def test_a_mixtures_member_points_to_the_mixture(estimator, name):
    with pytest.raises(AttributeError, match=rf"after fit.*mixture_\.{name}"):
        getattr(estimator(), name)
    fitted = gakde.GAKDE(1, n_generations=1).fit([[0], [1], [3]])
    with pytest.raises(AttributeError, match=rf"use `.mixture_\.{name}"):
        getattr(fitted, name)


@pytest.mark.parametrize(
    "estimator", [gakde.TableKDE(), gakde.DensityOutlierDetector(gakde.TableKDE())]
)
def test_an_estimator_points_only_to_what_its_own_mixture_has(estimator):
    with pytest.raises(AttributeError, match="has no attribute 'to_onnx'"):
        _ = estimator.to_onnx
    with pytest.raises(AttributeError, match=r"mixture_\.impute"):
        _ = estimator.impute
