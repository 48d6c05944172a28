"""The error and the warning that users see, and phrases for their messages."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np
from numpy.typing import NDArray


class DataError(ValueError):
    """The data cannot be analysed as asked. The message says where, and what to do."""

    _names_rows = False  # see `row_error`


class FitWarning(UserWarning):
    """A fit was returned, but should be read with care."""


def row_error(message: str) -> DataError:
    """A DataError that is marked as naming rows of the table by their position.

    The command joins several files into one table, and adds to such an error where each file
    starts. So use this for any message with `Table.where` that reading the records can raise.
    """
    error = DataError(message)
    error._names_rows = True
    return error


def names_rows(error: DataError) -> bool:
    """Whether the error was made by `row_error`."""
    return error._names_rows


# Set during refits. Unlike a warnings filter, it affects no other thread.
quiet: ContextVar[bool] = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Within this block, `warn` issues nothing."""
    token = quiet.set(True)
    try:
        yield
    finally:
        quiet.reset(token)


# Modules whose stack frames are not the user's. contextlib wraps the estimators that it decorates.
_INSIDE = ("poolreg.", "contextlib")
_EXPONENT_FROM = 1e16  # Python prints a float this large with an exponent, and so does `quote`


def caller() -> tuple[FrameType, int]:
    """The nearest stack frame outside poolreg, and its stack level as seen by our caller."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame = frame.f_back
        level += 1
    return frame, level


def warn(message: str) -> str:
    """Issue a FitWarning at the user's line. Returns the message, for a summary's notes."""
    if not quiet.get():
        warnings.warn(message, FitWarning, stacklevel=caller()[1])
    return message


def quote(value: object) -> str:
    """A value as the user would type it."""
    value = value.item() if isinstance(value, np.generic) and value.dtype.kind != "M" else value
    if isinstance(value, float) and value.is_integer() and abs(value) < _EXPONENT_FROM:
        value = int(value)
    return repr(value) if isinstance(value, str) else str(value)


def listing(values: Sequence[object] | NDArray[Any], most: int = 5) -> str:
    """'a', 'b' and 'c', cut short if there are many."""
    shown = [quote(value) for value in values[:most]]
    if len(values) > most:
        shown.append(f"{len(values) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def name_rows(rows: Sequence[int] | NDArray[Any]) -> str:
    """Rows for a message. They are named by position, which every kind of frame has."""
    noun = "row" if len(rows) == 1 else "rows"
    return f"{noun} {listing(rows)} (counting from 0)"


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the closest choice, or else lists them."""
    by_text = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=1)
    if close:
        return f"Did you mean {quote(by_text[close[0]])}?"
    return f"Choose from {listing(list(by_text.values()), most=12)}."


def check_choice(argument: str, value: object, choices: Sequence[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise DataError(f"{argument}={quote(value)} is not known. {suggest(value, choices)}")


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise DataError(f"alpha must lie between 0 and 1 (0.05 for 95% intervals), not {alpha}.")


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DataError(
            f"seed must be a whole number of at least 0, or a NumPy Generator, not {quote(seed)}."
        ) from None
