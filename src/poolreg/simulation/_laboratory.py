"""A simulated laboratory: it knows who is positive, runs tests, and keeps the records."""

import numpy as np

from poolreg._typing import Bools, Ints
from poolreg.data._assay import AnyAssay, DilutionAssay, at_prevalence, draw_results
from poolreg.data._records import Stage


class Laboratory:
    def __init__(
        self, status: Bools, queue: Ints, assay: AnyAssay, rng: np.random.Generator
    ) -> None:
        self.status = status  # (individual, infection)
        self.queue = queue  # individuals in the order in which they are pooled
        self.assays = {"pool": assay}
        self.stages: list[Stage] = []
        self._rng = rng

    def test(self, place: Ints, key: Ints, assay: str = "pool") -> Bools:
        """Pools the places in the queue that share a key, and tests the pools.

        Returns, for each place, whether its pool was positive for any infection.
        """
        group = (np.cumsum(np.bincount(key) > 0) - 1)[key]  # the keys, numbered without gaps
        member = self.queue[place]
        size = np.bincount(group)
        n_positive = np.stack(
            [
                np.bincount(group[infected[member]], minlength=len(size))
                for infected in self.status.T
            ],
            axis=1,
        )
        if isinstance(kit := self.assays[assay], DilutionAssay):
            self.assays[assay] = at_prevalence(kit, float(self.status.mean()))
        result = draw_results(self.assays[assay], size, n_positive, self._rng)
        code = list(self.assays).index(assay)
        self.stages.append(Stage(group, member, result.astype(np.int8), code, "pool", str))
        return np.asarray(result[group].any(axis=1))
