import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import special
from threadpoolctl import threadpool_info, threadpool_limits

import poolreg as pr
from poolreg.kernels import _evidence, evidence
from tests.oracles.enumeration import pairs


@pytest.fixture(scope="module")
def fits():
    """Each is large enough to start the core's own threads."""
    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=30_000)})
    risk = special.expit(frame.x - 3)
    master, arrays = (
        pr.simulate(frame, risk, protocol, assay=pr.Assay(0.95, 0.98), seed=0)
        for protocol in (pr.protocols.MasterPool(4), pr.protocols.Array(3, 3))
    )
    both = pr.simulate(
        frame[:6000],
        np.c_[risk, risk][:6000],
        pr.protocols.Dorfman(4),
        seed=0,
        copula=("clayton", 1),
    )
    grid = {"x": [-1.0, 0.0, 1.0]}
    return [
        lambda: pr.glm("~ bs(x, df=4)", arrays).predict(grid),
        lambda: pr.gam("~ s(x, knots='all')", master, penalty=5).predict(grid),
        lambda: pr.local_polynomial("~ x", master).predict(grid),
        lambda: pr.multiplex_glm("~ x", both).predict(grid),
        lambda: pr.glm_missing("~ x", master).predict(grid),
        lambda: pr.prevalence(arrays).to_numpy(float),
    ]


def test_several_python_threads(fits, monkeypatch):
    monkeypatch.setenv("POOLREG_NUM_THREADS", "2")
    alone = [fit() for fit in fits]
    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(lambda fit: fit(), fits * 2))
    for found, right in zip(together, alone * 2, strict=True):
        assert_array_equal(found, right)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_after_fork(fits, monkeypatch):
    monkeypatch.setenv("POOLREG_NUM_THREADS", "2")
    alone, context = [fit() for fit in fits], multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put([fit() for fit in fits]), daemon=True)
    child.start()
    for found, right in zip(queue.get(timeout=300), alone, strict=True):
        assert_array_equal(found, right)
    child.join()


def test_ctrl_c_stops_the_core(monkeypatch):
    n, weigh, finished = 20_000, _evidence.weigh, []  # a sweep of many minutes

    def interrupted(*arguments):
        threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
        finished.extend(
            map(weigh, *zip(arguments, strict=True))
        )  # all in C: no signal gets between

    monkeypatch.setattr(_evidence, "weigh", interrupted)
    chain = pairs([range(k, k + 18) for k in range(n - 17)])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            evidence(np.full((n, 2), 0.5), *chain, np.full((n - 17, 2), 0.5))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not finished


def test_the_number_of_blas_threads_is_restored(fits):
    with threadpool_limits(2):
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _: fits[1](), range(3)))
        assert {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"} == {2}
