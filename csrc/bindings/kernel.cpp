// The kernel engine.
#include "arrays.hpp"
#include "poolreg/kernel/index.hpp"
#include "poolreg/kernel/solve.hpp"
#include "poolreg/kernel/surface.hpp"

using namespace poolreg;
using namespace poolreg::bindings;

namespace {

Doubles moments(const Doubles& x, const std::optional<Doubles>& weights, const Doubles& responses,
                const std::optional<Indices>& pool, const Doubles& at,
                const std::optional<Indices>& left_out, double bandwidth, int degree, int shape,
                Settings settings) {
  const Index n = x.size(), n_points = at.size();
  const double *from = checked(x, "x", {any}), *to = checked(at, "at", {any});
  const double* weight = checked(weights, "weights", {n});
  const double* response = checked(responses, "responses", {any, n});
  const Index *label = checked(pool, "pool", {n}), n_responses = responses.shape(0);
  const Index* omitted = checked(left_out, "left_out", {n_points});
  Doubles sums({kernel::moment_rows(degree, n_responses), n_points});
  released(settings, [&, out = sums.mutable_data()](const Execution& execution) {
    kernel::moments(n, from, weight, n_responses, response, label, n_points, to, omitted, bandwidth,
                    degree, static_cast<kernel::Kernel>(shape), out, execution);
  });
  return sums;
}

Doubles surface_moments(const Doubles& x, const std::optional<Doubles>& weights,
                        const Doubles& responses, const std::optional<Indices>& pool,
                        const Doubles& at, const std::optional<Indices>& left_out,
                        const Doubles& bandwidth, int degree, int shape, Settings settings) {
  kernel::Surface surface{};
  surface.x = checked(x, "x", {any, any});
  surface.at = checked(at, "at", {x.shape(0), any});
  surface.bandwidth = checked(bandwidth, "bandwidth", {x.shape(0)});
  surface.n = x.shape(1);
  surface.n_points = at.shape(1);
  surface.weight = checked(weights, "weights", {surface.n});
  surface.response = checked(responses, "responses", {any, surface.n});
  surface.pool = checked(pool, "pool", {surface.n});
  surface.left_out = checked(left_out, "left_out", {surface.n_points});
  surface.n_responses = responses.shape(0);
  surface.n_covariates = static_cast<int>(std::min<Index>(x.shape(0), 4));
  surface.degree = degree;
  surface.kernel = static_cast<kernel::Kernel>(shape);
  surface.check();
  Doubles sums({surface.n_rows(), surface.n_points});
  released(settings, [&, out = sums.mutable_data()](const Execution& execution) {
    kernel::surface_moments(surface, out, execution);
  });
  return sums;
}

py::tuple solve(const Doubles& sums, const Indices& entry, const Doubles& size, Index n_responses,
                double one_person, Settings settings) {
  const double* rows = checked(sums, "sums", {any, any});
  const Index n_terms = size.size(), n_points = sums.shape(1);
  require(n_terms <= kernel::most_terms && n_responses >= 0 && n_responses <= sums.shape(0),
          "too many terms or responses");
  const kernel::LocalSystems systems{n_points,
                                     sums.shape(0),
                                     n_responses,
                                     static_cast<int>(n_terms),
                                     rows,
                                     checked(entry, "entry", {n_terms, n_terms}),
                                     checked(size, "size", {any}),
                                     one_person};
  Doubles coefficient({n_responses, n_terms, n_points}), inverse_row({n_terms, n_points});
  double *first = coefficient.mutable_data(), *second = inverse_row.mutable_data();
  released(settings,
           [&](const Execution& execution) { kernel::solve(systems, first, second, execution); });
  return py::make_tuple(coefficient, inverse_row);
}

// (criterion, its derivative in each index); the latter is empty unless asked for.
py::tuple index_criterion(const Doubles& index, const Indices& start, const Doubles& response,
                          const Doubles& total, const Doubles& variance, bool leave_out,
                          bool with_gradient, Settings settings) {
  const Index n = index.size(), n_pools = total.size();
  const kernel::IndexProblem problem{n,
                                     n_pools,
                                     checked(index, "index", {any}),
                                     checked(start, "start", {n_pools + 1}),
                                     checked(response, "response", {n_pools}),
                                     checked(total, "total", {any}),
                                     checked(variance, "variance", {n_pools}),
                                     leave_out};
  Doubles gradient(with_gradient ? n : 0);
  double* out = with_gradient ? gradient.mutable_data() : nullptr;
  const double value = released(settings, [&](const Execution& execution) {
    return kernel::index_criterion(problem, out, execution);
  });
  return py::make_tuple(value, gradient);
}

py::tuple ascending(const Doubles& x, Settings settings) {
  const Index n = x.size();
  const double* values = checked(x, "x", {any});
  Indices order(n);
  Doubles sorted(n);
  released(settings,
           [&, to = sorted.mutable_data(), from = order.mutable_data()](const Execution&) {
             require(kernel::all_finite(n, values), "x must be finite");
             sort_ascending(n, values, to, from);
           });
  return py::make_tuple(order, sorted);
}

}  // namespace

PYBIND11_MODULE(_kernel, module) {
  module.def("moments", moments);
  module.def("surface_moments", surface_moments);
  module.def("solve", solve);
  module.def("index_criterion", index_criterion);
  module.def("ascending", ascending);
}
