"""Rates per 1,000, exact limits, weeks, several pathogens and a change of kit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import poolreg as pr
from poolreg.kernels import _prevalence
from poolreg.kernels._config import settings
from tests.oracles import prevalence as oracle

LIMITS = ["estimate", "lower", "upper"]
KITS = {"old": pr.Assay(0.8, 0.97), "new": pr.Assay(0.99, 1)}


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"size": rng.integers(1, 9, 120), "site": rng.choice(list("ab"), 120)})
    for name, p in ("wnv", 0.08), ("sle", 0.03):
        frame[name] = np.where(
            rng.random(120) < 0.8, rng.random(120) > (1 - p) ** frame["size"], np.nan
        )
    return frame.assign(kit=np.where(frame.index < 50, "old", "new"))


def pools(frame, result="wnv", **options):
    return pr.PooledData.from_pools(frame, size="size", result=result, **options)


@pytest.mark.parametrize("p", [1e-7, 0.01, 0.2])
def test_the_kernel_against_its_definition(p):
    group = np.array([np.r_[1:70, 500], np.arange(70) % 3 + 1, np.arange(70) % 2], float)
    cells = np.c_[group.T, np.tile([0.9, 0.98], (70, 1))]
    logit = np.log([p / (1 - p)])
    found = _prevalence.evaluate(cells, np.array([0, 70]), np.array([0]), logit, settings())[0]
    below, here, above = oracle.log_likelihood(p + np.array([-1e-8, 0, 1e-8]), group, (0.9, 0.98))
    assert found[0] == pytest.approx(here, rel=1e-12)
    assert found[1] == pytest.approx((above - below) / 2e-8, rel=1e-5)


def test_per(frame):
    plain, scaled = (pr.prevalence(pools(frame), by="site", per=per) for per in (1, 1000))
    assert_frame_equal(scaled, plain.assign(**{name: 1000 * plain[name] for name in LIMITS}))


@pytest.mark.parametrize("accuracy", [(1, 1), (0.9, 0.999)])
def test_exact_limits_leave_alpha_in_the_binomial_tails(accuracy):
    frame = pd.DataFrame({"site": range(4), "size": [25, 5, 25, 9], "n": [20, 8, 20, 0]})
    data = pools(frame.assign(wnv=[3, 8, 0, 0]), n_pools="n", assay=pr.Assay(*accuracy))
    found = pr.prevalence(data, by="site", interval="exact", alpha=0.1)

    def chance(limit, row):
        return oracle.chances(found[limit][row], frame["size"][row], accuracy)[0]

    tails = [stats.binom.sf(2, 20, chance("lower", 0)), stats.binom.cdf(3, 20, chance("upper", 0))]
    assert_allclose([*tails, chance("lower", 1) ** 8, (1 - chance("upper", 2)) ** 20], 0.05)
    assert found.upper[1] == found.upper[3] == 1 and found.lower[2] == found.lower[3] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interval": "exact", "by": "site"}, "in site='a' they are not"),
        ({"method": "gart"}, 'nearest is method="firth"'),
        ({"method": "bc-mle"}, 'nearest is method="firth"'),
        ({"interval": "bc-skew-score"}, 'nearest is interval="skew-score"'),
        ({"per": "1000"}, "per must be"),
        ({"by": "lower"}, "Rename the column 'lower'"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(pr.DataError, match=message):
        pr.prevalence(pools(frame.assign(lower=1)), **options)


def test_weeks_are_in_time_order(frame):
    days = np.random.default_rng(0).integers(0, 28, 120)
    frame["d"] = pd.Timestamp("2020-12-20") + pd.to_timedelta(days, "D")
    for data in pools(frame), pools(frame.assign(d=frame.d.dt.strftime("%d %b %Y"))):
        for by in ["epiweek(d)"], ["epiweek(d)", "epiyear(d)"], ["site", "epiweek(d)"]:
            assert pr.prevalence(data, by=by)["epiweek(d)"].tolist()[:4] == [52, 53, 1, 2]
        assert pr.prevalence(data, by="month(d)")["month(d)"].tolist() == [12, 1]
    seasons = pools(pd.concat([frame, frame.assign(d=frame.d + pd.Timedelta(days=364))]))
    with pytest.warns(pr.FitWarning, match=r'different years.*"epiyear\(d\)"'):
        assert pr.prevalence(seasons, by="epiweek(d)").attrs["warnings"]
    found = pr.prevalence(seasons, by=["epiweek(d)", "epiyear(d)"])
    assert found["epiweek(d)"].tolist() == [52, 53, 1, 2, 51, 52, 1, 2]


@pytest.mark.parametrize("counted", [False, True])
def test_each_pathogen_is_estimated_as_if_alone(frame, counted):
    options = {"n_pools": "n"} if counted else {}
    if counted:
        frame = frame.assign(n=5, wnv=frame.wnv * 2, sle=frame.sle * (frame.index % 6))
    both = pools(frame, ["wnv", "sle"], assay=pr.Assay([0.9, 0.95], 0.99), **options)
    assert both.n_individuals == frame["size"].sum() * (5 if counted else 1)
    for analyse in [
        lambda data: pr.prevalence(data, by="site"),
        lambda data: pr.prevalence_difference(data, "site"),
        lambda data: pr.vector_index(data, species="site", trap_night="kit"),
    ]:
        found = analyse(both).set_index("infection")
        for name, sensitivity in ("wnv", 0.9), ("sle", 0.95):
            alone = analyse(pools(frame, name, assay=pr.Assay(sensitivity, 0.99), **options))
            assert_frame_equal(found.loc[[name]].reset_index(drop=True), alone)
            assert found.attrs == alone.attrs


def test_a_pathogen_for_which_nothing_was_tested(frame):
    found = pr.prevalence(pools(frame.assign(sle=None), ["wnv", "sle"]))
    assert_allclose(found.loc[1, [*LIMITS, "n_tests"]].astype(float), [np.nan, 0, 1, 0])


def test_retests_for_another_infection_are_set_aside():
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"pool": np.arange(600) // 4})
    for name in "ab":
        people[name] = (rng.random(150) < 0.3)[people.pool]
    for name in "ab":
        own = rng.random(600) < np.where(people[name], 0.3, 0.02)
        people[f"own_{name}"] = np.where(people.a | people.b, own, np.nan)
    options = {"pool": "pool", "assay": pr.Assay(0.9, 0.98)}
    both = pr.PooledData.from_individuals(
        people, result=["a", "b"], retest=["own_a", "own_b"], **options
    )
    people["own_b"] = people.own_b.where(people.b)
    alone = pr.PooledData.from_individuals(people, result="b", retest="own_b", **options)
    found = pr.prevalence(both)
    assert_allclose(found.iloc[1:, 1:], pr.prevalence(alone))
    assert f"For 'b', {(people.a & ~people.b).sum()} retests" in found.attrs["note"]


def test_a_kit_that_changed(frame):
    frame = frame.dropna(subset="wnv")
    data = pools(frame, assay=KITS, assay_column="kit")

    def fall(p):
        return -sum(
            oracle.log_likelihood(
                p, (own["size"].values, 1, own.wnv.values), KITS[kit].accuracy()[0, ::-1]
            )
            for kit, own in frame.groupby("kit")
        )

    best = optimize.minimize_scalar(fall, bounds=(0.01, 0.5), options={"xatol": 1e-10}).x
    assert pr.prevalence(data, method="mle").estimate[0] == pytest.approx(best, rel=1e-6)
    people = frame.loc[frame.index.repeat(frame["size"])].reset_index(names="pool")
    people["kit"] = people.kit.where(~people.pool.duplicated())
    options = {"pool": "pool", "result": "wnv", "assay": KITS, "assay_column": "kit"}
    by_person = pr.PooledData.from_individuals(people, **options)
    assert_allclose(pr.prevalence(by_person), pr.prevalence(data))
    assert_allclose(pr.glm("~ site", by_person).params, pr.glm("~ site", data).params, rtol=1e-7)

    people["own"] = (~people.pool.duplicated()).where(people.wnv == 1)
    retested = pr.PooledData.from_individuals(people, retest="own", **options)
    people = people.assign(id=people.index, kit=people.kit.ffill())
    own = people.dropna(subset="own").assign(pool=lambda f: -1 - f.id, wnv=lambda f: f.own)
    listed = pr.PooledData.from_tests(
        people, pd.concat([people, own]), test="pool", result="wnv", assay=KITS, assay_column="kit"
    )
    assert_allclose(pr.prevalence(retested), pr.prevalence(listed))
    for kit, message in ("newer", "has 'newer' in row 0"), (None, "is blank in row 0"):
        with pytest.raises(pr.DataError, match=message):
            pools(frame.assign(kit=kit), assay=KITS, assay_column="kit")


def test_exact_limits_rise_with_the_positives_whatever_the_assay():
    frame = pd.DataFrame({"size": 25, "n": 400, "wnv": range(401)})
    data = pools(frame.assign(g=frame.wnv), n_pools="n", assay=pr.Assay(0.95, 0.98))
    with pytest.warns(pr.FitWarning, match="g=400, 0 of 400 pools are negative.* sensitivity"):
        found = pr.prevalence(data, by="g", interval="exact")
    assert (np.diff(found[["lower", "upper"]], axis=0) >= 0).all()
    assert (found.lower < found.upper).all()
    least = int(stats.binom.ppf(0.025, 400, 0.02))
    chance = oracle.chances(found.upper[: least + 1], 25, (0.95, 0.98))[0]
    assert_allclose(stats.binom.cdf(least, 400, chance), 0.025)
    with pytest.warns(pr.FitWarning, match="should give 8.0. Its specificity"):
        pr.prevalence(pools(frame[:1], n_pools="n", assay=pr.Assay(0.95, 0.98)), interval="exact")


@pytest.mark.parametrize("interval", ["exact", "score", "lrt"])
def test_a_sensitivity_by_size_is_a_kit_for_each_size(frame, interval):
    kits = {size: pr.Assay(1 - size / 50, 0.99) for size in range(1, 9)}
    by_size = pools(frame, assay=pr.Assay(lambda size: 1 - size / 50, 0.99))
    by_kit = pools(frame.assign(kit=frame["size"]), assay=kits, assay_column="kit")
    found = pr.prevalence(by_size, by="size", interval=interval)
    assert_frame_equal(found, pr.prevalence(by_kit, by="size", method="mle", interval=interval))


@pytest.mark.parametrize("assay", [pr.Assay(lambda size: 0.9), KITS["old"]], ids=["size", "plain"])
def test_a_last_stratum_without_a_test(frame, assay):
    empty = pd.concat([frame, pd.DataFrame({"size": [0]})])
    found, right = (pools(each, assay=assay) for each in (empty, frame))
    assert_allclose(
        pr.prevalence(found, by="site")[LIMITS][:2], pr.prevalence(right, by="site")[LIMITS]
    )
    assert_allclose(*(pr.prevalence_difference(d, "site")[LIMITS] for d in (found, right)))


def test_a_last_stratum_without_a_test_under_dilution(frame):
    assay = pr.BiomarkerAssay(stats.norm(0.1, 0.02), stats.lognorm(0.5), threshold=0.2)
    empty = pd.concat([frame, pd.DataFrame({"size": [0]})])
    found, right = (pr.prevalence(pools(each, assay=assay), by="site") for each in (empty, frame))
    assert_allclose(found[LIMITS], [*right[LIMITS].to_numpy(), [np.nan, 0, 1]])


def test_a_week_with_the_wrong_kind_of_year(frame):
    winter = pools(frame.assign(d=np.resize(["2024-12-20", "2024-12-30"], len(frame))))
    with pytest.warns(pr.FitWarning, match=r'wrong year .* Use "epiyear\(d\)"'):
        pr.prevalence(winter, by=["year(d)", "epiweek(d)"])
    assert len(pr.prevalence(winter, by=["year(d)", "month(d)"])) == 1
    assert len(pr.prevalence(pools(frame.assign(d="2024-07-01")), by=["year(d)", "week(d)"])) == 1


def test_averages_sort_and_warn_as_prevalence_does(frame):
    dated = frame.assign(d=np.resize(["2025-01-08", "2024-12-20"], len(frame)))
    fit = pr.glm("~ site", pools(dated))
    assert fit.average(by="epiweek(d)")["epiweek(d)"].tolist() == [51, 2]
    with pytest.warns(pr.FitWarning, match=r'add "epiyear\(d\)" to by'):
        fit.average(dated.replace("2024-12-20", "2024-01-10"), by="epiweek(d)")
