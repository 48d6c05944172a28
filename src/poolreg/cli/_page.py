"""The surveillance report: one page of HTML that needs no network and no script."""

import argparse
import warnings
from collections.abc import Iterable
from html import escape
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

import poolreg as pr
from poolreg.cli._chart import chart, scale_for
from poolreg.cli._effort import index_of
from poolreg.cli._files import plain_dates
from poolreg.cli._input import Input, read_input
from poolreg.cli._strata import labels_of, number
from poolreg.cli._timeline import UNITS, Timeline, with_years
from poolreg.cli._wording import assumed, was_read
from poolreg.cli.prevalence import rates_of
from poolreg.data._dates import date_call
from poolreg.data._keys import group_rows
from poolreg.data._pooled import records_of
from poolreg.data._table import Table

_HEADINGS = {
    "infection": "Pathogen",
    "estimate": "Estimate",
    "lower": "Lower",
    "upper": "Upper",
    "n_individuals": "Specimens tested",
    "n_tests": "Tests",
    "n_positive": "Positive tests",
    "abundance": "Catch per trap-night",
    "trap_nights": "Trap-nights",
}
_LONGEST_LABEL = 24  # characters, along the axis of a chart
# A table has enough decimals to give three digits of the upper limit at this quantile. A low one
# serves the small rates too.
_SMALL_QUANTILE = 0.1
_LEAST_DECIMALS, _MOST_DECIMALS = 2, 12


def make_page(options: argparse.Namespace) -> str:
    """The whole page. It is in ASCII, which survives any mail program."""
    with warnings.catch_warnings(record=True) as caught:
        inputs = read_input(options)
        records = records_of(inputs.data).all_rows
        by = with_years(options.by, records)
        rates = rates_of(inputs.data, options, by)
        index = None
        if options.species:
            index = index_of(inputs, options, [name for name in by if name != options.species])
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    cautions = dict.fromkeys(str(w.message) for w in caught if w.category is pr.FitWarning)

    rate = "Prevalence" if options.per == 1 else f"Prevalence per {number(options.per)}"
    level = f"{100 * (1 - options.alpha):g}% limits"
    sections = [(rate, rates, "n_individuals", "The share of specimens that are infected")]
    if index is not None:
        kinds = " or ".join(filter(None, inputs.where.get(options.species, ["any species"])))
        meaning = f"Infected specimens of {kinds} per trap-night"
        sections.append(("Vector index", index, "trap_nights", meaning))
    body = [_tag("h1", options.title), *(_tag("p", text, "warning") for text in cautions)]
    body += [_tag("h2", "What was read"), _facts(was_read(inputs, options, by))]
    timeline = Timeline.of(by, records)
    for heading, table, weight, meaning in sections:
        legend = f"{meaning}, with {level}. Arrows and rings are off the scale."
        body += [_tag("h2", heading), _tag("p", legend, "aside")]
        body += _charts(table, weight, timeline, inputs)
    body.append(_tag("h2", "What was assumed"))
    body += [
        "<ul>",
        *(_tag("li", text) for text in assumed(inputs, options, by, rates, index)),
        "</ul>",
    ]
    for heading, table, *_ in sections:
        body += [_tag("h2", f"{heading}, with {level}"), _table(table, records)]
    body.append(_tag("p", f"Made with poolreg {pr.__version__}.", "aside"))
    style = resources.files("poolreg.cli").joinpath("report.css").read_text()
    lines = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', options.title)}\n<style>\n{style}</style>\n</head>\n<body>",
        *body,
        "</body>\n</html>\n",
    ]
    return "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode()


def _tag(name: str, text: str, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(text)}</{name}>"


def _facts(facts: dict[str, str]) -> str:
    items = (_tag("dt", name.capitalize()) + _tag("dd", text) for name, text in facts.items())
    return f"<dl>{''.join(items)}</dl>"


def _heading(name: str, records: Table) -> str:
    call = date_call(name, records)
    return UNITS.get(call.function, name) if call else _HEADINGS.get(name, name)


def _label(values: Iterable[Any]) -> str:
    texts = ("(blank)" if pd.isna(value) else str(value) for value in values)
    return ", ".join(texts)


def _charts(table: pd.DataFrame, weight: str, timeline: Timeline, inputs: Input) -> list[str]:
    """A chart for each pathogen and group, the largest first. A pathogen's share one scale."""
    records = records_of(inputs.data)
    groups = [name for name in labels_of(table) if name not in timeline.names]
    if timeline.step and set(timeline.names) <= set(table):
        place, ticks = timeline.place(table, records.all_rows)
        unit = _heading(timeline.step, records.all_rows)
    else:  # with no time, the last label runs along the axis; with no label there is one step
        last = [name for name in groups if name != "infection"][-1:]
        groups = [name for name in groups if name not in last]
        keys = group_rows(Table(table), last)
        labels = [_label(key)[:_LONGEST_LABEL] or "All" for key in keys.frame.to_numpy(object)]
        ticks = pd.DataFrame({"place": np.arange(len(labels)), "label": labels, "year": ""})
        place = keys.of_row.astype(float)
        unit = _label(last)
    pathogen = table["infection"] if len(records.infections) > 1 else records.infections[0]
    table = plain_dates(table).assign(**{"<place>": place, "<pathogen>": pathogen})
    groups = [name for name in groups if name != "infection" or len(records.infections) == 1]
    figures = []
    for _, rows in table[~np.isnan(place)].groupby("<pathogen>", sort=False):
        scale = scale_for(rows, rows[weight].to_numpy(float))
        keys = group_rows(Table.wrap(rows), ["<pathogen>", *groups])
        for k in np.argsort(-np.bincount(keys.of_row, rows[weight]), kind="stable"):
            group = rows[keys.of_row == k]
            if group["estimate"].notna().any():
                title = _label(keys.frame.iloc[k])
                figures.append(chart(group, group["<place>"].to_numpy(), ticks, scale, title, unit))
    return figures


def _decimals(table: pd.DataFrame) -> dict[str, int]:
    """The decimal places of the columns that do not have the usual number."""
    small = table["upper"][table["upper"] > 0].quantile(_SMALL_QUANTILE)
    places = _LEAST_DECIMALS
    if small > 0:
        places = int(np.clip(2 - np.floor(np.log10(small)), _LEAST_DECIMALS, _MOST_DECIMALS))
    return {"estimate": places, "lower": places, "upper": places, "abundance": 1}


def _table(table: pd.DataFrame, records: Table) -> str:
    labels = labels_of(table)
    table = plain_dates(table)
    decimals = _decimals(table)
    columns = []
    for name in table.columns:
        values = table[name].tolist()
        if name in labels:
            cells = [_tag("td", _label([value]), "label") for value in values]
        else:
            digits = decimals.get(name, _LEAST_DECIMALS)
            form = ",d" if table[name].dtype.kind == "i" else f",.{digits}f"
            cells = [_tag("td", "–" if pd.isna(value) else format(value, form)) for value in values]
        heading = _tag("th", _heading(name, records), "label" if name in labels else "")
        columns.append([heading, *cells])
    head, *rows = (f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    return "\n".join([f"<table><thead>{head}</thead><tbody>", *rows, "</tbody></table>"])
