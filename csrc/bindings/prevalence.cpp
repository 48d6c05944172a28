#include "arrays.hpp"
#include "poolreg/prevalence/estimate.hpp"

using namespace poolreg;
using namespace poolreg::bindings;
using prevalence::Cell;

namespace {

static_assert(sizeof(Cell) == 5 * sizeof(double));

// `table` has a row for each Cell.
prevalence::Strata view(const Doubles& table, const Indices& starts) {
  const auto* cells = reinterpret_cast<const Cell*>(checked(table, "cells", {any, 5}));
  return {cells, table.shape(0), checked(starts, "starts", {any}), starts.size() - 1};
}

}  // namespace

PYBIND11_MODULE(_prevalence, module) {
  // From tests to the cells and starts that the others take. `rates` has each assay's specificity
  // and sensitivity.
  module.def("gather", [](const Indices& strata, Index n_strata, const Indices& sizes,
                          const Doubles& frequencies, const Array<bool>& results,
                          const Indices& assays, const Doubles& rates, Settings settings) {
    const Index n = strata.size();
    const Index *stratum = checked(strata, "strata", {n}), *size = checked(sizes, "sizes", {n});
    const Index* assay = checked(assays, "assays", {n});
    const double* pools = checked(frequencies, "frequencies", {n});
    const double* rate = checked(rates, "rates", {any, 2});
    const bool* positive = checked(results, "results", {n});
    require(n_strata >= 0 && n_strata < (Index{1} << 40), "the number of strata is impossible");
    require(all_within(assay, n, 0, rates.shape(0)), "there is no such assay");
    const auto cell_of = [&](Index i) {
      return Cell{static_cast<double>(size[i]), pools[i], pools[i] * positive[i],
                  rate[2 * assay[i] + 1], rate[2 * assay[i]]};
    };
    Doubles table({n, Index{5}});
    Indices first(n_strata + 1);
    auto* cells = reinterpret_cast<Cell*>(table.mutable_data());
    Index* starts = first.mutable_data();
    released(settings, [&](const Execution& execution) {
      prevalence::gather(stratum, n, cell_of, n_strata, cells, starts, execution);
    });
    return py::make_tuple(table[py::slice(0, starts[n_strata], 1)], first);
  });

  // The result has a row for each Estimate.
  module.def("estimate", [](const Doubles& table, const Indices& starts, int method, int interval,
                            double z, Settings settings) {
    const prevalence::Strata strata = view(table, starts);
    require(method >= 0 && method < 3 && interval >= 0 && interval < 4,
            "unknown method or interval");
    Doubles out({strata.size(), Index{3}});
    released(settings, [&, to = out.mutable_data()](const Execution& execution) mutable {
      for (const auto& found :
           prevalence::estimate(strata, static_cast<prevalence::Method>(method),
                                static_cast<prevalence::Interval>(interval), z, execution))
        for (double value : {found.estimate, found.lower, found.upper}) *to++ = value;
    });
    return out;
  });

  // The result has a row for each Sample.
  module.def("maximum", [](const Doubles& table, const Indices& starts, Settings settings) {
    const prevalence::Strata strata = view(table, starts);
    Doubles out({strata.size(), Index{2}});
    released(settings, [&, to = out.mutable_data()](const Execution& execution) mutable {
      for (const auto& peak : prevalence::maximum(strata, execution))
        for (double value : {peak.at, peak.value}) *to++ = value;
    });
    return out;
  });

  // The result has a row for each Local.
  module.def("evaluate", [](const Doubles& table, const Indices& starts, const Indices& chosen,
                            const Doubles& logits, Settings settings) {
    const prevalence::Strata strata = view(table, starts);
    const Index n = chosen.size(), *which = checked(chosen, "strata", {n});
    const double* logit = checked(logits, "logits", {n});
    Doubles out({n, Index{4}});
    released(settings, [&, to = out.mutable_data()](const Execution& execution) mutable {
      for (const auto& at : prevalence::evaluate(strata, which, logit, n, execution))
        for (double value : {at.value, at.score, at.information, at.skewness}) *to++ = value;
    });
    return out;
  });
}
