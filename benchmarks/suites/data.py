from .population import build, population, shuffled_records


class Build:
    params = [10_000, 100_000, 1_000_000]
    param_names = ["people"]

    def setup(self, people):
        self.records = shuffled_records(population(people))

    def time_from_individuals(self, people):
        build(self.records)

    def peakmem_from_individuals(self, people):
        build(self.records)
