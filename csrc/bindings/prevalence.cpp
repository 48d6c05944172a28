#include "arrays.hpp"
#include "poolreg/prevalence/estimate.hpp"

using namespace poolreg;
using namespace poolreg::bindings;

PYBIND11_MODULE(_prevalence, module) {
  // `table` has a row for each Cell, and the result one for each Estimate.
  module.def("estimate", [](const Doubles& table, const Indices& first, int method, int interval,
                            double z, Settings settings) {
    const double* row = checked(table, "cells", {any, 5});
    const Index* starts = checked(first, "starts", {any});
    const Index n = first.size() - 1;
    require(n >= 0, "starts must not be empty");
    require(method >= 0 && method < 3 && interval >= 0 && interval < 4,
            "unknown method or interval");
    std::vector<prevalence::Cell> cells;
    for (Index k = 0; k < table.shape(0); ++k, row += 5)
      cells.push_back({row[0], row[1], row[2], row[3], row[4]});
    Doubles out({n, Index{3}});
    released(settings, [&, to = out.mutable_data()](const Execution& execution) mutable {
      for (const auto& found :
           prevalence::estimate(cells, starts, n, static_cast<prevalence::Method>(method),
                                static_cast<prevalence::Interval>(interval), z, execution))
        for (double value : {found.estimate, found.lower, found.upper}) *to++ = value;
    });
    return out;
  });
}
