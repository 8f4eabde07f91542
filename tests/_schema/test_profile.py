"""The profile of a column: its step, spread, points and far values."""

import numpy as np
import pytest

from gakde._schema.profile import ColumnProfile


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("step", [0.001, 0.01, 0.05, 0.25, 0.5, 1, 5, 1000])
def test_the_step_is_found_in_any_precision(rng, step, dtype):
    values = (np.rint(rng.lognormal(5, 2, 500)) - 20) * step
    assert ColumnProfile.of(values.astype(dtype).astype(float)).step == step


def test_the_step_survives_float_error(rng):
    cents = rng.integers(10**6, size=(2, 300)) / 100
    assert ColumnProfile.of(cents[0] - cents[1]).step == 0.01


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n_rows", [3, 10, 1000])
@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1, 300])
def test_unrounded_values_have_no_step(rng, dtype, n_rows, scale):
    for _ in range(20):
        values = (scale * rng.normal(size=n_rows)).astype(dtype).astype(float)
        assert ColumnProfile.of(values).step == 0


def test_a_few_values_may_share_a_factor_by_luck():
    assert ColumnProfile.of(np.array([2.0, 4, 10])).step == 1
    assert ColumnProfile.of(np.array([0.5, 1.5])).step == 0


def test_counts_act_as_repeated_rows(rng):
    values, counts = rng.lognormal(size=50).round(1), rng.integers(1, 9, 50)
    counted, repeated = (
        ColumnProfile.of(values, 1.0 * counts),
        ColumnProfile.of(values.repeat(counts)),
    )
    assert counted.median == repeated.median == np.sort(values.repeat(counts))[counts.sum() // 2]
    assert counted.spread == repeated.spread


def test_a_slip_is_far_and_a_repeated_code_is_a_point(rng):
    cells = np.r_[rng.normal(40, 10, 2000), [-999] * 6, 1e6, np.nan]
    profile = ColumnProfile.of(cells)
    assert profile.values[profile.far].tolist() == [-999, 1e6]
    assert profile.values[profile.points].tolist() == [-999]
    assert profile.spread == pytest.approx(10, rel=0.1)
