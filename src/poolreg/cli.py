"""The poolreg command: a thin layer over read_table, PooledData, three estimators and planning."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import pandas as pd

import poolreg as pr
from poolreg._output import as_csv, as_json, as_records, whole_file
from poolreg.data.files._read import read_file
from poolreg.likelihood.prevalence._estimator import INTERVALS, METHODS
from poolreg.planning._advice import advise
from poolreg.results._plots import plot_prevalence
from poolreg.results._summary import Summary
from poolreg.simulation._example import FORMULA, TRUTH, screening_programme

_MEANINGS = ("positive", "negative", "untested")


class _Report(NamedTuple):
    summary: Summary
    table: pd.DataFrame  # for CSV
    content: dict[str, Any]  # for JSON
    draw: Any  # returns axes


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise pr.DataError(f"{message}. See '{self.prog} --help'.")


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="poolreg", description="Regression for pooled (group) testing data.")
    parser.add_argument("--version", action="version", version=f"poolreg {pr.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit a simulated screening programme")
    for name, job in [
        ("prevalence", "prevalence, overall or by stratum"),
        ("glm", "regression on covariates"),
        ("gam", "regression with smooth terms such as s(age)"),
    ]:
        command = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        command.add_argument("file", type=Path, help="CSV, TSV or Excel")
        add = command.add_argument_group("analysis").add_argument
        if name == "prevalence":
            add("--by", nargs="+", action="extend", metavar="COLUMN", help="strata")
            add("--method", choices=METHODS, default=METHODS[0])
            add("--interval", choices=INTERVALS, default=INTERVALS[0])
        else:
            add("--formula", required=True, help='such as "~ age + sex"; it is run as code')
            add("--link", choices=["logit", "probit", "cloglog"], default="logit")
        add("--cluster", nargs="+", action="extend", metavar="COLUMN", help="such as the trap")
        add("--alpha", type=float, default=0.05, help="0.05 for 95%% intervals")
        _add_common(command)
    job = "the protocols that need the fewest tests, and how many people to test"
    _add_plan(commands.add_parser("plan", help=job, description=job, allow_abbrev=False))
    return parser


def _add_plan(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--prevalence", type=float, required=True, help="the share infected: 0.01 for 1%%")
    for rate in "--sensitivity", "--specificity":
        add(rate, type=_number_or_word, default=1.0, help="of one test (default 1)")
    add("--max-size", type=int, default=40, help="the most specimens in a pool (default 40)")
    add("--max-stages", type=int, default=3, help="the most rounds of testing (default 3)")
    add("--min-sensitivity", type=float, default=0, help="of the whole protocol")
    add("--margin", type=float, help="gives the sample size: 0.005 for ±0.5 percentage points")
    add("--alpha", type=float, default=0.05, help="0.05 for 95%% intervals")


def _add_common(command: argparse.ArgumentParser) -> None:
    records = command.add_argument_group("records")
    layout, add = records.add_mutually_exclusive_group(required=True), records.add_argument
    layout.add_argument(
        "--pool", nargs="+", action="extend", metavar="COLUMN", help="a row per person: their pool"
    )
    layout.add_argument("--size", metavar="COLUMN", help="a row per pool: its size")
    layout.add_argument("--individual", action="store_true", help="everyone was tested alone")
    add("--result", required=True, metavar="COLUMN")
    add("--retest", metavar="COLUMN", help="with --pool: each person's own result")
    add("--specimen", metavar="COLUMN", help="with --pool: whether they gave a specimen")
    add("--n-pools", metavar="COLUMN", help="with --size: --result then counts positive pools")
    for rate in "--sensitivity", "--specificity":
        add(rate, type=_number_or_word, default=1.0, help="a number (default 1), or 'estimate'")
    add = command.add_argument_group("the laboratory's own results").add_argument
    for meaning in _MEANINGS:
        add(f"--{meaning}", nargs="+", action="extend", default=[], metavar="WORD")
    add("--positive-below", type=float, metavar="NUMBER", help="for Ct values")
    add("--positive-above", type=float, metavar="NUMBER", help="for optical densities, say")
    add = command.add_argument_group("the file, if it is ambiguous").add_argument
    for option in "--sheet", "--encoding", "--separator", "--decimal":
        add(option)
    add("--header-line", type=int)
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="JSON instead of a summary")
    add("--output", type=Path, metavar="FILE", help=".csv, .tsv, .json, .html or .txt")
    add("--plot", type=Path, metavar="FILE", help=".png, .pdf or .svg")


def _demo() -> None:
    data = screening_programme(100_000)
    glm = pr.glm  # loaded before the clock starts
    start = time.perf_counter()
    fit = glm(FORMULA, data)
    elapsed = time.perf_counter() - start
    summary = fit.summary()
    table = summary.tables["Coefficients"].assign(true=pd.Series(TRUTH))
    print(replace(summary, title="A simulated screening programme", tables={"": table}))
    saved = data.n_individuals - data.n_tests
    print(f"\nTests saved: {saved:,} of {data.n_individuals:,} ({saved / data.n_individuals:.0%})")
    print(f"Time taken:  {1000 * elapsed:.0f} ms for the fit, with standard errors")


def _plan(options: argparse.Namespace) -> None:
    assay = pr.Assay(options.sensitivity, options.specificity)
    limits = {
        name: getattr(options, name) for name in ("max_size", "max_stages", "min_sensitivity")
    }
    print(advise(options.prevalence, assay, options.margin, options.alpha, **limits))


def _read_frame(options: argparse.Namespace) -> pd.DataFrame:
    coding = {
        name: getattr(options, name) for name in (*_MEANINGS, "positive_below", "positive_above")
    }
    recoded = any(value not in ([], None) for value in coding.values())
    if recoded and options.n_pools:
        raise pr.DataError(
            "With --n-pools, --result counts positive pools, so it has no words to recode."
        )
    results = [name for name in (options.result, options.retest) if name and recoded]
    frame = read_file(
        options.file, options.sheet, options.encoding, options.separator, options.decimal,
        options.header_line, [*(options.pool or ()), *results],
        [word for meaning in _MEANINGS for word in coding[meaning]],
    )  # fmt: skip
    return frame.assign(**{name: pr.recode(frame[name], **coding) for name in results})


def _read(options: argparse.Namespace) -> pr.PooledData:
    if options.size and (options.retest or options.specimen):
        raise pr.DataError("--retest and --specimen need a row per person: use --pool, not --size.")
    if options.n_pools and not options.size:
        raise pr.DataError("--n-pools needs a row per pool: use --size.")
    assay = pr.Assay(options.sensitivity, options.specificity)
    frame = _read_frame(options)
    if options.size:
        return pr.PooledData.from_pools(
            frame, size=options.size, result=options.result, n_pools=options.n_pools, assay=assay
        )
    return pr.PooledData.from_individuals(
        frame,
        pool=options.pool,
        result=options.result,
        retest=options.retest,
        specimen=options.specimen,
        assay=assay,
    )


def _prevalence(data: pr.PooledData, options: argparse.Namespace) -> _Report:
    by = options.by or []
    table = pr.prevalence(
        data,
        by=by,
        method=options.method,
        interval=options.interval,
        alpha=options.alpha,
        cluster=options.cluster,
    )
    used = {name: table.attrs[name] for name in ("method", "interval")}
    shown = table.set_index(by) if by else table.set_axis(["all"])
    notes = [table.attrs["note"]] if "note" in table.attrs else []
    notes += table.attrs.get("warnings", [])
    summary = Summary("Prevalence", data._facts() | used, {"": shown}, notes)
    content = used | {"alpha": options.alpha, "strata": as_records(table)}
    return _Report(summary, table, content, lambda: plot_prevalence(table, by))


def _regression(data: pr.PooledData, options: argparse.Namespace) -> _Report:
    fit = getattr(pr, options.command)(
        options.formula, data, link=options.link, cluster=options.cluster
    )
    limits = fit.conf_int(options.alpha)
    columns = {"estimate": fit.params, "std_error": fit.bse, "p_value": fit.pvalues}
    table = pd.DataFrame(columns | {"lower": limits[0], "upper": limits[1]}).reset_index(
        names="term"
    )
    content = {"formula": options.formula, "link": options.link, "alpha": options.alpha}
    content |= {name: getattr(fit, name) for name in ("nobs", "llf", "aic", "bic", "converged")}
    content["coefficients"] = as_records(table)
    if options.command == "gam":
        content["smooths"] = as_records(fit.smooths.reset_index(names="term"))
    return _Report(
        fit.summary(options.alpha), table, content, lambda: fit.plot(alpha=options.alpha)
    )


def _format(report: _Report, suffix: str) -> str:
    if suffix == ".json":
        return as_json(report.content | {"notes": list(report.summary.notes)})
    if suffix == ".html":
        return f'<!doctype html>\n<meta charset="utf-8">\n{report.summary.as_html()}\n'
    if suffix in (".csv", ".tsv"):
        return as_csv(report.table, "," if suffix == ".csv" else "\t")
    return f"{report.summary}\n"


def _analyse(options: argparse.Namespace) -> None:
    paths = [path.resolve() for path in (options.file, options.output, options.plot) if path]
    if len(set(paths)) < len(paths):
        raise pr.DataError("The input, --output and --plot must be different files.")
    if options.plot and options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise pr.DataError(f"--plot must end in .png, .pdf or .svg, not {options.plot.name!r}.")
    suffix = (
        ".json" if options.json else options.output.suffix.lower() if options.output else ".txt"
    )
    if suffix not in (".csv", ".tsv", ".json", ".html", ".txt"):
        raise pr.DataError("--output must end in .csv, .tsv, .json, .html or .txt.")
    analysis = _prevalence if options.command == "prevalence" else _regression
    report = analysis(_read(options), options)
    with ExitStack() as files:  # neither file is replaced unless both were written
        if options.plot:
            axes = report.draw()
            figure = getattr(axes, "flat", [axes])[0].figure
            figure.savefig(files.enter_context(whole_file(options.plot)), dpi=150)
        if options.output:
            files.enter_context(whole_file(options.output)).write_text(
                _format(report, suffix), "utf-8"
            )
    if not options.output:
        sys.stdout.write(_format(report, suffix))


def _say(kind: str, message: object) -> None:
    print(f"poolreg: {kind}:", *str(message).split(), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A mistake gives one line on standard error, and exit status 2."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pr.FitWarning)
        try:
            options = _parser().parse_args(arguments)
            if options.command == "demo":
                _demo()
            elif options.command == "plan":
                _plan(options)
            else:
                _analyse(options)
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:
            return 141
        except (ValueError, OSError, ImportError, MemoryError) as error:
            named = isinstance(error, OSError) and error.filename
            _say("error", f"{error.filename}: {error.strerror}." if named else error)  # type: ignore[union-attr]
            return 2
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        _say("warning", message)
    return 0
