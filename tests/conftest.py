import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from orders import orders

import gakde
from gakde._engine import _core, openmp

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def ignore_contention():
    """Keep a busy machine from turning tests of several threads into tests of one.

    A script for another process does the same with `processes.IGNORE_CONTENTION`.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(openmp.contention, "is_high", lambda: False)
        yield


@pytest.fixture(params=gakde.build_info()["instruction_sets"])
def instruction_set(request):
    """Run a test once on each instruction set that this machine has."""
    before = _core.instruction_set()
    _core.use_instruction_set(request.param)
    yield request.param
    _core.use_instruction_set(before)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def monitor():
    """Fit a monitor to `orders`. No test may change it."""
    return gakde.TableMonitor(gakde.TableKDE(8), random_state=0).fit(orders(6000))
