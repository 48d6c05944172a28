"""Who is negative, who is positive, and whom to retest."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from poolreg._errors import DataError, listing, quietly, warn
from poolreg._typing import Floats
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.fitting._checks import check_likelihood_data
from poolreg.fitting._regression import posterior
from poolreg.likelihood.prevalence._estimator import prevalence
from poolreg.results._fit import Fit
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
        The model may have been fitted to other data. By default, the prevalence that
        `pr.prevalence` estimates.
    clear_below, call_above : float
        The posteriors below which the call is "negative", and above which it is "positive".

    Returns
    -------
    DataFrame
        A row for each row of ``data.frame``, with posterior and call. The call is "retest" between
        the two limits, and for anyone who was in no test. ``attrs["risk"]`` is the mean risk used.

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
    # A risk of 0 or 1 gives way to results that contradict it for certain.
    eta = special.logit(risks[records.places]).clip(-300, 300)
    found = risks.copy()
    found[records.places] = posterior(data, as_link("logit"), eta, accuracy).clip(0, 1)
    found[found < 1e-100] = 0
    tests, tested = records.tests, np.zeros(len(found), bool)
    tested[records.places[tests.alike.row[tests.member] if tests.alike else tests.member]] = True
    call = np.select([~tested, found < clear_below, found > call_above], [2, 0, 1], 2)
    table = pd.DataFrame({"posterior": found, "call": np.array(CALLS, object)[call]})
    table.attrs["risk"] = float(risks[records.places].mean())
    return table


def _risk_and_accuracy(data: PooledData, risk: Any) -> tuple[Floats, Floats]:
    """The risk by row. Any accuracy left to estimate is the fit's, or else that of `prevalence`."""
    labels, estimates = evidence_of(data).parameter_labels, {}
    if isinstance(risk, Fit):
        estimates = dict(getattr(risk, "params", {}))
        if risk._quantity != "prevalence":
            raise DataError(f"That fit predicts the {risk._quantity}, and decode needs a risk.")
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
