"""The default intervals and tests. A new one is a row of ANALYSES.

An analysis fits a study, and returns claims: functions that say whether an interval missed the
truth, or a test rejected it. Warnings are recorded for the fit and for each claim apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import poolreg as pr

SLOPE = 0.5


def misses(table, truth):
    """The share of rows whose limits leave out the truth."""
    return float(np.mean((truth < table.lower.to_numpy()) | (truth > table.upper.to_numpy())))


def prevalence(study, **options):
    table = pr.prevalence(study.data, **options)
    return {"limits": lambda: misses(table, study.mean())}


def difference(study):
    tables = [
        pr.prevalence_difference(study.data, "half", scale=s) for s in ("difference", "ratio")
    ]
    return {"difference": lambda: misses(tables[0], 0), "ratio": lambda: misses(tables[1], 1)}


def regression(study, fit, *, slope=True):
    """The claims of any regression on x and arm."""
    middle = study.frame.iloc[np.argsort(study.frame.x)[[len(study.frame) // 2]]]
    averaged = {"clusters": "average"} if hasattr(fit, "random_effects") else {}
    claims = {
        "test of arm": lambda: fit.pvalues["arm"] < 0.05,
        "contrast": lambda: misses(fit.contrast("arm", scale="ratio"), 1),
        "average": lambda: misses(fit.average(), study.mean()),
        "prediction": lambda: misses(
            fit.predict_interval(middle, **averaged), middle["mean"].item()
        ),
    }
    if slope:
        claims["slope"] = lambda: (
            not fit.conf_int().loc["x", 0] < SLOPE < fit.conf_int().loc["x", 1]
        )
    return claims


def checks(fit):
    return {"check of risk": lambda: fit.check(seed=0).table.pvalue.get("risk", 1) < 0.05}


def glm(study):
    fit = pr.glm("~ x + arm", study.data)
    tested = {"lr_test": lambda: fit.lr_test(pr.glm("~ x", study.data)).pvalue < 0.05}
    return regression(study, fit) | tested | checks(fit)


def gam(study):
    fit = pr.gam("~ s(x, k=10) + arm", study.data)
    return regression(study, fit, slope=False) | checks(fit)


def glm_missing(study):
    return regression(study, pr.glm_missing("~ x + arm", study.data))


def local_polynomial(study):
    fit = pr.local_polynomial("~ x", study.data)
    middle = study.frame.iloc[np.argsort(study.frame.x)[[len(study.frame) // 2]]]
    return {"prediction": lambda: misses(fit.predict_interval(middle), middle["mean"].item())}


def sandwich(study):
    """Its averages are known to be too low where pools saturate, so it is asked about tests."""
    fit = pr.glm("~ x + arm", study.data, cluster="site")
    claims = regression(study, fit)
    return {name: claims[name] for name in ("test of arm", "contrast")} | checks(fit)


def mixed(study, fit, *, slope):
    own = pd.Series(study.frame.risk * study.frame.people).groupby(study.frame.site).sum()
    own /= study.frame.people.groupby(study.frame.site).sum()
    sites = {"each site": lambda: misses(fit.average(by="site"), own.to_numpy())}
    return regression(study, fit, slope=slope) | sites | checks(fit)


def mixed_glm(study):
    return mixed(study, pr.glm("~ x + arm + (1 | site)", study.data), slope=True)


def mixed_gam(study):
    return mixed(study, pr.gam("~ s(x, k=10) + arm + (1 | site)", study.data), slope=False)


def random_slopes(study):
    fit = pr.glm("~ x * arm + (1 + x || site)", study.data)
    return {
        f"test of {term}": lambda term=term: fit.pvalues[term] < 0.05 for term in ("arm", "x:arm")
    }


class Analysis(NamedTuple):
    run: Callable
    suits: Callable  # a design
    slope: float = SLOPE


def independent(design):
    return not design.sites


def enough_to_regress(design):
    return not design.sites and design.pools >= 200 and not design.blank


def clustered(design):
    return design.sites > 0 and not design.slope_sd


def normal_sites(design):
    return design.sites > 0 and design.normal_sites


ANALYSES = {
    "prevalence": Analysis(prevalence, independent, slope=0),
    "prevalence_difference": Analysis(difference, independent, slope=0),
    "glm": Analysis(glm, enough_to_regress),
    "gam": Analysis(gam, enough_to_regress),
    "glm_missing": Analysis(glm_missing, lambda design: design.lost + design.blank > 0),
    "local_polynomial": Analysis(
        local_polynomial, lambda design: design.layout == "master" and not design.blank
    ),
    "prevalence(cluster=)": Analysis(lambda s: prevalence(s, cluster="site"), clustered, slope=0),
    "prevalence(by=, cluster=)": Analysis(
        lambda s: prevalence(s, by="half", cluster="site"), clustered, slope=0
    ),
    "glm(cluster=)": Analysis(sandwich, clustered),
    "glm with (1 | site)": Analysis(mixed_glm, normal_sites),
    "glm with (1 + x || site)": Analysis(random_slopes, lambda design: design.slope_sd > 0),
    "gam with (1 | site)": Analysis(mixed_gam, normal_sites),
}
