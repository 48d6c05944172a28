"""Whether one joint model is a special case of another, as a likelihood-ratio test assumes."""

import numpy as np

from poolreg._errors import DataError, listing
from poolreg._typing import Floats
from poolreg.likelihood.missing._covariates import Sample
from poolreg.likelihood.missing._model import JointModel, Predictor

OUTSIDE_SPAN = 1e-6  # a residual, relative to its column, that is too large to be rounding error


def check_nested(
    smaller: JointModel, smaller_sample: Sample, larger: JointModel, larger_sample: Sample
) -> None:
    """Names can mislead, so each predictor is compared with its counterpart by its columns."""
    if _covariate_labels(smaller) != _covariate_labels(larger) or not _same_gaps(
        smaller_sample, larger_sample
    ):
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
    smaller_columns = _columns(smaller, smaller_sample)
    larger_columns = _columns(larger, larger_sample)
    defined = np.isfinite(smaller_columns).all(axis=0) & np.isfinite(larger_columns).all(axis=0)
    smaller_columns, larger_columns = smaller_columns[:, defined], larger_columns[:, defined]
    for predictor, counterpart in zip(smaller.predictors, larger.predictors, strict=True):
        terms, offset = _by_status(predictor, smaller_columns)
        larger_terms, larger_offset = _by_status(counterpart, larger_columns)
        wanted = np.column_stack([terms, offset - larger_offset])
        residual = wanted - larger_terms @ np.linalg.lstsq(larger_terms, wanted, rcond=None)[0]
        outside = np.abs(residual).max(axis=0) > OUTSIDE_SPAN * np.abs(wanted).max(axis=0).clip(1)
        if outside.any():
            names = np.array(predictor.labels)[outside[:-1]].tolist()
            part = f" for the odds of {predictor.subject}" if predictor.subject else ""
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
