#include "evidence.hpp"
#include "poolreg/missing/quadrature.hpp"

using namespace poolreg;
using namespace poolreg::bindings;

namespace {

// poolreg.likelihood.missing._model.Layout: factors as (family, predictors, response), the start of
// each predictor's parameters, and the columns of parameters and of offsets.
using Layout = std::tuple<std::vector<std::tuple<int, Index, Index>>, Indices, Indices, Indices>;

missing::Model make_model(const Layout& layout, const Doubles& parameters, int link) {
  const auto& [factors, start, column, offset] = layout;
  missing::Model model;
  model.parameter = checked(parameters, "parameters", {any});
  model.n_parameters = parameters.size();
  model.column = checked(column, "column", {model.n_parameters, 2});
  model.offset = checked(offset, "offset", {any, 2});
  model.n_predictors = offset.shape(0);
  model.start = checked(start, "start", {model.n_predictors + 1});
  model.link = to_link(link);
  Index first = 0;
  for (const auto& [family, count, response] : factors) {
    require(family >= 0 && family <= static_cast<int>(missing::Family::choice), "unknown family");
    require(count >= 1 && count <= model.n_predictors, "a factor has too many or no predictors");
    model.factors.push_back({static_cast<missing::Family>(family), first, count, response});
    first += count;
  }
  return model;
}

// (log weights, directions, score, information); the last three are empty without `posterior`.
py::tuple integrate(const Layout& layout, const Doubles& parameters, int link,
                    const Doubles& columns, const Doubles& log_weight,
                    const std::optional<Doubles>& terms, const std::optional<Doubles>& posterior,
                    Settings settings) {
  const missing::Model model = make_model(layout, parameters, link);
  missing::Nodes nodes;
  nodes.log_weight = checked(log_weight, "log_weight", {any, any});
  nodes.n_people = log_weight.shape(0);
  nodes.per_person = log_weight.shape(1);
  nodes.columns = checked(columns, "columns", {any, nodes.n_rows()});
  nodes.n_columns = columns.shape(0);
  nodes.terms = checked(terms, "terms", {6, nodes.n_rows()});
  const Index size = posterior ? model.n_parameters : 0;
  Doubles weights({nodes.n_people, Index{2}}), direction({nodes.n_people, size});
  const missing::Integrals integrals{weights.mutable_data(),
                                     checked(posterior, "posterior", {nodes.n_people, 2}),
                                     direction.mutable_data()};
  const auto sums = released(settings, [&](const Execution& execution) {
    return missing::integrate(model, nodes, integrals, execution);
  });
  return py::make_tuple(weights, direction, to_array(sums.score, {size}),
                        to_array(sums.information, {size, size}));
}

}  // namespace

PYBIND11_MODULE(_missing, module) {
  module.attr("max_parameters") = missing::max_parameters;
  module.def("integrate", &integrate);
}
