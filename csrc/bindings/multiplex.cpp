#include "evidence.hpp"
#include "poolreg/multiplex/model.hpp"

using namespace poolreg;
using namespace poolreg::bindings;

namespace {

// The family's number, then its parameter with two derivatives.
using Copula = std::tuple<int, double, double, double>;
// Columns, coefficients, offset, the link's number, and the terms of a link of the caller's own.
using Margin = std::tuple<Doubles, Doubles, std::optional<Doubles>, int, std::optional<Doubles>>;

multiplex::Copula to_copula(const Copula& copula) {
  const auto [code, value, slope, bend] = copula;
  require(code >= 0 && code <= static_cast<int>(multiplex::Family::gaussian), "unknown copula");
  return {static_cast<multiplex::Family>(code), value, slope, bend};
}

py::tuple regress_jointly(const evidence::Plan& plan, const Outcomes& outcomes,
                          const std::vector<Margin>& margins, const Copula& copula, Index thinning,
                          Settings settings) {
  const Index n = plan.n_tested;
  const evidence::OutcomeModel results = outcome_model(plan, outcomes);
  multiplex::Model model{{}, to_copula(copula), thinning};
  for (const auto& [columns, coefficient, offset, link, terms] : margins)
    model.margins.push_back({checked(columns, "columns", {any, n}), columns.shape(0),
                             checked(coefficient, "coefficient", {columns.shape(0)}),
                             checked(offset, "offset", {n}), to_link(link),
                             checked(terms, "terms", {6, n})});
  return to_tuple(plan, released(settings, [&](const Execution& execution) {
                    return multiplex::evaluate(plan, results, model, execution);
                  }));
}

py::tuple tabulate(const Copula& copula, const Doubles& log_risks, Settings settings) {
  const double* log_risk = checked(log_risks, "log_risks", {any, any});
  const Index infections = log_risks.shape(0), n = log_risks.shape(1);
  require(infections <= evidence::max_infections, "a copula joins two to four infections");
  Doubles log_cells({Index{1} << infections, n}), gradients({infections + 1, n});
  const multiplex::Tabulation table{n, log_risk, log_cells.mutable_data(),
                                    gradients.mutable_data()};
  released(settings, [&](const Execution& execution) {
    multiplex::tabulate(to_copula(copula), infections, table, execution);
  });
  return py::make_tuple(log_cells, gradients);
}

}  // namespace

PYBIND11_MODULE(_multiplex, module) {
  py::module_::import("poolreg.kernels._evidence");  // registers Plan
  module.def("regress", &regress_jointly);
  module.def("tabulate", &tabulate);
}
