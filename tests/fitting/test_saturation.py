"""The warning that pools are too often positive to bound the risk."""

import numpy as np
import pytest

import poolreg as pr
from tests.laws.test_right_question import counted

SATURATED = "all of them may be infected"


@pytest.mark.parametrize(("sensitivity", "positive"), [(pr.Validated(18, 20), 240), (0.85, 245)])
def test_it_is_given_where_the_profile_reaches_one(sensitivity, positive):
    data = counted(pr.Assay(sensitivity), size=[50], pools=300, positive=positive)
    assert pr.prevalence(data).upper[0] == 1
    with pytest.warns(pr.FitWarning, match=SATURATED):
        pr.glm("~ 1", data)


@pytest.mark.parametrize(
    ("sensitivity", "size", "positive"),
    [(1, [50], [290]), (0.85, [50], [225]), (0.85, [50, 5], [245, 65])],
)
def test_it_is_not_given_where_the_risk_is_bounded(sensitivity, size, positive):
    data = counted(pr.Assay(sensitivity), size=size, pools=300, positive=positive)
    upper = pr.glm("~ 1", data).average().upper[0]
    assert upper == pytest.approx(pr.prevalence(data).upper[0], rel=0.1)


def test_it_names_a_level_however_small():
    data = counted(pr.Assay(0.85), g=["a", "b"], size=50, pools=[5000, 40], positive=[1500, 31])
    with pytest.warns(pr.FitWarning, match=rf"positive in .*b.*{SATURATED}"):
        pr.glm("~ g", data)


def test_it_is_given_for_the_peak_of_a_season():
    week = np.arange(24)
    risk = 0.001 + 0.08 * np.exp(-(((week - 12) / 4) ** 2))
    positive = np.round(40 * 0.85 * (1 - (1 - risk) ** 50)).astype(int)
    data = counted(pr.Assay(pr.Validated(17, 20)), week=week, size=50, pools=40, positive=positive)
    with pytest.warns(pr.FitWarning, match=SATURATED):
        pr.gam("~ s(week)", data)
