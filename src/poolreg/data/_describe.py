"""What was understood of a data set, in words."""

import numpy as np

from poolreg._typing import Ints
from poolreg.data._assay import AnyAssay
from poolreg.data._by_diagnosis import AnyDiagnosis
from poolreg.data._evidence import Evidence
from poolreg.data._levels import blank
from poolreg.data._records import Records

ASSAYS_SHOWN = 4  # in a summary, where they share one line


def describe_sizes(sizes: Ints) -> str:
    low, high = sizes.min(), sizes.max()
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def describe_protocol(records: Records, evidence: Evidence) -> str:
    tests = evidence.tests
    if records.roster and records.readings_only:
        return f"a reading for each pool of {describe_sizes(records.roster.pools.sizes())}"
    if records.diagnosis_pool_size is not None:
        sizes = describe_sizes(records.diagnosis_pool_size)
        return f"Dorfman, pools of {sizes}, final diagnoses only, membership unknown"
    pooled = tests.size > 1
    if not pooled.any():
        repeats = ", with repeats" if tests.depth.max() > 1 else ""
        return f"individual testing{repeats}" if len(tests) else "no tests"
    pools = f"pools of {describe_sizes(tests.size[pooled])}"
    if any(isinstance(assay, AnyDiagnosis) for assay in tests.assays.values()):
        return f"Dorfman, {pools}, final diagnoses only"
    in_pool = pooled[tests.test]
    n_pools = np.bincount(tests.member[in_pool], minlength=tests.n_units)
    retests = ", with individual retests" if n_pools[tests.member[~in_pool]].any() else ""
    width = evidence.plan.width // tests.result.shape[1]
    if width > 1:
        kind = "nested" if _nested(evidence) else "arrays or other overlapping"
        return f"{kind} {pools} (width {width}){retests}"
    if n_pools.max() > 1:
        return f"{pools}, with confirmatory tests{retests}"
    return (
        f"Dorfman, {pools}{retests}" if retests else f"master pools of {describe_sizes(tests.size)}"
    )


def _nested(evidence: Evidence) -> bool:
    """Whether all members of each test have the same next larger test."""
    tests = evidence.tests
    order = np.lexsort((tests.test, -tests.size[tests.test], tests.member))
    test, member = tests.test[order], tests.member[order]
    parent = np.where(np.diff(member, prepend=-1) == 0, np.roll(test, 1), -1)
    of_test = np.empty(len(tests), np.int64)
    of_test[test] = parent
    return bool((of_test[test] == parent).all())


def describe_assays(assays: dict[str, AnyAssay]) -> str:
    """The first few assays, with their labels if there are several."""
    shown = [
        f"{label}: {assay!r}" if len(assays) > 1 else repr(assay)
        for label, assay in list(assays.items())[:ASSAYS_SHOWN]
    ]
    if len(assays) > ASSAYS_SHOWN:
        shown.append("...")
    return "; ".join(shown)


def describe_sums(evidence: Evidence) -> dict[str, str]:
    """A fact for summaries, if some blocks are too wide for exact sums."""
    if evidence.exact:
        return {}
    text = f"approximate for {len(evidence.sampled):,} individuals, whose tests overlap widely"
    if evidence.focus:
        text += f"; error about {evidence.focus.error:.1g} standard errors"
    return {"sums": text}


def describe_missing(records: Records) -> str:
    parts = []
    roster = records.roster
    if roster and roster.specimen is not None:
        parts.append((int((~roster.specimen).sum()), "specimens"))
    elif roster and roster.n_specimens is not None:
        lacking = int((roster.pools.sizes() - roster.n_specimens).sum())
        parts.append((lacking, "specimens (known by pool only)"))
    if not records.readings_only:
        parts.append((int((records.tests.depth == 0).sum()), "rows in no test"))
    for name, column in records.table.frame.items():
        if name not in records.bookkeeping:
            parts.append((int(blank(column).sum()), f"values of {name!r}"))
    return ", ".join(f"{count:,} {what}" for count, what in parts if count) or "nothing"
