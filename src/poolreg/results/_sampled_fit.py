"""Fits whose posterior can be sampled: those of `glm` and `gam`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Floats, Seed
from poolreg.data._describe import describe_sums
from poolreg.data._pooled import records_of
from poolreg.data._table import Columns, Table
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._regression import Regression
from poolreg.fitting.priors._read import read_prior
from poolreg.fitting.priors._reliance import led_by_prior, one_sided
from poolreg.fitting.random._averages import normal_rule
from poolreg.fitting.sampling._nuts import check_chains, convergence, run_chains
from poolreg.fitting.sampling._posterior import Drawn, Posterior
from poolreg.kernels._engine import Band
from poolreg.results._draws import Draws
from poolreg.results._predictor_fit import PredictorFit
from poolreg.terms._random import RandomTerm

NO_PRIOR = 'The fit had no prior, so it was sampled under prior="weak".'


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledFit(PredictorFit):
    _terms: tuple[RandomTerm, ...] = ()

    def sample(self, draws: int = 1000, *, chains: int = 4, seed: Seed = None) -> Draws:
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
        if self._surface is None:
            raise DataError("Without pool membership there is no likelihood to sample from.")
        if self._cluster:
            raise DataError(
                "A posterior takes individuals to be independent, and so would ignore cluster=. "
                f"Use the random effect (1 | {self._cluster[0]}) instead."
            )
        regression, bands, smooths = self._to_sample()
        self._check_proper(regression)
        table = records_of(self.data).table
        prior = self._prior or read_prior("weak", regression, self._formula, table, self._terms)
        assert prior
        posterior = Posterior(regression.under(prior), self._terms if bands else (), bands)
        x, statistics = run_chains(posterior, draws, chains, seed)
        drawn = posterior.drawn(x.reshape(-1, x.shape[2]))
        if not bands:  # any random terms are the last penalties
            drawn = drawn._replace(roots=drawn.scales[:, len(smooths) :])
        names = [*self.params.index, *(f"scale[{label}]" for label in smooths)]
        values = np.c_[self._reported(regression, drawn), drawn.scales[:, : len(smooths)]]
        values = values.reshape(*x.shape[:2], -1)
        (r_hat, effective), divergent = convergence(values), int(statistics["diverging"].sum())
        validated = bool(regression.evidence.validated.any())
        notes = check_chains(names, r_hat, effective, divergent, validated)
        facts = {
            "formula": self._formula.text,
            "prior": prior.text,
            "draws": f"{draws:,} from each of {chains} chain{'s' * (chains > 1)}",
            "divergences": f"{divergent:,}",
        } | describe_sums(regression.evidence)
        return Draws(
            fit=self,
            _values=values,
            _diagnostics=pd.DataFrame(
                {"R-hat": r_hat, "effective": np.nan_to_num(effective).astype(int)},
                pd.Index(names, dtype=object),
            ),
            _statistics=statistics,
            _risks=partial(self._drawn_risks, drawn),
            _facts=facts,
            _notes=(*[NO_PRIOR] * (not self._prior), *notes),
        )

    def _check_proper(self, regression: Regression) -> None:
        """Under an imperfect assay the likelihood levels off, however far a coefficient goes."""
        if not self._prior or self._prior.normal:
            return
        advice = 'there may be no posterior. Give every parameter a prior, or use prior="weak".'
        if not self.converged:
            raise DataError(f"The fit did not converge, so with flat priors on the rest {advice}")
        evidence = regression.evidence
        if self._prior.flat and not (evidence.accuracy(evidence.start) == 1).all():
            limits = self.conf_int(1e-5, method="profile").loc[list(self._prior.flat)]
            if loose := [name for name, row in limits.iterrows() if np.isinf(row).any()]:
                raise DataError(
                    f"The assay's errors leave {listing(loose)} without a limit, so with a "
                    f"flat prior {advice}"
                )

    def _bootstrap_warnings(self, cluster: Columns | None) -> list[str]:
        if not (self._prior and self._surface):
            return []
        regression, table = self._to_sample()[0].under(self._prior), records_of(self.data).table
        names = one_sided(regression.evidence, self._formula, table) or led_by_prior(
            regression, self._surface.maximum.solution
        )
        message = (
            f"The estimates for {names} rest on the prior, which every resample repeats, so the "
            "bootstrap's limits are far too narrow there. Use .sample() on the fit instead."
        )
        return [warn(message)] if names else []

    @abstractmethod
    def _to_sample(self) -> tuple[Regression, Sequence[Band], Sequence[str]]:
        """The model, any random effects that it lacks, and labels for its smooths' penalties."""

    @abstractmethod
    def _drawn_predictor(self, drawn: Drawn, table: Table, known: bool) -> Floats:
        """By (draw, row), with the clusters' effects if they are `known`."""

    def _triangles(self, drawn: Drawn) -> list[tuple[RandomTerm, Floats]]:
        """Each random term, and its parameters by draw."""
        ends = np.cumsum([0, *(term.n_parameters for term in self._terms)])
        own = (drawn.roots[:, start:stop] for start, stop in pairwise(ends))
        return list(zip(self._terms, own, strict=True))

    def _reported(self, regression: Regression, drawn: Drawn) -> Floats:
        """`params`, by draw."""
        spreads = [
            roots * abs(term.basis.item()) if term.n_parameters == 1 else [*map(term.report, roots)]
            for term, roots in self._triangles(drawn)
        ]
        count = len(self.params) - drawn.accuracy.shape[1] - drawn.roots.shape[1]
        jacobian = self._estimates.jacobian[:count, : regression.n_coefficients]
        return np.hstack([drawn.coefficients @ jacobian.T, drawn.accuracy, *spreads])

    @one_blas_thread()
    def _drawn_risks(self, drawn: Drawn, table: Table, clusters: str) -> Floats:
        eta = self._drawn_predictor(drawn, table, clusters == "known")
        if clusters != "average" or not self._terms:
            return self._inverse(eta)
        variance = np.zeros_like(eta)
        for term, roots in self._triangles(drawn):
            columns, (row, column) = term.columns(table), np.tril_indices(len(term.names))
            for k in range(len(term.names)):
                variance += (roots[:, column == k] @ columns[:, row[column == k]].T) ** 2
        sd, total = np.sqrt(variance), np.zeros_like(eta)
        for point, weight in zip(*normal_rule(float(sd.max(initial=0))), strict=True):
            total += weight * self._inverse(eta + sd * point)
        return total

    def _inverse(self, eta: Floats) -> Floats:
        return np.reshape(self.link.inverse(eta.ravel()), eta.shape).astype(float, copy=False)


def shifted(eta: Floats, matrix: Matrix, steps: Floats) -> Floats:
    """The predictor by (draw, row), when the coefficients take each row of `steps`."""
    return np.asarray(eta + (matrix.stored() @ matrix.to_stored(steps.T)).T)
