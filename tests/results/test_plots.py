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
