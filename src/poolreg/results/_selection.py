"""Variable selection by the adaptive lasso, from a fit's estimates and their covariance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from poolreg._errors import DataError, check_choice
from poolreg._typing import Floats, Ints
from poolreg.data._pooled import PooledData
from poolreg.data._table import Frame, Table
from poolreg.fitting._estimates import Estimates
from poolreg.fitting._lasso import CRITERIA, Candidate, Lasso
from poolreg.results._fit import Fit, LikelihoodFit
from poolreg.results._summary import Summary

COLLINEAR = 1e-12  # the least eigenvalue of the estimates' correlations that can be inverted

Model = TypeVar("Model", bound=LikelihoodFit)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SelectedFit(Fit, Generic[Model]):
    """What `select` returns: the adaptive lasso's estimates, and its path.

    References
    ----------
    Lin, doctoral dissertation, section 3.4.
    Zou, "The adaptive lasso and its oracle properties".

    Examples
    --------
    >>> chosen = pr.glm("~ age + symptoms + I(age % 2)", screening).select()
    >>> chosen.kept
    ['age', 'symptoms']
    """

    criterion: str  #: What chose the penalty.
    converged: bool = True  #: True, since `select` refuses a fit that did not converge.
    _shrunk: Model  # predicts with the selected coefficients; all else is the full fit's
    _values: Floats
    _penalised: Ints
    _groups: tuple[str, ...]  # the infections, each with its own penalty
    _lasso: Lasso
    _best: Candidate

    @property
    def params(self) -> "pd.Series[float]":
        """The estimates, labelled as in the full fit. Those of dropped terms are exactly zero."""
        return self._shrunk._labelled(self._values)

    @property
    def kept(self) -> list[Any]:
        """The labels of the terms that were kept, without intercepts."""
        return list(self.params.index[self._penalised[self._best.shares != 0]])

    @property
    def penalty(self) -> "float | pd.Series[float]":
        """The penalty that was chosen; for several infections, one for each."""
        if len(self._groups) == 1:
            return float(self._best.penalties[0])
        return pd.Series(self._best.penalties, list(self._groups), copy=True)

    @property
    def path(self) -> pd.DataFrame:
        """A row for each set of terms that the lasso passes through as the penalty rises.

        The columns are penalty, n_terms, the criterion and chosen, and then the coefficients. For
        several infections each has its own rows, with the other penalties at their chosen values.
        """
        paths = {name: self._path(k) for k, name in enumerate(self._groups)}
        if len(paths) == 1:
            return paths[self._groups[0]]
        return pd.concat(paths, names=["infection", "step"])

    def _path(self, k: int) -> pd.DataFrame:
        in_group = self._lasso.group == k
        candidates = self._lasso.path(self._best.penalties, k)
        shares = np.array([candidate.shares[in_group] for candidate in candidates])
        values = np.array([candidate.value for candidate in candidates])
        steps = {
            "penalty": [candidate.penalties[k] for candidate in candidates],
            "n_terms": np.count_nonzero(shares, axis=1),
            self.criterion: values,
            "chosen": np.arange(len(values)) == values.argmin(),
        }
        full = self._shrunk.params.iloc[self._penalised[in_group]]
        terms = full.index.get_level_values(-1)
        coefficients = pd.DataFrame(shares * full.to_numpy() + 0.0, columns=list(terms))
        return pd.concat([pd.DataFrame(steps), coefficients], axis=1).rename_axis("step")

    def summary(self, alpha: float = 0.05) -> Summary:
        facts = self._shrunk._facts()
        facts = {name: facts[name] for name in facts if name not in ("log-likelihood", "converged")}
        facts["criterion"] = self.criterion.upper()
        facts["kept"] = f"{len(self.kept)} of {len(self._penalised)} terms"
        tables = {
            "Coefficients": pd.DataFrame({"selected": self.params, "full": self._shrunk.params}),
            "Path": self.path.iloc[:, :4],
        }
        return Summary("Adaptive lasso", facts, tables, self._notes)

    def predict_interval(self, newdata: Frame | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Not offered, since limits that ignore the selection would be too narrow."""
        raise DataError(
            "After selection, the usual limits are too narrow. Use predict_interval of the full "
            "fit, or this fit's bootstrap, which repeats the selection."
        )

    def _for_prediction(self) -> Self:
        return replace(super()._for_prediction(), _shrunk=self._shrunk._for_prediction())

    def _predict(self, table: Table) -> Floats:
        return self._shrunk._predict(table)

    def _predict_interval(self, table: Table, alpha: float) -> pd.DataFrame:
        """Estimates, with NaN for limits."""
        frame = self._shrunk._predict_interval(table, alpha)
        frame.loc[:, frame.columns.get_level_values(-1) != "estimate"] = np.nan
        return frame


Kind = TypeVar("Kind", bound=SelectedFit[Any])


def select(
    kind: type[Kind],
    fit: Model,
    groups: Mapping[str, range],
    criterion: str,
    shifted: Callable[[Floats], Model],
) -> Kind:
    """`groups` lists the coefficients under each penalty. They lead the fit's parameters.

    `shifted` gives the fit with a step added to its working coefficients.
    """
    check_choice("criterion", criterion, CRITERIA)
    if not fit.converged:
        raise DataError(
            "select starts from the full fit's estimates, and that fit did not converge. "
            "Remove the terms that its warning names, and select among the rest."
        )
    estimates = fit._estimates
    count = max(group.stop for group in groups.values())  # of coefficients
    penalised = np.array([k for group in groups.values() for k in group], np.int64)
    curvature, response = _approximate(estimates, penalised)
    group = np.repeat(np.arange(len(groups)), [len(group) for group in groups.values()])
    lasso = Lasso(curvature, group, len(groups), criterion, fit.nobs)
    best = lasso.best()
    shift = (response @ (best.shares - 1))[:count]
    values = estimates.values.copy()
    values[:count] += estimates.jacobian[:count, :count] @ shift
    values[penalised] = estimates.values[penalised] * best.shares + 0.0  # no negative zero
    return kind(
        data=fit.data,
        criterion=criterion,
        _refit=partial(_select_again, fit._refit, criterion),
        _variables=fit._variables,
        _notes=fit._notes,
        _shrunk=shifted(shift),
        _values=values,
        _penalised=penalised,
        _groups=tuple(groups),
        _lasso=lasso,
        _best=best,
    )


def _select_again(refit: Callable[[PooledData], Any], criterion: str, data: PooledData) -> Any:
    return refit(data).select(criterion)


def _approximate(estimates: Estimates, penalised: Ints) -> tuple[Floats, Floats]:
    """The loss's curvature in the lasso's shares, and how the working parameters follow them.

    The unpenalised parameters are profiled out. Were the intercept held fixed instead, the choice
    would depend on where each covariate has its zero.
    """
    errors = estimates.standard_errors()[penalised]
    rows = estimates.jacobian[penalised] / errors[:, None]
    cross = estimates.working_covariance @ rows.T
    variances, directions = np.linalg.eigh(rows @ cross)
    if not (variances > COLLINEAR).all():
        raise DataError(
            "The terms are too nearly collinear to select among. Centre a covariate before taking "
            "its powers or products, as in I((year - 2010)**2), or remove a term."
        )
    z = estimates.values[penalised] / errors
    precision = (directions / variances) @ directions.T
    return precision * np.outer(z, z), cross @ precision * z
