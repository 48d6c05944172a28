"""What a validation study and a prior add to a fit, and the speed of sampling."""

import time
from functools import partial
from unittest import mock

import numpy as np

import poolreg as pr
from benchmarks.compare._chicago import chicago
from benchmarks.compare._timing import row, seconds
from benchmarks.suites.posterior import ASSAYS, FORMULA, log_posterior, survey
from poolreg.kernels import _evidence


def core_pass(data):
    """The core's own call for the value, score and information, without Python's part."""
    fit = pr.glm(FORMULA, data)
    with mock.patch.object(_evidence, "regress", wraps=_evidence.regress) as spy:
        fit.loglike(fit.params)
    return partial(_evidence.regress, *spy.call_args.args)


def rows():
    for people in 5000, 1_000_000:
        data = {assay: survey(people, assay) for assay in ASSAYS}
        fits = {assay: partial(pr.glm, FORMULA, data[assay]) for assay in ASSAYS}
        fits["weak prior"] = partial(fits["known"], prior="weak")
        plain = seconds(fits.pop("known"))
        for name, fit in fits.items():
            yield row(f"{people:,} people, {name}", f"{seconds(fit) / plain:.2f}× a plain fit")
    for assay in "known", "validated":
        posterior = log_posterior(data := survey(5000, assay))
        ratio = seconds(partial(posterior, np.zeros(posterior.size))) / seconds(core_pass(data))
        yield row(f"A value and gradient, {assay}", f"{ratio:.2f}× the core's pass")
    if data := chicago():
        fit = pr.glm("~ Species + C(year) + (1 | Trap)", data, prior="weak")
        start = time.perf_counter()
        least = fit.sample(seed=0).summary().tables["Parameters"].effective.min()
        taken = time.perf_counter() - start
        measured = f"{least / taken:.1f} effective draws a second, at least ({taken:.0f} s)"
        yield row("Chicago by species and year, with `(1 | Trap)`", measured)
