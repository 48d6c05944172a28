"""The text of a formula: its terms, and the names that they use."""

import ast
import re
from collections.abc import Mapping
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from poolreg._errors import DataError, caller, quote, suggest
from poolreg.data._table import Table

INTERCEPT = "Intercept"


class ModuleName(NamedTuple):
    """Stands in for a module, which would not pickle."""

    name: str


@lru_cache(maxsize=256)
def parse_sides(text: str) -> tuple[tuple[str, ...], tuple[Term, ...]]:
    """Names on the left, and terms on the right."""
    try:
        parsed: Any = formulaic.Formula(text)
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(
            f"Cannot read the formula {text!r}: {reason} Put unusual column names in `backticks`."
        ) from None
    left, right = getattr(parsed, "lhs", formulaic.SimpleFormula()), getattr(parsed, "rhs", parsed)
    if not all(isinstance(side, formulaic.SimpleFormula) for side in (left, right)):
        raise DataError(f"The formula {text!r} has several parts; join its terms with '+'.")
    return tuple(plain_name(term) for term in left), tuple(right)


def call_name(factor: Factor) -> str:
    is_code = factor.eval_method is Factor.EvalMethod.PYTHON
    return factor.expr.partition("(")[0] if is_code else ""


def plain_name(term: Term) -> str:
    return INTERCEPT if str(term) == "1" else ":".join(factor.expr for factor in term.factors)


def parse_code(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree of a factor, and the column behind each stand-in for a `quoted` name."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is None:  # a string literal
            return match[0]
        quoted[name := f"_quoted_{len(quoted)}_"] = match[1]
        return name

    code = re.sub(r"""'[^']*'|"[^"]*"|`([^`]*)`""", stand_in, expression)
    return ast.parse(code.strip(), mode="eval").body, quoted


def names_in(factor: Factor) -> tuple[list[str], list[str]]:
    """Names that a factor uses as values, and as functions."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return [factor.expr] * (factor.eval_method is Factor.EvalMethod.LOOKUP), []
    tree, quoted = parse_code(factor.expr)
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls if isinstance(call.func, ast.Name)]
    names = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    values = [quoted.get(node.id, node.id) for node in names if node.id not in local]
    values += [  # patsy's way to quote a name
        str(call.args[0].value)
        for call in calls
        if ast.unparse(call.func) == "Q" and call.args and isinstance(call.args[0], ast.Constant)
    ]
    return values, [node.id for node in called]


def resolve_names(terms: tuple[Term, ...], table: Table) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Columns come first, then poolreg's and formulaic's functions, then the caller's names."""
    frame = caller()[0]
    scope: Mapping[str, Any] = frame.f_globals | dict(frame.f_locals)
    variables: dict[str, None] = {}
    context = {}
    for factor in (factor for term in terms for factor in term.factors):
        values, functions = names_in(factor)
        is_code = factor.eval_method is Factor.EvalMethod.PYTHON
        for name in values + functions:
            if name in values and name in table.frame.columns:
                variables[name] = None
            elif is_code and (name in TRANSFORMS or name in {"offset", "s"} & set(functions)):
                pass
            elif is_code and name in scope and np.shape(_sized(scope[name]))[:1] != (len(table),):
                value = scope[name]
                context[name] = (
                    ModuleName(value.__name__) if isinstance(value, ModuleType) else value
                )
            elif not (is_code and name in frame.f_builtins):
                raise DataError(
                    f"The formula uses {quote(name)}, which is not a column"
                    f"{' or a known function' * (name in functions)}. {suggest(name, table.frame)}"
                )
    return tuple(variables), context


def _sized(value: object) -> Any:
    """An array with a value per row would not follow rows into predictions or resamples."""
    return value if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else 0
