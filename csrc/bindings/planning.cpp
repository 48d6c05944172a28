#include <pybind11/functional.h>

#include "arrays.hpp"
#include "poolreg/planning/assign.hpp"
#include "poolreg/planning/grid.hpp"
#include "poolreg/planning/splitting.hpp"

using namespace poolreg;
using namespace poolreg::bindings;
using namespace poolreg::planning;

namespace {

// The array's data, once it is known to hold probabilities in this shape.
const double* probabilities(const Doubles& array, const char* name,
                            std::initializer_list<Index> shape) {
  const double* values = checked(array, name, shape);
  require(std::all_of(values, values + array.size(), [](double p) { return p >= 0 && p <= 1; }),
          "risks and chances must lie in [0, 1]");
  return values;
}

// A row of (tests, found, false alarms) for each of `count` schemes, over the first `people` risks.
template <class MakeScheme>
Doubles tallies(const Doubles& risks, const Indices& people, Index count,
                const Assays::Source& source, Settings settings, MakeScheme make_scheme) {
  const double* risk = probabilities(risks, "risk", {any});
  const Index* n = checked(people, "people", {count});
  require(all_within(n, count, 0, risks.size() + 1), "there are more people than risks");
  require(static_cast<bool>(source), "the assays must be a function");
  Assays assays(source);
  const auto rows = released(settings, [&](const Execution& execution) {
    Heartbeat heartbeat(execution);
    std::vector<double> out;
    for (Index k = 0; k < count; ++k) {
      auto scheme = make_scheme(k, assays);
      const Index block = std::min(scheme.block(), n[k]);
      Tally total;
      for (Index i = 0; i < n[k]; i += block) {
        if (i % 1024 < block) heartbeat();
        total.add(scheme(risk + i, std::min(block, n[k] - i)));
      }
      out.insert(out.end(), {total.tests, total.found, total.false_alarms});
    }
    return out;
  });
  return to_array(rows, {count, 3});
}

}  // namespace

PYBIND11_MODULE(_planning, module) {
  module.def("splitting", [](const Doubles& risk, const Indices& people,
                             const std::vector<std::vector<Index>>& sizes, bool confirms,
                             Index most, const Assays::Source& source, Settings settings) {
    return tallies(risk, people, length(sizes), source, settings, [&](Index k, Assays& assays) {
      return Splitting(sizes[k], confirms, most, assays);
    });
  });

  module.def("grids", [](const Doubles& risk, const Indices& people,
                         const std::vector<std::pair<Index, Index>>& shapes,
                         const Assays::Source& source, Settings settings) {
    return tallies(risk, people, length(shapes), source, settings, [&](Index k, Assays& assays) {
      return Grid(shapes[k].first, shapes[k].second, assays);
    });
  });

  module.def("best_pools", [](const Doubles& risks, const Doubles& table, Settings settings) {
    const double* risk = probabilities(risks, "risk", {any});
    const double* chances = probabilities(table, "chances", {any, 2});
    const Index n = risks.size(), max_size = table.shape(0);
    const auto sizes = released(settings, [&](const Execution& execution) {
      Heartbeat heartbeat(execution);
      return best_pools(risk, n, chances, max_size, heartbeat);
    });
    return to_array(sizes, {length(sizes)});
  });
}
