"""Many seeded runs of one job through joblib, for the bootstrap and for simulation studies."""

import sys
from collections.abc import Callable, Sequence
from contextvars import copy_context
from typing import Any, TypeVar

import numpy as np

from poolreg._errors import generator, quiet
from poolreg._typing import Seed
from poolreg.kernels._config import single_threaded

Result = TypeVar("Result")


def repeat(
    job: Callable[..., Result],
    n: int,
    *arguments: Any,
    seed: Seed = None,
    n_jobs: int | None = None,
    label: str = "runs",
) -> list[Result]:
    """``job(*arguments, rng)`` n times, each with its own stream, whatever `n_jobs` is.

    FitWarnings are not issued: a job reads `converged`. Progress is shown on a terminal.
    """
    import joblib
    from tqdm import tqdm

    entropy = generator(seed).integers(2**63, size=2).tolist()
    seeds = np.random.SeedSequence(entropy).spawn(n)
    workers = joblib.effective_n_jobs(n_jobs)
    # The arguments travel once per batch, and their plans are rebuilt on arrival.
    size = max(1, n // (8 * workers)) if workers > 1 else 1
    run: Callable[..., Any]
    try:
        parallel, run = joblib.Parallel(n_jobs, return_as="generator"), _in_own_context
    except ValueError:  # the multiprocessing backend gives no generator, and cannot pickle a lambda
        parallel, run = joblib.Parallel(n_jobs), _in_own_context if workers == 1 else _wrapped
        arguments = arguments if workers == 1 else _portable(arguments)
    batches = (
        joblib.delayed(run)(job, arguments, seeds[first : first + size], workers > 1)
        for first in range(0, n, size)
    )
    results: list[Result] = []
    silent = True if sys.stderr is None else None
    with tqdm(total=n, desc=label, disable=silent, leave=False) as progress:
        for batch in parallel(batches):
            results += batch
            progress.update(len(batch))
    return results


def _in_own_context(
    job: Callable[..., Result],
    arguments: tuple[Any, ...],
    seeds: Sequence[np.random.SeedSequence],
    parallel: bool,
) -> list[Result]:
    def run() -> list[Result]:
        quiet.set(True)
        single_threaded.set(parallel or single_threaded.get())
        return [job(*arguments, np.random.default_rng(seed)) for seed in seeds]

    return copy_context().run(run)


def _portable(value: Any) -> Any:
    """It travels by cloudpickle, and arrives as itself."""
    import joblib

    return joblib.wrap_non_picklable_objects(value, keep_wrapper=False)


def _wrapped(*arguments: Any) -> Any:
    return _portable(_in_own_context(*arguments))
