import numpy as np
import pandas as pd
import pytest

import poolreg as pr
from poolreg import protocols

FRAME = pd.DataFrame({"x": np.arange(10.0)})


def run(protocol, positives):
    """The tests made of ten people in order, as 'members+' or 'members-'."""
    tests = pr.simulate(FRAME, FRAME.x.isin(positives), protocol, order_by="x")._records.tests
    members = pd.Series(tests.member).astype(str).groupby(tests.test).agg("".join)
    return " ".join(text + "-+"[r] for text, r in zip(members, tests.result[:, 0], strict=True))


@pytest.mark.parametrize(
    ("protocol", "positives", "tests"),
    [
        (protocols.Individual(), [2], "0- 1- 2+ 3- 4- 5- 6- 7- 8- 9-"),
        (protocols.MasterPool(4), [2], "0123+ 4567- 89-"),
        (protocols.MasterPool(40), [], "0123456789-"),
        (protocols.Dorfman(3), [4, 9], "012- 345+ 678- 9+ 3- 4+ 5-"),
        (protocols.Dorfman(5), [], "01234- 56789-"),
        (protocols.Hierarchical([8, 3, 1]), [7, 8], "01234567+ 89+ 012- 345- 67+ 6- 7+ 8+ 9-"),
        (protocols.Array(2, 3), [4], "012- 345+ 678- 9- 03- 14+ 25- 69- 7- 8- 4+"),
        (protocols.Confirmatory(5, pr.Assay()), [0], "01234+ 56789- 01234+"),
    ],
)
def test_protocols(protocol, positives, tests):
    assert run(protocol, positives) == tests


def test_error_rates():
    frame = pd.DataFrame(index=range(100_000))
    data = pr.simulate(frame, 0.03, protocols.MasterPool(5), assay=pr.Assay(0.8, 0.9), seed=0)
    chance = 0.8 - 0.7 * 0.97**5
    assert abs(data.n_positive - 20_000 * chance) < 4 * np.sqrt(20_000 * chance * (1 - chance))


def test_pools_are_random_and_follow_the_seed():
    def members(seed):
        return list(pr.simulate(FRAME, 0, protocols.MasterPool(5), seed=seed)._records.tests.member)

    assert members(1) == members(1) != members(2)


@pytest.mark.parametrize(
    "protocol",
    [protocols.Dorfman(5), protocols.Hierarchical([9, 3, 1]), protocols.Array(4, 5),
     protocols.Confirmatory(5, pr.Assay(0.99, 0.99))],
)  # fmt: skip
def test_glm_recovers_the_truth(protocol):
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=30_000)})
    data = pr.simulate(
        frame, 1 / (1 + np.exp(3 - frame.x)), protocol, assay=pr.Assay(0.85, 0.9), seed=1
    )
    fit = pr.glm("~ x", data)
    assert (abs(fit.params - [-3, 1]) < 4 * fit.bse).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: protocols.Dorfman(0), "whole number"),
        (lambda: protocols.Array(2, 2.5), "whole number"),
        (lambda: protocols.Hierarchical([4, 4]), "decrease"),
        (lambda: pr.simulate(FRAME, FRAME.x, protocols.Individual()), "2.0 in rows 2"),
        (lambda: pr.simulate(FRAME, [0.1], protocols.Individual()), "10 rows"),
        (lambda: pr.simulate(FRAME, 0.1, "dorfman"), "protocols.Dorfman"),
        (
            lambda: pr.simulate(FRAME, 0, protocols.Dorfman(2), assay=pr.Assay("estimate")),
            "numbers",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pr.DataError, match=message):
        call()


def test_sharing_a_seed_with_the_covariates_is_harmless():
    frame = pd.DataFrame({"x": np.random.default_rng(0).random(2000)})
    fit = pr.glm("~ x", pr.simulate(frame, 0.2, protocols.Individual(), seed=0))
    assert abs(fit.params.x) < 4 * fit.bse.x
