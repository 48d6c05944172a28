import poolreg as pr

from .population import (
    FORMULA,
    fit_from_frame,
    master_records,
    pooled,
    pooled_by_site,
    population,
    with_sites,
)

PROTOCOLS = {
    "master": pr.protocols.MasterPool(5),
    "dorfman": pr.protocols.Dorfman(5),
    "halving": pr.protocols.Hierarchical([8, 4, 1]),
    "array": pr.protocols.Array(4, 4),
}


class GLM:
    params = [[4800, 100_000, 1_000_000], list(PROTOCOLS)]
    param_names = ["people", "protocol"]

    def setup(self, people, protocol):
        self.data = pooled(population(people), PROTOCOLS[protocol])

    def time_fit(self, people, protocol):
        pr.glm(FORMULA, self.data)

    def time_probit(self, people, protocol):
        pr.glm(FORMULA, self.data, link="probit")

    def peakmem_fit(self, people, protocol):
        pr.glm(FORMULA, self.data)


class WideArrays:
    params = [1000, 10_000, 100_000]
    param_names = ["people"]
    timeout = 300

    def setup(self, people):
        self.data = pooled(population(people), pr.protocols.Array(10, 10))

    def time_fit(self, people):
        pr.glm(FORMULA, self.data)

    def peakmem_fit(self, people):
        pr.glm(FORMULA, self.data)


class FromFrame:
    params = [[4800, 100_000, 1_000_000], ["ordered", "shuffled", "text"]]
    param_names = ["people", "layout"]

    def setup(self, people, layout):
        self.records = master_records(population(people), layout)

    def time_build_and_fit(self, people, layout):
        fit_from_frame(self.records)


class Factor:
    params = [[30, 300, 2000], [False, True]]
    param_names = ["levels", "mixed"]
    timeout = 300

    def setup(self, levels, mixed):
        frame = with_sites(max(200_000, 500 * levels), levels)
        self.data = (pooled if mixed else pooled_by_site)(frame, PROTOCOLS["dorfman"])

    def time_fit(self, levels, mixed):
        pr.glm("~ x1 + C(site)", self.data)

    def peakmem_fit(self, levels, mixed):
        pr.glm("~ x1 + C(site)", self.data)


class RandomEffects:
    params = [[10_000, 100_000, 1_000_000], ["site", "village/site"]]
    param_names = ["people", "groups"]
    timeout = 300

    def setup(self, people, groups):
        self.data = pooled_by_site(with_sites(people, people // 50, 0.5), PROTOCOLS["dorfman"])

    def time_fit(self, people, groups):
        pr.glm(f"~ x1 + (1 | {groups})", self.data)

    def peakmem_fit(self, people, groups):
        pr.glm(f"~ x1 + (1 | {groups})", self.data)


class Averages:
    params = [10_000, 1_000_000]
    param_names = ["people"]

    def setup(self, people):
        self.fit = pr.glm("~ x1 + C(site)", pooled(with_sites(people, 20), PROTOCOLS["dorfman"]))

    def time_average(self, people):
        self.fit.average(by="site")

    def time_contrast(self, people):
        self.fit.contrast("x1", values=[0, 1])

    def peakmem_average(self, people):
        self.fit.average(by="site")
