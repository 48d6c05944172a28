import datetime
import io

import epiweeks
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import poolreg as pr
from poolreg.data._dates import DATE_FUNCTIONS, days, is_date, with_by
from poolreg.data._table import Table

MOMENTS = pd.Series(pd.to_datetime(["2023-12-31 00:05", "2024-01-02 12:30", "2024-09-13 23:59"]))


def read(values, **options):
    text = "n\td\n" + "".join(f"{k}\t{value}\n" for k, value in enumerate(values))
    return pr.read_table(io.StringIO(text), dates="d", **options).d


def by(column, *entries, **options):
    return with_by(Table.wrap({"d": column}), entries, **options).frame


def test_functions_against_the_calendar_and_epiweeks():
    dates = pd.date_range("1965-12-20 23:00", "2033-01-10")
    found = by(dates, *(f"{name}(d)" for name in DATE_FUNCTIONS))
    weeks = [epiweeks.Week.fromdate(day) for day in dates.date]
    right = {
        "year": dates.year,
        "month": dates.month,
        "dayofyear": dates.day_of_year,
        "week": [day.isocalendar().week for day in dates.date],
        "weekyear": [day.isocalendar().year for day in dates.date],
        "epiweek": [week.week for week in weeks],
        "epiyear": [week.year for week in weeks],
    }
    for name in DATE_FUNCTIONS:
        assert_array_equal(found[f"{name}(d)"], right[name])


@pytest.mark.parametrize(
    "day",
    [
        "%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y", "%d-%m-%y",
        "%m/%d/%y", "%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%d%b%Y", "%A, %B %d, %Y", "%Y-%b-%d",
        "%Y%m%d",
    ],
)  # fmt: skip
def test_spellings(day):
    assert_array_equal(read(MOMENTS.dt.strftime(day)), MOMENTS.dt.normalize())
    for time in " %H:%M", "T%H:%M:%S.000Z", " %I:%M:%S %p", " %H:%M:%S-05:00", ":%H:%M:%S":
        assert_array_equal(read(MOMENTS.dt.strftime(day + time)), MOMENTS)


def test_serial_numbers_ordinals_and_blanks():
    found = read(["45292", "45292,75", "1st Sept. 2024", "NA", "", "Tue Jan 2 03:04:05 UTC 2024"])
    right = ["2024-01-01", "2024-01-01T18", "2024-09-01", "NaT", "NaT", "2024-01-02T03:04:05"]
    assert_array_equal(found, np.array(right, "M8[us]"))
    assert by([45292.0, np.nan], "year(d)")["year(d)"].tolist() == [2024, pd.NA]
    assert read(["", "NA"]).isna().all()


def test_a_workbooks_dates():
    book = openpyxl.Workbook()
    cells = [datetime.date(2024, 5, 3), datetime.datetime(2024, 5, 14, 6), 45427, "16/05/2024"]
    for row in [("n", "d"), *enumerate(cells)]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    found = pr.read_table(io.BytesIO(saved.getvalue()), dates=["d"]).d
    right = ["2024-05-03", "2024-05-14T06", "2024-05-15", "2024-05-16"]
    assert_array_equal(found, np.array(right, "M8[us]"))


SWAPPED = ["2024-03-06", "2024-10-06", "17/06/2024", "24/06/2024", "2024-01-07"]


@pytest.mark.parametrize(
    ("values", "dayfirst", "message"),
    [
        (["01/01/2024", "01/02/2024"], None, "'01/02/2024' on line 3.*day or the month.*dayfirst"),
        (["2024-05-31", "01/02/2024"], None, "day or the month"),
        (["13/01/2024", "01/13/2024"], None, "mixes two orders.*line 2.*line 3.*dayfirst"),
        (["13/01/2024", "01/13/2024"], True, "mixes two orders"),
        (["01/02/2024", "01/13/2024"], True, "line 3.*day first"),
        (["13/01/2024"], False, "month first"),
        (["24-05-13", "24-06-20"], None, "year could come first"),
        (SWAPPED, None, "exchanged"),
        (["01/02/2024"], "yes", "True, False or None"),
        *(
            ([bad], None, "line 2, which is not a date")
            for bad in (
                "31/02/2024", "2024-13-01", "May 2024", "2024", "2024-05", "soon", "12:30",
                "2024-05-01 25:00", "2024-05-01 13:00 pm", "20241301", "1/2/3", "2024-05-01?",
            )
        ),
    ],
)  # fmt: skip
def test_refusals(values, dayfirst, message):
    with pytest.raises(pr.DataError, match=message):
        read(values, dayfirst=dayfirst)


def test_the_option_settles_the_order():
    assert read(["01/02/2024"], dayfirst=True).dt.month[0] == 2
    assert read(["01/02/2024"], dayfirst=False).dt.month[0] == 1
    assert read(["01/01/2024", "02/02/2024"]).dt.month.tolist() == [1, 2]
    found = by(["01/02/2024"], "month(d)", "month(`d`, dayfirst=False)", dayfirst=True)
    assert found.iloc[0, 1:].tolist() == [2, 1]
    with pytest.warns(pr.FitWarning, match="exchanged"):
        read(SWAPPED, dayfirst=True)


def test_entries_of_by():
    table = Table.wrap({"Date (set)": ["2024-05-31"], "year(d)": [7]})
    assert with_by(table, "year(d)") is table
    assert with_by(table, "month(Date (set))").column("month(Date (set))")[0] == 5
    for entry, message in {
        "epiwek(d)": "Did you mean 'epiweek'",
        "year(e)": "no column 'e'",
        "year(d)": r"'soon' in row 1",
    }.items():
        with pytest.raises(pr.DataError, match=message):
            by(["2024-05-31", "soon"], entry)


def test_days_follow_the_local_clock_in_any_unit():
    right = (MOMENTS - pd.Timestamp("1970-01-01")) / pd.Timedelta(days=1)
    for column in (
        *(MOMENTS.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")),
        MOMENTS.dt.tz_localize("America/Chicago"),
        MOMENTS.astype(object),
        MOMENTS.astype("timestamp[s][pyarrow]"),
    ):
        assert is_date(column)
        assert_array_equal(days(column), days(MOMENTS))
    np.testing.assert_allclose(days(MOMENTS), right, rtol=1e-15)
    assert_array_equal(days(pd.Series([datetime.date(1969, 12, 31), None])), [-1, np.nan])
    assert not is_date(MOMENTS.astype(str)) and not is_date(right)
