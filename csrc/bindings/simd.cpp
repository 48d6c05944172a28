// The processor's SIMD level, and the elementary functions so that tests can reach them.
#include "poolreg/simd/simd.hpp"

#include "arrays.hpp"

#define POOLREG_KERNEL "elementary.simd.hpp"
#include <poolreg/simd/each_level.hpp>

using namespace poolreg;
using namespace poolreg::bindings;

PYBIND11_MODULE(_simd, module) {
  module.attr("compiler") = __VERSION__;
  module.def("best_level", [] { return static_cast<int>(best_level()); });
  module.def("elementary", [](const Doubles& x, Settings settings) {
    const double* values = checked(x, "x", {any});
    const Index n = x.size();
    Doubles out({Index{4}, n});
    released(settings, [=, to = out.mutable_data()](const Execution& execution) {
      POOLREG_DISPATCH(execution.level, elementary)(n, values, to);
    });
    return out;
  });
}
