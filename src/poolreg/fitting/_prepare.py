"""The first step of every likelihood regression: from a formula and data to an objective.

An estimator calls `check_likelihood_data` and `read_model` once. Each fit, and each refit to other
data, then calls `encode` and `prepare`, solves the problem in its own way, and hands the result to
`finish`.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poolreg._errors import DataError
from poolreg._typing import Bools, Floats, Ints
from poolreg.data._evidence import Evidence
from poolreg.data._pooled import PooledData, evidence_of, records_of
from poolreg.data._suitability import advice_for_blanks, check_informative, check_results
from poolreg.data._table import Columns as Names
from poolreg.data._table import Table
from poolreg.fitting._design import Design, make_design
from poolreg.fitting._regression import Regression
from poolreg.fitting._sandwich import Sandwich
from poolreg.fitting.priors._read import PriorArgument, prior_names, read_prior
from poolreg.fitting.priors._reliance import one_sided
from poolreg.terms._additive import fit_additive, with_effects
from poolreg.terms._columns import Columns
from poolreg.terms._formula import Formula
from poolreg.terms._links import Link, as_link
from poolreg.terms._random import RandomTerm, random_terms


class Model(NamedTuple):
    """What the user asked for. Once encoded, its formulas keep their levels, knots and centres."""

    formula: Formula
    link: Link
    effects: tuple[Formula, ...] = ()  # on the left of each random term's bar
    prior: PriorArgument = None
    cluster: Names | None = None  # for sandwich errors

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that a prediction reads."""
        formulas = self.formula, *self.effects
        return tuple(dict.fromkeys(name for formula in formulas for name in formula.variables))

    def for_refits(self) -> "Model":
        """A bootstrap's refits need no standard errors of their own."""
        return self._replace(cluster=None)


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
    evidence_of(data).check_size(n_parameters=0)  # whether the design leaves room for any model
    evidence_of(data).check_identified(aided)


def read_model(
    formula: str | Formula,
    data: PooledData,
    link: str | Link,
    *,
    random: bool = False,
    prior: PriorArgument = None,
    cluster: Names | None = None,
) -> Model:
    """Parses the arguments. `random` admits random effects."""
    records = records_of(data)
    formula = Formula.parse(formula, records.table, records.infections, random=random)
    if formula.random and cluster is not None:
        raise DataError("Give cluster= or random effects, not both: each allows for the clusters.")
    effects = tuple(Formula.parse(call.effects, records.table, ()) for call in formula.random)
    return Model(formula, as_link(link), effects, prior, cluster)


class Encoded(NamedTuple):
    """A model's terms as columns for the data's rows."""

    model: Model
    table: Table
    columns: Columns  # of the linear and smooth terms
    design: Design
    random_terms: Sequence[RandomTerm] = ()
    cluster_codes: Sequence[Ints] = ()  # for each random term, the cluster of each row
    notes: Sequence[str] = ()


def encode(model: Model, data: PooledData, *, dense: bool = False) -> Encoded:
    """`dense` is for objectives that take no sparse columns.

    Beside smooths, random effects are penalised columns of the design. Otherwise they are left out
    of it, to be integrated over.
    """
    table, evidence = records_of(data).table, evidence_of(data)
    rows, advice = evidence.rows.index, advice_for_blanks(records_of(data))
    notes: list[str] = []
    if model.formula.smooths:
        pools = _pools_by_position(evidence)
        formula, columns, notes = fit_additive(model.formula, table, rows, pools, advice)
    else:
        formula, columns = model.formula.fit(table, advice)
    effects = tuple(effect.fit(table, advice)[0] for effect in model.effects)
    terms, codes = random_terms(formula.random, effects, table, rows)
    in_design = with_effects(columns, terms, codes, table) if formula.smooths else columns
    design = make_design(in_design, evidence.rows, dense=dense, any_rank=bool(model.prior))
    model = model._replace(formula=formula, effects=effects)
    return Encoded(model, table, columns, design, terms, codes, notes)


def _pools_by_position(evidence: Evidence) -> Floats | None:
    """For records of pools, how many each position stands for. Smooths are centred over those."""
    tests = evidence.tests
    if not tests.are_counted:
        return None
    pools = np.zeros(tests.n_units)
    pools[tests.member] = tests.individuals[tests.member] / tests.size[tests.test]
    return pools[evidence.units]


@dataclass(frozen=True)
class Prepared:
    """A problem that is ready to be solved."""

    data: PooledData
    encoded: Encoded
    regression: Regression  # under any prior
    sandwich: Sandwich | None

    @property
    def formula(self) -> Formula:
        return self.encoded.model.formula

    def levels_among(self, marked: Bools) -> list[str]:
        """The levels whose tested rows are all among these positions, to name in a warning."""
        rows = self.regression.evidence.rows.index
        return self.formula.levels_among(self.encoded.table, rows, marked)


def prepare(encoded: Encoded, data: PooledData) -> Prepared:
    """Checks that the results can inform the model, and makes its objective."""
    model, table, evidence = encoded.model, encoded.table, evidence_of(data)
    if not model.prior:
        check_informative(records_of(data))
    intercept_only = encoded.columns.names and not (model.formula.variables or encoded.random_terms)
    if intercept_only:
        evidence.check_one_risk(prior_names(model.prior))
    regression = Regression(data, encoded.design, model.link)
    prior = read_prior(model.prior, regression, model.formula, table, encoded.random_terms)
    regression = regression.under(prior)
    sandwich = None
    if model.cluster is not None:
        levels_without_spread = one_sided(evidence, model.formula, table) if prior else ""
        sandwich = Sandwich(
            regression, table, encoded.columns, model.cluster, levels_without_spread
        )
    return Prepared(data, encoded, regression, sandwich)
