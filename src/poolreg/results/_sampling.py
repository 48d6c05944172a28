"""Draws from the posterior of a `glm` or a `gam`."""

from functools import partial

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing
from poolreg._typing import Floats, Seed
from poolreg.data._describe import describe_sums
from poolreg.data._evidence import Evidence
from poolreg.data._pooled import records_of
from poolreg.fitting.priors._read import read_prior
from poolreg.fitting.sampling._nuts import check_chains, convergence, run_chains
from poolreg.fitting.sampling._posterior import Drawn, Posterior
from poolreg.results._draws import Draws
from poolreg.results._regression_fit import RegressionFit
from poolreg.results._risk import roots_by_term

NO_PRIOR = 'The fit had no prior, so it was sampled under prior="weak".'
FAR_TAIL = 1e-5  # an alpha: a chain of a few thousand draws may stray as far as those limits


def sample(fit: RegressionFit, draws: int = 1000, *, chains: int = 4, seed: Seed = None) -> Draws:
    """Draw from the posterior, by nutpie's No-U-Turn sampler. It needs the extra `bayes`.

    A fit with no prior is sampled under "weak". Random effects and the smoothness of curves are
    drawn too.

    Parameters
    ----------
    draws : int
        From each chain, after its warm-up.
    chains : int
    seed : int or Generator, optional

    Returns
    -------
    Draws
        With a bootstrap's `samples`, `conf_int`, `predict_interval`, `plot` and `summary`, and
        `to_arviz`.

    Examples
    --------
    >>> pr.glm("~ age", screening, prior="weak").sample(seed=1).samples.shape
    (4000, 2)
    """
    posterior, prior_text = posterior_of(fit)
    assert fit._training
    evidence, smooths = fit._training.regression.evidence, fit._training.smooths
    coordinates, statistics = run_chains(posterior, draws, chains, seed)
    drawn = posterior.drawn(coordinates.reshape(-1, coordinates.shape[2]))
    if not fit._training.bands:  # any random terms are the last penalties
        drawn = drawn._replace(roots=drawn.scales[:, len(smooths) :])
    names = [*fit.params.index, *(f"scale[{label}]" for label in smooths)]
    values = np.c_[_params_by_draw(fit, drawn), drawn.scales[:, : len(smooths)]]
    values = values.reshape(*coordinates.shape[:2], -1)

    r_hat, effective = convergence(values)
    divergent = int(statistics["diverging"].sum())
    notes = check_chains(names, r_hat, effective, divergent, bool(evidence.validated.any()))
    diagnostics = {"R-hat": r_hat, "effective": np.nan_to_num(effective).astype(int)}
    facts = {
        "formula": fit._formula.text,
        "prior": prior_text,
        "draws": f"{draws:,} from each of {chains} chain{'s' * (chains > 1)}",
        "divergences": f"{divergent:,}",
    }
    return Draws(
        fit=fit,
        _values=values,
        _diagnostics=pd.DataFrame(diagnostics, pd.Index(names, dtype=object)),
        _statistics=statistics,
        _risks=partial(fit._risk.drawn, drawn),
        _facts=facts | describe_sums(evidence),
        _notes=tuple(notes) if fit._prior else (NO_PRIOR, *notes),
    )


def posterior_of(fit: RegressionFit) -> tuple[Posterior, str]:
    """The density to draw from, and its prior in words."""
    if fit._training is None:
        raise DataError("Without pool membership there is no likelihood to sample from.")
    if fit._cluster:
        raise DataError(
            "A posterior takes individuals to be independent, and so would ignore cluster=. "
            f"Use the random effect (1 | {fit._cluster[0]}) instead."
        )
    if fit._predictor.details:
        raise DataError(
            "sample takes no smooth with knots='all'. Give a number of knots, such as 50."
        )
    regression, bands = fit._training.regression, fit._training.bands
    _check_proper(fit, regression.evidence)
    table, terms = records_of(fit.data).table, fit._random.terms if fit._random else ()
    prior = fit._prior or read_prior("weak", regression, fit._formula, table, terms)
    assert prior
    return Posterior(regression.under(prior), terms if bands else (), bands), prior.text


def _check_proper(fit: RegressionFit, evidence: Evidence) -> None:
    """Under an imperfect assay the likelihood levels off, however far a coefficient goes."""
    if not fit._prior or fit._prior.normal:
        return
    advice = 'there may be no posterior. Give every parameter a prior, or use prior="weak".'
    if not fit.converged:
        raise DataError(f"The fit did not converge, so with flat priors on the rest {advice}")
    if fit._prior.flat and not (evidence.accuracy(evidence.start) == 1).all():
        limits = fit.conf_int(FAR_TAIL, method="profile").loc[list(fit._prior.flat)]
        if unbounded := [name for name, row in limits.iterrows() if np.isinf(row).any()]:
            raise DataError(
                f"The assay's errors leave {listing(unbounded)} without a limit, so with a "
                f"flat prior {advice}"
            )


def _params_by_draw(fit: RegressionFit, drawn: Drawn) -> Floats:
    n_linear = len(fit.params) - drawn.accuracy.shape[1] - drawn.roots.shape[1]
    jacobian = fit._estimates.jacobian[:n_linear, : drawn.coefficients.shape[1]]
    parts = [drawn.coefficients @ jacobian.T, drawn.accuracy]
    if fit._random:
        for term, roots in zip(fit._random.terms, roots_by_term(fit._random, drawn), strict=True):
            if term.n_parameters == 1:
                parts.append(roots * abs(term.basis.item()))
            else:
                parts.append(np.array([term.report(root) for root in roots]))
    return np.hstack(parts)
