"""From the bytes of a CSV or TSV file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

from poolreg._errors import DataError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What other code pages look like when read as Windows-1252: rare signs, or accents in a row.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0À-ÖØ-öø-ÿŒœŠšŽž€£°±µ²³ºª«»¿¡§©®™×‘’“”„–—…•·]|[À-ÿ]{3}")
# The encoding and the separator are guessed from the start of the file, which is quick.
_SAMPLE_BYTES = 4000
_SAMPLE_CHARACTERS, _SAMPLE_ROWS = 100_000, 200
_ODD_ROWS = 5  # such as titles, which may have another number of cells in a regular file


def decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:_SAMPLE_BYTES]
    # In UTF-16 without a byte-order mark, every other byte of Western text is zero.
    if not (encoding or marked) and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding or marked:
            raise DataError(f"The file is not {encoding or marked}: {error}.") from None
        text = raw.decode("cp1252", "replace")
        if odd := _NOT_WESTERN.search(text):
            line = text.count("\n", 0, odd.start()) + 1
            raise DataError(
                f"Line {line} is neither UTF-8 nor Western European text. Give the encoding, such "
                "as cp1250 (Central European) or cp1251 (Cyrillic), or save the file as UTF-8."
            ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise DataError("The file is not text or an Excel workbook. Save it as CSV.")
    return text


def split(text: str, separator: str | None) -> tuple[list[list[str]], str]:
    """Rows of cells, and the separator."""
    if declared := re.match(r'"?sep=(.)"?[ ,;\t]*(?=[\r\n])', text):
        text, separator = text[declared.end() :], separator or declared[1]
    separator = separator or max("\t;|,", key=lambda candidate: _regularity(text, candidate))
    if len(separator) != 1:
        raise DataError(f"The separator must be one character, not {separator!r}.")
    reader = _reader(re.sub(rf'" +(?=[{re.escape(separator)}\r\n]|$)', '"', text), separator, True)
    try:
        return list(reader), separator
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num} cannot be read ({error}). Look for a stray quotation mark at "
            "or before it."
        ) from None


def _reader(text: str, separator: str, strict: bool) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _regularity(text: str, separator: str) -> tuple[float, bool]:
    """How well a separator fits, as a key by which to compare it with others.

    That is the share of rows that it splits and, to break ties, whether nearly all of them get the
    same number of cells.
    """
    rows = islice(_reader(text[:_SAMPLE_CHARACTERS], separator, False), _SAMPLE_ROWS)
    widths = [len(row) for row in rows if any(row)]
    split_rows = Counter(width for width in widths if width > 1)
    if 2 * split_rows.total() <= len(widths):
        return 0, separator == "\t"  # one column, perhaps with decimal commas
    # Decimal commas can split rows as evenly as the true separator, but not the header.
    is_even = split_rows.most_common(1)[0][1] >= len(widths) - _ODD_ROWS
    return split_rows.total() / len(widths), is_even
