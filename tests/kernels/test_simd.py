import mpmath
import numpy as np
import pytest

import poolreg as pr
from poolreg.kernels import _simd
from poolreg.kernels._config import settings

NAMES = ["exp", "expm1", "log", "log1p"]


@pytest.mark.parametrize("name", NAMES)
def test_within_four_ulp(simd, name):
    rng = np.random.default_rng(0)
    if name.startswith("exp"):
        x = np.r_[
            rng.uniform(-745, 709.7, 600), rng.normal(0, 1, 600), 10 ** -rng.uniform(0, 300, 99)
        ]
    else:
        x = np.r_[
            10 ** rng.uniform(-323, 308, 600), rng.uniform(0, 2, 600), 1 + rng.normal(0, 1e-9, 99)
        ]
        x = np.r_[x, -rng.random(300)] if name == "log1p" else x
    with mpmath.workdps(40):
        exact = np.array([float(getattr(mpmath, name)(mpmath.mpf(value))) for value in x])
    found = _simd.elementary(x, settings())[NAMES.index(name)]
    assert (np.abs(found - exact) <= 4 * np.spacing(np.abs(exact))).all()


def test_special_values(simd):
    x = np.array([np.nan, np.inf, -np.inf, 0, -1, -2, 710, -746, 1e308, -1e308, 5e-324])
    with np.errstate(all="ignore"):
        exact = [getattr(np, name)(x) for name in NAMES]
    np.testing.assert_allclose(_simd.elementary(x, settings()), exact, rtol=1e-15)


def test_show_config_reports_overrides(simd, monkeypatch, capsys):
    monkeypatch.setenv("POOLREG_NUM_THREADS", "3")
    pr.show_config()
    text = capsys.readouterr().out
    assert f"SIMD: {simd} " in text and "threads: 3" in text


@pytest.mark.parametrize(("name", "value"), [("POOLREG_SIMD", "mmx"), ("POOLREG_NUM_THREADS", "0")])
def test_bad_settings_are_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=name):
        settings()
