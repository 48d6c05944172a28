"""Which of a report's strata are times, and where each stands along the axis of a chart."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from poolreg._typing import Floats
from poolreg.data._dates import date_call, days, is_date, with_by
from poolreg.data._keys import group_rows, year_of
from poolreg.data._table import Table

UNITS = {
    "epiweek": "CDC week",
    "week": "ISO week",
    "month": "Month",
    "dayofyear": "Day of year",
    "year": "Year",
    "epiyear": "Year",
    "weekyear": "Year",
}
YEARS = (1900, 2100)  # a column of numbers that all lie in this range is taken for years
YEAR_GAP = 2  # steps between the last time of one year and the first of the next


def with_years(by: list[str], table: Table) -> list[str]:
    """`by`, with the year added before any week or month that occurs in several years.

    A chart over time could not show such weeks pooled.
    """
    names = list(dict.fromkeys(by))
    for name in by:
        if (year := year_of(name, table)) and year not in names:
            frame = with_by(table, [name, year]).frame
            if frame[[name, year]].drop_duplicates()[name].duplicated().any():
                names.insert(names.index(name), year)
    return names


class Timeline(NamedTuple):
    names: list[str]  # the columns that it stands for; none if no stratum is a time
    step: str | None  # the finest of those
    year: str | None

    @classmethod
    def of(cls, by: list[str], table: Table) -> "Timeline":
        """The timeline among the strata `by`.

        Without a date or a function of one, a column of numbers serves, such as week numbers.
        """
        dated = with_by(table, by)
        calls = {name: call for name in by if (call := date_call(name, table))}
        numbers = [n for n in by if n not in calls and dated.column(n).dtype.kind in "iuf"]
        years = [name for name, call in calls.items() if UNITS[call.function] == "Year"]
        years += [n for n in numbers if dated.column(n).dropna().between(*YEARS).all()]
        steps = [name for name in by if is_date(dated.column(name))]
        steps += sorted(
            (name for name in calls if name not in years),
            key=lambda name: -dated.column(name).nunique(),
        )
        steps += [name for name in numbers if name not in years]
        chosen = [*years[:1], *steps[:1]]
        return cls(chosen, chosen[-1] if chosen else None, chosen[0] if len(chosen) > 1 else None)

    def place(self, rows: pd.DataFrame, table: Table) -> tuple[Floats, pd.DataFrame]:
        """Each row's place, NaN if it has no time; and the place, label and year of each time.

        Steps are to scale within a year. A winter without records shrinks to a small gap.
        """
        assert self.step
        keys = group_rows(Table(rows[self.names]), self.names)
        times = keys.frame.dropna()
        step = times[self.step]
        dated = is_date(step)
        number = days(step) if dated else step.to_numpy(float)
        year: Floats = np.zeros(len(times))
        if dated:
            year = pd.to_datetime(step).dt.year.to_numpy().astype(float)
        elif self.year:
            year = times[self.year].to_numpy(float)
        elif (name := year_of(self.step, table)) and len(times):  # one season, perhaps in two years
            seen = with_by(table, [self.step, name]).frame[[self.step, name]].dropna()
            known_steps, known_years = seen.drop_duplicates().to_numpy(float).T
            year = known_years[np.abs(number[:, None] - known_steps).argmin(axis=1)]
        order = np.lexsort((number, year))
        gaps = np.diff(number[order])
        new_year = np.diff(year[order]) > 0
        usual_gap = np.median(gaps[~new_year]) if (~new_year).any() else 1.0
        place = np.r_[0, np.cumsum(np.where(new_year, YEAR_GAP, gaps / usual_gap))][: len(order)]
        labels = pd.to_datetime(step).dt.strftime("%d %b") if dated else [f"{n:g}" for n in number]
        years = [f"{value:g}" if value else "" for value in year]
        ticks = pd.DataFrame({"label": np.asarray(labels), "year": years}, times.index).iloc[order]
        ticks["place"] = place
        return ticks["place"].reindex(keys.of_row).to_numpy(float), ticks
