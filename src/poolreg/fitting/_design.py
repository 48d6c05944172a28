"""The design as the solver sees it: in the plan's order, centred, scaled, and of full rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from poolreg._errors import DataError
from poolreg._typing import Floats, Ints
from poolreg.fitting._collinearity import nearly_collinear, orthogonalise, well_conditioned
from poolreg.fitting._matrix import Matrix
from poolreg.fitting._scaling import Scaling
from poolreg.kernels import _evidence
from poolreg.kernels._engine import Rows
from poolreg.terms._columns import Columns, Dense, Sparse

FEW = 4  # so few columns take less time in full than by an index
RIDGE = 1e-6  # keeps the gram matrix of collinear columns invertible
SMALL = 2**24  # rows times columns that may be held in full, if only that can tell them apart


@dataclass(frozen=True)
class Design:
    names: list[str]
    matrix: Matrix  # its rows are positions
    offset: Floats | None
    gram: Floats  # X'X of the unpenalised columns, and n times the identity for the others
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

    `dense` is for models that take no bands, and `any_rank` for those with a prior.
    """
    count, n = len(terms.names), len(rows.index)
    if count > _evidence.max_parameters:
        raise DataError(
            f"The formula makes {count:,} columns, and the limit is "
            f"{_evidence.max_parameters:,}. Is an identifier among its terms?"
        )
    roughness = np.zeros((len(terms.penalties), count))
    for row, penalty in zip(roughness, terms.penalties, strict=True):
        row[penalty.places] = penalty.weights
    penalised = np.asarray(roughness.any(axis=0))
    kept = {
        k: block
        for k, block in enumerate(terms.blocks)
        if isinstance(block, Sparse)
        and (penalised[block.places].any() or (not dense and len(block.places) > FEW))
    }
    # The core takes narrow bands as whole columns, if they come first.
    kept = dict(sorted(kept.items(), key=lambda item: item[1].band.n_columns / item[1].band.width))
    places, columns = terms.dense_places(without=kept), terms.dense(without=kept)
    centre, scale = np.zeros(count), np.ones(count)
    # A penalty is on columns as their term made them, so those are neither scaled nor rotated.
    free = np.flatnonzero(~penalised[places])
    centre[places[free]], scale[places[free]] = _location_and_scale(
        [columns[k] for k in free], rows.index, terms.has_intercept
    )
    values, gram = rows.gather(columns, centre[places], scale[places])
    rotation, shift, own = np.eye(len(places)), (centre * scale)[places[free]], np.ix_(free, free)
    if not well_conditioned(gram[own], shift, n):
        names = [terms.names[k] for k in places[free]]
        try:
            values[free], rotation[own] = orthogonalise(values[free], shift, names)
            gram = n * np.eye(len(places))
        except DataError:
            if not any_rank:
                raise
            gram += RIDGE * n * np.eye(len(places))
    scaling, matrix = Scaling(centre, scale, rotation), Matrix(values)
    if kept:
        plain = terms._replace(
            blocks=[b for b in terms.blocks if isinstance(b, Dense) or not penalised[b.places[0]]]
        )
        unpenalised = [block for block in kept.values() if not penalised[block.places[0]]]
        carriers = _scale_sparse(plain, unpenalised, rows.index, centre, scale)
        expand = _expansion(places, list(kept.values()), count)
        scaling = Scaling(centre, scale, rotation, list(kept), places, expand, carriers)
        matrix = Matrix(values, scaling.bands(terms, rows.index), expand)
        if unpenalised:
            gram = matrix.products(np.ones(n))[1]
        else:
            gram, of_dense = np.zeros((count, count)), gram
            gram[np.ix_(places, places)] = of_dense
    gram[penalised] = gram[:, penalised] = 0
    gram[penalised, penalised] = n
    if len(free) + penalised.sum() < count:
        small = n * count <= SMALL
        if error := nearly_collinear(gram.copy(), terms.names, 1e-7 if small else 1e-11):
            if small:
                return make_design(terms, rows, dense=True, any_rank=any_rank)
            if not any_rank:
                raise error
            gram += RIDGE * n * np.eye(count)
    offset = None if terms.offset is None else terms.offset[rows.index]
    return Design(terms.names, matrix, offset, gram, scaling, terms.has_intercept, roughness)


def _location_and_scale(
    columns: Sequence[Floats | None], rows: Ints, centred: bool
) -> tuple[Floats, Floats]:
    """Any values of about the right size will do, so a sample spares a pass over the data."""
    sample = rows[:: len(rows) // 251 + 1]
    centre, spread = np.zeros(len(columns)), np.ones(len(columns))
    for k, column in enumerate(columns):
        if column is None:
            continue
        values = np.sort(column[sample])
        centre[k] = values[len(values) // 2] if centred else 0
        distance = np.sort(np.abs(values - centre[k]))
        spread[k] = (
            distance[len(distance) * 9 // 10]
            or distance[-1]
            or np.abs(column[rows] - centre[k]).max()
            or abs(centre[k])
            or 1
        )
    return centre, 1 / spread


def _expansion(
    places: Ints, blocks: Sequence[Sparse], count: int
) -> scipy.sparse.csr_array | Floats | None:
    """From coefficients in the user's order to those of the dense columns and then the bands."""
    order = np.concatenate([places, *(block.places for block in blocks)])
    if all(block.coding is None for block in blocks) and (order == np.arange(count)).all():
        return None
    codings = [
        scipy.sparse.identity(len(block.places)) if block.coding is None else block.coding
        for block in blocks
    ]
    stacked = scipy.sparse.block_diag([scipy.sparse.identity(len(places)), *codings], "csc")
    expand = scipy.sparse.csr_array(stacked[:, np.argsort(order)])
    return expand.toarray() if count <= 150 or expand.nnz > count**2 / 20 else expand


def _scale_sparse(
    terms: Columns, blocks: Sequence[Sparse], rows: Ints, centre: Floats, scale: Floats
) -> scipy.sparse.csr_array:
    """Fills in `centre` and `scale` for products of a factor and a number; returns the carriers."""
    carriers: Any = scipy.sparse.lil_array((len(centre), len(centre)))
    carriers[0] = 1
    for block in blocks:
        if block.band.width == 1 and block.band.values is not None:
            margin = _margin(terms, block)
            found = _location_and_scale([block.band.values[:, 0]], rows, margin is not None)
            centre[block.places], scale[block.places] = found
            if margin is not None:
                carriers[0, block.places] = 0
                carriers[np.ix_(margin[0], block.places)] = margin[1]
    return scipy.sparse.csr_array(carriers)


def _margin(terms: Columns, block: Sparse) -> tuple[Ints, scipy.sparse.csr_array] | None:
    """Other columns, and the sums of them that give the block with ones for its numbers."""
    codes, count = block.band.first, block.band.n_columns
    for other in terms.blocks:
        if not isinstance(other, Sparse) or other.band.values is not None:
            continue
        own = np.full(other.band.n_columns + 1, -1)  # by the other's code, with -1 last
        own[other.band.first] = codes
        if not np.array_equal(own[other.band.first], codes):
            continue
        if block.coding is not None or other.coding is not None:
            if _same_coding(block, other) and np.array_equal(codes, other.band.first):
                return other.places, scipy.sparse.csr_array(
                    scipy.sparse.identity(len(other.places))
                )
            continue
        level = np.flatnonzero(own[:-1] >= 0)
        sums = scipy.sparse.lil_array((len(own), count))  # the intercept's row is last
        sums[level, own[level]] = 1
        if own[-1] < 0:
            return other.places, scipy.sparse.csr_array(sums[:-1])
        if terms.has_intercept:  # the reference level is the intercept less all the others
            sums[:, [own[-1]]] = np.append(np.where(own[:-1] == own[-1], 0, -1), 1)[:, None]
            return np.append(other.places, 0), scipy.sparse.csr_array(sums)
    return None


def _same_coding(first: Sparse, second: Sparse) -> bool:
    if first.coding is None or second.coding is None:
        return False
    a, b = scipy.sparse.csr_array(first.coding), scipy.sparse.csr_array(second.coding)
    return a.shape == b.shape and not (a - b).count_nonzero()
