"""Whether one joint model is a special case of another, as a likelihood-ratio test assumes."""

import numpy as np

from poolreg._errors import DataError, listing
from poolreg._typing import Floats
from poolreg.likelihood.missing._covariates import Sample
from poolreg.likelihood.missing._model import JointModel, Predictor


def check_nested(smaller: JointModel, theirs: Sample, larger: JointModel, ours: Sample) -> None:
    """Names can mislead, so each predictor is compared with its counterpart by its columns."""
    if _covariate_labels(smaller) != _covariate_labels(larger) or not _same_gaps(theirs, ours):
        raise DataError(
            "The log-likelihood includes the model of the incomplete covariates, so lr_test needs "
            "two fits that use the same columns, with the same values and gaps. To test a whole "
            "covariate, use wald_test."
        )
    if not np.array_equal(np.asarray(smaller.pattern), np.asarray(larger.pattern)):
        raise DataError(
            "The log-likelihood includes any model of missingness, so lr_test needs two fits that "
            'are both "ignorable", or that both model the same patterns. To test whether a pattern '
            'depends on the status, compare formulas for it with and without "status".'
        )
    inner, outer = _columns(smaller, theirs), _columns(larger, ours)
    defined = np.isfinite(inner).all(axis=0) & np.isfinite(outer).all(axis=0)
    inner, outer = inner[:, defined], outer[:, defined]
    for own, other in zip(smaller.predictors, larger.predictors, strict=True):
        (terms, offset), (given, assumed) = _by_status(own, inner), _by_status(other, outer)
        wanted = np.column_stack([terms, offset - assumed])
        left = wanted - given @ np.linalg.lstsq(given, wanted, rcond=None)[0]
        beyond = np.abs(left).max(axis=0) > 1e-6 * np.abs(wanted).max(axis=0).clip(1)
        if beyond.any():
            names = np.array(own.labels)[beyond[:-1]].tolist()
            part = f" for the odds of {own.subject}" if own.subject else ""
            raise DataError(
                f"lr_test needs a smaller model that is nested in this one, whose terms{part} "
                f"cannot make {listing(names) if names else 'the offset'}. Add that to the larger "
                "model, or compare their aic."
            )


def _covariate_labels(model: JointModel) -> list[str]:
    return model.without_missingness().labels[model.layout.start[1] :]


def _same_gaps(first: Sample, second: Sample) -> bool:
    ours, theirs = (s.values[[c.incomplete for c in s.covariates]] for s in (first, second))
    return np.array_equal(ours, theirs, equal_nan=True)


def _columns(model: JointModel, sample: Sample) -> Floats:
    """The columns that predictors read, with stand-ins in the gaps. The last is all zeros."""
    linear, table = model.linear(sample.stand_ins()), sample.filled()
    columns = np.zeros((model.blocks[-1].offset + 2, len(table)))
    columns[: len(linear)] = linear
    for block in model.blocks:
        block.write(table, columns)
    return columns


def _by_status(predictor: Predictor, columns: Floats) -> tuple[Floats, Floats]:
    """Its terms, as (row, term), and its offset, with a row for each person at each status."""
    terms = columns[predictor.columns].reshape(len(predictor.labels), -1)
    return terms.T, columns[list(predictor.offset)].ravel()
