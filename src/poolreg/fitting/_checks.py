"""Whether a likelihood estimator can take a data set."""

from collections.abc import Collection

from poolreg._errors import DataError
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._suitability import check_results


def check_likelihood_data(
    data: PooledData, estimator: str, *, several: bool = False, aided: Collection[str] = ()
) -> None:
    """Refuse data that the evidence engine cannot weigh.

    `several` admits several infections, and `aided` names the parameters that have a prior.
    """
    records = records_of(data)
    check_results(records, estimator, several=several)
    if records.roster and records.roster.hides_members:
        raise DataError(
            f"{estimator} needs to know whose specimens were in each pool, and the data has only "
            "their number. Give specimen= instead of n_specimens=, or use pr.local_polynomial."
        )
    if records.diagnosis_pool_size is not None:
        raise DataError(
            f"{estimator} needs to know who shared a pool. Give pool= to from_diagnoses, or use "
            "pr.glm, which can work from the pool size alone."
        )
    evidence_of(data).check_size(0)
    evidence_of(data).check_identified(aided)
