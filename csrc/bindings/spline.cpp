#include "arrays.hpp"
#include "poolreg/spline/basis.hpp"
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

// (first, value)
py::tuple basis(const Doubles& sequence, const Doubles& x, Settings settings) {
  const spline::BSplines splines(checked(sequence, "sequence", {any}), sequence.size());
  const double* points = checked(x, "x", {any});
  const Index n = x.size();
  Indices first(n);
  Doubles value({n, Index{4}});
  Index* const firsts = first.mutable_data();
  double* const values = value.mutable_data();
  released(settings, [&](const Execution& execution) {
    spline::evaluate(splines, points, n, firsts, values, execution);
  });
  return py::make_tuple(first, value);
}

}  // namespace

PYBIND11_MODULE(_spline, module) { module.def("smooth", &smooth).def("basis", &basis); }
