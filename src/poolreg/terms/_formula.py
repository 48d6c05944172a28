"""Formulas: from text and a table to columns, and the same columns again on new data."""

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from poolreg._errors import DataError, listing, quote
from poolreg._typing import Bools, Floats
from poolreg.data._table import Table
from poolreg.kernels._evidence import max_parameters
from poolreg.terms._covariates import clean_covariate
from poolreg.terms._syntax import (
    ModuleName,
    call_name,
    names_in,
    parse_sides,
    plain_name,
    resolve_names,
)


class Terms(NamedTuple):
    """A formula's linear part, evaluated on a table. Columns may be views of the table."""

    names: list[str]
    columns: list[Floats | None]  # None is the intercept's column of ones
    offset: Floats | None
    n_rows: int

    def matrix(self) -> Floats:
        matrix = np.empty((self.n_rows, len(self.columns)), order="F")
        for k, column in enumerate(self.columns):
            matrix[:, k] = 1 if column is None else column
        return matrix


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Once `fit` to a table, it keeps that table's levels, knots and centres."""

    text: str
    terms: tuple[Term, ...]  # the linear ones
    offsets: tuple[str, ...]
    smooths: tuple[str, ...]  # whole calls: "s(age, knots='all')"
    variables: tuple[str, ...]  # the columns that it reads
    context: dict[str, Any]  # the caller's own names that it uses
    fitted: bool = False
    spec: formulaic.ModelSpec | None = None  # None if the terms are plain numeric columns
    state: dict[str, Any] = field(default_factory=dict)  # of transforms outside the linear terms
    numeric: frozenset[str] = frozenset()  # variables that held numbers when fitted

    @classmethod
    def parse(cls, text: "str | Formula", table: Table, responses: Collection[str]) -> "Formula":
        """A Formula passes through, so that refits keep its encoding."""
        if isinstance(text, Formula):
            return text
        if not isinstance(text, str):
            raise DataError(f'A formula is text such as "~ age + sex", not {quote(text)}.')
        left, right = parse_sides(text)
        if left and not set(left) <= set(responses):
            raise DataError(
                f"The left side of the formula names {listing(left)}, but the result is "
                f"{listing(list(responses))}. The data knows its response: start with '~'."
            )
        special: dict[str, list[str]] = {"offset": [], "s": []}
        terms = []
        for term in right:
            calls = [call for factor in term.factors if (call := call_name(factor)) in special]
            if not calls:
                terms.append(term)
            elif len(term.factors) == 1:
                special[calls[0]].append(term.factors[0].expr)
            else:
                raise DataError(f"{calls[0]}() cannot be part of an interaction, as in '{term}'.")
        variables, context = resolve_names(right, table)
        offsets, smooths = tuple(special["offset"]), tuple(special["s"])
        return cls(text, tuple(terms), offsets, smooths, variables, context)

    @property
    def has_intercept(self) -> bool:
        return any(str(term) == "1" for term in self.terms)

    def fit(self, table: Table, advice: str) -> "tuple[Formula, Terms]":
        """Learn the encoding. `advice` ends the message about a missing covariate."""
        if self.fitted:
            return self, self.encode(table, advice)
        return self._learn(table, self.covariates(table, advice), {}, finite=True)

    def fit_filled(self, table: Table, observed: Mapping[str, Bools]) -> "tuple[Formula, Terms]":
        """`fit` on clean columns whose gaps hold stand-ins. The terms need not be finite.

        Centres and knots are learnt from the rows in which their variables are `observed`.
        """
        if self.fitted:
            return self, self.encode_clean(table)
        state: dict[str, Any] = {}
        everyone = np.ones(len(table), bool)
        rows = {
            code: np.all([everyone, *(observed.get(name, everyone) for name in names)], axis=0)
            for code, names in self.expressions().items()
        }
        for code in sorted(rows, key=lambda code: -rows[code].sum()):
            self._evaluate(
                code, table.frame[rows[code]] if rows[code].any() else table.frame, state
            )
        return self._learn(table, table.frame, state, finite=False)

    def _learn(
        self, table: Table, frame: pd.DataFrame, state: dict[str, Any], *, finite: bool
    ) -> "tuple[Formula, Terms]":
        numeric = frozenset(name for name in self.variables if frame[name].dtype.kind in "biuf")
        formula = replace(self, fitted=True, numeric=numeric, state=state)
        matrix = None
        if not all(_is_plain(term, numeric) for term in self.terms):
            self._check_size(frame, numeric)
            spec = formulaic.ModelSpec(
                formulaic.SimpleFormula(self.terms), na_action="ignore", output="numpy",
                transform_state=copy.deepcopy(state),
            )  # fmt: skip
            matrix = self._materialise(spec, frame)
            formula = replace(formula, spec=matrix.model_spec)
        terms = formula._collect(table, frame, matrix, finite=finite)
        if len(set(terms.names)) < len(terms.names):
            raise DataError(f"Two terms of {self.text!r} have the same name. Rename a column.")
        return formula, terms

    def encode(self, table: Table, advice: str = "Fill it in, or leave the row out.") -> Terms:
        """The fitted encoding, on any table."""
        return self._encode(table, self.covariates(table, advice), finite=True)

    def encode_clean(self, table: Table) -> Terms:
        """`encode` on columns that are clean already. The terms need not be finite."""
        return self._encode(table, table.frame, finite=False)

    def _encode(self, table: Table, frame: pd.DataFrame, *, finite: bool) -> Terms:
        if self.spec is None:
            return self._collect(table, frame, None, finite=finite)
        self._check_levels(self.spec, table, frame)
        return self._collect(table, frame, self._materialise(self.spec, frame), finite=finite)

    def expressions(self) -> dict[str, list[str]]:
        """The factors and offsets that are code, with the columns that each reads."""
        factors = [factor for term in self.terms for factor in term.factors]
        factors += [Factor(offset, eval_method="python") for offset in self.offsets]
        return {
            factor.expr: [name for name in names_in(factor)[0] if name in self.variables]
            for factor in factors
            if factor.eval_method is Factor.EvalMethod.PYTHON
        }

    def covariates(self, table: Table, advice: str) -> pd.DataFrame:
        """The columns that the formula reads, checked."""
        looked_up = {factor.expr for term in self.terms for factor in term.factors}
        columns = {
            name: clean_covariate(
                table, name, advice, fitted=self.fitted, numeric=name in self.numeric,
                bare=name in looked_up,
            )
            for name in self.variables
        }  # fmt: skip
        return pd.DataFrame(columns, index=table.frame.index, copy=False)

    def evaluate(self, expression: str, table: Table, frame: pd.DataFrame) -> Floats:
        """A numeric expression, such as an offset, on the frame from `covariates`."""
        return _finite(self._numbers(expression, frame), expression, table)

    def _numbers(self, expression: str, frame: pd.DataFrame) -> Floats:
        values = np.asarray(self._evaluate(expression, frame, self.state))
        if values.dtype.kind not in "biuf" or values.shape not in ((), (len(frame),)):
            raise DataError(f"{expression} must give one number for each row.")
        return np.broadcast_to(values, len(frame)).astype(float)

    def term_columns(self) -> dict[str, list[int]]:
        """Where each linear term's columns are."""
        if self.spec is None:
            return {plain_name(term): [k] for k, term in enumerate(self.terms)}
        return {plain_name(term): columns for term, columns in self.spec.term_indices.items()}

    def _check_size(self, frame: pd.DataFrame, numeric: frozenset[str]) -> None:
        """Refuse a term with too many levels before its columns take the memory."""
        for term in self.terms:
            factors = [
                name
                for factor in term.factors
                for name in names_in(factor)[0]
                if (factor.expr == name and name not in numeric)
                or (factor.expr in (f"C({name})", f"C(`{name}`)") and name in frame)
            ]
            count = math.prod(max(frame[name].nunique() - 1, 1) for name in factors)
            if count > max_parameters:
                raise DataError(
                    f"{term} makes at least {count:,} columns, and the limit is "
                    f"{max_parameters:,}. Is it an identifier, or a number that should be numeric?"
                )

    def _collect(self, table: Table, frame: pd.DataFrame, matrix: Any, *, finite: bool) -> Terms:
        def checked(values: Floats, name: str) -> Floats:
            return _finite(values, name, table) if finite else values

        if matrix is None:
            names = [plain_name(term) for term in self.terms]
            columns = [
                None if str(term) == "1" else frame[name].to_numpy(np.float64)
                for term, name in zip(self.terms, names, strict=True)
            ]
        else:
            names = list(matrix.model_spec.column_names)
            values = np.asarray(matrix, np.float64).T
            columns = [checked(v, name) for v, name in zip(values, names, strict=True)]
            if self.has_intercept:
                columns[0] = None
        offsets = [checked(self._numbers(offset, frame), offset) for offset in self.offsets]
        return Terms(names, columns, np.sum(offsets, axis=0) if offsets else None, len(frame))

    def _names(self) -> dict[str, Any]:
        return {"offset": _unchanged} | {
            name: import_module(value.name) if isinstance(value, ModuleName) else value
            for name, value in self.context.items()
        }

    def _materialise(self, spec: formulaic.ModelSpec, frame: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(frame, context=self._names())
        except (FormulaicError, TypeError, ValueError) as error:
            raise DataError(f"Cannot evaluate {self.text!r}: {error}") from error

    def _evaluate(self, expression: str, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
        names = TRANSFORMS | self._names() | {name: frame[name] for name in self.variables}
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(expression, names | {"Q": names.__getitem__}, {}, state, None)
        except Exception as error:  # the expression is the user's own code
            raise DataError(f"Cannot evaluate {expression}: {error}") from error

    def _check_levels(self, spec: formulaic.ModelSpec, table: Table, frame: pd.DataFrame) -> None:
        """formulaic would code a level it has not seen as the reference level."""
        for expression, (_, state) in spec.encoder_state.items():
            if "categories" not in state:
                continue
            if expression in frame:
                values = frame[expression]
            else:
                found = self._evaluate(expression, frame, copy.deepcopy(spec.transform_state))
                values = pd.Series(np.asarray(found))
            unseen = ~values.isin(state["categories"]).to_numpy()
            if unseen.any():
                raise DataError(
                    f"{expression} has the level {quote(values[unseen].iloc[0])} in "
                    f"{table.where(unseen)}, which the fit did not have. Its levels are "
                    f"{listing(list(state['categories']), most=12)}."
                )


def _is_plain(term: Term, numeric: frozenset[str]) -> bool:
    """Plain terms are read straight from the table, which spares a copy of the design matrix."""
    factor = term.factors[0]
    looked_up = factor.eval_method is Factor.EvalMethod.LOOKUP and factor.expr in numeric
    return len(term.factors) == 1 and (looked_up or str(term) == "1")


def _unchanged(values: Any) -> Any:
    return values


def _finite(values: Floats, name: str, table: Table) -> Floats:
    bad = ~np.isfinite(values)
    if bad.any():
        raise DataError(
            f"{name} is {values[bad][0]} in {table.where(bad)}. Correct those rows, or use a "
            "transformation that is finite for them."
        )
    return values
