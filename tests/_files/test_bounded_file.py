"""Version 2 of a `KernelMixture`'s file, which has bounds."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from bounded import BOUNDS, DECLARED, awkward_rows, folded_pdf, inferred
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gakde
from gakde.exceptions import ModelFileError

FIXTURE = Path(__file__).parents[1] / "data" / "model_v2.json"


def pdf_by_the_specification(file, x):
    lower, upper = (np.array(file[side], float) for side in ("lower", "upper"))
    width, total = np.nan_to_num(upper - lower), 0
    for owner, tiles in zip(file["owners"], np.array(file["tiles"]), strict=True):
        mirrored = np.where(
            tiles < 0, 2 * lower + (tiles + 1) * width, 2 * upper + (tiles - 1) * width
        )
        source = np.where(tiles % 2, mirrored - x, x + tiles * width)
        normal = stats.multivariate_normal(file["centers"][owner], file["covariances"][owner])
        total += file["weights"][owner] * normal.pdf(source) / file["held"]
    return total * (1e-6 * file["inferred"]) ** ((x < lower) | (x > upper)).sum(axis=1)


def test_the_version_2_file_scores_as_it_is_specified():
    mixture, x = gakde.load(FIXTURE), awkward_rows()[:-1]
    assert mixture.bounds == BOUNDS
    assert_allclose(
        mixture.pdf(x), pdf_by_the_specification(json.loads(FIXTURE.read_text()), x), rtol=1e-11
    )
    assert_allclose(mixture.pdf(x[7:]), folded_pdf(x[7:]), rtol=1e-6)


@pytest.mark.parametrize("mixture", [DECLARED, inferred(DECLARED), DECLARED.compress(4)])
def test_every_score_comes_back(tmp_path, mixture):
    mixture.save(tmp_path / "model.json")
    x = awkward_rows()
    for restored in (gakde.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(mixture))):
        assert restored.bounds == BOUNDS
        assert_array_equal(restored.logpdf(x), mixture.logpdf(x))
        assert_array_equal(restored.weights, mixture.weights)


def test_a_marginal_without_bounds_is_saved_in_version_1(tmp_path):
    DECLARED.marginal("free").save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 1


def test_loading_and_scoring_need_no_scipy():
    script = "import sys, gakde; gakde.load(sys.argv[1]).logpdf([0.5, 1.0, 0.0]); "
    subprocess.run(
        [sys.executable, "-c", script + "assert 'scipy' not in sys.modules", FIXTURE], check=True
    )


@pytest.mark.parametrize(
    ("key", "index", "value"),
    [
        ("lower", 0, 1.0),
        ("lower", 1, None),
        ("centers", 0, [2.0, 0.0, 0.0]),
        ("owners", -1, 3),
        ("owners", 0, 1),
        ("tiles", -1, [0, -2, 0]),
        ("tiles", -1, [0.5, 0, 0]),
        ("covariances", 0, (-np.eye(3)).tolist()),
    ],
)
def test_an_inconsistent_file_is_refused(tmp_path, key, index, value):
    file = json.loads(FIXTURE.read_text())
    file[key][index] = value
    (tmp_path / "model.json").write_text(json.dumps(file))
    with pytest.raises(ModelFileError, match=key.replace("lower", "lower|tiles")):
        gakde.load(tmp_path / "model.json")
