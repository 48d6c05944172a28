"""From a column of text to numbers, dates, identifiers or words."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError, quote, warn
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._frames import EXACT_BELOW
from poolreg.data._spellings import parse_dates
from poolreg.data._table import RESULT_WORDS, SPREADSHEET_ERROR, as_word

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#na", "#null!", ".", "\\n"}
# These can be levels, and "-" a negative result, so they are blank only among numbers.
_NO_NUMBER = {"-", "--", "–", "—", "?", "none", "nil", "missing", "unknown"}


def _pattern(decimal: str, groups: str) -> str:
    """A regular expression for a number with this decimal mark and this mark of thousands."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups} '’][0-9]{{3}})+)"
    return rf"[-+−]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"


NUMBER = {".": re.compile(_pattern(".", ",")), ",": re.compile(_pattern(",", "."))}


def tidy(cell: object) -> str:
    """A cell as text, without stray spaces or a spreadsheet's ="007" wrapping."""
    if isinstance(cell, float):  # from a workbook
        return str(int(cell)) if cell.is_integer() and abs(cell) < EXACT_BELOW else repr(cell)
    # An accent may be stored as part of its letter or after it, which would make two levels.
    text = " ".join(unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


@dataclass(frozen=True)
class Cells:
    """One column, as codes into its distinct values."""

    name: str
    codes: Ints
    values: "pd.Index[Any]"
    numbers: Floats  # by value: NaN unless a workbook holds it as a number
    lines: Ints  # of the file, by row

    @cached_property
    def _folded(self) -> "pd.Index[Any]":
        return self.values.str.casefold()

    @cached_property
    def _reads_as(self) -> dict[str, Bools]:
        """For each decimal mark, which values are numbers when they are read with it."""
        held = ~np.isnan(self.numbers)
        return {m: held | np.asarray(self.values.str.fullmatch(NUMBER[m]), bool) for m in NUMBER}

    @cached_property
    def _is_number(self) -> Bools:
        return self._reads_as["."] | self._reads_as[","]

    @cached_property
    def _stray(self) -> Bools:
        """Which values are neither numbers nor blanks."""
        return ~self._is_number & ~self._folded.isin(_MISSING | _NO_NUMBER)

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks that some value needs: 1,5 needs a comma, but 1,500 needs neither."""
        point, comma = self._reads_as["."], self._reads_as[","]
        needs = {".": point & ~comma, ",": comma & ~point}
        return set() if self._stray.any() else {mark for mark in needs if needs[mark].any()}

    def as_text(self, words: Collection[str] = ()) -> "pd.Series[Any]":
        missing = _MISSING - set(map(as_word, words)) | {""}
        values = self.values.where(~self._folded.isin(missing)).to_numpy(object)
        return pd.Series(values[self.codes]).infer_objects()

    def as_dates(self, dayfirst: bool | None) -> "pd.Series[Any]":
        texts = self.values.where(~self._folded.isin(_MISSING | _NO_NUMBER), "")
        moments = parse_dates(texts, dayfirst, f"Column {quote(self.name)}", self._first)[0]
        return pd.Series(moments[self.codes])

    def convert(self, decimal: str | None, usual: dict[str, str]) -> "pd.Series[Any]":
        """The column as numbers if it holds only those, and otherwise as text.

        `usual` gives the decimal mark to assume where a value such as 1,500 leaves it open.
        """
        if self._stray.any() or not self._is_number.any():
            self._warn_of_strays()
            return self.as_text()
        # A column of only 1 and "-" holds results, in which "-" is a negative and not a blank.
        if set(self.values[self._is_number]) == {"1"} and "-" in self.values:
            return self.as_text()
        written = self._is_number & np.isnan(self.numbers)
        numbers = self.values[written]
        # Leading zeros, or 16 digits or more, mark identifiers, which would lose digits as numbers.
        if self.values[self._is_number].str.fullmatch(r"0[0-9]+|[0-9]{16,}").any():
            return self.as_text()
        mark = decimal or self._choose_mark(numbers, usual)
        wrong = self._is_number & ~self._reads_as[mark]
        if wrong.any():
            raise DataError(
                f"{self._locate(wrong)}, but its decimal mark is {mark!r}. Use one mark throughout."
            )
        digits = numbers.str.replace(f"[^-+−0-9eE{mark}]", "", regex=True)
        plain = digits.str.replace(",", ".").str.replace("−", "-")
        converted = self.numbers.copy()
        converted[written] = plain.to_numpy(object).astype(float)
        column = converted[self.codes]
        whole = not plain.str.contains("[.eE]").any() and bool(
            ((np.abs(column) < EXACT_BELOW) & (column == np.floor(column))).all()
        )
        return pd.Series(column.astype(np.int64) if whole else column)

    def spellings(self, column: "pd.Series[Any]") -> tuple[str, str] | None:
        """Two texts, such as 1.1 and 1.10, that `convert` made into one number, if there are any.

        As identifiers they would differ.
        """
        if column.dtype.kind != "f" or self._is_number.sum() == column.nunique():
            return None
        numbers = np.full(len(self.values), np.nan)
        numbers[self.codes] = column
        by_text = pd.Series(numbers, self.values).dropna()
        by_text = by_text[~by_text.index.duplicated()]
        merged = by_text[by_text.duplicated(keep=False)]
        odd = merged[(merged % 1 != 0) | merged.index.str.contains("[eE]")]
        return tuple(merged.index[merged == odd.iloc[0]][:2]) if len(odd) else None

    def _choose_mark(self, numbers: "pd.Index[Any]", usual: dict[str, str]) -> str:
        if self.decimal_marks:
            return max(self.decimal_marks, key=lambda mark: self._reads_as[mark][self.codes].sum())
        used = [mark for mark in NUMBER if numbers.str.contains(mark, regex=False).any()]
        if len(used) == 1 and used[0] in usual:
            return usual[used[0]]
        if used:
            unclear = np.isnan(self.numbers) & np.asarray(
                self.values.str.contains("[0-9][.,]"), bool
            )
            raise DataError(
                f"{self._locate(unclear)}, where the mark could be decimal or separate thousands. "
                "Say which is the decimal mark."
            )
        return "."

    @cached_property
    def _failed(self) -> Bools:
        return np.asarray(self.values.str.match(SPREADSHEET_ERROR), bool)

    def warn_of_errors(self) -> None:
        if self._failed.any():
            count = self._failed[self.codes].sum()
            others = f", one of {count:,} such cells" if count > 1 else ""
            warn(
                f"{self._locate(self._failed)}{others}: "
                "a formula failed, or has no saved value. The column was kept as text, and "
                "cannot be analysed until the file is corrected, recalculated and saved."
            )

    def _warn_of_strays(self) -> None:
        strays = self._stray & ~self._failed & ~self._folded.isin(list(RESULT_WORDS))
        if 0 < strays[self.codes].sum() < self._is_number[self.codes].sum():
            warn(
                f"{self._locate(strays)} among its numbers, so it was kept as text. Correct the "
                "file if it should be numeric, or use pr.recode if it holds results."
            )

    def _locate(self, marked: Bools) -> str:
        return f"Column {quote(self.name)} has {self._first(marked)}"

    def _first(self, marked: Bools) -> str:
        row = int(marked[self.codes].argmax())
        return f"{quote(self.values[self.codes[row]])} on line {self.lines[row]}"
