"""Runs a formula's code, and remembers what it learnt from whole columns.

The code is rewritten so that its parts pass through a `Run`. Any part that comes to a statistic,
such as ``age.mean()``, and the state of each transform, such as ``bs(age)``, is kept from the
first run and stands in later ones.
"""

import ast
import copy
import datetime
import numbers
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from poolreg._errors import DataError
from poolreg.data._dates import days
from poolreg.data._levels import without_spaces
from poolreg.kernels._evidence import max_parameters
from poolreg.terms._names import OURS, SCOPES, Names, local_names
from poolreg.terms._syntax import CARET, Code, Parsed
from poolreg.terms._values import Labels

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}
_SCALARS = (numbers.Number, str, np.generic, datetime.date, datetime.timedelta)
_ROW_BY_ROW = [np.where, *(OURS[name] for name in OURS if name != "lag")]
_BASES = [OURS[name] for name in ("bs", "cc", "cr", "cs", "poly")]
_OF_NUMBERS = [*_BASES, *(OURS[n] for n in ("center", "scale", "standardize", "median", "sd"))]


class Run:
    """One evaluation on a frame. While `learning`, it fills `kept`, by the number of each part."""

    def __init__(
        self, frame: pd.DataFrame, names: Names, kept: dict[int, Any], *, learning: bool
    ) -> None:
        self.frame, self.look_up, self.kept, self.learning = frame, names.look_up, kept, learning
        self.row_by_row = True  # so far, nothing has run that could mix rows

    def __call__(self, code: Code, columns: tuple[str, ...], *, power: bool) -> Any:
        with np.errstate(all="ignore"):
            return eval(_compile(code, columns, power), {"_run_": self})

    def column(self, name: str) -> "pd.Series[Any]":
        column = without_spaces(self.frame[name])
        return column.astype(object) if isinstance(column.dtype, pd.StringDtype) else column

    def part(self, number: int, compute: Callable[[], Any], may_mix: bool) -> Any:
        if number in self.kept:
            return self.kept[number]
        value = compute()
        if self.learning and _is_statistic(value, len(self.frame)):
            self.kept[number] = copy.deepcopy(value)  # the caller may change a list of theirs
        elif may_mix:
            self.row_by_row = False
        return value

    def constant(self, number: int, compute: Callable[[], Any], label: str) -> Any:
        """A part that reads no column."""
        value = self.part(number, compute, False)
        if self.learning and _has_rows(value, len(self.frame)):
            raise DataError(
                f"The formula uses {label}, which has a value for each row but is not a column, so "
                "it could not follow the rows into predictions or resamples. Make it a column."
            )
        return value

    def call(self, number: int, function: Any, /, *arguments: Any, **options: Any) -> Any:
        self.row_by_row &= isinstance(function, np.ufunc) or any(function is f for f in _ROW_BY_ROW)
        if any(function is f for f in _OF_NUMBERS):
            arguments = tuple(map(_in_days, arguments))
            options = {name: _in_days(option) for name, option in options.items()}
        if getattr(function, "__is_stateful_transform__", False):
            options["_state"] = self.kept.setdefault(~number, {})
            if any(function is f for f in _BASES) and arguments:
                arguments = _for_a_basis(arguments, options)
        elif isinstance(function, np.ufunc):
            ufunc, arguments = _for_a_ufunc(function, arguments)
            function = partial(_or_in_days, ufunc)
        value = function(*arguments, **options)
        # Numbers for a category's levels would stay levels, where those for text do not.
        mapped = getattr(function, "__name__", "") in ("map", "apply") and hasattr(value, "cat")
        if mapped and value.cat.categories.dtype.kind in "biuf":
            return value.astype(object).infer_objects()
        return value

    def xor(self, left: Any, right: Any) -> Any:
        if not (_kind(left) == _kind(right) == "b"):
            raise TypeError("^ is a power")
        return left ^ right

    def caret(self, left: Any, right: Any) -> Any:
        both_boolean = _kind(left) == _kind(right) == "b"
        return left ^ right if both_boolean else self.arithmetic("pow", left, right)

    def arithmetic(self, name: str, left: Any, right: Any) -> Any:
        """Booleans count as 0 and 1, and whole numbers do not overflow."""
        operation = getattr(operator, name)
        if not (_is_whole(left) and _is_whole(right)) or (
            name == "mul" and _kind(left) == _kind(right) == "b"
        ):
            return _or_in_days(operation, left, right)
        left, right = _widened(left), _widened(right)
        rough = operation(left * 1.0, right * 1.0)
        exact = np.all(np.abs(rough) < 2**62) and not (name == "pow" and np.any(right < 0))
        return operation(left, right) if exact else rough


def _in_days(value: Any) -> Any:
    """Dates and durations as numbers, and anything else as it is."""
    if isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return days(pd.Series([value]))[0]
    if isinstance(value, list | tuple):
        return type(value)(map(_in_days, value))
    if _kind(value) not in "mM":
        return value
    counted = days(pd.Series(value))
    return pd.Series(counted, value.index) if isinstance(value, pd.Series) else counted


def _or_in_days(operation: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """What dates and durations cannot do, such as have a square, their numbers of days do."""
    try:
        return operation(*arguments, **options)
    except TypeError:
        return operation(*map(_in_days, arguments), **options)


def _for_a_basis(arguments: tuple[Any, ...], options: dict[str, Any]) -> tuple[Any, ...]:
    size = options.get("df", options.get("degree", (*arguments[1:], 0)[0]))
    if isinstance(size, numbers.Real) and float(size) > max_parameters:
        raise ValueError(f"it makes {size:,} columns, and the limit is {max_parameters:,}.")
    return (arguments[0] * 1.0, *arguments[1:]) if _is_whole(arguments[0]) else arguments


def _for_a_ufunc(function: np.ufunc, arguments: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """NumPy would take a further argument as a place to write, and give a boolean's log roughly."""
    if function is np.add or not function.types[0].startswith("?"):
        arguments = tuple(map(_widened, arguments))
    if len(arguments) <= function.nin:
        return function, arguments
    if function is np.log and len(arguments) == 2:  # R's base
        return np.divide, tuple(map(np.log, arguments))
    raise TypeError(f"{function.__name__} takes {function.nin} argument(s).")


def _kind(value: Any) -> str:
    dtype = (
        np.dtype(type(value)) if isinstance(value, bool | int) else getattr(value, "dtype", None)
    )
    return str(getattr(dtype, "kind", "O"))


def _is_whole(value: Any) -> bool:
    return _kind(value) in "biu"


def _widened(value: Any) -> Any:
    if not (_is_whole(value) and hasattr(value, "astype")):
        return value
    return value.astype(np.int64 if isinstance(value.dtype, np.dtype) else "Int64")


def _has_rows(value: Any, n_rows: int) -> bool:
    if isinstance(value, list | tuple | range | Labels):
        return len(value) == n_rows
    shape = getattr(value, "shape", ())
    return isinstance(shape, tuple) and n_rows in shape


def _is_statistic(value: Any, n_rows: int) -> bool:
    if _has_rows(value, n_rows):
        return False
    if isinstance(value, list | tuple | Mapping):
        items = value.values() if isinstance(value, Mapping) else value
        return all(_is_statistic(item, n_rows) for item in items)
    tables = np.ndarray, pd.Series, pd.Index, pd.DataFrame, pd.api.extensions.ExtensionArray
    return isinstance(value, (*_SCALARS, *tables))


@lru_cache(maxsize=1024)
def _compile(code: Code, columns: tuple[str, ...], power: bool) -> CodeType:
    parsed = code.parse(power=power)
    tree = _Rewriter(parsed, columns).visit(parsed.tree)
    return compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")


def _through(method: str, *arguments: Any, keywords: list[ast.keyword] | None = None) -> ast.Call:
    nodes = [a if isinstance(a, ast.expr) else ast.Constant(a) for a in arguments]
    return ast.Call(
        ast.Attribute(ast.Name("_run_", ast.Load()), method, ast.Load()), nodes, keywords or []
    )


def _deferred(node: ast.expr) -> ast.Lambda:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, parsed: Parsed, columns: tuple[str, ...]) -> None:
        self.parsed, self.columns, self.count = parsed, columns, 0
        self.bound: set[str] = {CARET}
        self.in_constant = False

    def visit(self, node: Any) -> Any:
        name = self.parsed.column(node)
        if name in self.bound:
            return node
        if name in self.columns:
            return _through("column", name)
        if not isinstance(node, ast.expr) or isinstance(
            node, ast.Constant | ast.Slice | ast.Starred
        ):
            return self.generic_visit(node)
        self.count += 1
        number, label, outer = (
            self.count,
            self.parsed.code(node).label,
            (self.bound, self.in_constant),
        )
        names = {self.parsed.column(each) for each in ast.walk(node)}
        varies = bool(names & (self.bound - {CARET}))  # from one turn of a loop to the next
        constant = not (varies or names & set(self.columns))
        if isinstance(node, SCOPES):
            self.bound = self.bound | local_names(node)
        self.in_constant |= constant
        new = (
            _through("look_up", name, False)
            if name
            else self._parts(node, None if varies else number)
        )
        self.bound, self.in_constant = outer
        if varies or self.in_constant or _is_size(node) or not isinstance(node, _PARTS):
            return new
        if constant:
            return _through("constant", number, _deferred(new), label)
        plain = isinstance(node, ast.Call | ast.BinOp) and not isinstance(
            getattr(node, "op", None), ast.MatMult
        )
        return _through("part", number, _deferred(new), not plain)

    def _parts(self, node: ast.expr, number: int | None) -> Any:
        match node:
            case ast.BinOp(left, ast.Pow(), ast.BinOp(ast.Name(name), _, right)) if name == CARET:
                return _through("caret", self.visit(left), self.visit(right))
            case ast.BinOp(left, ast.BitXor(), right):
                return _through("xor", self.visit(left), self.visit(right))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return _through(
                    "arithmetic", _ARITHMETIC[type(op)], self.visit(left), self.visit(right)
                )
            case ast.UnaryOp(ast.USub(), operand):
                return _through("arithmetic", "mul", -1, self.visit(operand))
            case ast.Call(function, arguments, keywords):
                if isinstance(function, ast.Name) and function.id not in self.bound:
                    function = _through("look_up", function.id, True)
                else:
                    function = self.generic_visit(function)  # type: ignore[assignment]
                arguments, keywords = (
                    list(map(self.visit, arguments)),
                    list(map(self.visit, keywords)),
                )
                if number is None:
                    return ast.Call(function, arguments, keywords)
                return _through("call", number, function, *arguments, keywords=keywords)
        return self.generic_visit(node)


_PARTS = (ast.Name, ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.ListComp, ast.List)


def _is_size(node: ast.expr) -> bool:
    """np.ones(len(x)) should follow the rows at hand."""
    match node:
        case ast.Call(ast.Name("len"), [ast.Name()]) | ast.Attribute(ast.Name(), "shape" | "size"):
            return True
        case ast.Subscript(ast.Attribute(ast.Name(), "shape")):
            return True
    return False
