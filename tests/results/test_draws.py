"""Draws from a posterior."""

import pickle
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import poolreg as pr
from poolreg._errors import quietly
from poolreg.fitting.sampling import _nuts
from poolreg.fitting.sampling._nuts import check_chains, libraries
from poolreg.fitting.sampling._posterior import Gradient
from poolreg.results import _draws
from poolreg.results._sampling import posterior_of
from tests.oracles.differences import jacobian

STUDIES = pr.Assay(pr.Validated(45, 50), pr.Validated(99, 100))
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
LOGIT = pr.Link(special.expit, lambda eta: special.expit(eta) * special.expit(-eta))


def survey(protocol=None, assay=STUDIES, n=400):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    frame = frame.assign(site=np.arange(n) // 40, g=rng.integers(20, size=n))
    risk = special.expit(-2 + 0.5 * frame.x + rng.normal(0, 0.7, n)[frame.site])
    protocol = protocol or pr.protocols.Dorfman(4)
    return pr.simulate(frame, risk, protocol, assay=assay, order_by="site", seed=0)


def counts(k, n, size, assay=None, **columns):
    frame = pd.DataFrame({"k": k, "n": n, "size": size} | columns)
    return pr.PooledData.from_pools(
        frame, size="size", result="k", n_pools="n", assay=assay or pr.Assay()
    )


def assert_matches_grid(draws, axes, log_density):
    """The share of draws below each of the grid's quantiles, within four Monte Carlo errors."""
    log = log_density(*np.meshgrid(*axes, indexing="ij", sparse=True))
    mass, arviz = np.exp(log - special.logsumexp(log)), libraries()[1]
    for k, samples in enumerate(draws.samples.to_numpy().T):
        margin = np.moveaxis(mass, k, 0).reshape(len(axes[k]), -1).sum(axis=1)
        for level in LEVELS:
            below = samples < np.interp(level, margin.cumsum() - margin / 2, axes[k])
            effective = arviz.ess(1.0 * below.reshape(4, -1), method="mean")
            assert abs(below.mean() - level) < 4 * np.sqrt(level * (1 - level) / effective)


@pytest.fixture
def short_warm_up(monkeypatch):
    monkeypatch.setattr(_nuts, "WARM_UP", 150)


def middles(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


SEPARATED = counts([0, 6], [15, 20], 10, g=["a", "b"])


@cache
def separated():
    with pytest.warns(pr.FitWarning, match="Separation"):
        fit = pr.glm("~ g", SEPARATED)
    return fit.sample(seed=0)


def test_a_level_without_positives_matches_a_grid():
    def log_density(a, b):
        first, second = (1 - special.expit(-eta) ** 10 for eta in (a, a + b))
        prior = -((a + b * 20 / 35) ** 2) / 200 - 2 * (b / 2) ** 2 / (2 * 2.5**2)
        return stats.binom.logpmf(0, 15, first) + stats.binom.logpmf(6, 20, second) + prior

    assert_matches_grid(separated(), [middles(-22, 0, 300), middles(-4, 18, 300)], log_density)
    assert "had no prior" in separated().summary().notes[0] and "weak" in repr(separated())


def test_an_uncertain_assay_matches_a_grid(short_warm_up):
    def log_density(eta, sensitivity, specificity):
        chance = sensitivity - (sensitivity + specificity - 1) * special.expit(-eta) ** 3
        studies = stats.binom.logpmf(45, 50, sensitivity) + stats.binom.logpmf(99, 100, specificity)
        return stats.binom.logpmf(40, 200, chance) + studies + stats.t.logpdf(eta, 5, -2, 0.5)

    fit = pr.glm("~ 1", counts([40], 200, 3, STUDIES), prior={"Intercept": stats.t(5, -2, 0.5)})
    axes = [middles(-5, -1, 80), middles(0.6, 1, 60), middles(0.88, 1, 120)]
    assert_matches_grid(fit.sample(1000, chains=2, seed=0), axes, log_density)


def test_a_random_effect_matches_a_grid(short_warm_up):
    k = np.array([0, 1, 1, 2, 3, 3, 5, 8])
    points, weights = special.roots_hermitenorm(80)

    def log_density(eta, sd):
        chance = 1 - special.expit(-eta[..., None] - sd[..., None] * points) ** 5
        each = stats.binom.pmf(k[:, None, None, None], 12, chance) @ weights
        return np.log(each).sum(axis=0) - eta**2 / 200 - sd**2 / (2 * 2.5**2)

    fit = pr.glm("~ 1 + (1 | site)", counts(k, 12, 5, site=range(8)), prior="weak")
    with quietly():
        draws = fit.sample(1000, chains=2, seed=0)
    assert_matches_grid(draws, [middles(-7, 0, 70), middles(0, 5, 80)], log_density)
    new = pd.DataFrame({"site": [0, 7]})
    known, average, typical = (
        draws.predict_interval(new, clusters=each) for each in ("known", "average", "typical")
    )
    assert known.upper[0] < known.estimate[1] and typical.estimate[0] < average.estimate[0]
    assert_allclose(known.estimate, fit.predict(new), rtol=0.35)
    eta, sd = draws.samples.to_numpy().T[:, :, None]
    mean = special.expit(eta + sd * points) @ weights / weights.sum()
    assert_allclose(average.loc[0], np.quantile(mean, [0.5, 0.025, 0.975]), rtol=1e-5)


@pytest.mark.parametrize("link", ["cloglog", LOGIT], ids=["built in", "own"])
@pytest.mark.parametrize("protocol", [pr.protocols.Dorfman(4), pr.protocols.Array(4, 5)], ids=str)
def test_the_gradient_is_the_full_passes(simd, protocol, link):
    fit = pr.glm("~ x + C(g, contr.sum) + offset(z / 9)", survey(protocol), link=link, prior="weak")
    model = fit._training.regression.under(fit._prior)
    at = fit._surface.maximum.solution.parameters - 0.01
    (value, score, _), full = Gradient(model)(at), model(at)
    assert_allclose(np.r_[value, score], np.r_[full.value, full.score], rtol=1e-9)


@pytest.mark.parametrize(
    "formula",
    [
        "~ x + C(g)",
        "~ x + (1 + x + z | site) + (1 | g)",
        "~ x + s(z, knots=6)",
        "~ te(x, z) + (1 + x || site)",
    ],
)
def test_the_posteriors_gradient(formula):
    with quietly():
        fit = (pr.gam if "s(" in formula or "te(" in formula else pr.glm)(formula, survey(n=200))
    posterior = posterior_of(fit)[0]
    at = posterior.start(0)
    assert_allclose(posterior(at)[1], jacobian(lambda x: posterior(x)[0], at), atol=1e-6)
    assert not posterior(1e3 * at)[0] > posterior(at)[0]


def test_a_curve_with_clusters(short_warm_up):
    """Draws that are too few to rely on, but enough to put the curve where the fit has it."""
    fit = pr.gam("~ s(x, knots=5) + (1 | site)", survey(assay=pr.Assay(0.9, 0.99)))
    with quietly():
        draws = fit.sample(150, chains=1, seed=0)
    assert list(draws.samples) == ["Intercept", "sd[site]"]
    assert "scale[s(x)]" in draws.summary().tables["Parameters"].index
    new = pd.DataFrame({"x": [-1, 0, 1], "site": [0, 4, 8]})
    for clusters in "known", "average":
        limits = fit.predict_interval(new, alpha=0.3, clusters=clusters)
        median = draws.predict_interval(new, clusters=clusters).estimate
        assert median.between(limits.lower, limits.upper).all()


def test_predictions_are_those_of_the_samples(monkeypatch):
    draws, new = separated(), pd.DataFrame({"g": ["b", "a", "b"]}, index=[5, 3, 1])
    risks = special.expit(draws.samples.to_numpy() @ [[1, 1, 1], [1, 0, 1]])
    table = draws.predict_interval(new, alpha=0.1)
    assert_allclose(table.T, np.quantile(risks, [0.5, 0.05, 0.95], axis=0), rtol=1e-7)
    assert list(table.index) == [5, 3, 1]
    assert (draws.predict_interval(new, 0.1, simultaneous=True).upper > table.upper).all()
    monkeypatch.setattr(_draws, "HELD", 5000)
    assert pickle.loads(pickle.dumps(draws)).predict_interval(new, alpha=0.1).equals(table)
    assert_allclose(draws.conf_int().T, draws.samples.quantile([0.025, 0.975]))
    assert draws.plot() is not None


def test_arviz():
    found = separated().to_arviz()
    assert found.posterior["g[T.b]"].shape == found.sample_stats["diverging"].shape == (4, 1000)
    assert_array_equal(np.ravel(found.posterior["Intercept"]), separated().samples["Intercept"])


def test_a_seed_gives_the_same_draws_and_few_get_a_warning(short_warm_up):
    fit = pr.glm("~ 1", counts([4], 20, 5))
    with pytest.warns(pr.FitWarning) as caught:
        one, same, other = (fit.sample(21, chains=1, seed=s).samples for s in (0, 0, 1))
    assert any("effective sample is small" in str(each.message) for each in caught)
    assert one.equals(same) and not one.equals(other)


def test_each_fault_of_the_chains_has_its_warning():
    with pytest.warns(pr.FitWarning):
        notes = check_chains(["a", "b"], np.array([1.0, 1.02]), np.array([399, 900]), 3)
    assert "3 draw(s)" in notes[0] and "1.01 for 'b'" in notes[1] and "draws for 'a'" in notes[2]


def test_refusals(monkeypatch):
    fit = pr.glm("~ x", survey())
    for options in {"draws": 2}, {"draws": 10.5}, {"chains": 0}, {"draws": 10**9}, {"seed": -1}:
        with pytest.raises(pr.DataError, match=r"draws|chains|seed"):
            fit.sample(**options)
    with pytest.raises(pr.DataError, match=r"\(1 \| site\)"):
        pr.glm("~ x", survey(), cluster="site").sample()
    with quietly(), pytest.raises(pr.DataError, match="may be no posterior"):
        pr.glm("~ 0 + g", SEPARATED, prior={"g[b]": stats.norm()}).sample()
    with quietly(), pytest.raises(pr.DataError, match="'Intercept' without a limit"):
        pr.glm(
            "~ x", counts([24, 26], 1665, 1, STUDIES, x=[0, 1]), prior={"x": stats.norm()}
        ).sample()
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match=r"pip install 'poolreg\[bayes\]'"):
        fit.sample()
