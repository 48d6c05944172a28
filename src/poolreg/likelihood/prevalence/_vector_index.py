"""The vector index: infected mosquitoes per trap-night."""

import numpy as np
import pandas as pd

from poolreg._errors import DataError, listing, warn
from poolreg._typing import Floats, Ints
from poolreg.data._keys import Keys, names_in
from poolreg.data._pooled import PooledData, records_of
from poolreg.data._table import Columns, Frame
from poolreg.fitting._estimates import normal_quantile
from poolreg.likelihood.prevalence._effort import Effort, count_effort
from poolreg.likelihood.prevalence._effort_table import read_effort
from poolreg.likelihood.prevalence._limits import fit_strata, given_accuracy
from poolreg.likelihood.prevalence._strata import Strata
from poolreg.likelihood.prevalence._tables import for_each_infection, make_table

KNOWN_ABUNDANCE = (
    "The limits of the vector index take abundance as known: they allow for the uncertainty of "
    "prevalence, and not for that of the catch."
)
LEAST_DIVISOR = 1e-100  # stands for a sum of zero, and is large enough that no square overflows


def vector_index(
    data: PooledData,
    *,
    species: str,
    trap_night: Columns | None = None,
    effort: Frame | None = None,
    by: Columns | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The sum, over species, of mosquitoes caught per trap-night times their prevalence.

    Every trap-night counts for every species. The limits take abundance as known.

    Parameters
    ----------
    data : PooledData
        Rows without a result were caught but not tested. A row of size 0 caught nothing.
    species : str
    trap_night : str or list of str, optional
        The columns that identify a trap-night, such as the trap and the date. Times of day are
        ignored.
    effort : data frame, optional
        Instead, a table of the `by` columns and trap_nights. Where more were caught than the data
        holds, it also has the species and caught, and repeats trap_nights for each species. Any
        other columns identify a night.
    by : str or list of str, optional
        As for `prevalence`. With `species` among them, each species' part is given.
    alpha : float

    Returns
    -------
    DataFrame
        The `by` columns, then estimate, lower, upper, abundance (the catch per trap-night) and
        trap_nights.

    Examples
    --------
    >>> frame = pd.DataFrame({"trap": list("AABC"), "species": ["pipiens", "restuans"] * 2,
    ...                       "size": [50, 10, 30, 0], "result": [1, 0, 0, None]})
    >>> data = pr.PooledData.from_pools(frame, size="size", result="result")
    >>> pr.vector_index(data, species="species", trap_night="trap")[["abundance", "trap_nights"]]
       abundance  trap_nights
    0       30.0            3
    """
    names = names_in(by)
    records = records_of(data)
    records.table.column(species)
    outer = [name for name in names if name != species]
    if effort is None and trap_night is not None:
        counted = count_effort(records, outer, species, trap_night)
    elif trap_night is None and effort is not None:
        counted = read_effort(records, outer, species, effort, records.all_rows)
    else:
        raise DataError(
            "Give one of trap_night, the columns that identify a trap-night, and effort, a table "
            "with the column trap_nights."
        )
    return index_with(data, counted, names, species, alpha)


def index_with(
    data: PooledData, counted: Effort, names: list[str], species: str, alpha: float
) -> pd.DataFrame:
    """The vector index, given the trap-nights and the catch."""
    z = normal_quantile(alpha)
    records = records_of(data)
    keys, row_of_cell, nights = _rows(counted, names, species)
    # A cell is a species in a period. Those of the records are the strata.
    cell = counted.periods.of_row * len(counted.species.frame) + counted.species.of_row
    caught = np.bincount(cell, counted.caught, len(row_of_cell))
    recorded, stratum = np.unique(cell[: len(records.all_rows)], return_inverse=True)
    cells = Keys(pd.DataFrame(index=range(len(recorded))), stratum, [])

    def analyse(data: PooledData) -> pd.DataFrame:
        strata = Strata.of(records_of(data), cells)
        fitted = fit_strata(data, strata, "firth", None, z)
        # Rows of estimates and limits by cell; the second take any estimated accuracy as known.
        prevalence, if_known = np.tile([[np.nan], [0], [1]], (2, 1, len(caught)))
        prevalence[:, recorded] = fitted.estimates
        if_known[:, recorded] = given_accuracy(data, strata, fitted, z)
        unknown = np.isnan(prevalence[0]) & (caught > 0)
        total, untested = (np.bincount(row_of_cell, caught * w)[: len(keys)] for w in (1, unknown))
        parts, parts_if_known = np.nan_to_num([prevalence, if_known]) * caught * ~unknown
        sums = _sum_with_limits(parts_if_known, row_of_cell)
        if fitted.accuracy:
            sums = _with_shared_error(sums, parts, parts_if_known, row_of_cell)
        sums = sums[:, : len(keys)]
        sums[2] += untested
        sums[0, (untested == total) & (total > 0)] = np.nan
        warnings = list(counted.periods.warnings)
        if unknown.any():
            kinds = np.unique(np.flatnonzero(unknown) % len(counted.species.frame))
            untested_species = counted.species.frame[species].to_numpy(object)[kinds]
            warnings.append(
                _warn_untested(data, int((untested > 0).sum()), listing(untested_species))
            )
        with np.errstate(invalid="ignore"):  # no trap was set
            rates = np.vstack([sums, total]) / nights
        columns = dict(zip(("estimate", "lower", "upper", "abundance"), rates, strict=True))
        columns["trap_nights"] = nights if (nights % 1).any() else nights.astype(np.int64)
        note = " ".join(filter(None, [KNOWN_ABUNDANCE, fitted.notes.get("note")]))
        return make_table(keys, columns | fitted.accuracy, fitted.notes | {"note": note}, warnings)

    return for_each_infection(data, "vector_index", analyse)


def _warn_untested(data: PooledData, n_rows: int, species: str) -> str:
    return warn(
        f"In {n_rows:,} row(s) of the vector index, a species was caught but none of it tested "
        f"for {listing(records_of(data).infections)}: {species}. The estimate counts none of those "
        "as infected, and the upper limit counts all. Leave out species that are not vectors, or "
        "use longer periods."
    )


def _rows(effort: Effort, names: list[str], species: str) -> tuple[pd.DataFrame, Ints, Floats]:
    """The result's keys, the row that each cell adds to, and each row's trap-nights.

    By species, every one that was ever caught has a row in every period. The cells of the rest add
    to a row past the end.
    """
    periods, kinds = effort.periods.frame, effort.species.frame
    period, kind = np.divmod(np.arange(len(periods) * len(kinds)), len(kinds))
    if species not in names:
        return periods, period, effort.trap_nights
    shown = np.flatnonzero(np.bincount(effort.species.of_row, effort.caught)[kind] > 0)
    before = periods[names[: names.index(species)]]
    block = np.cumsum(~before.duplicated().to_numpy()) if len(before.columns) else 0 * period
    shown = shown[np.lexsort((kind[shown], block[period[shown]]))]
    keys = periods.take(period[shown]).assign(**{species: kinds[species].array.take(kind[shown])})
    row = np.full(len(period), len(shown))
    row[shown] = np.arange(len(shown))
    return keys[names], row, effort.trap_nights[period[shown]]


def _sum_with_limits(parts: Floats, row: Ints) -> Floats:
    """From rows of independent estimates and their limits, the same for their sums.

    Each part's variance is recovered from its limit, and the upper limit adds them up. Below, that
    stops too short when several species have a positive pool or two. So there, as for counts, the
    variance falls in proportion to the mean: the limit x solves
    (sum − x)² = x Σ(estimate − lower)² / Σ lower.
    """
    total, low = (np.bincount(row, part) for part in parts[:2])
    below, above = (np.bincount(row, (limit - parts[0]) ** 2) for limit in parts[1:])
    half = below / np.maximum(2 * low, LEAST_DIVISOR)
    other_root = np.maximum(total + half + np.sqrt(half * (half + 2 * total)), LEAST_DIVISOR)
    return np.stack([total, (low > 0) * total**2 / other_root, total + np.sqrt(above)])


def _with_shared_error(sums: Floats, parts: Floats, if_known: Floats, row: Ints) -> Floats:
    """Widen the limits of `sums` by what the error of an estimated accuracy adds to the `parts`.

    `sums` are those of `if_known`, the parts with the accuracy taken as known. Its error moves
    every species the same way, so the added half-widths are summed, and not their squares.
    """
    added = np.sqrt(np.maximum((parts[1:] - parts[0]) ** 2 - (if_known[1:] - parts[0]) ** 2, 0))
    below, above = np.hypot(sums[1:] - sums[0], [np.bincount(row, side) for side in added])
    lower = np.maximum(sums[0] - below, np.bincount(row, parts[1]))
    return np.stack([sums[0], lower, sums[0] + above])
