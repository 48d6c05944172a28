"""Records that are a design matrix and each plate's results: `from_matrix`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from poolreg._errors import DataError, quote
from poolreg._typing import Ints, Results
from poolreg.data._assay import AnyAssay, check_assay
from poolreg.data._labels import Labels, are_given, labels_of, match_tests
from poolreg.data._records import Records, Stage, Tests
from poolreg.data._table import NOT_A_RESULT, Frame, Table, meanings_of


def read_matrix(design: Any, results: Any, individuals: Frame | None, assay: AnyAssay) -> Records:
    (n_tests, n_specimens), test, member = _read_design(design)
    flags = _read_results(results, n_tests, n_specimens)
    rows = design.index if isinstance(design, pd.DataFrame) else None
    columns = labels_of(design)
    if isinstance(results, list | tuple) and np.ndim(results[0]):  # each plate has its own labels
        order = [match_tests(rows, labels_of(of_plate), n_tests) for of_plate in results]
    else:
        order = [match_tests(rows, labels_of(results), n_tests)]
    flags = np.take_along_axis(flags, np.array(order), axis=1)
    n_plates = len(flags)
    empty = (np.bincount(test, minlength=n_tests) == 0) & (flags >= 0).any(axis=0)
    if empty.any():
        raise DataError(
            f"Row {empty.argmax()} of the design (counting from 0) has no specimen, but its test "
            "has a result. Remove a control's row and result, or leave the result blank."
        )
    plate, specimen = np.divmod(np.arange(n_plates * n_specimens), n_specimens)
    bookkeeping: tuple[str, ...] = ()
    if individuals is None:
        plates = results.index if isinstance(results, pd.DataFrame) else None
        table = Table(
            pd.DataFrame({"plate": _named(plate, plates), "specimen": _named(specimen, columns)})
        )
        bookkeeping = ("specimen",)
    else:  # a row is known by its position, so even an empty one stays
        table = Table.copy_of(individuals, "individuals")
    if len(table) != len(plate):
        raise DataError(
            f"individuals has {len(table):,} rows, and {n_plates:,} plate(s) of {n_specimens:,} "
            f"specimens need {len(plate):,}: a row for each column of the design, plate after "
            "plate. For plates that are not full, use PooledData.from_tests."
        )
    if isinstance(individuals, pd.DataFrame) and columns is not None and are_given(columns):
        _check_specimens(individuals.index, columns[specimen])
    plate_number = np.arange(n_plates)[:, None]
    stage = Stage(
        (plate_number * n_tests + test).ravel(),
        (plate_number * n_specimens + member).ravel(),
        flags.reshape(-1, 1),
        0,
        "test",
        partial(_name, n_tests, n_plates),
    )
    tests = Tests.collect(len(table), [stage], {"test": check_assay(assay, "assay")})
    return Records(table, tests, ("result",), bookkeeping=bookkeeping)


def _named(places: Ints, labels: Labels) -> Any:
    """The labels at these places if each is unique, and otherwise the places themselves."""
    usable = labels is not None and labels.nlevels == 1 and labels.is_unique and not labels.hasnans
    return labels[places] if labels is not None and usable else places


def _check_specimens(index: "pd.Index[Any]", specimens: "pd.Index[Any]") -> None:
    """Individuals are matched to specimens by position, which their index must not contradict."""
    in_design = specimens.to_flat_index().map(str)
    in_index = index.to_flat_index().map(str)
    if are_given(index) and in_index.isin(in_design).all() and (odd := in_index != in_design).any():
        k = int(odd.argmax())
        raise DataError(
            f"Row {k} of individuals (counting from 0) is labelled {quote(index[k])}, where the "
            f"design has {quote(specimens[k])}. Put its rows in the order of the design's columns."
        )


def _name(n_tests: int, n_plates: int, test: int) -> str:
    """A test's place, for a message."""
    plate = f" of plate {test // n_tests}" if n_plates > 1 else ""
    return f"{test % n_tests}{plate} (counting from 0)"


def _as_array(values: Any, argument: str) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"The rows of {argument} differ in length.") from None
    if np.ma.is_masked(values):
        array = np.where(values.mask, None, array.astype(object))  # type: ignore[call-overload]
    return array


def _flags(values: NDArray[Any]) -> Results:
    """Each value as 1, 0, -1 for a blank, or NOT_A_RESULT."""
    codes, distinct = pd.factorize(values.ravel())
    return meanings_of(distinct)[codes].reshape(values.shape)


def _read_design(design: Any) -> tuple[tuple[int, ...], Ints, Ints]:
    """The design's shape, and the test and the specimen of each of its ones."""
    matrix: Any = design if sparse.issparse(design) else _as_array(design, "design")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise DataError(
            "design must be a matrix with a row for each test and a column for each specimen, not "
            f"of shape {matrix.shape}."
        )
    if sparse.issparse(design):
        listed = matrix.tocoo(copy=True)
        listed.sum_duplicates()
        test, member, values = listed.row, listed.col, listed.data
    else:
        test, member = np.nonzero(matrix if matrix.dtype.kind in "biuf" else _flags(matrix))
        values = matrix[test, member]
    flags = _flags(values)
    if (bad := flags < 0).any():
        k = bad.argmax()
        raise DataError(
            f"The design has {quote(values[k])} in row {test[k]}, column {member[k]} (counting "
            "from 0). It must hold only 0 and 1, with any labels in its index."
        )
    return matrix.shape, test[flags == 1].astype(np.int64), member[flags == 1].astype(np.int64)


def _read_results(results: Any, n_tests: int, n_specimens: int) -> Results:
    """The results as flags, by (plate, test)."""
    values = _as_array(results, "results")
    if values.ndim not in (1, 2) or not values.size:
        raise DataError(
            "results must have a value for each test, or a row of them for each plate, not shape "
            f"{values.shape}."
        )
    values = np.atleast_2d(values)
    if values.shape[1] != n_tests:
        advice = "Give one result for each row, and leave it blank if the test failed."
        if len(values) == n_tests:
            advice = "results looks transposed: it needs a row for each plate. Give results.T."
        elif n_specimens in values.shape:
            advice = "The design looks transposed: it needs a row for each test. Give design.T."
        raise DataError(
            f"The design has {n_tests:,} rows (tests) and {n_specimens:,} columns (specimens), and "
            f"there are {values.shape[1]:,} results for a plate. {advice}"
        )
    flags = _flags(values)
    if (bad := flags.ravel() == NOT_A_RESULT).any():
        k = int(bad.argmax())
        raise DataError(
            f"results has {quote(values.flat[k])} for test {_name(n_tests, len(values), k)}. Use "
            "0/1, true/false or positive/negative, and leave it blank if there is no result. "
            "pr.recode reads a laboratory's own words and Ct values, one plate at a time."
        )
    return flags
