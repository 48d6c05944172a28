"""The design as the solver sees it: in the plan's order, centred, scaled, and of full rank.

Terms give columns in the user's units, on which Newton's method could be badly conditioned. So
`make_design` makes working columns, and a `Scaling` that leads back to the user's.

1. Factors of many levels, and penalised terms, stay sparse: a few numbers for each row.
2. The other columns are held in full, centred and scaled, and rotated apart if they nearly repeat
   each other. Penalised ones are left as they are, since their penalties are on that scale.
3. A product of a sparse factor and a number is centred and scaled within its own rows.
4. Columns that others determine are refused, by name.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Bools, Floats, Ints
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._scaling import Scaling
from poolreg.kernels import _evidence
from poolreg.kernels._engine import Rows
from poolreg.terms._columns import Columns, Dense, Sparse
from poolreg.terms._rank import GRAM_ROUNDING, dependence_in_gram, orthogonalise, well_conditioned

FEW_COLUMNS = 4  # so few take less time in full than by an index
RIDGE = 1e-6  # for each row; it keeps X'X invertible where a prior allows collinear columns
SAMPLE = 251  # rows that give a column's location and scale

# X'X has half the digits of X. If a column has less than this share of its square that is new,
# a small design is made again in full, where a QR factorisation can tell it from the others. A
# design too large for that is refused only where what is new is rounding.
DOUBTFUL_SHARE = 1e-7
SMALL = 2**24  # rows times columns

# Up to this many coefficients, or from this density, a full matrix multiplies faster than a sparse.
FULL_SIZE, FULL_DENSITY = 150, 1 / 20


@dataclass(frozen=True)
class Design:
    names: list[str]
    matrix: Matrix  # its rows are positions
    offset: Floats | None
    # X'X of the unpenalised columns, with a small ridge if a prior let them be collinear, and n
    # times the identity for the others. It is the yardstick by which `diagnose` calls a direction
    # flat.
    gram: Floats
    scaling: Scaling
    has_intercept: bool
    roughness: Floats  # (penalty, column): the diagonal of each

    def predictor(self, coefficients: Floats) -> Floats:
        """The linear predictor at each position."""
        eta = self.matrix.times(coefficients)
        return eta if self.offset is None else eta + self.offset

    def constant(self, value: float) -> Floats:
        """Coefficients whose linear predictor is nearest to `value`, allowing for the offset."""
        if self.offset is None and self.has_intercept:
            coefficients = np.zeros(len(self.names))
            coefficients[0] = value / self.scaling.rotation[0, 0]  # the rotation is triangular
            return coefficients
        target = np.full(self.matrix.dense.shape[1], value)
        sums = self.matrix.products(target if self.offset is None else target - self.offset)[0]
        return np.asarray(np.linalg.solve(self.gram, sums * ~self.roughness.any(axis=0)))


def make_design(
    terms: Columns, rows: Rows, *, dense: bool = False, any_rank: bool = False
) -> Design:
    """The design of these rows, in this order.

    `dense` is for models that take no sparse columns, and `any_rank` for those with a prior.
    """
    n_columns, n_rows = len(terms.names), len(rows.index)
    if n_columns > _evidence.max_parameters:
        raise DataError(
            f"The formula makes {n_columns:,} columns, and the limit is "
            f"{_evidence.max_parameters:,}. Is an identifier among its terms?"
        )
    roughness = np.zeros((len(terms.penalties), n_columns))
    for diagonal, penalty in zip(roughness, terms.penalties, strict=True):
        diagonal[penalty.places] = penalty.weights
    penalised = np.asarray(roughness.any(axis=0))

    sparse = _sparse_blocks(terms, penalised, dense)
    full = _full_columns(terms, rows, sparse, penalised, any_rank)
    matrix, scaling = _with_sparse(terms, rows.index, full, sparse, penalised)

    has_sparse_factors = any(not penalised[block.places[0]] for block in sparse.values())
    if has_sparse_factors:
        gram = matrix.products(np.ones(n_rows))[1]
    else:
        gram = np.zeros((n_columns, n_columns))
        gram[np.ix_(full.places, full.places)] = full.gram
    gram[penalised] = gram[:, penalised] = 0
    gram[penalised, penalised] = n_rows

    if has_sparse_factors:  # otherwise the rank has been checked already
        small = n_rows * n_columns <= SMALL
        share = DOUBTFUL_SHARE if small else GRAM_ROUNDING
        if dependence := dependence_in_gram(gram, share):
            if small:
                return make_design(terms, rows, dense=True, any_rank=any_rank)
            if not any_rank:
                raise dependence.error(terms.names)
            gram += RIDGE * n_rows * np.eye(n_columns)
    offset = None if terms.offset is None else terms.offset[rows.index]
    return Design(terms.names, matrix, offset, gram, scaling, terms.has_intercept, roughness)


def _sparse_blocks(terms: Columns, penalised: Bools, dense: bool) -> dict[int, Sparse]:
    """Those that stay sparse, by their numbers.

    The core takes a band that is mostly non-zero as whole columns, if it comes first. So the
    densest are put first.
    """
    blocks = [
        (k, block)
        for k, block in enumerate(terms.blocks)
        if isinstance(block, Sparse)
        and (penalised[block.places].any() or (not dense and len(block.places) > FEW_COLUMNS))
    ]
    return dict(sorted(blocks, key=lambda item: item[1].band.n_columns / item[1].band.width))


class _Full(NamedTuple):
    """The working columns that are held in full."""

    places: Ints  # among all the columns
    values: Floats  # (column, position)
    gram: Floats
    scaling: Scaling  # its centres and scales are for all the columns: 0 and 1 for the others


def _full_columns(
    terms: Columns, rows: Rows, sparse: dict[int, Sparse], penalised: Bools, any_rank: bool
) -> _Full:
    places, columns = terms.dense_places(without=sparse), terms.dense(without=sparse)
    unpenalised, n_rows = np.flatnonzero(~penalised[places]), len(rows.index)
    centre, scale = np.zeros(len(terms.names)), np.ones(len(terms.names))
    centre[places[unpenalised]], scale[places[unpenalised]] = _centres_and_scales(
        [columns[k] for k in unpenalised], rows.index, terms.has_intercept
    )
    values, gram = rows.gather(columns, centre[places], scale[places])

    rotation, among = np.eye(len(places)), np.ix_(unpenalised, unpenalised)
    subtracted = (centre * scale)[places[unpenalised]]  # from each column, by its centring
    if not well_conditioned(gram[among], subtracted, n_rows):
        names = [terms.names[k] for k in places[unpenalised]]
        try:
            values[unpenalised], rotation[among] = orthogonalise(
                values[unpenalised], subtracted, names
            )
            gram = n_rows * np.eye(len(places))
        except DataError:
            if not any_rank:
                raise
            gram += RIDGE * n_rows * np.eye(len(places))
    return _Full(places, values, gram, Scaling(centre, scale, rotation))


def _centres_and_scales(
    columns: Sequence[Floats | None], rows: Ints, centred: bool
) -> tuple[Floats, Floats]:
    """Each column's median, and 1 over the distance from it that holds nine tenths of its values.

    Any values of about the right size will do, so a sample spares a pass over the data. A column of
    None is the intercept.
    """
    sample = rows[:: len(rows) // SAMPLE + 1]
    centre, spread = np.zeros(len(columns)), np.ones(len(columns))
    for k, column in enumerate(columns):
        if column is None:
            continue
        values = np.sort(column[sample])
        centre[k] = values[len(values) // 2] if centred else 0
        distance = np.sort(np.abs(values - centre[k]))
        spread[k] = (  # the first that is not zero, since a column may be nearly constant
            distance[len(distance) * 9 // 10]
            or distance[-1]
            or np.abs(column[rows] - centre[k]).max()
            or abs(centre[k])
            or 1
        )
    return centre, 1 / spread


def _with_sparse(
    terms: Columns, rows: Ints, full: _Full, sparse: dict[int, Sparse], penalised: Bools
) -> tuple[Matrix, Scaling]:
    """All the working columns.

    Centring a product such as site:date subtracts a multiple of each site's indicator. That changes
    no fit only if other columns, its carriers, add up to that indicator. Otherwise it is only
    scaled.
    """
    if not sparse:
        return Matrix(full.values), full.scaling
    centre, scale = full.scaling.centre, full.scaling.scale
    factors = [b for b in terms.blocks if not isinstance(b, Dense) and not penalised[b.places[0]]]
    carriers: Any = scipy.sparse.lil_array((len(centre), len(centre)))
    carriers[0] = 1  # a full column is centred over all rows, so its carrier is the intercept
    # Without an intercept, full columns are not centred, and that row has no effect.
    for block in sparse.values():
        numbers = block.band.values  # None for a plain factor
        if numbers is None or block.band.width > 1 or penalised[block.places[0]]:
            continue
        carried_by = _find_carriers(block, factors, terms.has_intercept)
        centre[block.places], scale[block.places] = _centres_and_scales(
            [numbers[:, 0]], rows, centred=carried_by is not None
        )
        if carried_by is not None:
            carriers[0, block.places] = 0
            carriers[np.ix_(carried_by.places, block.places)] = carried_by.sums
    expand = _expansion(full.places, list(sparse.values()), len(centre))
    scaling = Scaling(
        centre,
        scale,
        full.scaling.rotation,
        list(sparse),
        full.places,
        expand,
        scipy.sparse.csr_array(carriers),
    )
    return Matrix(full.values, scaling.bands(terms, rows), expand), scaling


def _expansion(
    places: Ints, blocks: Sequence[Sparse], count: int
) -> scipy.sparse.csr_array | Floats | None:
    """From coefficients in the user's order to those of the full columns and then the bands."""
    order = np.concatenate([places, *(block.places for block in blocks)])
    if all(block.coding is None for block in blocks) and (order == np.arange(count)).all():
        return None
    codings = [
        scipy.sparse.identity(len(block.places)) if block.coding is None else block.coding
        for block in blocks
    ]
    stacked = scipy.sparse.block_diag([scipy.sparse.identity(len(places)), *codings], "csc")
    expand = scipy.sparse.csr_array(stacked[:, np.argsort(order)])
    in_full = count <= FULL_SIZE or expand.nnz > FULL_DENSITY * count**2
    return expand.toarray() if in_full else expand


class _Carriers(NamedTuple):
    """A product's carriers: columns that add up to the indicators of its levels."""

    places: Ints
    sums: scipy.sparse.csr_array  # (one of those columns, column of the product)


def _find_carriers(
    product: Sparse, factors: Sequence[Sparse], has_intercept: bool
) -> _Carriers | None:
    """From the first factor whose levels lie within the product's. A code of -1 has no column.

    For example, site:x has a column for each of the sites a, b and c, and the factor site has
    columns for b and c. The carrier of b:x is then b's column, and that of a:x is the intercept
    less b and c.
    """
    codes = product.band.first
    for factor in (factor for factor in factors if factor.band.values is None):
        lies_in = np.full(factor.band.n_columns + 1, -1)  # by the factor's code, with -1 last
        lies_in[factor.band.first] = codes
        if not np.array_equal(lies_in[factor.band.first], codes):
            continue
        if product.coding is not None or factor.coding is not None:
            if _same_coding(product, factor) and np.array_equal(codes, factor.band.first):
                identity = scipy.sparse.identity(len(factor.places))
                return _Carriers(factor.places, scipy.sparse.csr_array(identity))
            continue
        of_levels, of_reference = lies_in[:-1], lies_in[-1]
        used = np.flatnonzero(of_levels >= 0)
        sums = scipy.sparse.lil_array((len(lies_in), product.band.n_columns))
        sums[used, of_levels[used]] = 1
        if of_reference < 0:
            return _Carriers(factor.places, scipy.sparse.csr_array(sums[:-1]))
        if has_intercept:  # the reference level is the intercept, in the last row, less the others
            weights = np.append(np.where(of_levels == of_reference, 0, -1), 1)
            sums[:, [of_reference]] = weights[:, None]
            return _Carriers(np.append(factor.places, 0), scipy.sparse.csr_array(sums))
    return None


def _same_coding(first: Sparse, second: Sparse) -> bool:
    if first.coding is None or second.coding is None:
        return False
    a, b = scipy.sparse.csr_array(first.coding), scipy.sparse.csr_array(second.coding)
    return a.shape == b.shape and not (a - b).count_nonzero()
