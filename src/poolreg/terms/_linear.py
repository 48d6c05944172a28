"""Unpenalised terms: numbers, factors, and their products."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.kernels._engine import Band
from poolreg.kernels._evidence import max_parameters
from poolreg.terms._columns import Block, Dense, Penalty, Sparse
from poolreg.terms._factor import Coding, Factor
from poolreg.terms._syntax import INTERCEPT, Code, Product
from poolreg.terms._values import Numbers, Values


class _Part(NamedTuple):
    """One factor of a product, with the columns that it keeps there."""

    code: Code
    names: list[str]
    coding: Coding | None  # for a factor
    kept: list[int]  # for numbers: which of their columns are used


@dataclass(frozen=True)
class LinearTerm:
    """A term as written makes one or more products, of factors coded with or without a constant."""

    label: str
    first: int  # the place of its first column
    scale: float
    products: tuple[tuple[_Part, ...], ...]

    @property
    def names(self) -> list[str]:
        """The names of its columns. Within a product, the first factor varies fastest."""
        return [
            ":".join(names[::-1]) or INTERCEPT
            for parts in self.products
            for names in itertools.product(*(part.names for part in parts[::-1]))
        ]

    @property
    def penalties(self) -> list[Penalty]:
        return []

    def blocks(self, values: Values) -> Iterator[Block]:
        first = self.first
        for parts in self.products:
            widths = [len(part.names) for part in parts]
            places = first + np.arange(math.prod(widths)).reshape(widths, order="F")
            first += places.size
            if places.size:
                yield from self._product(parts, places, values)

    def _product(self, parts: Sequence[_Part], places: Ints, values: Values) -> Iterator[Block]:
        factors = [(p.coding, np.asarray(values[p.code])) for p in parts if p.coding]
        codes, coding = _cells(factors) if factors else (None, None)
        # There is a block for each choice of one column from each numeric part.
        chosen: Any
        for chosen in itertools.product(
            *([slice(None)] if p.coding else range(len(p.kept)) for p in parts)
        ):
            numbers = [
                np.asarray(value.columns[part.kept[k]], float)
                for part, k in zip(parts, chosen, strict=True)
                if isinstance(value := values[part.code], Numbers) and isinstance(k, int)
            ]
            with np.errstate(all="ignore"):
                product: Floats | None = reduce(np.multiply, numbers) if numbers else None
            if self.scale != 1:
                product = self.scale * (np.ones(len(factors[0][1])) if product is None else product)
            if codes is None:
                yield Dense(int(places[chosen]), product)
            else:
                block_places = places[chosen].ravel("F")
                count = len(block_places) if coding is None else coding.shape[0]
                band = Band(count, codes, None if product is None else product[:, None])
                yield Sparse(block_places, band, coding)


def _cells(factors: Sequence[tuple[Coding, Ints]]) -> tuple[Ints, scipy.sparse.csr_array | None]:
    """Each row's combination of levels, and the matrix that codes the combinations.

    If no level has more than one column, no matrix is needed: the combination is then the number of
    the row's column, or -1 for none.
    """
    one_column_each = all(coding.column is not None for coding, _ in factors)
    cells, matrix = None, None
    for coding, codes in factors[::-1]:
        if one_column_each and coding.column is not None:
            index, count = coding.column[codes], len(coding.names)
        else:
            by_level = coding.as_matrix()
            index, count = codes, by_level.shape[0]
            matrix = by_level if matrix is None else scipy.sparse.kron(matrix, by_level, "csr")
        if cells is None:
            cells = index
        else:
            cells = np.where((cells < 0) | (index < 0), -1, cells * count + index)
    assert cells is not None
    return cells, matrix


def fit_linear(
    written: Sequence[Product], factors: Mapping[Code, Factor], values: Values
) -> list[LinearTerm]:
    """The terms, coded so that none repeats a constant or a margin of an earlier one."""
    codes = list(dict.fromkeys(code for term in written for code in term.factors))
    numbers = {code: value for code in codes if isinstance(value := values[code], Numbers)}
    spans_intercept = [
        numbers[c].redundant is not None if c in numbers else factors[c].spans_intercept
        for c in codes
    ]
    widths = [len(numbers[c].columns) if c in numbers else len(factors[c].levels) for c in codes]
    plan = _full_rank(
        tuple(tuple(map(codes.index, t.factors)) for t in written), tuple(spans_intercept)
    )
    counts = [
        sum(math.prod(widths[k] - reduced for k, reduced in product) for product in term_plan)
        for term_plan in plan
    ]
    if sum(counts) > max_parameters:
        raise DataError(
            f"The formula makes {sum(counts):,} columns, {max(counts):,} of them for "
            f"{written[int(np.argmax(counts))].label}, and the limit is {max_parameters:,}. Is "
            "that an identifier, or a number that should be numeric?"
        )

    def part(code: Code, reduced: bool) -> _Part:
        if code in factors:
            coding = factors[code].coding(reduced)
            return _Part(code, coding.names, coding, [])
        value = numbers[code]
        used = [k for k in range(len(value.columns)) if not (reduced and k == value.redundant)]
        return _Part(code, [code.label + value.formats[k] for k in used], None, used)

    terms = []
    first = 0
    for term, term_plan in zip(written, plan, strict=True):
        products = tuple(
            tuple(part(codes[k], reduced) for k, reduced in product) for product in term_plan
        )
        terms.append(LinearTerm(term.label, first, term.scale, products))
        first += len(terms[-1].names)
    return terms


@lru_cache(maxsize=256)
def _full_rank(
    terms: tuple[tuple[int, ...], ...], spans_intercept: tuple[bool, ...]
) -> list[list[list[tuple[int, bool]]]]:
    """By term and product: each factor, and whether it loses its constant.

    formulaic works that out from the kinds of the factors, so two made-up rows are enough.
    """
    if not any(spans_intercept):
        return [[[(k, False) for k in term]] for term in terms]
    frame = pd.DataFrame(
        {
            f"v{k}": pd.Categorical([0, 1]) if spans else [0, 1]
            for k, spans in enumerate(spans_intercept)
        }
    )
    text = " + ".join(":".join(f"v{k}" for k in term) or "1" for term in terms)
    formula = formulaic.Formula("0 + " + text, _ordering="none")
    return [
        [[(int(f.factor.expr[1:]), f.reduced) for f in each.factors] for each in term.scoped_terms]
        for term in formula.get_model_matrix(frame).model_spec.structure
    ]
