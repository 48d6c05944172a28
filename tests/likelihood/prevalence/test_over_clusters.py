"""Prevalence over clusters is the mean of the sampled clusters' own."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import poolreg as pr

LIMITS = ["estimate", "lower", "upper"]


def villages(positive, pools=10, size=25, assay=None, **columns):
    frame = pd.DataFrame({"positive": positive, "pools": pools, "size": size} | columns)
    frame = frame if "village" in frame else frame.assign(village=frame.index)
    return pr.PooledData.from_pools(
        frame, size="size", result="positive", n_pools="pools", assay=assay or pr.Assay()
    )


def posterior_means(frame, logits, sd, accuracy=(1, 1)):
    """Of each row's prevalence, on a fine grid."""
    u = np.linspace(-12, 12, 4801)
    risk = special.expit(np.asarray(logits)[..., None] + sd * u)
    clear = (1 - risk) ** frame[["size"]].to_numpy()
    chance = accuracy[0] * (1 - clear) + (1 - accuracy[1]) * clear
    weights = stats.binom.pmf(frame[["positive"]], frame[["pools"]], chance) * stats.norm.pdf(u)
    return (weights * risk).sum(axis=1) / weights.sum(axis=1)


def survey(seed, sd=0.9):
    """Three districts, each with villages numbered from 0."""
    rng = np.random.default_rng(seed)
    district, village = np.divmod(np.arange(36), 12)
    pools, risk = rng.integers(4, 25, 36), special.expit(rng.normal(-5 + 0.5 * district, sd))
    positive = rng.binomial(pools, 1 - (1 - risk) ** 25)
    return villages(positive, pools, district=district, village=village, code=np.arange(36))


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_mean_of_the_posterior_means(seed):
    data = survey(seed)
    table = pr.prevalence(data, by="district", cluster="code")
    *logits, sd = pr.glm("~ 0 + C(district) + (1 | code)", data).params
    means = posterior_means(data.frame, np.array(logits)[data.frame.district], sd)
    assert_allclose(table.estimate, means.reshape(3, 12).mean(axis=1), rtol=1e-4)
    assert_allclose(table["sd[code]"], sd, rtol=1e-4)


@pytest.mark.parametrize("cluster", ["village", ["district", "village"]])
def test_a_cluster_has_its_own_effect_in_each_stratum(cluster):
    table, right = (pr.prevalence(survey(0), by="district", cluster=c) for c in (cluster, "code"))
    assert_allclose(table[LIMITS], right[LIMITS], rtol=1e-6)


def test_nested_clusters_agree_with_the_inner_alone_where_the_outer_do_not_differ():
    counts = np.tile([0, 1, 1, 2, 5, 9], 5)
    data = villages(counts, 20, district=np.arange(30) // 6)
    nested, inner = (pr.prevalence(data, cluster=c) for c in (["district", "village"], "village"))
    assert nested["sd[district]"][0] == 0
    assert nested.estimate[0] == pytest.approx(inner.estimate[0], rel=0.01)


def test_infection_at_a_few_villages():
    data = villages([4] * 6 + [0] * 24)
    estimate, lower, upper = pr.prevalence(data, cluster="village", per=1000).loc[0, LIMITS]
    assert estimate == pytest.approx(3.96, abs=0.005) and 1 < lower < estimate < upper < 10
    fit = pr.glm("~ 1 + (1 | village)", data)
    with pytest.warns(pr.FitWarning, match='2.5 times that of the sampled.*clusters="known"'):
        assert fit.average().estimate[0] == pytest.approx(0.010, abs=1e-4)
    assert fit.average(clusters="known").estimate[0] == pytest.approx(fit.predict().mean())


def test_one_infected_site_is_not_taken_for_false_positives():
    data = villages([15] + [0] * 39, 20, 10, pr.Assay(1, 0.98))
    assert pr.prevalence(data).estimate[0] < 1e-4
    with warnings.catch_warnings(action="ignore", category=pr.FitWarning):
        estimate, lower, upper = pr.prevalence(data, cluster="village").loc[0, LIMITS]
    of_that_site = 1 - (0.25 / 0.98) ** 0.1
    assert estimate == pytest.approx(of_that_site / 40, rel=0.05) and 0 < lower < estimate < upper


def test_an_undetermined_spread_is_not_blamed_on_the_assay():
    with pytest.warns(pr.FitWarning) as caught:
        table = pr.prevalence(villages([2, 1] + [0] * 98, 2), cluster="village")
    messages = " ".join(str(warning.message) for warning in caught)
    assert "spread" in messages and "specificity" not in messages
    assert 0 < table.lower[0] < table.estimate[0] < table.upper[0]


def test_ten_sites_have_widened_limits():
    data = villages([3, 5, 6, 7, 8, 9, 10, 12, 14, 17], 30)
    table, fit = pr.prevalence(data, cluster="village"), pr.glm("~ 1 + (1 | village)", data)
    nodes, masses = special.roots_hermitenorm(60)

    def logit_of_mean(params):
        return special.logit(
            np.average(special.expit(params[0] + params[1] * nodes), weights=masses)
        )

    at = fit.params.to_numpy()
    slope = [(logit_of_mean(at + h) - logit_of_mean(at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    by_model = np.sqrt(10 / 9 * (slope @ fit.cov_params() @ slope))
    logits = special.logit(table.loc[0, LIMITS].to_numpy(float))
    below, above = np.abs(logits[1:] - logits[0]) / stats.t.isf(0.025, 9)
    # The sites' own estimates give about the same error, and the larger of the two is used.
    of_sites = pr.prevalence(data, by="village", method="mle").estimate
    by_scatter = of_sites.sem() / (of_sites.mean() * (1 - of_sites.mean()))
    assert below == pytest.approx(above) and above >= by_model * (1 - 1e-4)
    assert above == pytest.approx(max(by_model, by_scatter), rel=0.05)


def test_size_that_goes_with_risk_is_warned_of_and_its_advice_works():
    positive, pools = [20, 17, 23] * 4 + [1] * 3 + [0] * 25, np.repeat([60, 2], [12, 28])
    data = villages(positive, pools, 10, large=pools > 2)
    with pytest.warns(pr.FitWarning, match="goes with the number tested.*size classes"):
        together = pr.prevalence(data, cluster="village")
    apart = pr.prevalence(data, by="large", cluster="village")
    mean = np.average(apart.estimate, weights=[28, 12])
    assert (
        mean == pytest.approx(0.016, abs=0.001) and together.lower[0] < together.estimate[0] / 1.5
    )


def test_a_focal_stratum_keeps_wide_limits_beside_even_ones():
    positive = np.random.default_rng(0).binomial(20, 1 - 0.98**10, 120)
    positive[:20] = [13, 12] + [0] * 18
    table = pr.prevalence(
        villages(positive, 20, 10, d=np.arange(120) // 20), by="d", cluster="village"
    )
    ratios = table.upper / table.lower
    assert ratios[0] > 7 and ratios[1:].max() < 2.5
