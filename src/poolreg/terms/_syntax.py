"""The text of a formula: its terms, and the code in them."""

import ast
import re
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Token

from poolreg._errors import DataError

INTERCEPT = "Intercept"
CARET = "_caret_"  # a ^ b is read as a ** CARET ** b, which binds as tightly as it does in R

# Matches a string or a `quoted` name, within which no character is an operator.
LITERALS = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`"""


class Parsed(NamedTuple):
    """The syntax tree of some code, once its carets and `quoted` names are made valid Python."""

    tree: ast.expr
    text: str  # that the tree's positions refer to
    quoted: dict[str, str]  # the column behind each stand-in for a `quoted` name

    def column(self, node: ast.AST) -> str | None:
        """The name that a node spells, as x, `x` or patsy's Q("x")."""
        match node:
            case ast.Name(name):
                return self.quoted.get(name, name)
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return name
        return None

    def code(self, node: ast.expr) -> "Code":
        """A part of the expression, as code of its own."""
        return Code(self._restore(ast.unparse(node)), self._restore(self._segment(node)))

    def _segment(self, node: ast.expr) -> str:
        return f"({ast.get_source_segment(self.text, node)})"

    def _restore(self, text: str) -> str:
        """The text with its carets and `quoted` names as the user wrote them."""
        text = text.replace(f"** {CARET} **", "^")
        return re.sub(
            r"\w+", lambda m: f"`{self.quoted[m[0]]}`" if m[0] in self.quoted else m[0], text
        )


class Code(NamedTuple):
    """A factor of a term: a column as it stands, or a Python expression."""

    label: str  # as it stands in the names of parameters
    source: str = ""  # empty for a column

    def parse(self, *, power: bool = True) -> Parsed:
        """Its syntax tree. Here ^ is a power or, without `power`, Python's exclusive or."""
        quoted: dict[str, str] = {}

        def replace(match: re.Match[str]) -> str:
            if match[0] == "^":
                return f" ** {CARET} ** " if power else "^"
            if match[1] is None:
                return match[0]
            name = f"_quoted_{len(quoted)}_"
            quoted[name] = match[1]
            return name

        text = re.sub(LITERALS + r"|\^", replace, self.source or f"`{self.label}`").strip()
        return Parsed(ast.parse(text, mode="eval").body, text, quoted)

    @property
    def function(self) -> str:
        """The name of the function, if the whole expression is a call."""
        match self.parse().tree if self.source else None:
            case ast.Call(ast.Name(name)):
                return name
        return ""

    @property
    def factor_column(self) -> str | None:
        """The column that code such as C(stage) or C(stage, contr.sum) makes a factor of."""
        if self.function not in ("C", "factor"):
            return None
        parsed: Any = self.parse()
        return parsed.column(parsed.tree.args[0]) if parsed.tree.args else None


class Product(NamedTuple):
    """A term as written. The intercept has no factors."""

    factors: tuple[Code, ...]
    scale: float = 1.0

    @property
    def label(self) -> str:
        return ":".join(factor.label for factor in self.factors) or INTERCEPT


class Sides(NamedTuple):
    left: tuple[Product, ...]
    right: tuple[Product, ...]
    idle_powers: tuple[str, ...]  # x^2 outside any call, which is just x


@lru_cache(maxsize=256)
def parse_sides(text: str) -> Sides:
    """The terms on each side of the formula's ~.

    formulaic expands the operators. It is given a plain name in place of each factor, since it
    would rewrite the factor's code by Python's rules.
    """
    stand_ins: dict[str, str] = {}  # by label
    codes: dict[str, Code] = {}

    def spell(token: Token) -> str:
        if token.token == ".":
            raise DataError(
                f"The formula {text!r} uses '.', but which columns are covariates, and which "
                "identifiers or results, cannot be known. Name them, as in '~ age + sex'."
            )
        if token.kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
            return f"%{token.token}%" if token.token.isalpha() else str(token.token)
        code = _read_code(token.token) if token.kind is Token.Kind.PYTHON else Code(token.token)
        name = stand_ins.setdefault(code.label, f"v{len(stand_ins)}")
        codes.setdefault(name, code)
        return name

    try:
        words = [spell(token) for token in tokenize(re.sub(r"\bas\.factor\(", "factor(", text))]
        parsed: Any = formulaic.Formula(" ".join(words))
    except DataError:
        raise
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        reason = re.sub(r"\bv\d+\b", lambda m: codes[m[0]].label if m[0] in codes else m[0], reason)
        raise DataError(
            f"Cannot read the formula {text!r}: {reason} Put code in I(), and unusual column "
            "names in `backticks`."
        ) from None
    sides = getattr(parsed, "lhs", formulaic.SimpleFormula()), getattr(parsed, "rhs", parsed)
    if not all(isinstance(side, formulaic.SimpleFormula) for side in sides):
        raise DataError(f"The formula {text!r} has several parts; join its terms with '+'.")
    left, right = (tuple(_product(term.factors, codes) for term in side) for side in sides)
    _refuse_subtracted_offsets(text, left + right, codes, words)
    idle = [codes[a].label for a, b in pairwise(words) if a in codes and b in ("^", "**")]
    return Sides(left, right, tuple(idle))


def _refuse_subtracted_offsets(
    text: str, terms: tuple[Product, ...], codes: dict[str, Code], words: list[str]
) -> None:
    """`words` spell the formula, with a key of `codes` in place of each factor."""
    remaining = {code for term in terms for code in term.factors}
    for name, code in codes.items():
        # One that is written twice was added and then removed, on purpose.
        if code not in remaining and code.function == "offset" and words.count(name) == 1:
            raise DataError(
                f"In {text!r}, '-' removes a term, so {code.label} would be ignored. To subtract "
                f"it, write + offset(-{code.label.removeprefix('offset')})."
            )


def _product(factors: tuple[Factor, ...], codes: dict[str, Code]) -> Product:
    """A term from formulaic's factors, of which those that are not in `codes` are numbers."""
    scale = 1.0
    for factor in factors:
        scale *= 1 if factor.expr in codes else float(factor.expr)
    return Product(tuple(codes[f.expr] for f in factors if f.expr in codes), scale)


def _read_code(source: str) -> Code:
    parsed = Code("", source).parse()
    for node in ast.walk(parsed.tree):
        if isinstance(node, ast.Compare):
            _refuse_loose_logic(parsed, node, source)
    return Code(parsed.code(parsed.tree).label, source)


def _refuse_loose_logic(parsed: Parsed, comparison: ast.Compare, source: str) -> None:
    """Python reads age > 30 & male as age > (30 & male), which nobody means."""
    lines = parsed.text.encode().splitlines()
    for side in comparison.left, *comparison.comparators:
        if not (isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)):
            continue
        before = lines[side.lineno - 1][: side.col_offset].rstrip()
        after = lines[(side.end_lineno or 1) - 1][side.end_col_offset :].lstrip()
        is_mask = side is comparison.left and isinstance(side.right, ast.Constant)
        if not (is_mask or (before.endswith(b"(") and after.startswith(b")"))):
            raise DataError(
                f"In {source}, & and | bind more tightly than the comparison. Put each comparison "
                "in parentheses, as in I((age > 30) & male)."
            )
