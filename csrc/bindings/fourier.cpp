#include "arrays.hpp"
#include "poolreg/fourier/exceedance.hpp"

#include <pybind11/complex.h>

using namespace poolreg;
using namespace poolreg::bindings;

namespace {

fourier::Values values(const Doubles& array, const char* name) {
  return {checked(array, name, {any}), array.size()};
}

Doubles exceedance(const Doubles& negatives, const Doubles& positives, Index pool_size,
                   const Doubles& thresholds, const Doubles& cutoffs, bool laplace, double scale,
                   const std::optional<py::function>& error_ratio, Settings settings) {
  fourier::Problem problem{values(negatives, "negatives"),
                           values(positives, "positives"),
                           values(thresholds, "thresholds"),
                           values(cutoffs, "cutoffs"),
                           pool_size,
                           laplace ? fourier::ErrorKind::laplace : fourier::ErrorKind::normal,
                           scale,
                           {}};
  if (error_ratio) {
    problem.error = fourier::ErrorKind::custom;
    problem.error_ratio = [&](const std::vector<double>& u) {
      py::gil_scoped_acquire gil;
      const Array<std::complex<double>> ratio((*error_ratio)(to_array(u, {length(u)})));
      return std::vector<std::complex<double>>(ratio.data(), ratio.data() + ratio.size());
    };
  }
  fourier::detail::check(problem);  // before the result's memory is taken
  Doubles out({problem.cutoffs.size, problem.thresholds.size, pool_size + 1});
  released(settings, [&, to = out.mutable_data()](const Execution& execution) {
    fourier::exceedance(problem, to, execution);
  });
  return out;
}

}  // namespace

PYBIND11_MODULE(_fourier, module) { module.def("exceedance", &exceedance); }
