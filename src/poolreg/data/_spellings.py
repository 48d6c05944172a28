"""Dates from text, as people and spreadsheets write them."""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poolreg._errors import DataError, warn
from poolreg._typing import Bools

Moments = NDArray[np.datetime64]  # in microseconds
Locate = Callable[[Bools], str]  # the first marked value, as in "'x' on line 3"

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b(?: of\b)?")
_CLOCK = (
    r"(?:t|:|,? (?:at )?|_)(\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?)"
    r"(?: ?(?:z|utc|gmt|[a-z]{1,3}[sd]t|[cew]et))?(?: ?[-+]\d\d(?::?\d\d)?)?"
)
_EXCEL_ORIGIN = datetime.datetime(1899, 12, 30)
_SECONDS_A_DAY = 86400
_SAMPLE = 50  # values, which are enough to tell whether a column holds dates
# Records cover a short period. So another reading of the dates is a rival only if it shortens the
# period by more than this factor.
_FAR_SHORTER = 1.5
_OPTION = "dayfirst=True or dayfirst=False (--dayfirst or --no-dayfirst in the command)"


class _Readings(NamedTuple):
    """What one spelling of a day could mean."""

    certain: datetime.date | None = None
    day_first: datetime.date | None = None
    month_first: datetime.date | None = None
    year_first: datetime.date | None = None  # a rival to those two, if the year has two digits
    swapped: datetime.date | None = None  # the certain one, with its day and month exchanged


def split_times(texts: "pd.Index[Any]") -> "tuple[pd.Series[Any], pd.Series[Any]]":
    """The text of each day, and of its time, which may be empty."""
    text = pd.Series(texts, dtype=object).str.replace(r"\s+", " ", regex=True).str.strip()
    parts = text.str.extract(rf"(?i)^(.*?)(?:{_CLOCK}( \d{{4}})?)?$").fillna("")
    return parts[0] + parts[2], parts[1]  # a year may follow the time


def mostly_dates(texts: "pd.Index[Any]") -> bool:
    """Whether most of the texts are dates. Bare numbers do not count, nor codes such as 1-2-10."""
    sample = texts.sort_values()[:: len(texts) // _SAMPLE + 1]
    if not any(re.search(r"\d\D+\d|\d{6}", text) for text in sample):  # no day with a year
        return False
    spelt = split_times(sample)[0].str.casefold()
    plain = spelt[spelt.str.contains(r"[a-z/]|\d{4}[-. ]|[-. ]\d{4}|\d\d[-.]\d\d[-.]\d\d")]
    return 2 * sum(any(_read_day(text)) for text in plain) > (~spelt.str.isdigit()).sum()


def parse_dates(
    texts: "pd.Index[Any]", dayfirst: bool | None, subject: str, locate: Locate
) -> tuple[Moments, bool | None]:
    """The moments as written, whatever their time zones; and the order of day and month, if any.

    Empty text is missing. Messages start with `subject`, such as "Column 'Date'".
    """
    if dayfirst not in (None, True, False):
        raise DataError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    (of_day, spelt), (of_time, times) = (pd.factorize(p.str.casefold()) for p in split_times(texts))
    time = np.array([_read_time(each) for each in times], "m8[us]")[of_time]
    readings: Moments = np.array(list(map(_read_day, spelt)), "M8[us]").reshape(-1, 5)[of_day].T
    certain, day_first, month_first, year_first, swapped = (readings[k, :] for k in range(5))

    unread = (np.isnat(readings[:3]).all(axis=0) | np.isnat(time)) & np.asarray(texts != "")
    if unread.any():
        raise DataError(
            f"{subject} has {locate(unread)}, which is not a date. Write it as 2024-05-31, "
            "31/05/2024, 05/31/2024 or 31 May 2024, or as Excel's number of five digits."
        )
    # These are the dates whose reading depends on the order of day and month.
    ordered = ~(np.isnat(day_first) & np.isnat(month_first))
    if not ordered.any():
        return certain + time, dayfirst
    order = _choose_order(day_first, month_first, dayfirst, subject, locate)
    dates = np.where(ordered, month_first if order is False else day_first, certain)
    rival = np.where(ordered, year_first, certain)
    if dayfirst is None and _is_closer(rival, dates):
        raise DataError(
            f"{subject} has {locate(ordered)}, whose year could come first or last. Write years "
            f"with four digits or, if they come last, give {_OPTION}."
        )
    # A spreadsheet that expects the other order converts what it can, and leaves the rest as text.
    left_as_text = (np.isnat(day_first) | np.isnat(month_first)).all()
    if left_as_text and _is_closer(np.where(ordered, dates, swapped), dates):
        message = (
            f"{subject} mixes {locate(ordered)} with {locate(~np.isnat(certain))}, whose day and "
            "month a spreadsheet seems to have exchanged. Export the column again in one spelling"
        )
        if dayfirst is None:
            raise DataError(f"{message} or, if the dates are right, give {_OPTION}.")
        warn(f"{message}.")
    return dates + time, order


def _choose_order(
    day_first: Moments, month_first: Moments, dayfirst: bool | None, subject: str, locate: Locate
) -> bool | None:
    """Whether the day comes first, or None if both orders give the same dates."""
    by_day, by_month = ~np.isnat(day_first), ~np.isnat(month_first)
    only_day, only_month = by_day & ~by_month, by_month & ~by_day
    if only_day.any() and only_month.any():
        raise DataError(
            f"{subject} mixes two orders: {locate(only_day)} has the day first, and "
            f"{locate(only_month)} the month. No choice of dayfirst reads both, so correct one."
        )
    if dayfirst is not None:
        if (against := only_month if dayfirst else only_day).any():
            raise DataError(
                f"{subject} has {locate(against)}, which is no date with the "
                f"{'day' if dayfirst else 'month'} first (dayfirst={bool(dayfirst)}). Correct the "
                "date or the option."
            )
        return bool(dayfirst)
    if only_day.any() or only_month.any():
        return bool(only_day.any())
    if (differ := by_day & (day_first != month_first)).any():
        raise DataError(
            f"{subject} has {locate(differ)}, which could have the day or the month first, and no "
            f"other date settles it. Give {_OPTION}."
        )
    return None


def _is_closer(rival: Moments, chosen: Moments) -> bool:
    """Whether another reading also makes a date of every value, and of a far shorter period."""
    known = ~np.isnat(chosen)
    if np.isnat(rival[known]).any():
        return False
    rival_period, period = (np.ptp(dates[known].view(np.int64)) for dates in (rival, chosen))
    return bool(_FAR_SHORTER * rival_period < period)


def _read_day(text: str) -> _Readings:
    if re.fullmatch(r"[1-9]\d{4}([.,]\d+)?", text):
        seconds = round(float(text.replace(",", ".")) * _SECONDS_A_DAY)
        return _certain(_EXCEL_ORIGIN + datetime.timedelta(seconds=seconds))
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:t?(\d\d)(\d\d)(\d\d)?z?)?", text):
        try:
            year, month, day, hour, minute, second = map(int, compact.groups("0"))
            return _Readings(datetime.datetime(year, month, day, hour, minute, second))
        except ValueError:
            return _Readings()
    text = _ORDINAL.sub("", _WEEKDAY.sub("", text))
    fields = re.findall(r"[0-9]+|[a-z]+|[^-/., ']", text)
    numbers = [field for field in fields if re.fullmatch("[0-9]{1,4}", field)]
    months = [_MONTHS[field] for field in fields if field in _MONTHS]
    if len(fields) != 3 or len(months) > 1 or len(numbers) + len(months) != 3:
        return _Readings()
    if months:
        first, last = numbers
        if len(first) == 4:
            first, last = last, first
        return _Readings(_date(last, str(months[0]), first))
    first, middle, last = numbers
    if len(first) == 4:
        return _certain(_date(first, middle, last))
    return _Readings(
        None, _date(last, middle, first), _date(last, first, middle), _date(first, middle, last)
    )


def _certain(date: datetime.date | None) -> _Readings:
    """The readings of a date whose spelling leaves no doubt."""
    if date is None or date.day > 12:
        return _Readings(date)
    return _Readings(date, swapped=date.replace(month=date.day, day=date.month))


def _date(year: str, month: str, day: str) -> datetime.date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    latest = datetime.date.today().year + 1  # records are of the past
    full = int(year) if len(year) == 4 else latest - (latest - int(year)) % 100
    try:
        return datetime.date(full, int(month), int(day))
    except ValueError:
        return None


def _read_time(text: str) -> datetime.timedelta | None:
    fields = re.findall(r"\d+(?:[.,]\d+)?", text)
    hour, minute, second = (float(field.replace(",", ".")) for field in [*fields, *"000"][:3])
    if "m" in text:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * ("p" in text)
    if hour > 23 or minute > 59 or second >= 60:
        return None
    return datetime.timedelta(hours=hour, minutes=minute, seconds=second)
