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


def make_page(options: argparse.Namespace) -> str:
    """In ASCII, which survives any mail program."""
    with warnings.catch_warnings(record=True) as caught:
        found = read_input(options)
        records = records_of(found.data).all_rows
        by = with_years(options.by, records)
        rates = rates_of(found.data, options, by)
        index = None
        if options.species:
            index = index_of(found, options, [name for name in by if name != options.species])
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    cautions = dict.fromkeys(str(w.message) for w in caught if w.category is pr.FitWarning)

    rate = "Prevalence" + f" per {number(options.per)}" * (options.per != 1)
    level = f"{100 * (1 - options.alpha):g}% limits"
    sections = [(rate, rates, "n_individuals", "The share of specimens that are infected")]
    if index is not None:
        kinds = " or ".join(filter(None, found.where.get(options.species, ["any species"])))
        meaning = f"Infected specimens of {kinds} per trap-night"
        sections.append(("Vector index", index, "trap_nights", meaning))
    body = [_tag("h1", options.title), *(_tag("p", text, "warning") for text in cautions)]
    body += [_tag("h2", "What was read"), _facts(was_read(found, options, by))]
    timeline = Timeline.of(by, records)
    for heading, table, weight, meaning in sections:
        key = f"{meaning}, with {level}. Arrows and rings are off the scale."
        body += [_tag("h2", heading), _tag("p", key, "aside")]
        body += _charts(table, weight, timeline, found)
    body.append(_tag("h2", "What was assumed"))
    body += [
        "<ul>",
        *(_tag("li", text) for text in assumed(found, options, by, rates, index)),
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


def _charts(table: pd.DataFrame, weight: str, timeline: Timeline, found: Input) -> list[str]:
    """One for each pathogen and group, the largest first. Those of a pathogen share a scale."""
    records, figures = records_of(found.data), []
    groups = [name for name in labels_of(table) if name not in timeline.names]
    if timeline.step and set(timeline.names) <= set(table):
        place, ticks = timeline.place(table, records.all_rows)
        unit = _heading(timeline.step, records.all_rows)
    else:  # each row is a chart's only step, or its last label is
        last = [name for name in groups if name != "infection"][-1:]
        groups, keys = [n for n in groups if n not in last], group_rows(Table(table), last)
        labels = [_label(key)[:24] or "All" for key in keys.frame.to_numpy(object)]
        ticks = pd.DataFrame({"place": np.arange(len(labels)), "label": labels, "year": ""})
        place, unit = keys.of_row.astype(float), _label(last)
    pathogen = table["infection"] if len(records.infections) > 1 else records.infections[0]
    table = plain_dates(table).assign(**{"<place>": place, "<pathogen>": pathogen})
    groups = [name for name in groups if name != "infection" or len(records.infections) == 1]
    for _, rows in table[~np.isnan(place)].groupby("<pathogen>", sort=False):
        scale = scale_for(rows, rows[weight].to_numpy(float))
        keys = group_rows(Table.wrap(rows), ["<pathogen>", *groups])
        for k in np.argsort(-np.bincount(keys.of_row, rows[weight]), kind="stable"):
            own, key = rows[keys.of_row == k], keys.frame.iloc[k]
            if own["estimate"].notna().any():
                figures.append(
                    chart(own, own["<place>"].to_numpy(), ticks, scale, _label(key), unit)
                )
    return figures


def _table(table: pd.DataFrame, records: Table) -> str:
    labels, table = labels_of(table), plain_dates(table)
    typical = table["upper"][table["upper"] > 0].quantile(0.1)
    places = int(np.clip(2 - np.floor(np.log10(typical)), 2, 12)) if typical > 0 else 2
    columns = []
    for name in table.columns:
        values = table[name].tolist()
        if name in labels:
            cells = [_tag("td", _label([value]), "label") for value in values]
        else:
            digits = places if name in ("estimate", "lower", "upper") else 1 + (name != "abundance")
            form = ",d" if table[name].dtype.kind == "i" else f",.{digits}f"
            cells = [_tag("td", "–" if pd.isna(value) else format(value, form)) for value in values]
        columns.append([_tag("th", _heading(name, records), "label" * (name in labels)), *cells])
    head, *rows = (f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    return "\n".join([f"<table><thead>{head}</thead><tbody>", *rows, "</tbody></table>"])
