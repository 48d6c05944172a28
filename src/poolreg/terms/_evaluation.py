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
# The functions whose value for a row, once they are fitted, does not depend on the other rows.
_ROW_BY_ROW = [np.where, *(OURS[name] for name in OURS if name != "lag")]
_BASES = [OURS[name] for name in ("bs", "cc", "cr", "cs", "poly")]
# The functions that need numbers, and so are given dates and durations in days.
_OF_NUMBERS = [*_BASES, *(OURS[n] for n in ("center", "scale", "standardize", "median", "sd"))]
_LARGEST_EXACT = 2**62  # whole numbers below this are safely inside the range of int64


class Run:
    """One evaluation of some code on a frame.

    While `learning`, it fills `learnt`. That holds the value of a statistic under the number of its
    part, and the state of a transform under the complement, ~number.
    """

    def __init__(
        self, frame: pd.DataFrame, names: Names, learnt: dict[int, Any], *, learning: bool
    ) -> None:
        self.frame = frame
        self.look_up = names.look_up
        self.learnt = learnt
        self.learning = learning
        self.row_by_row = True  # so far, nothing has run that could mix rows

    def __call__(self, code: Code, columns: tuple[str, ...], *, power: bool) -> Any:
        with np.errstate(all="ignore"):
            return eval(_compile(code, columns, power), {"_run_": self})

    def column(self, name: str) -> "pd.Series[Any]":
        column = without_spaces(self.frame[name])
        return column.astype(object) if isinstance(column.dtype, pd.StringDtype) else column

    def part(self, number: int, compute: Callable[[], Any], may_mix: bool) -> Any:
        """The value of a part that reads a column: the one that was learnt, if there is one."""
        if number in self.learnt:
            return self.learnt[number]
        value = compute()
        if self.learning and _is_statistic(value, len(self.frame)):
            self.learnt[number] = copy.deepcopy(value)  # the caller may change a list of theirs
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
        """Calls a function, with its arguments in the form that it needs and any learnt state."""
        self.row_by_row &= isinstance(function, np.ufunc) or any(function is f for f in _ROW_BY_ROW)
        if any(function is f for f in _OF_NUMBERS):
            arguments = tuple(map(_in_days, arguments))
            options = {name: _in_days(option) for name, option in options.items()}
        if getattr(function, "__is_stateful_transform__", False):
            options["_state"] = self.learnt.setdefault(~number, {})
            if any(function is f for f in _BASES) and arguments:
                arguments = _for_a_basis(arguments, options)
        elif isinstance(function, np.ufunc):
            ufunc, arguments = _for_a_ufunc(function, arguments)
            function = partial(_or_in_days, ufunc)
        value = function(*arguments, **options)
        # A category that is mapped to numbers would stay a category. Make it numeric, as text is.
        mapped = getattr(function, "__name__", "") in ("map", "apply") and hasattr(value, "cat")
        if mapped and value.cat.categories.dtype.kind in "biuf":
            return value.astype(object).infer_objects()
        return value

    def xor(self, left: Any, right: Any) -> Any:
        """^ between two booleans. Anything else fails, and the code is read again with powers."""
        if not (_kind(left) == _kind(right) == "b"):
            raise TypeError("^ is a power")
        return left ^ right

    def caret(self, left: Any, right: Any) -> Any:
        """^ as a power, except between two booleans."""
        both_boolean = _kind(left) == _kind(right) == "b"
        return left ^ right if both_boolean else self.arithmetic("pow", left, right)

    def arithmetic(self, name: str, left: Any, right: Any) -> Any:
        """Booleans count as 0 and 1, and whole numbers do not overflow."""
        operation = getattr(operator, name)
        is_logical_and = name == "mul" and _kind(left) == _kind(right) == "b"
        if is_logical_and or not (_is_whole(left) and _is_whole(right)):
            return _or_in_days(operation, left, right)
        left, right = _widened(left), _widened(right)
        in_floats = operation(left * 1.0, right * 1.0)
        in_range = np.all(np.abs(in_floats) < _LARGEST_EXACT)
        if in_range and not (name == "pow" and np.any(right < 0)):
            return operation(left, right)
        return in_floats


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
    """Applies the operation. If dates or durations refuse it, as a square, it uses their days."""
    try:
        return operation(*arguments, **options)
    except TypeError:
        return operation(*map(_in_days, arguments), **options)


def _for_a_basis(arguments: tuple[Any, ...], options: dict[str, Any]) -> tuple[Any, ...]:
    """The arguments with the covariate as floats. A basis of too many columns is refused."""
    positional_size = arguments[1] if len(arguments) > 1 else 0
    size = options.get("df", options.get("degree", positional_size))
    if isinstance(size, numbers.Real) and float(size) > max_parameters:
        raise ValueError(f"it makes {size:,} columns, and the limit is {max_parameters:,}.")
    return (arguments[0] * 1.0, *arguments[1:]) if _is_whole(arguments[0]) else arguments


def _for_a_ufunc(function: np.ufunc, arguments: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
    """The function to call and its arguments, safe from two of NumPy's habits.

    NumPy would take an extra argument as a place to write its result, and would give the log of a
    boolean in low precision.
    """
    if function is np.add or not function.types[0].startswith("?"):
        arguments = tuple(map(_widened, arguments))
    if len(arguments) <= function.nin:
        return function, arguments
    if function is np.log and len(arguments) == 2:  # log(x, base), as in R
        return np.divide, tuple(map(np.log, arguments))
    raise TypeError(f"{function.__name__} takes {function.nin} argument(s).")


def _kind(value: Any) -> str:
    """NumPy's letter for the kind of the value's dtype, or "O" if it has none."""
    dtype = (
        np.dtype(type(value)) if isinstance(value, bool | int) else getattr(value, "dtype", None)
    )
    return str(getattr(dtype, "kind", "O"))


def _is_whole(value: Any) -> bool:
    return _kind(value) in "biu"


def _widened(value: Any) -> Any:
    """An array of booleans or whole numbers in 64 bits, and anything else as it is."""
    if not (_is_whole(value) and hasattr(value, "astype")):
        return value
    return value.astype(np.int64 if isinstance(value.dtype, np.dtype) else "Int64")


def _has_rows(value: Any, n_rows: int) -> bool:
    if isinstance(value, list | tuple | range | Labels):
        return len(value) == n_rows
    shape = getattr(value, "shape", ())
    return isinstance(shape, tuple) and n_rows in shape


def _is_statistic(value: Any, n_rows: int) -> bool:
    """Whether the value is plain data that does not have an entry for each row."""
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
    """The syntax of a call to this method of the `Run`."""
    nodes = [a if isinstance(a, ast.expr) else ast.Constant(a) for a in arguments]
    return ast.Call(
        ast.Attribute(ast.Name("_run_", ast.Load()), method, ast.Load()), nodes, keywords or []
    )


def _deferred(node: ast.expr) -> ast.Lambda:
    """The syntax of ``lambda: node``, which lets the `Run` decide whether to evaluate it."""
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)


class _Rewriter(ast.NodeTransformer):
    """Numbers the parts of an expression, and routes them through the methods of a `Run`."""

    def __init__(self, parsed: Parsed, columns: tuple[str, ...]) -> None:
        self.parsed = parsed
        self.columns = columns
        self.count = 0  # of the parts so far
        self.bound: set[str] = {CARET}  # with the names of enclosing lambdas and comprehensions
        self.in_constant = False  # whether an enclosing part reads no column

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
        number = self.count
        label = self.parsed.code(node).label
        names = {self.parsed.column(each) for each in ast.walk(node)}
        varies = bool(names & (self.bound - {CARET}))  # from one turn of a loop to the next
        constant = not (varies or names & set(self.columns))

        outer = self.bound, self.in_constant
        if isinstance(node, SCOPES):
            self.bound = self.bound | local_names(node)
        self.in_constant |= constant
        if name:
            rewritten = _through("look_up", name, False)
        else:
            rewritten = self._parts(node, None if varies else number)
        self.bound, self.in_constant = outer

        if varies or self.in_constant or _is_size(node) or not isinstance(node, _PARTS):
            return rewritten
        if constant:
            return _through("constant", number, _deferred(rewritten), label)
        # Arithmetic keeps rows apart, unless it is a matrix product. `Run.call` judges a call.
        is_matrix_product = isinstance(getattr(node, "op", None), ast.MatMult)
        may_mix = is_matrix_product or not isinstance(node, ast.Call | ast.BinOp)
        return _through("part", number, _deferred(rewritten), may_mix)

    def _parts(self, node: ast.expr, number: int | None) -> Any:
        """The node with its operator or call, and its children, rewritten.

        `number` is None for a node that varies within a loop, whose state cannot be learnt.
        """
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
                arguments = list(map(self.visit, arguments))
                keywords = list(map(self.visit, keywords))
                if number is None:
                    return ast.Call(function, arguments, keywords)
                return _through("call", number, function, *arguments, keywords=keywords)
        return self.generic_visit(node)


# The kinds of node whose value may be a statistic.
_PARTS = (ast.Name, ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.ListComp, ast.List)


def _is_size(node: ast.expr) -> bool:
    """Whether it is a length or shape. Those are not learnt: np.ones(len(x)) must fit new rows."""
    match node:
        case ast.Call(ast.Name("len"), [ast.Name()]) | ast.Attribute(ast.Name(), "shape" | "size"):
            return True
        case ast.Subscript(ast.Attribute(ast.Name(), "shape")):
            return True
    return False
