"""What the names in a formula's code stand for: columns, the caller's own names, or ours."""

import ast
import builtins
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from poolreg._errors import DataError, caller, quote, suggest
from poolreg.data._dates import DATE_FUNCTIONS, date_part, read_dates
from poolreg.data._table import Table
from poolreg.terms._syntax import CARET, Code, Parsed
from poolreg.terms._values import Labels

# A function that the caller imported from one of these modules does not replace ours of the same
# name, since it takes only scalars or means something else.
_NOT_MEANT = ("cmath", "formulaic", "math", "numpy", "patsy")


def _as_factor(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Labels:
    return Labels.of(data, contrasts, levels, spans_intercept)


def _hashed(
    data: Any, levels: int, contrasts: Any = None, *, spans_intercept: bool = False, **options: Any
) -> Labels:
    codes = TRANSFORMS["hashed"](data, levels, **options)
    return Labels.of(codes, contrasts, range(levels), spans_intercept)


def _summing_to_one(spline: Any) -> Any:
    """formulaic does not say that these bases hold a constant, which the intercept would repeat."""

    def basis(x: Any, *options: Any, _state: Any = None, **keywords: Any) -> Any:
        columns = spline(np.asarray(x, float), *options, _state=_state, **keywords)
        if _state["constraints"] is None:
            metadata = columns.__formulaic_metadata__
            metadata.spans_intercept, metadata.drop_field = True, 1
        return columns

    return stateful_transform(basis)


def _date_function(name: str) -> Any:
    """The formula's function for one part of a date.

    It remembers the fit's order of day and month, which a few new rows may not show.
    """

    def part(dates: Any, *, dayfirst: bool | None = None, _state: Any = None) -> Any:
        column = dates if isinstance(dates, pd.Series) else pd.Series(np.atleast_1d(dates))
        moments, order = read_dates(column, _state.get("dayfirst", dayfirst))
        _state.setdefault("dayfirst", order)
        values = date_part(name, moments)
        return values.set_axis(column.index) if np.ndim(dates) else values.iloc[0]

    part.__name__ = part.__qualname__ = name
    return stateful_transform(part)


def _exp10(x: Any) -> Any:
    return 10.0**x


# The functions and constants that any formula may use.
OURS: dict[str, Any] = TRANSFORMS | {
    name: _summing_to_one(TRANSFORMS[name]) for name in ("cc", "cr", "cs")
}
OURS |= {"C": _as_factor, "factor": _as_factor, "hashed": _hashed, "exp10": _exp10, "sqrt": np.sqrt}
OURS |= {"TRUE": True, "FALSE": False, "ifelse": np.where, "mean": np.mean, "median": np.median}
OURS["sd"] = partial(np.std, ddof=1)
OURS |= {name: _date_function(name) for name in DATE_FUNCTIONS}
# Unless one of these is called, it more likely names a column that is missing than our function.
_ONLY_CALLED = ("factor", "mean", "median", "sd", *DATE_FUNCTIONS)


class _Module(NamedTuple):
    """Stands in for a module, which would not pickle."""

    name: str


@dataclass(frozen=True)
class Names:
    """The columns that a formula reads, and the caller's names that it uses, as they were."""

    columns: tuple[str, ...]
    _values: Mapping[str, Any]
    _functions: Mapping[str, Any]

    @classmethod
    def resolve(cls, codes: Iterable[Code], table: Table) -> "Names":
        """A value is a column if there is one. Then come the caller's names, and then ours."""
        scope = callers_scope()
        columns: dict[str, None] = {}
        values: dict[str, Any] = {}
        functions: dict[str, Any] = {}
        for code in codes:
            for name, called in names_in(code):
                known = name in OURS or hasattr(builtins, name)
                if not called and name in table.frame.columns:
                    columns[name] = None
                elif (
                    code.source
                    and name in scope
                    and not (known and _gives_way(scope[name], called))
                ):
                    value = scope[name]
                    callers = functions if called else values
                    callers[name] = (
                        _Module(value.__name__) if isinstance(value, ModuleType) else value
                    )
                elif not (code.source and known) or (not called and name in _ONLY_CALLED):
                    expected = "a column or a known function" if called else "a column"
                    raise DataError(
                        f"The formula uses {quote(name)}, which is not {expected}. "
                        f"{suggest(name, table.frame)}"
                    )
        return cls(tuple(columns), values, functions)

    def look_up(self, name: str, called: bool) -> Any:
        """What a name that is not a column stands for."""
        callers = self._functions if called else self._values
        if name in callers:
            value = callers[name]
            return import_module(value.name) if isinstance(value, _Module) else value
        return OURS[name] if name in OURS else getattr(builtins, name)


def callers_scope() -> Mapping[str, Any]:
    """The variables of the user's code that called poolreg."""
    frame = caller()[0]
    return frame.f_globals | dict(frame.f_locals)


def _gives_way(value: object, called: bool) -> bool:
    """Whether something of the caller's gives way to our function of the same name."""
    home = str(getattr(value, "__module__", "")).partition(".")[0]
    return called and (not callable(value) or home in _NOT_MEANT)


def local_names(tree: ast.AST) -> set[str]:
    """The names that lambdas and comprehensions bind within this tree."""
    nodes = list(ast.walk(tree))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {node.arg for node in nodes if isinstance(node, ast.arg)}


def names_in(code: Code) -> list[tuple[str, bool]]:
    """Each name that the code uses and does not bind itself, and whether it is called."""
    if not code.source:
        return [(code.label, False)]
    parsed = code.parse()
    return _free_names(parsed, parsed.tree, {CARET})


def _free_names(parsed: Parsed, node: ast.AST, bound: set[str]) -> list[tuple[str, bool]]:
    if (name := parsed.column(node)) is not None:
        return [] if name in bound else [(name, False)]
    free = []
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, SCOPES):
        bound = bound | local_names(node)
    elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id not in bound:
            free.append((node.func.id, True))
        children = children[1:]  # the first is the function
    return free + [name for child in children for name in _free_names(parsed, child, bound)]


SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
