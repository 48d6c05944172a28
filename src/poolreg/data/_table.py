"""A user's table, and the reading of its columns as results, counts and identifiers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from poolreg._errors import DataError, name_rows, quote, row_error, suggest, warn
from poolreg._typing import Bools, Floats, Ints, Results
from poolreg.data._frames import EXACT_BELOW, inferred, plain, to_pandas
from poolreg.data._frames import Frame as Frame
from poolreg.data._levels import blank, distinct, find_levels, number, stripped

Columns: TypeAlias = str | Sequence[str]

_POSITIVE = ("1", "1.0", "positive", "pos", "+", "yes", "true", "detected", "reactive")
_NEGATIVE = ("0", "0.0", "negative", "neg", "-", "no", "false", "not detected", "non-reactive")
RESULT_WORDS = (
    dict.fromkeys(_POSITIVE, 1)
    | dict.fromkeys([*_NEGATIVE, "nonreactive", "non reactive"], 0)
    | {"": -1}
)
NOT_A_RESULT = -2  # beside 1 for positive, 0 for negative and -1 for blank
# A column with more distinct values than this is not one of results, and the first will show it.
_MOST_WORDS = 1000
MAX_INFECTIONS = 4  # the most that the evidence engine takes together
# What a spreadsheet shows for a formula that failed, and what read_table puts for one never run.
SPREADSHEET_ERROR = r"#(?:REF!|VALUE!|DIV/0!|NAME\?|NUM!|SPILL!|CALC!|UNSAVED!|ERROR!)"

MERGED = "poolreg.merged"  # in a frame's attrs: by column, two spellings that became one number


def as_word(value: object) -> str:
    return " ".join(str(value).casefold().split())


def meanings_of(values: Any, unknown: int = NOT_A_RESULT) -> Results:
    """The result that each distinct value stands for, and a last -1 for the code of a blank."""
    meanings = np.full(len(values) + 1, unknown, np.int8)
    words = [as_word(value) for value in values[:_MOST_WORDS]]
    meanings[: len(words)] = [RESULT_WORDS.get(word, unknown) for word in words]
    meanings[-1] = -1
    return meanings


def as_list(columns: Columns) -> list[str]:
    return [columns] if np.ndim(columns) == 0 else list(columns)  # type: ignore[list-item]


def result_names(columns: Columns) -> list[str]:
    names = as_list(columns)
    if not 1 <= len(names) <= MAX_INFECTIONS or len(set(names)) < len(names):
        raise DataError(f"Give one to four different result columns, not {names}.")
    return names


@dataclass(frozen=True)
class Table:
    """A frame with a plain index, and where its rows stood in the user's."""

    frame: pd.DataFrame
    source_rows: Ints | None = None
    source_index: "pd.Index[Any] | None" = None  # of the user's whole frame
    _plain: "dict[Hashable, pd.Series[Any]]" = field(
        default_factory=dict, repr=False, compare=False
    )

    @classmethod
    def wrap(cls, frame: Frame, argument: str = "frame") -> "Table":
        """Every row, without a copy."""
        frame = to_pandas(frame, argument)
        if frame.columns.has_duplicates:
            name = frame.columns[frame.columns.duplicated()][0]
            raise DataError(f"{argument} has two columns named {quote(name)}. Rename one.")
        view = frame.copy(deep=False)
        view.index = pd.RangeIndex(len(view))
        return cls(view, source_index=frame.index)

    @classmethod
    def copy_of(cls, frame: Frame, argument: str = "frame") -> "Table":
        """A private copy of every row."""
        whole = cls.wrap(frame, argument)
        return cls(whole.frame.copy(), source_index=whole.index)

    @classmethod
    def read(cls, frame: Frame, argument: str = "frame") -> "Table":
        """A private copy, less the rows that are wholly empty."""
        whole = cls.wrap(frame, argument)
        frame = whole.frame
        empty = _empty_rows(frame)
        if len(empty) == len(frame):
            raise DataError(f"{argument} has no rows.")
        if not len(empty):
            return cls(frame.copy(), source_index=whole.index)
        filled = np.delete(np.arange(len(frame)), empty)
        frame = frame.take(filled).reset_index(drop=True)
        for name in frame.columns[frame.dtypes.map(pd.api.types.is_object_dtype)]:
            frame[name] = inferred(frame[name])
        return cls(frame, filled, whole.index)

    @property
    def rows(self) -> Ints:
        """Where each row stood in the user's frame."""
        return np.arange(len(self)) if self.source_rows is None else self.source_rows

    @property
    def index(self) -> "pd.Index[Any]":
        """The labels that these rows had in the user's frame, for any table with a row for each."""
        if self.source_index is None:
            return self.frame.index
        return self.source_index if self.source_rows is None else self.source_index[self.rows]

    def aligned(self, values: Any, argument: str) -> Any:
        """A pandas Series or frame, put in the order of these rows by its index.

        Anything else is returned as it came.
        """
        if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(self.index):
            return values
        if self.source_index is not None and values.index.equals(self.source_index):
            return values.iloc[self.rows]
        if values.index.is_unique and self.index.is_unique:
            places = values.index.get_indexer(self.index)
            if (places >= 0).all():
                return values.iloc[places]
            problem = f"lacks the label {quote(self.index[int(places.argmin())])}"
        else:
            problem = "differs from theirs, and labels repeat"
        if values.index.equals(pd.RangeIndex(len(values))):  # it has no labels of its own
            return values
        raise DataError(
            f"{argument} is matched to the rows by its index, which {problem}. Give it the index "
            f"of the frame or, if it is in the order of the rows, pass {argument}.to_numpy()."
        )

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, rows: Ints) -> "Table":
        source = rows if self.source_rows is None else self.source_rows[rows]
        return Table(self.frame.take(rows).reset_index(drop=True), source, self.source_index)

    def where(self, rows: Bools | Ints | int) -> str:
        """Rows, for a message."""
        chosen = np.atleast_1d(rows)
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return name_rows(chosen if self.source_rows is None else self.source_rows[chosen])

    def column(self, name: Hashable) -> "pd.Series[Any]":
        if not isinstance(name, Hashable):
            raise DataError(f"Give the name of one column, not a {type(name).__name__}.")
        if name not in self.frame.columns:
            raise DataError(f"There is no column {quote(name)}. {suggest(name, self.frame)}")
        if name not in self._plain:
            self._plain[name] = plain(self.frame[name])
        return self._plain[name]

    def refuse(self, name: str, bad: Bools, advice: str) -> None:
        """Raise if any row is `bad`, quoting the first value."""
        if bad.any():
            first = self.column(name)[bad].iloc[:1]
            held = "is blank" if blank(first)[0] else f"has {quote(first.iloc[0])}"
            others = f", one of {bad.sum():,} such rows" if bad.sum() > 1 else ""
            raise row_error(
                f"Column {quote(name)} {held} in {self.where(int(bad.argmax()))}{others}. {advice}"
            )

    def flags(self, name: str) -> Results:
        """A yes-or-no column as 1, 0, and -1 for blank."""
        column = self.column(name)
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            numbers = column.to_numpy()
            positive = numbers == 1
            gap = numbers != numbers  # true only of NaN
            if (positive | gap | (numbers == 0)).all():
                return np.asarray(positive.view(np.int8) - gap.view(np.int8))
        codes, values = pd.factorize(column)
        flags: Results = meanings_of(values)[codes]
        self.refuse(
            name,
            flags == NOT_A_RESULT,
            "Use 0/1, true/false, positive/negative, pos/neg, +/-, yes/no, detected/not detected "
            "or reactive/non-reactive, and leave it blank if there is no result. pr.recode reads "
            "a laboratory's own words and Ct values, as the command does with --positive, "
            "--negative, --untested and --positive-below.",
        )
        return flags

    def results(self, columns: Columns) -> Results:
        """A column for each infection."""
        return np.stack([self.flags(name) for name in result_names(columns)], axis=1)

    def numbers(self, name: str) -> Floats:
        """A numeric column, with NaN for blanks."""
        column = self.column(name)
        if column.dtype.kind in "mM":
            self.refuse(name, ~blank(column), "It must hold numbers.")
        values = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        self.refuse(name, ~np.isfinite(values) & ~blank(column), "It must hold finite numbers.")
        return values

    def counts(self, name: str, least: int = 0, *, optional: bool = False) -> Ints:
        """Whole numbers; if `optional`, -1 for blanks."""
        values = self.numbers(name)
        valid = (values >= least) & (values == np.floor(values)) & (values < EXACT_BELOW)
        self.refuse(
            name,
            ~(valid | (np.isnan(values) & optional)),
            f"It must hold whole numbers of at least {least}.",
        )
        return np.where(valid, values, -1).astype(np.int64)

    def levels(self, name: str) -> "tuple[Ints, pd.Index[Any]]":
        """Codes into the levels of a factor, -1 for blank."""
        codes, values = find_levels(self.column(name))
        self._refuse_spreadsheet_errors(name, codes, values)
        return codes, values

    def keys(self, name: str) -> "tuple[Ints, pd.Index[Any]]":
        """Codes into the distinct values of an identifier, -1 for blank. Text is stripped."""
        codes, values = distinct(self.column(name))
        if values.dtype.kind == "f":
            if pair := self.frame.attrs.get(MERGED, {}).get(name):
                raise DataError(
                    f"Column {quote(name)} had {pair[0]} and {pair[1]} in the file, which are one "
                    f"number. To use it as an identifier, read it with text={name!r}."
                )
            significant_bits = 24 if str(values.dtype).lower() == "float32" else 53
            rounded = np.abs(values.to_numpy(float)) >= 2.0**significant_bits
            self.refuse(
                name,
                np.append(rounded, False)[codes],
                "As a floating-point number an identifier this long has lost digits, so different "
                "ones may have merged. Read the column as text, or as the dtype Int64.",
            )
        elif values.dtype.kind == "O":
            bare = stripped(values, numbers=False)
            if values.inferred_type != "string" and (twice := stripped(bare) != bare).any():
                label = quote(bare[twice][0])
                warn(
                    f"Column {quote(name)} has both the number {label} and the text '{label}', "
                    "which count as different. If they are one, make the column all text."
                )
            if bare is not values or (bare == "").any():
                merged, values = pd.factorize(bare.where(bare != ""))
                codes = np.append(merged, -1)[codes]
            self._refuse_spreadsheet_errors(name, codes, values)
        return codes, values

    def _refuse_spreadsheet_errors(self, name: str, codes: Ints, values: "pd.Index[Any]") -> None:
        if values.inferred_type == "string" and (marked := values.str.startswith("#")).any():
            errors = np.flatnonzero(marked)[values[marked].str.match(SPREADSHEET_ERROR)]
            self.refuse(name, np.isin(codes, errors), "That is a spreadsheet's error. Correct it.")

    def groups(self, columns: Columns, within: "Groups | None" = None) -> "Groups":
        """The groups of rows that agree in all these columns, and in those of `within`."""
        names = as_list(columns)
        if not names:
            raise DataError("Give at least one column to identify the groups.")
        codes = within.codes if within else None
        for name in names:
            column_codes, values = self.keys(name)
            if codes is None:
                codes = column_codes
            else:
                known = (codes >= 0) & (column_codes >= 0)
                combined = number(codes[known] * len(values) + column_codes[known])[0]
                codes = np.full(len(self), -1)
                codes[known] = combined
        assert codes is not None
        return Groups(self, (*(within.columns if within else ()), *names), codes)


def _empty_rows(frame: pd.DataFrame) -> Ints:
    """The rows that are blank in every column.

    Each column is searched only in the rows that are still candidates. Text is slow to search, so
    it comes last.
    """
    empty = None
    for name in sorted(frame.columns, key=lambda name: frame[name].dtype.kind == "O"):
        column = frame[name] if empty is None else frame[name].iloc[empty]
        gaps = blank(plain(column)) if holds_scalars(column) else column.isna()
        empty = np.flatnonzero(gaps) if empty is None else empty[gaps]
        if not len(empty):
            break
    return np.arange(0) if empty is None else empty


def holds_scalars(column: "pd.Series[Any]") -> bool:
    """False for a column of lists, say, which cannot be a covariate but may be in the frame."""
    if column.dtype.kind != "O":
        return True
    return all(map(pd.api.types.is_scalar, column.dropna().iloc[:1]))


@dataclass(frozen=True)
class Groups:
    """Rows that share an identifier, such as the members of a pool."""

    table: Table
    columns: tuple[str, ...]
    codes: Ints  # by row, numbered from 0 without gaps; -1 where the identifier is blank

    def __len__(self) -> int:
        return self._count

    @cached_property
    def _count(self) -> int:
        return int(self.codes.max(initial=-1)) + 1

    @cached_property
    def covers_all(self) -> bool:
        """Whether every row is in a group."""
        return bool(self.codes.min(initial=0) >= 0)

    def name(self, group: int) -> str:
        """A group's identifier, for a message; or its row, if the groups have no columns."""
        row = int(np.argmax(self.codes == group))
        if not self.columns:
            return f"in {self.table.where(row)}"
        values = [quote(self.table.column(name).iloc[row]) for name in self.columns]
        if len(values) == 1:
            return values[0]
        return f"({', '.join(f'{n}={v}' for n, v in zip(self.columns, values, strict=True))})"

    def sizes(self, among: Bools | None = None) -> Ints:
        """The number of rows in each group, counting only those that `among` marks."""
        codes = self.codes if among is None else self.codes[among]
        if self.covers_all:
            return np.bincount(codes, minlength=len(self))
        return np.bincount(codes + 1, minlength=len(self) + 1)[1:]

    def shared(
        self, values: Any, has_value: Bools, name: str, noun: str, missing: float = -1
    ) -> Any:
        """Each group's one value, which may stand on all its rows or on some."""
        if not self.covers_all and (orphans := has_value & (self.codes < 0)).any():
            raise row_error(
                f"Column {quote(name)} has a value in {self.table.where(orphans)}, where "
                f"{' or '.join(map(quote, self.columns))} is blank. Say which {noun} it belongs "
                "to, or leave both blank."
            )
        codes, values = (
            (self.codes, values) if has_value.all() else (self.codes[has_value], values[has_value])
        )
        shared = np.full(len(self), missing, values.dtype)
        shared[codes] = values
        clash = shared.take(codes) != values
        if clash.any():
            group = int(codes[clash.argmax()])
            hint = f" If {noun} numbers restart, say each day, give a list such as "
            raise row_error(
                f"{noun.capitalize()} {self.name(group)} has different values of {quote(name)} in "
                f"{self.table.where(has_value & (self.codes == group))}, and can have only one."
                f'{hint}["day", "{self.columns[0]}"] to identify it.'
            )
        return shared

    def results(self, columns: Columns, noun: str) -> Results:
        """Each group's result, with a column for each infection."""
        by_row = self.table.results(columns).T
        names = as_list(columns)
        shared = [self.shared(r, r >= 0, name, noun) for r, name in zip(by_row, names, strict=True)]
        return np.stack(shared, axis=1)
