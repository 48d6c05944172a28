"""Strata whose assay has a validation study."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import poolreg as pr
from poolreg.cli import main
from poolreg.likelihood.prevalence import _likelihoods, _shared

STUDIES = pr.Assay(pr.Validated(103, 122), pr.Validated(399, 401))
PERFECT = pr.Assay(pr.Validated(40, 40), pr.Validated(100, 100))


def pooled(frame, assay=STUDIES):
    return pr.PooledData.from_pools(frame, size="size", result="k", n_pools="n", assay=assay)


def strata(count, pools, seed=0):
    rng = np.random.default_rng(seed)
    risk = rng.gamma(1.5, 0.008, count)
    k = rng.binomial(pools, 0.85 - 0.845 * (1 - risk) ** 5)
    return pd.DataFrame({"g": np.arange(count), "size": 5, "n": pools, "k": k})


def profile(frame, assay, stratum=None, risk=None):
    """By direct search. With one size, a free stratum's chance of a positive pool is its share."""
    k, n = frame.k.to_numpy(), frame.n.to_numpy()
    right, total = np.array([list(vars(s).values()) for s in vars(assay).values()]).T

    def loss(roots):
        rates = 1 - roots**2
        chance = np.clip(k / n, 1 - rates[1], rates[0])
        if stratum is not None:
            chance[stratum] = rates[0] - (rates.sum() - 1) * (1 - risk) ** 5
        hits, tries, chance = np.r_[k, right], np.r_[n, total], np.r_[chance, rates]
        return -(special.xlogy(hits, chance) + special.xlog1py(tries - hits, -chance)).sum()

    options = {"xatol": 1e-6, "fatol": 1e-8}
    return -optimize.minimize(loss, [0.3, 0.05], method="Nelder-Mead", options=options).fun


def test_a_survey_whose_interval_reaches_zero(expected):
    reference = expected["validated"]
    n, k = reference["tested alone, positive"]
    assay = pr.Assay(*(pr.Validated(*reference[name]) for name in ("sensitivity", "specificity")))
    table = pr.prevalence(pooled(pd.DataFrame({"size": [1], "n": n, "k": k}), assay))
    assert_allclose(
        table.loc[0, ["estimate", "lower", "upper"]],
        reference["estimate, lower, upper"],
        atol=reference["tolerance"],
    )


@pytest.mark.parametrize("assay", [STUDIES, PERFECT], ids=["errors", "perfect"])
@pytest.mark.parametrize(("count", "pools"), [(1, 300), (4, 20), (4, 900), (30, 900), (600, 20)])
def test_the_profile_has_fallen_at_each_limit(assay, count, pools):
    frame = strata(count, pools)
    table, top = pr.prevalence(pooled(frame, assay), by="g", interval="lrt"), profile(frame, assay)
    default = pr.prevalence(pooled(frame, assay), by="g")
    assert (default.lower <= table.lower + 1e-9).all() and (
        default.upper >= table.upper - 1e-9
    ).all()
    for row in table.drop_duplicates("n_positive").nsmallest(4, "n_positive").itertuples():
        low, best, high = (
            top - profile(frame, assay, row.g, risk)
            for risk in (row.lower, row.estimate, row.upper)
        )
        assert_allclose([best, high], [0, 1.9207], atol=0.01)
        assert low == pytest.approx(1.9207, abs=0.01) if row.lower else low < 1.93


def test_a_perfect_study_widens_the_limits():
    frame = pd.DataFrame({"size": [1], "n": 3000, "k": 45})
    wide, narrow = (pr.prevalence(pooled(frame, a), interval="lrt") for a in (PERFECT, pr.Assay()))
    assert wide.lower[0] == 0 and narrow.lower[0] > 0.01
    assert_allclose(wide.estimate, narrow.estimate, atol=1e-7)


@pytest.mark.parametrize("protocol", [pr.protocols.MasterPool(3), pr.protocols.Dorfman(3)], ids=str)
def test_the_grid_agrees_with_each_profile_in_turn(monkeypatch, protocol):
    frame = pd.DataFrame({"g": np.arange(360) // 180})
    data = pr.simulate(frame, 0.04 * (1 + frame.g), protocol, assay=STUDIES, order_by="g", seed=0)
    analyses = [lambda: pr.prevalence(data, by="g")]
    analyses += [lambda: pr.prevalence_difference(data, "g")] * (data.n_tests == 120)
    exact = [analyse() for analyse in analyses]
    for module in _likelihoods, _shared:
        monkeypatch.setattr(module, "FEW_STRATA", 0)
    for analyse, table in zip(analyses, exact, strict=True):
        assert_allclose(analyse(), table, rtol=2e-3, atol=1e-4)


def test_the_vector_index_shares_the_assays_error():
    """Species that are alike, and so many that only the assay's error is left."""
    frame = pd.DataFrame({"species": range(4), "size": 5, "n": 10**5, "k": 30_000, "night": 1})
    index = pr.vector_index(pooled(frame), species="species", trap_night="night")
    whole, columns = pr.prevalence(pooled(frame)), ["estimate", "lower", "upper"]
    assert_allclose(index[columns] / index.abundance[0], whole[columns], rtol=2e-3)


def test_clusters_allow_for_a_perfect_study():
    frame = strata(30, 60).assign(k=lambda f: f.k // 2)
    assays = pr.Assay(0.9, PERFECT.specificity), pr.Assay(0.9, 1)
    wide, narrow = (pr.prevalence(pooled(frame, a), cluster="g").loc[0] for a in assays)
    assert wide.lower < 0.9 * narrow.lower


def test_the_command(tmp_path, capsys):
    pd.DataFrame({"size": 1, "result": np.arange(3330) < 50}).to_csv(
        tmp_path / "a.csv", index=False
    )
    command = ["prevalence", str(tmp_path / "a.csv"), "--size", "size", "--result", "result"]
    main([*command, "--sensitivity", "103/122", "--specificity", "399/401"])
    assert "0.0199" in capsys.readouterr().out
    assert main([*command, "--sensitivity", "122/103"])
    assert "122/103 is impossible" in capsys.readouterr().err


@pytest.mark.parametrize("count", [3, 14])
def test_equal_counts_for_two_kits_are_one_study(count):
    frame = strata(count, 200).assign(kit=lambda f: np.where(f.g % 2, "a", "b"))
    kits = {kit: pr.Assay(pr.Validated(103, 122), pr.Validated(399, 401)) for kit in "ab"}
    data = pr.PooledData.from_pools(
        frame, size="size", result="k", n_pools="n", assay=kits, assay_column="kit"
    )
    assert_allclose(pr.prevalence(data, by="g"), pr.prevalence(pooled(frame), by="g"), rtol=1e-6)
