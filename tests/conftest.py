import json
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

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

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """Reads a CSV file of real or reference data, which is kept outside the project."""
    if not SHARED.is_dir():
        pytest.skip("the reference data (../shared) is not beside this checkout")
    return lambda name: pd.read_csv(SHARED / name)


@pytest.fixture(scope="session")
def expected(shared):
    return json.loads((SHARED / "reference" / "expected.json").read_text())


@pytest.fixture(params=LEVELS)
def simd(request):
    """Runs a test at each SIMD level that this machine has."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POOLREG_SIMD", request.param)
        yield request.param
