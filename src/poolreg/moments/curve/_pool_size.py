"""A curve's expected error in a new study, by the size of its pools."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
import pandas as pd

from poolreg._errors import DataError
from poolreg.moments._pseudo import CountedModel, PoolModel
from poolreg.moments.curve._sample import Sample
from poolreg.moments.curve._smoothing import Smoothing


def errors_by_size(
    sample: Sample, model: PoolModel, choice: Smoothing, n_tests: int, sizes: Iterable[int]
) -> pd.DataFrame:
    """The table of `pool_size_errors`, from the parts of the pilot fit."""
    if choice.error is None:
        raise DataError(
            "The pilot fit needs one continuous covariate, and the bandwidth "
            '"plugin" or "local-plugin".'
        )
    assay = model.assays[0]
    if any(other != assay for other in model.assays):
        raise DataError("The pilot fit must use one assay for all its pools.")
    listed = list(sizes) if isinstance(sizes, Iterable) else []
    if not listed or not all(isinstance(n, Integral) and n >= 1 for n in [n_tests, *listed]):
        raise DataError("n_tests and a list of sizes must be whole numbers of at least 1.")
    size = np.array(listed, np.int64)
    count = np.full(len(listed), float(n_tests))
    missing = 1 - model.share if isinstance(model, CountedModel) else model.missing
    clear = 1 - (1 - model.mean_clear) * (1 - missing) / (1 - model.missing)
    plan = PoolModel(size, (assay,) * len(size), count, missing, model.hidden, clear)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        error_model = choice.error
        specimens = plan.people * (1 - missing)
        bandwidth = error_model.best(
            np.nan_to_num(error_model.pilot.variances(plan) / specimens, nan=np.inf)
        )
        noise = error_model.variances(sample, plan, bandwidth.clip(choice.bandwidth[0])) / specimens
        error = error_model.error(bandwidth, noise, np.asarray((size - 1) * (1 - missing), float))
    error[np.isnan(error)] = np.inf
    columns = {
        "individuals": [int(n) * int(n_tests) for n in listed],
        "bandwidth": bandwidth,
        "error": error,
    }
    return pd.DataFrame(columns, index=pd.Index(size, name="pool_size"))
