"""What a fit's `check` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poolreg._errors import DataError
from poolreg._plotting import COLOURS, literal, panels
from poolreg._typing import Floats
from poolreg.results._summary import Summary

LEVEL = 0.05  # below which a p-value names a fault
MOST_ROWS = 12  # of counts that a summary shows
PASSED = "This check found no fault."


class Finding(NamedTuple):
    """What one check found."""

    pvalue: float
    counts: pd.DataFrame  # observed and expected, with the index named for the plot's axis
    advice: str  # for a model that fails it

    @property
    def failed(self) -> bool:
        return self.pvalue < LEVEL


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What ``fit.check()`` returns. A check that the data cannot make is left out."""

    _findings: dict[str, Finding]
    _notes: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """A row for each check: pvalue, and advice, which names a fault only if p is below 0.05."""
        pvalues = np.array([finding.pvalue for finding in self._findings.values()], float)
        advice = [
            finding.advice if finding.failed else PASSED for finding in self._findings.values()
        ]
        columns = {"pvalue": pvalues, "advice": advice}
        return pd.DataFrame(columns, pd.Index(list(self._findings), name="check"))

    def summary(self) -> Summary:
        """The counts behind each check, and the advice of those with p below 0.05."""
        facts = {name: f"p = {finding.pvalue:.3g}" for name, finding in self._findings.items()}
        tables = {
            f"By {name}": finding.counts
            for name, finding in self._findings.items()
            if 0 < len(finding.counts) <= MOST_ROWS
        }
        notes = [finding.advice for finding in self._findings.values() if finding.failed]
        verdict = "No check found a fault." if facts else "The model leaves nothing to check."
        return Summary("Checks of the model", facts, tables, [*(notes or [verdict]), *self._notes])

    def plot(self, ax: Any = None) -> Any:
        """A panel for each check. Returns the axes."""
        if not self._findings:
            raise DataError("The model leaves nothing to check, so there is nothing to plot.")
        axes = panels(ax, len(self._findings))
        for each, (name, (pvalue, counts, _)) in zip(axes, self._findings.items(), strict=True):
            each.set_title(f"{name}: p = {pvalue:.2g}", size="medium")
            if name == "cluster":
                each.axline((0, 0), slope=1, color=COLOURS[-1], linewidth=0.8)
                each.plot(
                    counts["expected"], counts["observed"], "o", color=COLOURS[0], markersize=4
                )
                each.set(xlabel="expected positive pools", ylabel="observed")
                continue
            place = np.arange(len(counts))
            each.bar(place, counts["expected"], color=COLOURS[0], alpha=0.3, label="expected")
            each.plot(place, counts["observed"], "o", color=COLOURS[1], label="observed")
            each.set_xticks(
                place, map(literal, counts.index), size="small", rotation=30 * (len(place) > 4)
            )
            each.set(xlabel=counts.index.name, ylabel="positive pools")
            each.legend(frameon=False, fontsize="small")
        return axes[0] if len(axes) == 1 else np.array(axes)

    def __repr__(self) -> str:
        return str(self.summary())


def counts_frame(counts: Floats, labels: Any) -> pd.DataFrame:
    """From rows of observed and expected counts."""
    return pd.DataFrame({"observed": counts[0].round().astype(int), "expected": counts[1]}, labels)
