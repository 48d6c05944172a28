"""Random effects, against lme4 and glmmTMB, and as the data grows."""

from functools import partial

import poolreg as pr
from benchmarks.compare._chicago import chicago
from benchmarks.compare._timing import faster, peak_bytes, row, seconds, seconds_in_r
from benchmarks.suites.population import FORMULA, pooled_by_site, with_sites

TERMS = ["(1 | Trap)", "(1 | Trap) + (1 | Date)", "(1 | Trap/year)", "(1 + x | Trap)"]


def on_chicago(frame):
    frame = frame.assign(x=(7 * frame.week - 220) / 30)
    data = pr.PooledData.from_pools(frame, size="NumMosquitos", result="WnvPresent")
    for term in TERMS:
        formula, work = (
            f"~ factor(year) + x + I(x^2) + {term}",
            f"Chicago, `{term}`".replace("|", r"\|"),
        )
        taken = seconds(partial(pr.glm, formula, data, link="cloglog"))
        call = f"(WnvPresent {formula} + offset(log(NumMosquitos)), d, binomial('cloglog'))"
        peers = {
            p: seconds_in_r(p, f + call, frame)
            for p, f in (("lme4", "glmer"), ("glmmTMB", "glmmTMB"))
        }
        if ran := {name: time for name, time in peers.items() if time}:
            yield faster(work, taken, *min(ran.items(), key=lambda item: item[1]))
        else:
            yield row(work, f"{taken * 1e3:,.0f} ms")


def rows():
    if data := chicago():
        yield from on_chicago(data.frame)
    dorfman = pr.protocols.Dorfman(5)
    data = pooled_by_site(with_sites(1_000_000, 10_000, 0.35), dorfman)
    plain, mixed = (
        seconds(partial(pr.glm, FORMULA + more, data)) for more in ("", " + (1 | site)")
    )
    yield row(
        "1,000,000 people in 10,000 clusters",
        f"{mixed / plain:.0f}× the plain `glm` ({mixed:.1f} s)",
    )
    small, large = (
        partial(
            pr.glm,
            "~ x1 + (1 | village/site)",
            pooled_by_site(with_sites(n, n // 40, 0.5), dorfman),
        )
        for n in (20_000, 200_000)
    )
    time, memory = seconds(large) / seconds(small), peak_bytes(large) / peak_bytes(small)
    measured = f"{time:.1f}× the time and {memory:.1f}× the memory of a tenth"
    yield row("200,000 people in 5,000 sites within 200 villages", measured)
