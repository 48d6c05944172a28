"""A smooth as it is written: s() or te(), with its covariates and options."""

import ast
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from poolreg._errors import DataError
from poolreg.data._table import Table
from poolreg.terms._expression import Expression
from poolreg.terms._names import Names
from poolreg.terms._syntax import Code, Parsed
from poolreg.terms._values import one_column
from poolreg.terms.smooth._kinds import KINDS, Kind

_FROM_R = (
    " For a cyclic curve write s(x, period=365.25), and for a random effect (1 | site); the "
    "other bases need no option."
)


class SmoothCall(NamedTuple):
    label: str  # "s(age)"
    function: str
    covariates: tuple[Code, ...]
    by: Code | None
    sizes: tuple[int, ...]  # knots on each axis, or a surface's coefficients
    periods: tuple[float | None, ...]
    exact: bool  # knots='all'

    @property
    def kind(self) -> Kind:
        return KINDS[self.function, len(self.covariates)]

    @property
    def codes(self) -> tuple[Code, ...]:
        """The expressions that it evaluates: its covariates, and any by=."""
        return self.covariates + ((self.by,) if self.by else ())

    def beside(self, linear: Iterable[Code]) -> "SmoothCall":
        """Where the formula has C(year), by=year means that factor."""
        for code in linear:
            parsed: Any = code.parse()
            inside = parsed.tree.args[:1] if code.function in ("C", "factor") else []
            if self.by and inside and parsed.code(inside[0]).label == self.by.label:
                return self._replace(by=code)
        return self

    @classmethod
    def parse(cls, code: Code, table: Table) -> "SmoothCall":
        parsed, function = code.parse(), code.function
        assert isinstance(parsed.tree, ast.Call)
        covariates = tuple(_column_or_code(parsed, node) for node in parsed.tree.args)
        if (function, len(covariates)) not in KINDS:
            raise DataError(
                f"Cannot read {code.label}. s() takes one covariate or two, and te() two. Name "
                "the options, as in s(x, k=20)."
            )
        kind, options = KINDS[function, len(covariates)], _options(code, parsed.tree)
        by = _column_or_code(parsed, options["by"]) if "by" in options else None
        periods = _periods(code, _constants(parsed, options.get("period"), table), kind)
        k = _constants(parsed, options.get("k"), table)
        exact = k == ["all"] and kind is KINDS["s", 1] and not by and not any(periods)
        sizes = _sizes(code, [] if exact else k, kind)

        arguments = [covariate.label for covariate in covariates]
        if by:
            arguments.append(f"by={by.label}")
        if any(periods):
            arguments.append(f"period={parsed.code(options['period']).label}")
        label = f"{function}({', '.join(arguments)})"
        return cls(label, function, covariates, by, sizes, periods, exact)


def _options(code: Code, call: ast.Call) -> dict[str | None, ast.expr]:
    """The call's named arguments, with knots= as another name for k=."""
    options = {"k" if o.arg == "knots" else o.arg: o.value for o in call.keywords}
    if len(options) < len(call.keywords) or set(options) - {"by", "k", "period"}:
        advice = _FROM_R if "bs" in options else ""
        raise DataError(
            f"Cannot read {code.label}. A smooth's options are by, period, and k or knots.{advice}"
        )
    return options


def _periods(code: Code, written: list[float | str | None], kind: Kind) -> tuple[float | None, ...]:
    """The period of each axis, or None, from what was written for period=."""
    axes = kind.n_axes
    periods = written or [None] * axes
    if len(periods) != axes or not all(p is None or _positive(p) for p in periods):
        example = "s(x, period=365.25)" if axes == 1 else "te(x, z, period=(365.25, None))"
        raise DataError(f"A period is a positive number, as in {example}; not {code.label}.")
    if any(periods) and not kind.takes_period:
        raise DataError(f"{code.label} cannot have a period. Use te(x, z, period=(12, None)).")
    return tuple(None if p is None else float(p) for p in periods)


def _sizes(code: Code, written: list[float | str | None], kind: Kind) -> tuple[int, ...]:
    """The size of each axis, from what was written for k=."""
    axes, least, most = kind.n_axes, kind.least_k, kind.most_k
    sizes = written or [kind.default_k]
    if len(sizes) == 1:
        sizes = sizes * axes
    if len(sizes) != axes or not all(k in range(least, most + 1) for k in sizes):
        or_by_axis = ", or one for each axis" if axes > 1 else ""
        raise DataError(
            f"In {code.label}, k (or knots) must be a whole number from {least} to {most}"
            f"{or_by_axis}. A larger basis would have too many coefficients, and the penalty sets "
            "the smoothness in any case. Only a plain s(x) takes knots='all'."
        )
    return tuple(int(k or 0) for k in sizes)


def _positive(value: object) -> bool:
    return isinstance(value, int | float) and 0 < value < math.inf


def _column_or_code(parsed: Parsed, node: ast.expr) -> Code:
    """A column's name may be in quotes."""
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return Code(node.value, f"`{node.value}`")
    return parsed.code(node)


def _constants(parsed: Parsed, node: ast.expr | None, table: Table) -> list[float | str | None]:
    """An option's value, or its several values: (8, 5), [8, 5] or R's c(8, 5)."""
    match node:
        case None:
            return []
        case ast.Tuple(items) | ast.List(items) | ast.Call(ast.Name("c"), items):
            return [value for item in items for value in _constants(parsed, item, table)]
        case ast.Constant(int() | float() | str() | None as value):
            return [value]
    code = parsed.code(node)
    names = Names.resolve([code], table)
    if names.columns:
        raise DataError(f"An option of a smooth must be a number, and {code.label} is a column.")
    return [float(one_column(Expression.of(code, names).fit(table)[1], code.label)[0])]
