import json

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from benchmarks.runner import SHARED
from poolreg.kernels._config import LEVELS

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[
        HealthCheck.function_scoped_fixture,
        HealthCheck.too_slow,
        HealthCheck.differing_executors,
    ],
)
settings.load_profile("seeded")


def kept_outside(name):
    if not (SHARED / name).is_file():
        pytest.skip(f"{SHARED / name} is absent; set POOLREG_DATA")
    return SHARED / name


@pytest.fixture(scope="session")
def shared():
    """Reads a CSV file of real or reference data, which is kept outside the project."""
    return lambda name: pd.read_csv(kept_outside(name))


@pytest.fixture(scope="session")
def expected():
    return json.loads(kept_outside("reference/expected.json").read_text())


@pytest.fixture(params=LEVELS)
def simd(request):
    """Runs a test at each SIMD level that this machine has."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POOLREG_SIMD", request.param)
        yield request.param
