"""nutpie's No-U-Turn sampler, and ArviZ's diagnostics. They are the extra `bayes`."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np

from poolreg._errors import DataError, generator, listing, quiet, quote, warn
from poolreg._typing import Floats, Seed
from poolreg.fitting._blas import one_blas_thread
from poolreg.fitting.sampling._posterior import Posterior

WARM_UP = 500  # draws of each chain that tune the sampler, and are then dropped
LEAST_DRAWS = 8  # so that a single chain can be halved, and still be diagnosed
MAX_VALUES = 2**28  # of all the draws together: 2 GB
# The acceptance rate that is aimed for. The higher gives shorter steps, for a hierarchy's funnel.
ACCEPTANCE, HIERARCHICAL_ACCEPTANCE = 0.9, 0.95

# These follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
# localization: an improved R-hat for assessing convergence of MCMC".
MAX_R_HAT = 1.01
LEAST_EFFECTIVE = 400  # draws, below which R-hat and the tails' quantiles are themselves unsure


def libraries() -> tuple[Any, Any]:
    """nutpie and ArviZ."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next release
            arviz = _import_arviz()
            import nutpie.compiled_pyfunc
    except ImportError as error:
        raise ImportError(
            "Sampling needs nutpie and ArviZ. Install them with: pip install 'poolreg[bayes]'"
        ) from error
    return nutpie, arviz


def _import_arviz() -> Any:
    """ArviZ writes to the user's cache folder when imported. If it cannot, it is lent another."""
    try:
        return import_module("arviz")
    except OSError:
        pass
    # Linux reads the first of these, and macOS the second.
    saved = {name: os.environ.get(name) for name in ("XDG_CACHE_HOME", "HOME")}
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(saved, folder))
        try:
            return import_module("arviz")
        finally:
            for name, value in saved.items():
                if value is None:
                    del os.environ[name]
                else:
                    os.environ[name] = value


@one_blas_thread()
def run_chains(posterior: Posterior, draws: int, chains: int, seed: Seed) -> tuple[Floats, Any]:
    """Coordinates by (chain, draw, coordinate), and the sampler's statistics."""
    for name, count, least in ("draws", draws, LEAST_DRAWS), ("chains", chains, 1):
        if not isinstance(count, Integral) or isinstance(count, bool) or count < least:
            raise DataError(
                f"{name} must be a whole number of at least {least}, not {quote(count)}."
            )
    if int(chains) * (int(draws) + WARM_UP) * posterior.size > MAX_VALUES:
        raise DataError(
            f"The draws of {posterior.size:,} parameters would take too much memory: chains × "
            f"(draws + {WARM_UP}) × parameters may be at most 2^28. Ask for fewer."
        )
    nutpie = libraries()[0]
    model = nutpie.compiled_pyfunc.from_pyfunc(
        posterior.size,
        lambda: posterior,
        lambda *_: lambda x: {"x": np.array(x)},
        [np.dtype(float)],
        [(posterior.size,)],
        ["x"],
        make_initial_point_fn=posterior.start,
    )
    acceptance = HIERARCHICAL_ACCEPTANCE if posterior.hierarchical else ACCEPTANCE
    # Chains run in turn: side by side they would wait on the GIL, and the core has its own threads.
    # A blocking call would answer Ctrl-C with unfinished chains.
    sampler = nutpie.sample(
        model, draws=int(draws), tune=WARM_UP, chains=int(chains), cores=1, save_warmup=False,
        seed=int(generator(seed).integers(1, 2**63)), progress_bar=not quiet.get(),
        target_accept=acceptance, blocking=False,
    )  # fmt: skip
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    return np.asarray(trace.posterior["x"], float), trace.sample_stats


def convergence(values: Floats) -> Floats:
    """From (chain, draw, quantity): rows of R-hat, and the lesser of bulk and tail sample sizes."""
    arviz = libraries()[1]
    if len(values) == 1:  # R-hat needs two chains, so the one is halved
        values = values[:, values.shape[1] % 2 :].reshape(2, -1, values.shape[2])
    with np.errstate(all="ignore"):  # a chain that is stuck has no variance
        diagnostics = [
            (arviz.rhat(draws), min(arviz.ess(draws), arviz.ess(draws, method="tail")))
            for draws in values.transpose(2, 0, 1)
        ]
    return np.reshape(diagnostics, (-1, 2)).T


def check_chains(
    names: Sequence[str], r_hat: Floats, effective: Floats, divergent: int, validated: bool = False
) -> list[str]:
    """Issue and return warnings of divergences, disagreement and small effective samples."""
    notes = []
    labels = np.array(names, object)
    if divergent:
        notes.append(
            f"{divergent:,} draw(s) ended in a divergence, so the sampler may have missed part "
            "of the posterior. Unless they are very few, do not trust the limits: merge sparse "
            "levels, fit fewer terms or, in pr.glm, give tighter priors."
        )
        if validated:
            notes[-1] += " If false positives could explain a group's positives, use pr.prevalence."
    if (apart := ~(r_hat <= MAX_R_HAT)).any():
        notes.append(
            f"The chains disagree: R-hat is above {MAX_R_HAT} for {listing(labels[apart])}, at "
            f"up to {r_hat.max():.3f}. Take more draws."
        )
    if (few := ~(effective >= LEAST_EFFECTIVE)).any():
        notes.append(
            f"The effective sample is small: under {LEAST_EFFECTIVE} draws for "
            f"{listing(labels[few])}, and as few as {effective.min():.0f}. The limits are rough. "
            "Take more draws."
        )
    return [warn(note) for note in notes]
