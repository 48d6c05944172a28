"""Who is negative, who is positive, and whom to retest."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError, listing, quietly, warn
from poolreg._typing import Bools, Floats
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.decoding._misfit import check_explained
from poolreg.fitting._prepare import check_likelihood_data
from poolreg.fitting._regression import posterior
from poolreg.likelihood.prevalence._estimator import prevalence
from poolreg.results._fit import Fit, quantity_of
from poolreg.terms._links import as_link

CALLS = ("negative", "positive", "retest")


def decode(
    data: PooledData, risk: Any = None, *, clear_below: float = 0.01, call_above: float = 0.99
) -> pd.DataFrame:
    """Each individual's probability of being positive given all tests, and a call.

    Parameters
    ----------
    data : PooledData
        Any protocol, for one infection.
    risk : number, array or fit, optional
        The probability before testing: one for all, one for each row, or a model's predictions.
        A Series is matched to the rows by its index, and the model may have been fitted to other
        data. By default, the prevalence that `pr.prevalence` estimates. An estimate of 0 would
        clear people whatever their tests say, so it is raised to half a positive among the n whom
        it rests on, 0.5 / (n + 1).
    clear_below, call_above : float
        The posteriors below which the call is "negative", and above which it is "positive".

    Returns
    -------
    DataFrame
        A row for each row of the input, with its index, and the columns posterior and call. The
        call is "retest" between the two limits, and for anyone who was in no test.
        ``attrs["risk"]`` is the mean risk used, and ``attrs["floor"]``, if there is one, what an
        estimate was raised to.

    Examples
    --------
    >>> design = [[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]]
    >>> pr.decode(pr.PooledData.from_matrix(design, [1, 1, 0]), 0.05).round(3)
       posterior      call
    0      0.093    retest
    1      0.955    retest
    2      0.093    retest
    3      0.000  negative
    """
    records = records_of(data)
    if len(records.infections) > 1:
        raise DataError(
            f"decode takes one infection, and the data has {listing(records.infections)}. Build "
            "the data with one result column, or use the posterior of a pr.multiplex_glm."
        )
    check_likelihood_data(data, "decode")
    if not 0 <= clear_below <= call_above <= 1:
        raise DataError(
            f"clear_below and call_above must be probabilities, in that order, not {clear_below} "
            f"and {call_above}."
        )
    risks, accuracy = _risk_and_accuracy(data, risk)
    floors = _floors(data, risk, risks)
    raised, risks = floors > risks, np.maximum(risks, floors)
    # A risk of 0 or 1 gives way to results that contradict it for certain.
    eta = special.logit(risks[records.places]).clip(-300, 300)
    found = risks.copy()
    found[records.places] = posterior(data, as_link("logit"), eta, accuracy).clip(0, 1)
    found[found < 1e-100] = 0
    check_explained(data, found[records.places], accuracy)
    tested = _in_tests(data, np.ones(len(records.tests), bool))
    call = np.select([~tested, found < clear_below, found > call_above], [2, 0, 1], 2)
    table = pd.DataFrame({"posterior": found, "call": np.array(CALLS, object)[call]})
    table.index = records.all_rows.index
    table.attrs["risk"] = float(risks[records.places].mean())
    if raised.any():
        table.attrs["floor"] = floor = float(floors.max())
        if (bad := raised & (call == 0) & ~_in_tests(data, records.tests.result[:, 0] == 0)).any():
            warn(
                f"Every test of {records.all_rows.where(bad)} was positive, and the call is "
                f"negative only because the risk is estimated at or near 0 ({floor:.2g} was used). "
                "Retest them, or give risk as a number."
            )
    return table


def _in_tests(data: PooledData, marked: Bools) -> Bools:
    """By row: whether it was in any of the marked tests."""
    records = records_of(data)
    tests, found = records.tests, np.zeros(len(records.all_rows), bool)
    units = tests.member[marked[tests.test]]
    found[records.places[tests.row[units]]] = True
    return found


def _n_tested(data: PooledData, among: Bools | bool = True) -> float:
    """The individuals who were in a test, in the rows that `among` marks."""
    records = records_of(data)
    return float(records.caught @ (among & _in_tests(data, np.ones(len(records.tests), bool))))


def _floors(data: PooledData, source: Any, risks: Floats) -> Floats:
    """By row, the least that an estimated risk counts for. A stated one is taken as it is."""
    if source is None:
        return np.full(len(risks), 0.5 / (_n_tested(data) + 1))
    if not isinstance(source, Fit):
        return np.zeros(len(risks))
    # A fit that runs off to a boundary stops just short of it.
    edge = 0 if getattr(source, "converged", True) else 1e-6
    if edge and (high := risks >= 1 - edge).any():
        warn(
            f"The fitted risk of {records_of(data).all_rows.where(high)} is on the boundary at 1, "
            'so no test could clear them. Refit with prior="weak", or give risk as numbers.'
        )
    if not (low := risks <= edge).any():
        return np.zeros(len(risks))
    fitted = source.predict()
    half, overall = (0.5 / (_n_tested(source.data, rows) + 1) for rows in (fitted <= edge, True))
    mean = np.average(np.nan_to_num(fitted), weights=records_of(source.data).caught)
    return np.asarray(low * max(min(half, mean), overall))


def _risk_and_accuracy(data: PooledData, risk: Any) -> tuple[Floats, Floats]:
    """The risk by row. Any accuracy left to estimate is the fit's, or else that of `prevalence`."""
    labels, estimates = evidence_of(data).parameter_labels, {}
    if isinstance(risk, Fit):
        estimates = dict(getattr(risk, "params", {}))
        if (quantity := quantity_of(risk)) != "prevalence":
            raise DataError(f"That fit predicts the {quantity}, and decode needs a risk.")
        own = records_of(risk.data) is records_of(data)
        risk = risk.predict(None if own else data.frame)
    if risk is None or not set(labels) <= set(estimates):
        with nullcontext() if data.exact else quietly():  # the posteriors have their own checks
            estimates = dict(prevalence(data, interval="wald").iloc[0])
    if risk is None and (risk := estimates["estimate"]) > 1 - 1e-6:
        warn(
            "The data holds more positives than its pools can resolve: the prevalence is estimated "
            "at 1, so no one can be cleared and no call is sound. Give risk as a number."
        )
    return _by_row(data, risk), np.array([estimates[label] for label in labels], float)


def _by_row(data: PooledData, risk: Any) -> Floats:
    records = records_of(data)
    n = len(records.all_rows)
    risk = records.all_rows.aligned(risk, "risk")
    try:
        values = np.array(risk, float)
    except (TypeError, ValueError):
        raise DataError(
            f"risk must be a number, an array of them or a fit, not a {type(risk).__name__}."
        ) from None
    if values.shape not in ((), (n,)):
        raise DataError(
            f"risk must be one number, or one for each of the {n:,} rows of the data; it has shape "
            f"{values.shape}."
        )
    used = np.broadcast_to(values, n)[records.places]
    if (bad := ~((used >= 0) & (used <= 1))).any():
        where = f" in {records.table.where(int(bad.argmax()))}" * values.ndim
        raise DataError(f"risk must lie between 0 and 1 (0.01 for 1%), not {used[bad][0]}{where}.")
    return np.full(n, values)
