"""Regression for pooled (group) testing data."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

# Names load on first use, so that `import poolreg.kernels` needs NumPy alone.
if _TYPE_CHECKING:
    from poolreg import kernels as kernels
    from poolreg import planning as planning
    from poolreg._errors import DataError as DataError
    from poolreg._errors import FitWarning as FitWarning
    from poolreg.data._assay import Assay as Assay
    from poolreg.data._assay import Validated as Validated
    from poolreg.data._pooled import PooledData as PooledData
    from poolreg.data._recode import recode as recode
    from poolreg.data.dilution._biomarker import BiomarkerAssay as BiomarkerAssay
    from poolreg.data.files._read import read_table as read_table
    from poolreg.decoding._decode import decode as decode
    from poolreg.kernels._config import get_include as get_include
    from poolreg.kernels._config import show_config as show_config
    from poolreg.likelihood.glm._estimator import glm as glm
    from poolreg.likelihood.missing._estimator import glm_missing as glm_missing
    from poolreg.likelihood.multiplex._estimator import multiplex_glm as multiplex_glm
    from poolreg.likelihood.prevalence._difference import (
        prevalence_difference as prevalence_difference,
    )
    from poolreg.likelihood.prevalence._estimator import prevalence as prevalence
    from poolreg.likelihood.prevalence._vector_index import vector_index as vector_index
    from poolreg.likelihood.smooth._estimator import gam as gam
    from poolreg.moments.curve._estimator import local_polynomial as local_polynomial
    from poolreg.moments.index._estimator import single_index as single_index
    from poolreg.simulation import protocols as protocols
    from poolreg.simulation._simulate import simulate as simulate
    from poolreg.terms._links import Link as Link

_HOMES = {
    "Assay": "data._assay",
    "BiomarkerAssay": "data.dilution._biomarker",
    "DataError": "_errors",
    "FitWarning": "_errors",
    "Link": "terms._links",
    "PooledData": "data._pooled",
    "Validated": "data._assay",
    "decode": "decoding._decode",
    "gam": "likelihood.smooth._estimator",
    "get_include": "kernels._config",
    "glm": "likelihood.glm._estimator",
    "glm_missing": "likelihood.missing._estimator",
    "kernels": "kernels",
    "local_polynomial": "moments.curve._estimator",
    "multiplex_glm": "likelihood.multiplex._estimator",
    "single_index": "moments.index._estimator",
    "planning": "planning",
    "prevalence": "likelihood.prevalence._estimator",
    "prevalence_difference": "likelihood.prevalence._difference",
    "protocols": "simulation.protocols",
    "read_table": "data.files._read",
    "recode": "data._recode",
    "show_config": "kernels._config",
    "simulate": "simulation._simulate",
    "vector_index": "likelihood.prevalence._vector_index",
}
__all__ = list(_HOMES)
__version__: str


def _load(name: str) -> object:
    if name == "__version__":
        return _import_module("importlib.metadata").version("poolreg")
    if name not in _HOMES:
        raise AttributeError(f"module 'poolreg' has no attribute {name!r}")
    module = _import_module(f"poolreg.{_HOMES[name]}")
    globals()[name] = module if module.__name__.endswith(f".{name}") else getattr(module, name)
    return globals()[name]


if not _TYPE_CHECKING:  # a type checker should still see a mistyped name
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
