import poolreg as pr

from .population import FORMULA, pooled, population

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
