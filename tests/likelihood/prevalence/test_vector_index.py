import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import poolreg as pr
from poolreg.simulation._example import mosquito_export
from tests.oracles import prevalence as oracle

LIMITS = ["estimate", "lower", "upper"]
WEEK = "epiweek(date)"
CATCH = pd.DataFrame(
    [
        ("2024-12-23", "A", "pipiens", 50, 1),
        ("2024-12-23", "A", "pipiens", 30, 0),
        ("2024-12-23", "A", "restuans", 10, 0),
        ("2024-12-23", "B", "pipiens", 20, 0),
        ("2024-12-24", "B", None, 0, None),
        ("2025-01-07", "A", "restuans", 40, 1),
        ("2025-01-07", "A", "restuans", 25, 0),
        ("2025-01-07", "A", "restuans", 35, None),
        ("2025-01-07", "B", None, 0, None),
    ],
    columns=["date", "trap", "kind", "size", "wnv"],
)


def index(frame=CATCH, **options):
    data = pr.PooledData.from_pools(frame, size="size", result="wnv")
    counted = {} if "effort" in options else {"trap_night": ["trap", "date"]}
    return pr.vector_index(data, **{"species": "kind", "by": WEEK} | counted | options)


def test_reference_chicago(shared, expected):
    frame = shared("data/chicago_west_nile.csv")
    data = pr.PooledData.from_pools(frame, size="NumMosquitos", result="WnvPresent")
    found = pr.vector_index(data, species="Species", trap_night=["Trap", "Date"], by="Date")
    for date in "2013-08-08", "2013-08-22", "2013-09-12":
        row, right = found.set_index("Date").loc[date], expected["vector_index_chicago"][date]
        assert row.trap_nights == right["trap_nights"]
        assert row.estimate == pytest.approx(right["index"], abs=1e-6)


def test_every_night_counts_for_every_species():
    data = pr.PooledData.from_pools(CATCH, size="size", result="wnv")
    p = pr.prevalence(data, by=[WEEK, "kind"]).dropna(subset="kind")[LIMITS].to_numpy()
    found, parts = index(), index(by=[WEEK, "kind"])
    assert list(found) == [WEEK, *LIMITS, "abundance", "trap_nights"]
    assert found[WEEK].tolist() == [52, 2] and found.trap_nights.tolist() == [3, 2]
    assert parts.trap_nights.tolist() == [3, 3, 2, 2]
    assert_allclose(parts.abundance, [100 / 3, 10 / 3, 0, 50])
    assert_allclose(parts[LIMITS], [p[0] * 100 / 3, p[1] * 10 / 3, [0, 0, 0], p[2] * 50])
    sums = parts.groupby(WEEK, sort=False)[LIMITS].sum()
    assert_allclose(found.estimate, sums.estimate)
    assert parts.upper[0] < found.upper[0] < sums.upper[52] and found.lower[0] >= sums.lower[52]
    assert index(by=["kind", WEEK])[WEEK].tolist() == [52, 2, 52, 2]
    assert index(by="kind").trap_nights.tolist() == [5, 5] and index(by=None).abundance[0] == 42
    assert "abundance as known" in found.attrs["note"]


def test_a_table_of_effort_gives_the_same():
    right = index()
    log = CATCH[["trap", "date"]].drop_duplicates().assign(trap_nights=1)
    weekly = pd.DataFrame({WEEK: ["2", "52"], "trap_nights": [2, 3]})
    for effort in log, log.assign(date=pd.to_datetime(log.date)), weekly:
        pd.testing.assert_frame_equal(index(effort=effort), right)
    assert index(effort=log, by=None).equals(index(by=None))
    with pytest.warns(pr.FitWarning, match="before the first record .* in row 2 "):
        idle = index(effort=pd.DataFrame({WEEK: [1, 2, 51, 52], "trap_nights": [4, 2, 1.5, 3]}))
    assert idle[WEEK].tolist() == [51, 52, 1, 2] and (idle.loc[[0, 2], LIMITS] == 0).all(axis=None)


@pytest.mark.parametrize("column", ["kind", "species"])
def test_abundance_uses_the_catch(column):
    effort = pd.DataFrame(
        {WEEK: [52, 52, 2], column: ["pipiens", "restuans", "restuans"], "trap_nights": [3, 3, 2]}
    )
    found = index(effort=effort.assign(caught=[1000, 100, None]))
    assert_allclose(
        found[[*LIMITS, "abundance"]], index()[[*LIMITS, "abundance"]].mul([10, 1], axis=0)
    )


def test_a_row_of_no_pools_is_no_catch():
    frame = CATCH.assign(n=[2, 1, 0, 1, 0, 1, 1, 1, 0])
    data = pr.PooledData.from_pools(frame, size="size", result="wnv", n_pools="n")
    table = pr.vector_index(data, species="kind", trap_night=["trap", "date"])
    assert table.abundance[0] == 250 / 5


@pytest.mark.parametrize("dates", [str, pd.Timestamp, lambda text: int(text.replace("-", ""))])
def test_a_night_that_spans_several_dates_gets_a_warning(dates):
    frame = CATCH.assign(date=pd.to_datetime(CATCH.date).dt.strftime("%Y-%m-%d").map(dates))
    data = pr.PooledData.from_pools(frame, size="size", result="wnv")
    with pytest.warns(pr.FitWarning, match="3 different dates in 'date'.*add 'date'"):
        assert pr.vector_index(data, species="kind", trap_night="trap").trap_nights[0] == 2
    # A date of testing may vary within a night, and strata by day leave one date in each.
    tested = frame.assign(tested=pd.date_range("2025-02-01", periods=len(frame)))
    later = pr.PooledData.from_pools(tested, size="size", result="wnv")
    assert pr.vector_index(later, species="kind", trap_night=["trap", "date"]).trap_nights[0] == 5
    assert (
        pr.vector_index(data, species="kind", trap_night="trap", by="date").trap_nights.sum() == 5
    )


def test_a_species_that_was_not_tested():
    more = pd.concat([CATCH, CATCH[:1].assign(kind="vexans", size=6, wnv=np.nan)])
    with pytest.warns(pr.FitWarning, match="none of it tested for 'wnv': 'vexans'"):
        found = index(more)
    assert_allclose(found[LIMITS] - index()[LIMITS], [[0, 0, 2], [0, 0, 0]], atol=1e-12)


def test_limits_cover_with_a_few_positives_in_many_species():
    rng, studies = np.random.default_rng(0), 2000
    frame = pd.DataFrame({"study": np.arange(8 * studies) // 8, "kind": np.arange(8 * studies) % 8})
    frame = frame.assign(size=25, n=10, k=rng.binomial(10, 1 - 0.999**25, len(frame)), trap=1)
    data = pr.PooledData.from_pools(frame, size="size", result="k", n_pools="n")
    found = pr.vector_index(data, species="kind", trap_night="trap", by="study")
    assert ((found.lower < 2) & (found.upper > 2)).mean() > 0.93


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trap_night": None}, "Give one of"),
        ({"trap_night": ["trap", "kind"]}, "'kind' is blank in row 4"),
        ({"effort": {WEEK: [52], "trap_nights": [3]}}, r"no trap-nights for epiweek\(date\)=2"),
        ({"effort": {"week": [52], "trap_nights": [3]}}, "In effort: It needs the column"),
        ({"effort": {WEEK: [52, 2], "nights": 3}}, "no column 'trap_nights'"),
        ({"effort": {WEEK: [52, 2, 2], "trap_nights": 3}}, "Nothing tells row 2"),
        ({"effort": {WEEK: [52, 2], "trap_nights": 3, "caught": 500}}, "needs 'kind' too"),
        ({"effort": {WEEK: 2, "trap_nights": [3, 2], "kind": ["a", "b"]}}, "Another species"),
        ({"effort": {WEEK: [52, 2], "trap_nights": 3, "kind": "restuans", "caught": 50}}, "fewer"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pr.DataError, match=message):
        index(**{k: pd.DataFrame(v) if k == "effort" else v for k, v in options.items()})


@pytest.mark.parametrize("group", [CATCH.kind.str[0], list("fmfffmfff")], ids=["genus", "sex"])
def test_a_column_that_divides_a_nights_catch_is_refused(group):
    with pytest.raises(pr.DataError, match="'group' divides the catch"):
        index(CATCH.assign(group=group), by="group")


EXPORT = mosquito_export().rename(columns={"Species": "kind", "Count": "size", "WNV": "wnv"})
BY_SPECIES = (
    EXPORT.groupby(["Collected", "Trap", "Area", "Latitude", "kind"], dropna=False)["size"]
    .sum()
    .reset_index(name="caught")
    .assign(trap_nights=1)
)


@pytest.mark.parametrize("name", ["Males", "size", "row", "note"])
def test_a_column_of_effort_that_describes_the_catch_is_refused(name):
    values = {"row": BY_SPECIES.index, "note": BY_SPECIES.kind.str[6:]}
    effort = BY_SPECIES.assign(**{name: values.get(name, BY_SPECIES.caught // 7)})
    with pytest.raises(pr.DataError, match=f"differ in '{name}', .* in place of 720"):
        index(EXPORT, effort=effort, by=None)


def test_other_columns_of_effort_identify_a_night():
    right = index(EXPORT, trap_night=["Trap", "Collected"], by="Area")
    for effort in BY_SPECIES, BY_SPECIES.rename(columns={"Trap": "Site"}).assign(crew="x"):
        pd.testing.assert_frame_equal(index(EXPORT, effort=effort, by="Area"), right)
    for name in "caught", "kind":
        with pytest.raises(pr.DataError, match=f"Rename the column '{name.title()}'"):
            index(EXPORT, effort=BY_SPECIES.rename(columns={name: name.title()}), by=None)


@pytest.mark.parametrize("by", [None, "trap", "date", WEEK])
@pytest.mark.parametrize("day", ["2024-12-01", "2025-01-08"])
def test_effort_beyond_the_records(by, day):
    log = pd.concat(
        [CATCH[["trap", "date"]].drop_duplicates(), CATCH[["trap"]][:1].assign(date=day)]
    )
    with pytest.warns(pr.FitWarning, match="after the last, in row 5 "):
        found = index(effort=log.assign(trap_nights=1), by=by)
    assert found.trap_nights.sum() == 6 and len(found.attrs["warnings"]) == 1
    empty = log.assign(trap_nights=1, kind="vexans", caught=0)
    pd.testing.assert_frame_equal(index(effort=empty, by=by), found)


@pytest.mark.parametrize("convert", [pd.Series, pd.to_datetime])
def test_times_of_day_make_no_more_nights(convert):
    timed = CATCH.assign(date=convert(CATCH.date + [f" 08:0{k}" for k in CATCH.index]))
    for options in {}, {"by": "date"}, {"by": "date", "trap_night": "trap"}:
        with pytest.warns(pr.FitWarning, match="leaves 5 trap-nights of 9"):
            found = index(timed, **options)
        assert_allclose(found.iloc[:, 1:], index(**options).iloc[:, 1:])
    by_species = timed[["date", "trap", "kind"]].drop_duplicates(["trap", "kind"])
    assert (
        index(timed[:4], effort=by_species[:3].assign(trap_nights=1), by="date").trap_nights[0] == 2
    )


def test_limits_against_their_definition():
    groups = np.array(
        [[[5, 50], [20, 25], [1, 5]], [[10, 25], [9, 30], [0, 3]], [[2, 40], [6, 12], [1, 2]]]
    )
    size, n, k = groups.transpose(1, 0, 2).reshape(3, -1)
    frame = pd.DataFrame({"kind": list("aabbcc"), "size": size, "n": n, "k": k, "trap": [1, 2] * 3})
    data = pr.PooledData.from_pools(frame, size="size", result="k", n_pools="n")
    found = pr.vector_index(data, species="kind", trap_night="trap", alpha=0.1)
    assert_allclose(found[LIMITS].iloc[0], oracle.vector_index(groups, 2, 0.1), rtol=1e-6)


def test_the_date_on_which_a_trap_was_installed_does_not_make_a_night():
    frame = CATCH.assign(installed=pd.Timestamp("2024-12-01"))
    data = pr.PooledData.from_pools(frame, size="size", result="wnv")
    with pytest.warns(pr.FitWarning, match="different dates in 'date'"):
        pr.vector_index(data, species="kind", trap_night=["trap", "installed"])


@pytest.mark.parametrize("name", ["trap", "Trap_ID", "Site"])
def test_a_night_that_holds_several_traps_gets_a_warning(name):
    data = pr.PooledData.from_pools(CATCH.rename(columns={"trap": name}), size="size", result="wnv")
    with pytest.warns(pr.FitWarning, match=f"2 values of '{name}'.*add '{name}'"):
        pr.vector_index(data, species="kind", trap_night="date")
