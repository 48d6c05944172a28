import datetime
import json
import re
import shlex
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import poolreg as pr
from poolreg.cli import main
from poolreg.simulation._example import TRAP_SD, mosquito_export, true_logit

GUIDE = Path(__file__).resolve().parents[1] / "docs" / "surveillance.md"
POOLS = "--size Count --result WNV"
WEEK = "epiweek(Collected)"
NIGHTS = "--species Species --trap-night Trap Collected"
LIMITS = ["estimate", "lower", "upper"]
EXPORT = mosquito_export().query("Trap < 'T09'").reset_index(drop=True)


@pytest.fixture(autouse=True)
def export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    EXPORT.to_csv("lab.csv", index=False)


def run(line):
    return main(shlex.split(line))


def table(line):
    assert run(f"{line} --output out.csv") == 0
    return pd.read_csv("out.csv")


def pools(frame=EXPORT):
    return pr.PooledData.from_pools(frame, size="Count", result="WNV")


class Page(HTMLParser):
    def __init__(self, line):
        super().__init__()
        assert run(f"report {line} --output page.html") == 0
        self.tags, self.texts = [], {}
        self.feed(Path("page.html").read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        if text.strip():
            self.texts.setdefault(self.tags[-1][0], []).append(text)

    def points(self, name):
        return np.array([float(given[name]) for tag, given in self.tags if tag == "circle"])


def test_the_guide(capsys):
    for block in re.findall(r"^```sh\npoolreg (.*?)^```", GUIDE.read_text(), re.DOTALL | re.M):
        assert run(block.replace("\\\n", " ")) == 0
    assert "warning" not in capsys.readouterr().err
    assert "\n".join(Path("export.csv").read_text().splitlines()[:3]) in GUIDE.read_text()
    assert len(pr.read_table("weekly.xlsx")) >= 36 and "<svg" in Path("report.html").read_text()
    assert run("demo --export export.csv") == 2


def test_the_simulated_export_follows_its_truth():
    frame = mosquito_export([2023, 2024]).query("Count > 0")
    risk = special.expit(true_logit(frame) + TRAP_SD**2 / 2)
    due = (1 - (1 - risk) ** frame.Count).sum()
    assert (frame.WNV == "Positive").sum() == pytest.approx(due, rel=0.25)
    assert frame.Count.max() == 50 and frame.Collected.dt.year.nunique() == 2


def test_the_commands_give_the_librarys_tables():
    data, options = pools(), {"species": "Species", "trap_night": ["Trap", "Collected"]}
    for command, right in [
        ("prevalence --per 1000", pr.prevalence(data, by=WEEK, per=1000)),
        (f"vector-index {NIGHTS}", pr.vector_index(data, by=WEEK, **options)),
        (
            "compare --group Area --reference South --scale ratio",
            pr.prevalence_difference(data, "Area", reference="South", scale="ratio", by=WEEK),
        ),
    ]:
        assert_frame_equal(table(f"{command} --by {WEEK} {POOLS} lab.csv --plot a.png"), right)


def test_files_and_dates_in_other_forms(capsys):
    right = table(f"prevalence lab.csv {POOLS} --by Collected {WEEK}")
    text = EXPORT.assign(Collected=EXPORT.Collected.dt.strftime("%d/%m/%Y"))
    text[:100].to_csv("a.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    text[100:].iloc[:, ::-1].to_csv("b.csv", index=False)
    assert_frame_equal(table(f"prevalence a.csv b.csv {POOLS} --by Collected {WEEK}"), right)
    assert table(f"prevalence b.csv a.csv {POOLS} --by Collected").Collected.equals(right.Collected)
    text[:5].to_csv("a.csv", index=False)
    line = f"prevalence a.csv {POOLS} --by month(Collected)"
    assert run(line) == 2 and "--dayfirst" in capsys.readouterr().err
    assert [table(f"{line} --{o}").iloc[0, 0] for o in ("dayfirst", "no-dayfirst")] == [6, 4]
    text[:5].assign(Count=[1, 1, -1, 1, 1]).to_csv("a.csv", index=False)
    assert run(f"prevalence lab.csv a.csv {POOLS} --where Trap=T01") == 2
    assert f"row {len(EXPORT) + 2} " in capsys.readouterr().err


def test_where(capsys):
    kept = EXPORT[EXPORT.Trap.isin(["T01", "T02", "T03"]) & (EXPORT.Collected.dt.month == 8)]
    found = table(f"prevalence lab.csv {POOLS} --where Trap=T01 T02 month(Collected)=8 Trap=T03")
    assert_frame_equal(found, pr.prevalence(pools(kept)))
    assert f"left out {len(EXPORT) - len(kept)} of {len(EXPORT)} rows" in capsys.readouterr().err
    one_day = table(f"prevalence lab.csv {POOLS} --by Collected --where 'Collected=11 June 2024'")
    assert one_day.Collected.tolist() == ["2024-06-11"]


def test_where_keeps_the_nights_on_which_a_species_was_absent():
    EXPORT.assign(Short=EXPORT.Species.str[6:]).to_csv("lab.csv", index=False)
    log = EXPORT[["Trap", "Area", "Collected"]].drop_duplicates().assign(trap_nights=1)
    log.to_csv("nights.csv", index=False)
    north = pools(EXPORT[EXPORT.Area == "North"])
    parts = pr.vector_index(
        north, species="Species", trap_night=["Trap", "Collected"], by=["Species", WEEK]
    )
    right = parts[parts.Species == "Culex restuans"].iloc[:, 1:].reset_index(drop=True)
    line = f"vector-index lab.csv {POOLS} --by {WEEK} --where Area=North"
    for rest in [
        f"'Species=Culex restuans' {NIGHTS}",
        f"Short=restuans {NIGHTS} --catch Short",
        "'Species=Culex restuans' --species Species --effort nights.csv",
    ]:
        assert_frame_equal(table(f"{line} {rest}"), right)


def test_pools_of_people_stay_whole(capsys):
    people = pd.DataFrame({"pool": [1, 1, 2, 2], "sex": list("fmff"), "y": 0})
    for name in "a.csv", "b.csv":
        people.to_csv(name, index=False)
    assert run("prevalence a.csv --pool pool --result y --where sex=f") == 2
    assert "part of pool '1'" in capsys.readouterr().err
    assert table("prevalence a.csv b.csv --pool pool --result y").n_tests[0] == 2
    assert "--pool file pool" in capsys.readouterr().err
    assert table("prevalence a.csv b.csv --pool file pool --result y").n_tests[0] == 4


def test_several_results(capsys):
    EXPORT.assign(SLE=np.where(EXPORT.index % 2, "Undetermined", None)).to_csv(
        "lab.csv", index=False
    )
    assert run(f"prevalence lab.csv {POOLS} SLE --negative Undetermined --json") == 0
    wnv, sle = json.loads(capsys.readouterr().out)["strata"]
    assert (wnv["infection"], wnv["n_tests"]) == ("WNV", (EXPORT.Count > 0).sum())
    assert (sle["infection"], sle["n_tests"]) == ("SLE", (EXPORT.Count[1::2] > 0).sum())


def test_a_workbook_keeps_each_cells_type():
    labels = ["007", "<r><t>x</t></r>", "=1+1", "mailto:a", "{=A1}"]
    EXPORT.assign(**{"=Site": np.resize(labels, len(EXPORT))}).to_csv("lab.csv", index=False)
    line = f"prevalence lab.csv {POOLS} --by =Site Collected"
    assert run(f"{line} --output out.xlsx") == 0
    head, *rows = openpyxl.load_workbook("out.xlsx").active.rows
    assert (head[0].value, head[0].data_type) == ("=Site", "s")
    assert {(r[0].value, r[0].data_type, r[0].hyperlink) for r in rows} == {
        (label, "s", None) for label in labels
    }
    assert rows[0][1].value == datetime.datetime(2024, 6, 4)
    assert_allclose([row[4].value for row in rows], table(line).upper)


def test_the_report_is_self_contained_and_escaped():
    odd = "<i>\"Zürich\" & 'co'</i>"
    frame = EXPORT.assign(Area=EXPORT.Area.replace("North", odd)).rename(columns={"Area": "<u>"})
    frame.to_csv("<b>.csv", index=False)
    page = Page(f"'<b>.csv' {POOLS} --by {WEEK} '<u>' --per 1000 {NIGHTS} --title '<s>'")
    assert not {"i", "u", "b", "s", "script", "link", "img"} & {tag for tag, _ in page.tags}
    assert not re.search(r"http|url\(|src=|href=", Path("page.html").read_text())
    assert page.texts["h1"] == ["<s>"] and page.texts["figcaption"].count(f"WNV, {odd}") == 2
    assert any("abundance as known" in line for line in page.texts["li"])
    right = pr.prevalence(pools(frame), by=[WEEK, "<u>"], per=1000)
    cells = np.reshape(page.texts["td"][: right.size], right.shape)
    assert_allclose(cells[:, 2:5].astype(float), right[LIMITS], atol=0.005)


def test_the_chart_is_to_scale_and_keeps_years_apart():
    winter = EXPORT.assign(Collected=EXPORT.Collected + pd.Timedelta(weeks=20))
    winter.to_csv("lab.csv", index=False)
    page, right = Page(f"lab.csv {POOLS} --by {WEEK}"), pr.prevalence(pools(winter), by=WEEK)
    assert (np.diff(page.points("cx")) > 0).all()
    assert np.corrcoef(page.points("cy"), right.estimate)[0, 1] < -0.9999
    pd.concat([EXPORT, EXPORT.assign(Collected=EXPORT.Collected - pd.Timedelta(weeks=52))]).to_csv(
        "lab.csv", index=False
    )
    page = Page(f"lab.csv {POOLS} --by {WEEK}")
    assert len(page.points("cx")) == 36 and page.texts["th"][:2] == ["Year", "CDC week"]


@pytest.mark.parametrize(
    ("by", "charts", "points"),
    [("", 1, 1), ("--by Area", 1, 2), ("--by Area Collected", 2, 36), ("--by year week", 1, 18)],
)
def test_other_strata_in_a_report(by, charts, points):
    weeks = EXPORT.Collected.dt.isocalendar()
    EXPORT.assign(year=weeks.year, week=weeks.week).to_csv("lab.csv", index=False)
    page = Page(f"lab.csv {POOLS} {by} {NIGHTS}")
    assert (len(page.texts["figcaption"]), len(page.points("cx"))) == (2 * charts, 2 * points)


def test_a_report_shows_its_warnings(capsys):
    EXPORT.assign(WNV=EXPORT.WNV.where(EXPORT.Species == "Culex pipiens")).to_csv("lab.csv")
    page = Page(f"lab.csv {POOLS} {NIGHTS}")
    assert "none of it tested" in page.texts["p"][0] and "none of it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"prevalence {POOLS}", "Name the file"),
        (f"prevalence lab.csv ./lab.csv {POOLS}", "different files"),
        (f"prevalence lab.csv other.csv {POOLS}", "only one of them has 'Area'"),
        (f"prevalence lab.csv {POOLS} --method gart", 'nearest is method="firth"'),
        (f"prevalence lab.csv {POOLS} --where Area", "COLUMN=VALUE"),
        (f"prevalence lab.csv {POOLS} --where Collected>=2024-08-01", "no ranges"),
        (f"prevalence lab.csv {POOLS} --where Area=north", "Did you mean 'North'"),
        (f"prevalence lab.csv {POOLS} --by epiweek(collected)", "Did you mean 'Collected'"),
        (f"prevalence lab.csv {POOLS} --by epiweek(Trap)", "not a date"),
        (f"vector-index lab.csv {POOLS} --species Species", "--trap-night"),
        (f"vector-index lab.csv {POOLS} --species Species --effort other.csv", "trap_nights"),
        (f"report lab.csv {POOLS} --effort other.csv", "needs --species"),
        (f"report lab.csv {POOLS} --output a.pdf", ".html"),
    ],
)
def test_a_mistake_gets_one_line(capsys, line, message):
    EXPORT.drop(columns="Area").to_csv("other.csv", index=False)
    assert run(line) == 2
    out, error = capsys.readouterr()
    assert not out and error.count("\n") == 1 and message in error


def index(line):
    return table(f"vector-index {POOLS} {line}").iloc[0]


def test_where_selects_whole_nights_or_says_why_not(capsys):
    light = EXPORT[EXPORT.Trap < "T04"]
    right = pr.vector_index(pools(light), species="Species", trap_night=["Trap", "Collected"])
    pd.concat([EXPORT.assign(Type="gravid"), light.assign(Type="light")]).to_csv("a.csv")
    for by in "", "--by Type":
        assert run(f"vector-index a.csv {POOLS} {NIGHTS} --where Type=light {by}") == 2
        assert re.search("add it to (--trap-night|trap_night)", capsys.readouterr().err)
    assert_allclose(index(f"a.csv {NIGHTS} Type --where Type=light"), right.iloc[0])
    assert "kept 54 of 198 trap-nights, by 'Type'" in capsys.readouterr().err
    EXPORT.assign(Area=EXPORT.Area.mask(EXPORT.index == 1, "South")).to_csv("a.csv")
    assert run(f"report a.csv {POOLS} {NIGHTS} --where Area=North") == 2
    assert "'Area' has 'South' in row 1 " in capsys.readouterr().err


def test_where_on_the_catch_keeps_every_night(capsys):
    rows = ["A,pip,F,50,1", "B,pip,F,40,0", "C,res,M,20,0", "D,,,0,"]
    Path("a.csv").write_text("\n".join(["Trap,Species,Sex,Count,WNV", *rows]))
    line = "a.csv --species Species --trap-night Trap --where"
    assert run(f"vector-index {POOLS} {line} Sex=F") == 2
    assert "--catch" in capsys.readouterr().err
    found = index(f"{line} Sex=F --catch Sex")
    assert found.trap_nights == 4 and found.equals(index(f"{line} Species=pip"))


def test_a_species_short_season_is_no_sign_of_pending_results(capsys):
    late = EXPORT.Species.mask((EXPORT.Collected.dt.month == 8) & (EXPORT.Count > 0), "late")
    EXPORT.assign(Species=late).to_csv("a.csv")
    EXPORT[["Trap", "Collected"]].drop_duplicates().assign(trap_nights=1).to_csv("e.csv")
    for effort in NIGHTS, "--species Species --effort e.csv":
        assert index(f"a.csv {effort} --where Species=late").trap_nights == 144
    assert "warning" not in capsys.readouterr().err
    assert any(
        "specimens of late per" in p
        for p in Page(f"a.csv {POOLS} {NIGHTS} --where Species=late").texts["p"]
    )


SERIAL = (EXPORT.Collected - pd.Timestamp("1899-12-30")).dt.days
TIMED = EXPORT.Collected + pd.to_timedelta(EXPORT.index % 60, "min")
SPELLINGS = {
    "short years": EXPORT.Collected.dt.strftime("%d/%m/%y"),
    "month names": EXPORT.Collected.dt.strftime("%d-%b-%y"),
    "times": TIMED,
    "serial": SERIAL,
    "serial times": SERIAL + EXPORT.index % 60 / 100,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_date_is_its_day_in_any_spelling(spelling):
    EXPORT.assign(Collected=SPELLINGS[spelling]).to_csv("a.csv", index=False)
    for line in f"vector-index {NIGHTS} --by Collected", "prevalence --where Collected=2024-08-13":
        assert_frame_equal(*(table(f"{line} {POOLS} {name}") for name in ("a.csv", "lab.csv")))


def test_dates_that_are_in_doubt(capsys):
    EXPORT.assign(Day=SERIAL).to_csv("a.csv", index=False)
    line = f"prevalence a.csv {POOLS} --by Day"
    assert table(line).Day[0] == 45447 and "--dates" in capsys.readouterr().err
    assert table(f"{line} --dates Day").Day[0] == "2024-06-04"
    for days, warns in (["04/06/24", "02/07/24"], True), (["1-2-10", "1-3-11"], False):
        EXPORT.assign(Day=np.resize(days, len(EXPORT))).to_csv("a.csv", index=False)
        assert set(table(line).Day) == set(days)
        assert ("not in order of time" in capsys.readouterr().err) == warns
    for name, day in ("a.csv", "04/06/2024"), ("b.csv", "08/13/2024"):
        EXPORT[:9].assign(Day=day).to_csv(name, index=False)
    assert run(f"prevalence a.csv b.csv {POOLS} --by Day") == 0
    assert "'a.csv' could be read either way" in capsys.readouterr().err


@pytest.mark.parametrize(("start", "warns"), [(0, True), (50, True), (200, False)])
def test_files_that_repeat_each_other(capsys, start, warns):
    EXPORT[:200].to_csv("a.csv", index=False)
    EXPORT[start:].to_csv("b.csv", index=False)
    assert run(f"prevalence a.csv b.csv {POOLS}") == 0
    assert ("b.csv repeats" in capsys.readouterr().err) == warns


def test_where_names_a_value_in_other_capitals(capsys):
    EXPORT.assign(Area=EXPORT.Area.mask(EXPORT.index == 0, "NORTH")).to_csv("a.csv")
    for more in "", "NORTH":
        assert run(f"prevalence a.csv {POOLS} --where Area=North {more}") == 0
        assert ("is 'NORTH'" in capsys.readouterr().err) == (not more)


def test_empty_traps_make_no_row_of_prevalence():
    pd.concat([EXPORT, EXPORT[:1].assign(Species=None, Count=0, WNV=None)]).to_csv("lab.csv")
    assert set(table(f"prevalence lab.csv {POOLS} --by Species").Species) == set(EXPORT.Species)


def test_bare_tables_come_with_their_notes(capsys):
    for name in "a.csv", "a.xlsx":
        assert run(f"vector-index lab.csv {POOLS} {NIGHTS} --output {name}") == 0
        assert capsys.readouterr().err.count("abundance as known") == 1
    assert "abundance as known" in openpyxl.load_workbook("a.xlsx")["Notes"]["A1"].value
    assert_frame_equal(pr.read_table("a.xlsx"), pr.read_table("a.csv"))
