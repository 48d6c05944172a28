"""What a report says was read and assumed."""

import argparse

import pandas as pd

import poolreg as pr
from poolreg._errors import listing
from poolreg.cli._input import Input
from poolreg.cli._records import MEANINGS
from poolreg.data._dates import date_call, is_date, source_of
from poolreg.data._pooled import records_of

_METHODS = {
    "firth": "maximum likelihood, with Firth's correction for bias",
    "mle": "maximum likelihood",
    "mir": "the minimum infection rate, which counts one infection in each positive pool",
}
_INTERVALS = {
    "skew-score": "score limits corrected for skewness",
    "score": "score limits",
    "lrt": "likelihood-ratio limits",
    "wald": "Wald limits",
    "exact": "exact (Clopper–Pearson) limits",
    "logit-t": "Student's t limits on the logit scale",
}
_WEEKS = {
    "epiweek": "Weeks are the CDC's (MMWR), from Sunday to Saturday.",
    "week": "Weeks are ISO's, from Monday to Sunday.",
}


def was_read(inputs: Input, options: argparse.Namespace, by: list[str]) -> dict[str, str]:
    """Facts about the files, their dates, their specimens and their results."""
    records = records_of(inputs.data)
    table = records.all_rows
    files = zip(options.files, inputs.n_rows, strict=True)
    facts = {"records": "; ".join(f"{path.name} ({rows:,} rows)" for path, rows in files)}
    if options.effort:
        facts["effort"] = options.effort.name
    sources = (source_of(name, table) for name in by)
    if date_columns := [name for name in sources if is_date(table.column(name))]:
        dates = table.column(date_columns[0])
        facts["dates"] = (
            f"{dates.min():%d %B %Y} to {dates.max():%d %B %Y}" if dates.count() else ""
        )
        if blank := dates.isna().sum():
            facts["undated"] = f"{blank:,} row(s), which are in the tables but not the charts"
    facts["specimens"] = f"{inputs.data.n_individuals:,}, in {inputs.data.protocol}"
    tests = records.tests
    positive = tests.frequency @ (tests.result == 1)
    done = tests.frequency @ (tests.result >= 0)
    facts["results"] = "; ".join(
        f"{name}: {k:,.0f} positive of {n:,.0f} tests"
        for name, k, n in zip(records.infections, positive, done, strict=True)
    )
    if untested := tests.individuals @ (tests.depth == 0):
        facts["not tested"] = f"{untested:,.0f} of those specimens"
    return facts | {
        name: inputs.facts[name] for name in ("empty", "left out") if name in inputs.facts
    }


def assumed(
    inputs: Input,
    options: argparse.Namespace,
    by: list[str],
    rates: pd.DataFrame,
    index: pd.DataFrame | None,
) -> list[str]:
    """A sentence or two for each assumption behind the report's estimates."""
    records = records_of(inputs.data)
    lines = [
        f"The assay's sensitivity is {_rate(options.sensitivity)} and its specificity is "
        f"{_rate(options.specificity)}, whatever the size of the pool."
    ]
    coding = [f"{listing(words, 20)} as {m}" for m in MEANINGS if (words := getattr(options, m))]
    for side in "below", "above":
        if (cut := getattr(options, f"positive_{side}")) is not None:
            coding.append(f"numbers {side} {cut:g} as positive")
    if coding:
        lines.append(f"Results count {'; '.join(coding)}.")
    lines.append(
        f"Prevalence is estimated by {_in_words(rates.attrs['method'], _METHODS)}, and has "
        f"{_in_words(rates.attrs['interval'], _INTERVALS)}. An estimate of 0 does not show that "
        "infection is absent: see its upper limit."
    )
    lines.append(
        f"Prevalence is an average over {listing(options.cluster)}, and its limits allow for the "
        "differences between those."
        if options.cluster
        else "Specimens are infected independently, with one prevalence in each row of the table. "
        "If infection gathers at some sites, the estimate is below their mean, and the limits are "
        "too narrow for the wider area."
    )
    calls = filter(None, (date_call(name, records.all_rows) for name in by))
    lines += [_WEEKS[call.function] for call in calls if call.function in _WEEKS]
    if index is not None and options.trap_night:
        lines.append(
            f"A trap-night is each combination of {listing(options.trap_night)} in the records, "
            "and counts for every species. Nights that have no row are not counted."
        )
    notes = (table.attrs.get("note") for table in (rates, index) if table is not None)
    return [*lines, *filter(None, notes)]


def _in_words(names: str, words: dict[str, str]) -> str:
    return " or ".join(words.get(name, name) for name in names.split(", "))


def _rate(rate: object) -> str:
    if isinstance(rate, pr.Validated):
        return f"estimated from a validation study ({rate.correct} right of {rate.out_of})"
    return f"{100 * rate:g}%" if isinstance(rate, float) else "estimated from the retests"
