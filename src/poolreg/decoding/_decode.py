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
NEGATIVE, POSITIVE, RETEST = range(len(CALLS))

# Log odds are kept finite, so that a risk of 0 or 1 gives way to results that contradict it for
# certain. Where none does, that leaves a posterior of about 1e-130, which is reported as 0.
LARGEST_LOG_ODDS = 300
ZERO_BELOW = 1e-100
BOUNDARY_MARGIN = 1e-6  # a fit that runs off to a risk of 0 or 1 stops just short of it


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
    raised = floors > risks
    risks = np.maximum(risks, floors)
    log_odds = special.logit(risks[records.places]).clip(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
    posteriors = risks.copy()  # a row with no specimens keeps its risk
    posteriors[records.places] = posterior(data, as_link("logit"), log_odds, accuracy).clip(0, 1)
    posteriors[posteriors < ZERO_BELOW] = 0
    check_explained(data, posteriors[records.places], accuracy)
    tested = _in_tests(data, np.ones(len(records.tests), bool))
    call = np.select(
        [~tested, posteriors < clear_below, posteriors > call_above],
        [RETEST, NEGATIVE, POSITIVE],
        RETEST,
    )
    table = pd.DataFrame({"posterior": posteriors, "call": np.array(CALLS, object)[call]})
    table.index = records.all_rows.index
    table.attrs["risk"] = float(risks[records.places].mean())
    if raised.any():
        table.attrs["floor"] = floor = float(floors.max())
        in_negative_test = _in_tests(data, records.tests.result[:, 0] == 0)
        if (bad := raised & (call == NEGATIVE) & ~in_negative_test).any():
            warn(
                f"Every test of {records.all_rows.where(bad)} was positive, and the call is "
                f"negative only because the risk is estimated at or near 0 ({floor:.2g} was used). "
                "Retest them, or give risk as a number."
            )
    return table


def _in_tests(data: PooledData, marked: Bools) -> Bools:
    """By row: whether it was in any of the marked tests."""
    records = records_of(data)
    tests = records.tests
    in_marked = np.zeros(len(records.all_rows), bool)
    units = tests.member[marked[tests.test]]
    in_marked[records.places[tests.row[units]]] = True
    return in_marked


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
    margin = 0 if getattr(source, "converged", True) else BOUNDARY_MARGIN
    if margin and (high := risks >= 1 - margin).any():
        warn(
            f"The fitted risk of {records_of(data).all_rows.where(high)} is on the boundary at 1, "
            'so no test could clear them. Refit with prior="weak", or give risk as numbers.'
        )
    if not (low := risks <= margin).any():
        return np.zeros(len(risks))
    fitted = source.predict()
    # The floor is half a positive among those whose fitted risk is 0. It is at most the mean risk,
    # and at least half a positive among everyone tested.
    among_zeros, overall = (
        0.5 / (_n_tested(source.data, rows) + 1) for rows in (fitted <= margin, True)
    )
    mean = np.average(np.nan_to_num(fitted), weights=records_of(source.data).caught)
    return np.asarray(low * max(min(among_zeros, mean), overall))


def _risk_and_accuracy(data: PooledData, risk: Any) -> tuple[Floats, Floats]:
    """The risk by row. Any accuracy left to estimate is the fit's, or else that of `prevalence`."""
    labels = evidence_of(data).parameter_labels
    estimates = {}
    if isinstance(risk, Fit):
        estimates = dict(getattr(risk, "params", {}))
        if (quantity := quantity_of(risk)) != "prevalence":
            raise DataError(f"That fit predicts the {quantity}, and decode needs a risk.")
        same_data = records_of(risk.data) is records_of(data)
        risk = risk.predict(None if same_data else data.frame)
    if risk is None or not set(labels) <= set(estimates):
        with nullcontext() if data.exact else quietly():  # the posteriors have their own checks
            estimates = dict(prevalence(data, interval="wald").iloc[0])
    if risk is None and (risk := estimates["estimate"]) > 1 - BOUNDARY_MARGIN:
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
        where = f" in {records.table.where(int(bad.argmax()))}" if values.ndim else ""
        raise DataError(f"risk must lie between 0 and 1 (0.01 for 1%), not {used[bad][0]}{where}.")
    return np.full(n, values)
