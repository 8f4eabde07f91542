"""`merge`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import random_mixture

from gakde import GAKDE, KernelMixture, merge


@pytest.mark.parametrize("weights", [None, [3, 1, 2], [1e300, 0, 1e299]])
def test_the_density_is_the_weighted_average(rng, weights):
    parts = [random_mixture(rng, k, 3, shared=k == 4) for k in (1, 4, 7)]
    x = rng.normal(size=(50, 3))
    expected = np.average([part.pdf(x) for part in parts], axis=0, weights=weights)
    assert_allclose(merge(iter(parts), weights).pdf(x), expected, rtol=1e-12)


def test_columns_are_matched_by_name(rng):
    first, second = (random_mixture(rng, 3, 3, names=list(names)) for names in ("abc", "cab"))
    merged, x = merge([first, second]), rng.normal(size=(50, 3))
    assert merged.feature_names == ("a", "b", "c")
    assert_allclose(merged.pdf(x), (first.pdf(x) + second.pdf(x[:, [2, 0, 1]])) / 2, rtol=1e-12)


def test_a_threshold_is_dropped():
    mixture = KernelMixture([[0.0]], [1], [[1.0]], threshold=-4.0)
    assert merge([mixture]).threshold is None


@pytest.mark.parametrize(
    ("first", "second"), [("ab", "ac"), ("ab", "abc"), ("ab", 2), (2, "ab"), (2, 3)]
)
def test_mixtures_of_other_columns_are_refused(rng, first, second):
    def mixture(columns):
        if isinstance(columns, int):
            return random_mixture(rng, 2, columns)
        return random_mixture(rng, 2, len(columns), names=list(columns))

    with pytest.raises(ValueError, match=r"Mixture 1 has .*, but mixture 0 has"):
        merge([mixture(first), mixture(second)])


@pytest.mark.parametrize("weights", [[1], [1, -1], [0, 0], [1, np.nan], [1, np.inf], "ab"])
def test_bad_weights_are_refused(rng, weights):
    with pytest.raises(ValueError, match="weights"):
        merge([random_mixture(rng, 2, 2)] * 2, weights)


def test_what_is_no_list_of_mixtures_is_refused(rng):
    mixture = random_mixture(rng, 2, 2)
    for given, message in [
        ([], "is empty"),
        (mixture, "must be a list"),
        ([mixture, GAKDE()], "Pass its mixture_"),
    ]:
        with pytest.raises(ValueError, match=message):
            merge(given)
