"""recode: from a laboratory's own words and Ct values to results."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, name_rows, quote, warn
from poolreg.data._frames import plain
from poolreg.data._levels import distinct
from poolreg.data._table import NOT_A_RESULT, RESULT_WORDS, as_word


def recode(
    values: Any,
    *,
    positive: Any = (),
    negative: Any = (),
    untested: Any = (),
    positive_below: float | None = None,
    positive_above: float | None = None,
) -> "pd.Series[float]":
    """Turn a laboratory's own words, or its Ct values, into 1, 0 and missing.

    Words match in any case and with stray spaces. Those that poolreg always reads, such as
    "detected", still count, and a blank is not tested. Anything else is an error.

    Parameters
    ----------
    values : Series, array or list
    positive, negative, untested : a word or number, or a list of them
        These come first. List "" as negative if a blank means that nothing amplified.
    positive_below, positive_above : float, optional
        A number strictly beyond this is positive, and any other negative. With both, a positive
        lies between them. Under a `positive_below` above zero, a number of 0 or less must be
        listed, since laboratories write those for no amplification.

    Returns
    -------
    Series
        With the index of `values`, if it has one.

    Examples
    --------
    >>> pr.recode(["Confirmed", "negative", "Inconclusive"], positive="confirmed",
    ...           untested="inconclusive").tolist()
    [1.0, 0.0, nan]
    >>> pr.recode([24.1, "Undetermined", 39.2], negative="Undetermined", positive_below=38).tolist()
    [1.0, 0.0, 0.0]
    """
    column = plain(_as_series(values))
    listed = _read_lists({1: positive, 0: negative, -1: untested})
    limits = _read_limits(positive_above, positive_below)
    codes, spellings = distinct(column)
    meanings = np.array([_meaning(_key(value), listed, limits) for value in [*spellings, ""]])
    results = meanings[codes]
    subject = "values" if column.name is None else f"Column {quote(column.name)}"
    if (unknown := results == NOT_A_RESULT).any():
        raise DataError(
            f"{subject} has {listing(list(spellings[np.unique(codes[unknown])]), 8)} in "
            f"{name_rows(np.flatnonzero(unknown))}. List each as positive, negative or untested"
            f"{'' if limits else ', or give positive_below for Ct values'}."
        )
    if limits and (results == -1).any() and not (results == 0).any() and "" not in listed:
        warn(
            f"{subject} has blanks and no negative result. A blank means not tested; if here it "
            'means that nothing amplified, give negative="" (or --negative "").'
        )
    elif any(isinstance(key, float) for key in listed) and not limits:
        usual = [
            value for value in spellings if _key(value) in (0, 1) and _key(value) not in listed
        ]
        if usual and len(np.unique(results[results >= 0])) == 1 and len(spellings) > 1:
            warn(
                f"{subject} now has one result throughout, as {listing(usual)} kept the usual "
                "meaning. List it, to be sure."
            )
    return pd.Series(np.where(results < 0, np.nan, results), column.index, name=column.name)


def _as_series(values: Any) -> "pd.Series[Any]":
    if isinstance(values, pd.Series):
        return values
    for method in "to_list", "to_pylist":
        if hasattr(values, method):
            return pd.Series(
                getattr(values, method)(), dtype=object, name=getattr(values, "name", None) or None
            )
    if isinstance(values, str) or np.ndim(values) != 1:
        raise DataError('recode takes one column, as in pr.recode(frame["result"], ...).')
    return pd.Series(list(values), dtype=object)


def _key(value: Any) -> str | float:
    """A number, even if written as text with a decimal comma; or else a word."""
    word = "" if pd.isna(value) else as_word(value)
    try:
        number = float(word.replace(",", "."))
    except ValueError:
        return word
    return number if np.isfinite(number) else word


def _read_lists(lists: dict[int, Any]) -> dict[str | float, int]:
    """The meaning of each listed word or number, from the list given for each meaning."""
    listed: dict[str | float, int] = {}
    for meaning, values in lists.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        for value in values if is_list else [values]:
            if listed.setdefault(_key(value), meaning) != meaning:
                raise DataError(f"{quote(value)} is listed with two meanings. Keep one.")
    return listed


def _read_limits(above: object, below: object) -> tuple[float, float] | None:
    limits = []
    for name, value, default in (
        ("positive_above", above, -np.inf),
        ("positive_below", below, np.inf),
    ):
        if value is not None and not (isinstance(value, Real) and np.isfinite(float(value))):
            raise DataError(f"{name} must be a number, not {quote(value)}.")
        limits.append(default if value is None else float(value))
    if limits[0] >= limits[1]:
        raise DataError(
            "With both limits a positive lies between them, so positive_above must be the smaller."
        )
    return None if above is None and below is None else (limits[0], limits[1])


def _meaning(
    key: str | float, listed: dict[str | float, int], limits: tuple[float, float] | None
) -> int:
    """1, 0, -1 for not tested, or NOT_A_RESULT."""
    if key in listed:
        return listed[key]
    if isinstance(key, str) or limits is None:
        return RESULT_WORDS.get(str(key), NOT_A_RESULT)
    above, below = limits
    if key <= 0 < below and above == -np.inf:  # a Ct of 0 or less may mean no amplification
        return NOT_A_RESULT
    return int(above < key < below)
