"""Checks that the records suit an estimator of risk, with advice for those that do not."""

from poolreg._errors import DataError, listing
from poolreg._typing import Results
from poolreg.data._records import Records

_STILL_POOLED = "Those people were still in their pools, so dropping them would bias the others."


def advice_for_blanks(records: Records) -> str:
    """What to do about a blank covariate. It names pr.glm_missing only where that would work."""
    if records.tests.are_counted:
        return (
            "Fill the values in, or leave those rows out: each is whole pools, so no other changes."
        )
    if records.diagnosis_pool_size is not None:
        return "Fill the values in, or leave those rows out."
    if records.roster and records.roster.hides_members:
        return f"{_STILL_POOLED} Fill the values in, or leave out their whole pools."
    return (
        f"{_STILL_POOLED} Fill the values in, or use pr.glm_missing, which models them for one "
        "infection."
    )


def check_results(records: Records, estimator: str, *, several: bool = False) -> None:
    """Refuse records without positive and negative results. `several` admits several infections."""
    if len(records.infections) > 1 and not several:
        raise DataError(
            f"{estimator} fits one infection, and the data has {listing(records.infections)}. "
            f"Build the data with one result column, as in result={records.infections[0]!r}, and "
            "blank the retests of pools negative for it; or fit them together with "
            "pr.multiplex_glm."
        )
    if records.readings_only:
        raise DataError(
            f"{estimator} needs positive and negative results, and the data has readings. Give "
            "from_measurements a pr.BiomarkerAssay, or model the readings with pr.single_index."
        )
    if not len(records.tests):
        raise DataError("No test has a result. Check the result column.")


def check_informative(records: Records, results: Results | None = None) -> None:
    """Refuses results that are all alike, which put the risk at 0 or 1 whatever the covariates.

    `results` (test, infection) are those that the estimator uses, if not all of them.
    """
    results = records.tests.result if results is None else results
    for name, result in zip(records.infections, results.T, strict=True):
        which = f" for {name!r}" if len(records.infections) > 1 else ""
        if not (result == 1).any():
            raise DataError(
                f"No pool is positive{which}, so there is nothing to regress. pr.prevalence gives "
                "an upper limit for the prevalence."
            )
        if not (result == 0).any():
            raise DataError(
                f"All pools are positive{which}, so risk cannot be estimated. pr.prevalence gives "
                "a lower limit; smaller pools, or retests with pr.glm or pr.gam, would give more."
            )
