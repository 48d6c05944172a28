"""poolreg glm and poolreg gam"""

import argparse

import poolreg as pr
from poolreg.cli._files import as_records
from poolreg.cli._output import Answer, add_output, deliver
from poolreg.cli._records import SEVERAL, add_records
from poolreg.cli._strata import add_alpha


def add_arguments(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("analysis").add_argument
    add("--formula", required=True, help='such as "~ age + sex"; it is run as code')
    add("--link", choices=["logit", "probit", "cloglog"], default="logit")
    if command.prog.endswith("glm"):
        add("--prior", choices=["weak"], help="for levels with no positive pool")
    add("--cluster", **SEVERAL, help="such as the trap")
    add_alpha(add)
    add_records(command)
    add_output(command)


def run(options: argparse.Namespace) -> None:
    deliver(_analyse, options)


def _analyse(options: argparse.Namespace) -> Answer:
    import pandas as pd

    from poolreg.cli._input import read_input

    data = read_input(options).data
    prior = {"prior": options.prior} if getattr(options, "prior", None) else {}
    fit = getattr(pr, options.command)(
        options.formula, data, link=options.link, cluster=options.cluster, **prior
    )
    limits = fit.conf_int(options.alpha)
    columns = {"estimate": fit.params, "std_error": fit.bse, "p_value": fit.pvalues}
    table = pd.DataFrame(columns | {"lower": limits[0], "upper": limits[1]}).reset_index(
        names="term"
    )
    content = {"formula": options.formula, "link": options.link, "alpha": options.alpha}
    criteria = () if prior else ("aic", "bic")
    shown = "nobs", "llf", *criteria, "converged"
    content |= prior | {name: getattr(fit, name) for name in shown}
    content["coefficients"] = as_records(table)
    if options.command == "gam":
        content["smooths"] = as_records(fit.smooths.reset_index(names="term"))
    return Answer(fit.summary(options.alpha), table, content, lambda: fit.plot(alpha=options.alpha))
