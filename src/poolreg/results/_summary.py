"""A summary that reads well in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``fit.summary()`` returns."""

    title: str  #: The heading.
    facts: Mapping[str, str]  #: The lines under the heading, by label.
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  #: The tables, by heading.
    notes: Sequence[str] = ()  #: Warnings and remarks.

    def as_text(self) -> str:
        """The summary as `print` shows it."""
        width = max(map(len, self.facts), default=0) + 3
        facts = [f"{_capital(name) + ':':<{width}}{text}" for name, text in self.facts.items()]
        parts = ["\n".join([self.title, "=" * len(self.title), *facts])]
        for heading, table in self.tables.items():
            parts.append(f"{heading}\n{_formatted(table).to_string(col_space=9)}".lstrip("\n"))
        parts += [textwrap.fill(f"Note: {note}", 88) for note in self.notes]
        return "\n\n".join(parts)

    def as_html(self) -> str:
        """The summary as a notebook shows it: a fragment of HTML, with all text escaped."""
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        facts = "".join(
            f"<tr>{cell('th', html.escape(_capital(name)))}{cell('td', html.escape(text))}</tr>"
            for name, text in self.facts.items()
        )
        parts = [f"<h4>{html.escape(self.title)}</h4>", f"<table>{facts}</table>"]
        for heading, table in self.tables.items():
            parts += [f"<h5>{html.escape(heading)}</h5>", _formatted(table).to_html(border=0)]
        parts += [f"<p><b>Note:</b> {html.escape(note)}</p>" for note in self.notes]
        return "\n".join(parts)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def format_number(value: object) -> str:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    formats = {"z": "{:.2f}", "P>|z|": "{:.3f}", "edf": "{:.2f}"}
    text = table.astype(object).map(format_number)
    for name in table.columns.intersection(list(formats)):
        text[name] = table[name].map(formats[name].format).where(table[name].notna(), "")
    return text
