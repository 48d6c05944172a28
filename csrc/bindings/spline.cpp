#include "arrays.hpp"
#include "poolreg/spline/smoother.hpp"

using namespace poolreg;
using namespace poolreg::bindings;

namespace {

// (value, slope, variance); the last two are empty unless `full`.
py::tuple smooth(const Doubles& x, const Doubles& y, const std::optional<Doubles>& weights,
                 double penalty, bool full, Settings settings) {
  spline::Problem problem;
  const Index n = problem.n = x.size();
  problem.x = checked(x, "x", {any});
  problem.y = checked(y, "y", {n, any});
  problem.weight = checked(weights, "weights", {n});
  problem.n_responses = y.shape(1);
  problem.penalty = penalty;
  Doubles value({n, problem.n_responses}), slope({n * full, problem.n_responses}),
      variance(n * full);
  const spline::Solution out{value.mutable_data(), full ? slope.mutable_data() : nullptr,
                             full ? variance.mutable_data() : nullptr};
  released(settings, [&](const Execution& execution) { spline::smooth(problem, out, execution); });
  return py::make_tuple(value, slope, variance);
}

}  // namespace

PYBIND11_MODULE(_spline, module) { module.def("smooth", &smooth); }
