import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special

import poolreg as pr

pyplot.switch_backend("agg")


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(2001, 2)), columns=["x", "z"])
    frame["year"], frame["g"] = rng.integers(2010, 2016, 2001), rng.choice(["$a", "b$", "b$"], 2001)
    data = pr.simulate(frame, special.expit(frame.x - 2), pr.protocols.Dorfman(3), seed=0)
    yield pr.glm("~ g + x + z + C(year)", data)
    pyplot.close("all")


def test_a_curve_holds_other_variables_at_typical_values(fit):
    ax = pyplot.figure().add_subplot()
    assert fit.plot(ax=ax) is ax and ax.get_xlabel() == "x"
    x, y = ax.lines[0].get_data()
    frame = fit.data.frame
    typical = {"x": x, "z": frame.z.median(), "g": "b$", "year": int(frame.year.median())}
    assert_allclose(y, fit.predict(typical))
    assert len(ax.collections) == 2  # the band and the rug


def test_each_variable_gets_a_panel(fit):
    axes = fit.plot()
    assert [ax.get_xlabel() for ax in axes] == ["g", "x", "z", "year"]
    assert len(axes[3].lines[0].get_xdata()) == 6
    axes[0].figure.canvas.draw()


def test_coefficients(fit):
    assert_allclose(fit.plot(kind="coefficients").lines[-1].get_xdata(), fit.params[1:])
    assert_allclose(
        fit.select().plot(kind="coefficients").lines[-1].get_xdata(), fit.select().params[1:]
    )


def test_surface(fit):
    ax = fit.plot(kind="surface")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z") and ax.collections
    with pytest.raises(pr.DataError, match="two continuous"):
        fit.plot(kind="surface", variables=["x", "g"])


def test_accuracy_against_pool_size():
    assay = pr.BiomarkerAssay(np.linspace(0.05, 0.15, 12), np.linspace(0.6, 1.4, 12), threshold=0.3)
    line = assay.plot(pool_sizes=[1, 3, 5]).lines[1]
    assert_allclose(line.get_ydata(), [assay.positive_probability(size, 1) for size in (1, 3, 5)])


@pytest.fixture(scope="module")
def traps():
    """On a triangle, twice as wide as it is high."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.random(60), "y": rng.random(60)}).eval("y = x * y / 2")
    frame = frame.reset_index(names="trap").sample(4000, replace=True, random_state=0)
    day = rng.integers(0, 730, 4000)
    frame["date"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(day, "D")
    yield pr.simulate(
        frame, special.expit(np.sin(day / 58) + frame.x - 3), pr.protocols.Dorfman(3), seed=0
    )
    pyplot.close("all")


def test_curves_by_level_share_axes_and_match_predictions(traps):
    fit = pr.gam("~ C(year(date)) + s(dayofyear(date), by=year(date))", traps)
    years, curves = fit.plot()
    assert [label.get_text() for label in years.get_xticklabels()] == ["2021", "2022"]
    assert [line.get_label() for line in curves.lines] == ["2021", "2022"]
    for line in curves.lines:
        dates = pd.to_datetime([f"{line.get_label()}-02-01", f"{line.get_label()}-09-01"])
        drawn = np.interp(dates.day_of_year, *line.get_data())
        assert_allclose(drawn, fit.predict({"date": dates}), rtol=1e-3)


@pytest.mark.parametrize("estimator", [pr.gam, pr.glm])
def test_dates_stand_on_the_axis(traps, estimator):
    fit = estimator("~ s(date)" if estimator is pr.gam else "~ date", traps)
    ax = fit.plot()
    x, y = ax.lines[0].get_data()
    assert_allclose(y, fit.predict({"date": x}))
    ax.figure.canvas.draw()
    assert "2022" in [label.get_text() for label in ax.get_xticklabels()]


def test_a_surface_is_a_map_with_a_blank_away_from_its_points(traps):
    fit = pr.gam("~ s(I(1 * x), y, k=20) + te(date, x, k=4) + (1 | trap)", traps)
    ax, other, effects = fit.plot()
    assert (ax.get_aspect(), other.get_aspect(), effects.get_ylabel()) == (1, "auto", "trap")
    assert len(ax.lines[0].get_xdata()) == 60

    def coloured(point):
        return any(path.contains_point(point) for path in ax.collections[0].get_paths())

    assert coloured((0.7, 0.15)) and not coloured((0.1, 0.4))
    assert fit.plot(kind="surface", variables=["x", "y"]).get_aspect() == 1


def test_a_trend_and_its_season_are_drawn_apart(traps):
    trend, season = pr.gam("~ s(date, k=3) + s(date, period=365.25)", traps).plot()
    level, (dates, risk) = trend.lines[0].get_ydata(), season.lines[0].get_data()
    assert level.max() < 1.5 * level.min() and risk.max() > 3 * risk.min()
    assert np.ptp(dates) / np.timedelta64(1, "D") == pytest.approx(365.25)
    assert risk[0] == pytest.approx(risk[-1])
