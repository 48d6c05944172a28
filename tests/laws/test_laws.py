"""What common sense expects of any answer, for every combination of options."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import poolreg as pr
from tests.laws.options import (
    ANALYSES,
    ASSAYS,
    LAYOUTS,
    MOMENTS,
    SENSITIVITY,
    SPECIFICITY,
    Analysis,
    Case,
    answer,
    cases,
    on_page,
    people,
    recorded,
)

RESULTS = ["result", "second", "diagnosis", "of_column", "of_given", "of_alike"]
CLUSTERED = {"prevalence cluster=": "prevalence", "glm (1|site)": "glm", "gam (1|site)": "gam"}


def limits(table):
    """By (row, estimate or side), whatever the number of infections."""
    names = "estimate", "lower", "upper"
    return np.stack([table.filter(like=name).to_numpy().ravel() for name in names], axis=1)


def assert_same(table, other, tolerance):
    """To within a share of each interval's width."""
    ours, theirs = limits(table), limits(other)
    width = np.nan_to_num(ours[:, 2:] - ours[:, 1:2]) + 1e-9
    assert_allclose(ours / width, theirs / width, rtol=0, atol=tolerance)


def kinds(warnings):
    return sorted(re.sub(r"[-\d.,e+]+|'.*?'", "", message)[:40] for message in warnings)


def with_a_clear_zone(frame):
    """No test in zone d is positive."""
    frame, clear = frame.copy(), frame.zone == "d"
    frame.loc[clear, RESULTS], frame.loc[clear, "retest"], frame.loc[clear, "reading"] = (
        0,
        None,
        0.1,
    )
    return frame


def test_the_suite_has_every_row_and_column_of_the_page():
    assert set(on_page().index) == {layout.on_page for layout in LAYOUTS.values()}
    assert set(on_page().columns) == {analysis.estimator for analysis in ANALYSES.values()}


@cases()
def test_the_same_records_give_the_same_answer_and_rows_keep_their_identity(case):
    """In another order, under other labels and dtypes, and with x in other units."""
    frame = case.frame.sample(frac=1, random_state=0).rename(index="row {}".format)
    frame = frame.assign(site=frame.site.map(lambda k: f"site {7 * k % 16}").astype("category"))
    frame = frame.assign(pool=(9000 - frame.pool).astype("Int32"), x=50 * frame.x + 2000)
    frame[RESULTS] = frame[RESULTS].astype(bool)
    usual, other = case.answer(), case.answer(frame)
    assert kinds(other.warnings) == kinds(usual.warnings)
    table = other.table
    if other.fit:
        assert table.index.equals(frame.index) and other.fit.data.frame.index.equals(frame.index)
        table = table.loc[case.frame.index.map("row {}".format)]
    assert_same(usual.table, table, ANALYSES[case.analysis].tolerance)


@cases(lambda case: case.layout == "master" and case.estimator in ("prevalence", "glm", "gam"))
def test_counts_give_the_same_answer_as_a_row_for_each_person(case):
    frame = case.frame.groupby("pool", as_index=False).first().round({"x": 0})
    columns, assay = ["zone", "site", "older", "x", "size"], ASSAYS[case.assay]
    counts = frame.groupby(columns, as_index=False).result.agg(["sum", "count"])
    counted = pr.PooledData.from_pools(
        counts, size="size", result="sum", n_pools="count", assay=assay
    )
    analysis = ANALYSES[case.analysis]
    each, together = case.answer(frame.loc[frame.index.repeat(4)]), answer(analysis, counted)
    table = each.fit.predict_interval(counts) if each.fit else each.table
    assert_same(table, together.table, analysis.tolerance)
    assert kinds(each.warnings) == kinds(together.warnings)
    if each.fit:
        assert_allclose(each.fit.params, together.fit.params, atol=analysis.tolerance)


@cases(lambda case: case.estimator in ("glm", "gam", "glm_missing") and case.assay == "known")
def test_a_series_is_matched_by_its_index(case):
    fit, frame = case.answer().fit, case.frame
    weights, risk = frame.z.abs(), pd.Series(fit.predict())
    assert_same(fit.average(weights=weights[::-1]), fit.average(weights=weights.to_numpy()), 1e-12)
    if case.layout not in ("pools", "diagnoses alone"):
        in_order = pr.decode(fit.data, risk.to_numpy())
        assert pr.decode(fit.data, risk.sort_values()).equals(in_order)


def mean_risks(found):
    return limits(recorded(found.fit.average)[0] if hasattr(found.fit, "average") else found.table)


def assert_no_narrower(less_known, known):
    """But for 1%, since the estimates differ a little."""
    ours, theirs = mean_risks(less_known), mean_risks(known)
    assert (np.ptp(ours, axis=1) > 0.99 * np.ptp(theirs, axis=1)).all()


def sparse_frame(case):
    return with_a_clear_zone(case.frame) if case.estimator == "prevalence" else case.frame


@cases(lambda case: case.assay in ("validated", "estimated"))
def test_an_uncertain_accuracy_never_narrows_a_limit(case):
    """Than the same accuracy, were it known."""
    frame = sparse_frame(case)
    uncertain = case.answer(frame)
    fitted = getattr(uncertain.fit, "params", uncertain.table.iloc[0])
    assay = pr.Assay(fitted.get("sensitivity", SENSITIVITY), fitted.get("specificity", SPECIFICITY))
    known = answer(ANALYSES[case.analysis], LAYOUTS[case.layout].build(frame, assay))
    assert_no_narrower(uncertain, known)


@cases(lambda case: case.analysis in CLUSTERED)
def test_a_random_effect_never_narrows_a_limit(case):
    alike = case._replace(analysis=CLUSTERED[case.analysis])
    assert_no_narrower(case.answer(sparse_frame(case)), alike.answer(sparse_frame(case)))


@cases(lambda case: case.analysis == "prevalence" and case.assay in ("known", "dilution"))
def test_a_stratums_answer_is_its_own(case):
    frame = with_a_clear_zone(case.frame)
    together = case.answer(frame).table
    for zone, rows in frame.groupby("zone"):
        assert_same(together[together.zone == zone], case.answer(rows).table, 1e-6)


@pytest.mark.parametrize("assay", ["known", "dilution"])
@pytest.mark.parametrize("interval", [None, "lrt", "wald"])
def test_retests_in_one_stratum_do_not_change_the_method_of_others(assay, interval):
    frame = with_a_clear_zone(people(assay == "dilution"))
    frame["retest"] = frame.retest.where(frame.zone == "a")
    master, retests = (
        pr.prevalence(Case(layout, assay, "").data(frame), by="zone", interval=interval)[1:]
        for layout in ("master", "retests")
    )
    assert_same(master, retests, 1e-5)


@cases(lambda case: case.estimator in ("prevalence", "glm", "gam", "glm_missing"))
def test_a_whole_lies_among_its_parts(case):
    found = case.answer()
    if found.fit:
        whole, parts = found.fit.average(), found.fit.average(by="zone")
        assert whole.estimate[0] == pytest.approx(parts.estimate.mean())
        of_sites = found.fit.average(by="site").estimate.mean()
    else:
        whole, parts = recorded(ANALYSES[case.analysis].run, case.data())[0], found.table
        of_sites = recorded(pr.prevalence, case.data(), by="site")[0].estimate.mean()
    assert (
        parts.estimate.min() < whole.estimate.min() <= whole.estimate.max() < parts.estimate.max()
    )
    assert whole.estimate.mean() == pytest.approx(of_sites, rel=0.1)


@cases(lambda case: "older" in ANALYSES[case.analysis].formula and case.assay == "known")
def test_a_coefficient_is_adjusted_for_the_other_terms(case):
    """Being older does nothing once x is allowed for, in whatever form. Unadjusted, it is 1.1."""
    fit = case.answer().fit
    estimates, errors = fit.params.filter(like="older"), fit.bse.filter(like="older")
    assert len(estimates) and (estimates.abs() < 2.5 * errors).all()


@cases(lambda case: case.analysis in ("prevalence", "glm_missing", "gam", "gam cluster="))
def test_equal_models_agree(case):
    data, analysis = case.data(), ANALYSES[case.analysis]
    if case.layout == "infections":
        data = pr.PooledData.from_individuals(
            case.frame, pool="pool", result="result", assay=ASSAYS[case.assay]
        )
    if case.estimator == "prevalence":
        table, notes = recorded(pr.prevalence, data, method="mle", interval="lrt")
        fit, others = recorded(pr.glm, "~ 1", data)
        on_logit = np.r_[fit.params.iloc[0], fit.conf_int(method="profile").iloc[0]]
        assert_allclose(limits(table)[0], fit.link.inverse(on_logit), rtol=1e-3)
        assert kinds(notes) == kinds(others)
        return
    stiff = (("penalty", 1e12),) * (case.estimator == "gam")
    ours = answer(analysis._replace(options=analysis.options + stiff), data)
    plain = answer(Analysis("glm", "~ x + older", analysis.options), data)
    assert_allclose(ours.fit.predict(), plain.fit.predict(), rtol=1e-4)
    assert_allclose(ours.fit.conf_int().loc["older"], plain.fit.conf_int().loc["older"], atol=1e-3)
    assert_same(plain.fit.average(by="zone"), ours.fit.average(by="zone"), 0.02)
    assert kinds(ours.warnings) == kinds(plain.warnings)


@cases(lambda case: case.layout == "retests" and case.assay == "validated")
def test_every_estimator_warns_of_a_study_that_the_tests_contradict(case):
    data = LAYOUTS["retests"].build(case.frame, pr.Assay(0.92, pr.Validated(70, 100)))
    notes = answer(ANALYSES[case.analysis], data).warnings
    assert any("validation study" in note or "Validated" in note for note in notes)


@cases(lambda case: case.assay != "validated")
def test_every_row_is_accounted_for(case):
    found, frame = case.answer(), case.frame
    tested = {"specimen": frame.given.sum(), "pools": frame["size"].sum()}.get(
        case.layout, len(frame)
    )
    if found.fit is None:
        assert found.table.n_individuals.sum() == tested * len(found.table) / 4
    else:
        assert len(found.table) == len(frame)
        assert case.estimator in MOMENTS or found.fit.nobs == tested


@cases(allowed=False)
def test_the_estimator_that_a_refusal_names_works(case):
    with pytest.raises(pr.DataError) as refusal:
        case.answer()
    message = str(refusal.value)
    named = {name for name in on_page().columns if re.search(rf"\bpr\.{name}\b", message)}
    assert named or re.search(r"from_\w+|bootstrap|numbers|pr\.Assay", message), message
    for analysis in named - {case.estimator}:
        assert np.isfinite(limits(case._replace(analysis=analysis).answer().table)).any(), message
