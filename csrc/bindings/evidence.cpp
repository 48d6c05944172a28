#include "evidence.hpp"

#include "poolreg/evidence/draw.hpp"
#include "poolreg/evidence/gather.hpp"
#include "poolreg/evidence/regression.hpp"
#include "poolreg/evidence/weights.hpp"
#include "poolreg/numbering.hpp"

using namespace poolreg;
using namespace poolreg::bindings;
using evidence::Plan;

namespace {

Plan make_plan(Index n_individuals, const Indices& test, const Indices& member,
               const Indices& outcome, Index n_outcomes, int infections,
               const std::optional<Doubles>& frequency,
               const std::optional<Doubles>& log_probability, int limit, Settings settings) {
  const evidence::Membership membership{
      n_individuals,
      outcome.size(),
      test.size(),
      n_outcomes,
      checked(test, "test", {any}),
      checked(member, "member", {test.size()}),
      checked(outcome, "outcome", {any}),
      checked(frequency, "frequency", {n_individuals}),
      infections,
      checked(log_probability, "log_probability", {n_outcomes, 1, 2}),
      limit};
  try {
    return released(settings,
                    [&](const Execution& run) { return evidence::make_plan(membership, run); });
  } catch (const evidence::TooWide& error) {
    const py::object type = py::module_::import("poolreg.kernels._errors").attr("TooWideError");
    py::set_error(type, type(error.what(), error.individual, error.width));
    throw py::error_already_set();
  }
}

Plan draw(const Plan& plan, const Outcomes& outcomes, const Doubles& log_odds, const Doubles& size,
          std::uint64_t seed, Settings settings) {
  const evidence::OutcomeModel model = outcome_model(plan, outcomes);
  const evidence::Reference reference{checked(log_odds, "log_odds", {plan.n_individuals()}),
                                      checked(size, "size", {plan.n_individuals()}), seed};
  return released(settings, [&](const Execution& execution) {
    return evidence::draw_lattices(plan, model, reference, execution);
  });
}

// (log weights, posteriors), by run and individual
py::tuple run_chains(const Plan& plan, const Outcomes& outcomes, const Doubles& log_odds,
                     const Doubles& steps, std::uint64_t seed, Index n_runs, Settings settings) {
  const Index n = plan.n_individuals();
  require(n_runs >= 1 && n_runs <= 64, "there must be 1 to 64 runs");
  const evidence::OutcomeModel model = outcome_model(plan, outcomes);
  const evidence::Reference reference{checked(log_odds, "log_odds", {n}),
                                      checked(steps, "steps", {n}), seed};
  std::vector<double> posterior(n_runs * n), log_weight(n_runs * n);
  released(settings, [&](const Execution& run) {
    evidence::run_chains(plan, model, reference, n_runs, posterior.data(), log_weight.data(), run);
  });
  return py::make_tuple(to_array(log_weight, {n_runs, n}), to_array(posterior, {n_runs, n}));
}

// The individuals whose blocks are too wide for exact sums, and the moves on those blocks'
// lattices.
py::tuple sampled(const Plan& plan) {
  std::vector<Index> members;
  Index moves = 0;
  for (const evidence::Chunk& chunk : plan.chunks)
    if (const evidence::Shape& shape = plan.shapes[chunk.shape]; shape.sampled) {
      const auto first = plan.order.begin() + chunk.first;
      members.insert(members.end(), first, first + shape.members);
      moves += shape.lattice->n_moves();
    }
  return py::make_tuple(to_array(members, {length(members)}), moves);
}

py::tuple weigh(const Plan& plan, const Outcomes& outcomes, const Doubles& log_weight,
                const std::optional<Doubles>& direction, Settings settings) {
  const Index n = plan.n_individuals(), statuses = 1 << plan.infections;
  const evidence::OutcomeModel model = outcome_model(plan, outcomes);
  Doubles posterior({n, statuses});
  const evidence::Weights weights{checked(log_weight, "weights", {n, statuses}),
                                  checked(direction, "directions", {n, statuses - 1, any}),
                                  direction ? direction->shape(2) : 0, posterior.mutable_data()};
  const auto result = released(settings, [&](const Execution& execution) {
    return evidence::evaluate(plan, model, weights, execution);
  });
  return py::make_tuple(to_tuple(plan, result), posterior);
}

// (terms of the log-likelihood, posterior), by individual
py::tuple weigh_blocks(const Plan& plan, const Outcomes& outcomes, const Doubles& log_weight,
                       Settings settings) {
  const Index n = plan.n_individuals(), statuses = 1 << plan.infections;
  const evidence::OutcomeModel model = outcome_model(plan, outcomes);
  Doubles terms(n), posterior({n, statuses});
  const evidence::Weights weights{checked(log_weight, "weights", {n, statuses}), nullptr, 0,
                                  posterior.mutable_data(), terms.mutable_data()};
  released(settings, [&](const Execution& run) { evidence::evaluate(plan, model, weights, run); });
  return py::make_tuple(terms, posterior);
}

using Bands = std::vector<std::tuple<Index, Indices, std::optional<Doubles>>>;

evidence::Design make_design(const Doubles& dense, const Bands& bands, Index n,
                             Index n_outer_bands = 0) {
  evidence::Design design;
  design.n_outer_bands = n_outer_bands;
  design.dense = checked(dense, "dense", {any, n});
  design.n_dense = dense.shape(0);
  for (const auto& [n_columns, first, value] : bands)
    design.bands.push_back({n_columns, checked(first, "first", {n}),
                            checked(value, "value", {n, any}),
                            value && value->ndim() == 2 ? value->shape(1) : 1});
  design.check();
  return design;
}

Doubles products(const Doubles& dense, const Bands& bands, const Doubles& weights,
                 Settings settings) {
  const double* weight = checked(weights, "weights", {any});
  const evidence::Design design = make_design(dense, bands, weights.size());
  const auto sums = released(settings, [&, n = weights.size()](const Execution& execution) {
    return evidence::products(design, n, weight, execution);
  });
  return to_array(sums, {1 + design.n_columns(), design.n_columns()});
}

// poolreg.kernels._engine.Pairs and Grouping.
using Pairs = std::tuple<Index, Indices, Indices>;
using Grouping = std::tuple<Index, Indices, std::optional<Doubles>, std::optional<Doubles>>;

evidence::Outer make_outer(const Pairs& pairs) {
  const auto& [n_bands, starts, columns] = pairs;
  const evidence::Outer outer{starts.size() - 1, checked(starts, "starts", {any}),
                              checked(columns, "columns", {any})};
  bool valid = starts.size() > 0 && outer.starts[0] == 0;
  for (Index k = 0; valid && k < outer.n_columns; ++k)
    valid = outer.starts[k] < outer.starts[k + 1] && outer.starts[k + 1] <= columns.size();
  require(valid, "each outer column must list its pairs, ending with itself");
  return outer;
}

void set_predictor(evidence::Regression& input, Index n, const Doubles& coefficient,
                   const std::optional<Doubles>& offset, const std::optional<Doubles>& multiplicity,
                   int link, const std::optional<Doubles>& terms) {
  input.coefficient =
      checked(coefficient, "coefficient", {input.n_columns() + input.sparse(0).n_outer});
  input.offset = checked(offset, "offset", {n});
  input.multiplicity = checked(multiplicity, "multiplicity", {n});
  input.link = to_link(link);
  input.terms = checked(terms, "terms", {6, n});
}

// (log_likelihood, score, expected), without the information. Bands may have any number of columns.
py::tuple gradient(const Plan& plan, const Outcomes& outcomes, const Doubles& dense,
                   const Bands& bands, const Doubles& coefficient,
                   const std::optional<Doubles>& offset, const std::optional<Doubles>& multiplicity,
                   int link, const std::optional<Doubles>& terms, Settings settings) {
  const evidence::OutcomeModel model = outcome_model(plan, outcomes);
  evidence::Regression input{make_design(dense, bands, plan.n_tested, length(bands))};
  set_predictor(input, plan.n_tested, coefficient, offset, multiplicity, link, terms);
  input.score_only = true;
  const auto result = released(settings, [&](const Execution& execution) {
    return evidence::evaluate(plan, model, input, execution);
  });
  return py::make_tuple(result.log_likelihood, to_array(result.by_group, {length(result.by_group)}),
                        to_array(result.expected, {length(result.expected)}));
}

py::tuple regress(const Plan& plan, const Outcomes& outcomes, const Doubles& dense,
                  const Bands& bands, const Doubles& coefficient,
                  const std::optional<Doubles>& offset, const std::optional<Doubles>& multiplicity,
                  int link, const std::optional<Doubles>& terms, bool by_position, Index thinning,
                  Settings settings, const std::optional<Pairs>& pairs,
                  const std::optional<Grouping>& grouping) {
  const Index n = plan.n_tested;
  const evidence::OutcomeModel model = outcome_model(plan, outcomes);
  evidence::Regression input{make_design(dense, bands, n, pairs ? std::get<0>(*pairs) : 0)};
  if (pairs) input.outer = make_outer(*pairs);
  if (grouping) {
    const auto& [n_groups, group, value, weight] = *grouping;
    require(n_groups >= 0 && n_groups <= (Index{1} << 28) / (2 + input.n_columns()),
            "groups times columns may be at most 2^28");
    input.n_groups = n_groups;
    input.group = checked(group, "group", {n});
    input.group_value = checked(value, "group_value", {n_groups});
    input.group_weight = checked(weight, "group_weight", {n_groups});
    input.n_dense += value.has_value();
  }
  set_predictor(input, n, coefficient, offset, multiplicity, link, terms);
  input.thinning = thinning;
  require(!by_position || thinning == 1, "a thinned pass has no values by position");
  Doubles out({Index{3}, by_position ? n : 0});
  if (by_position) input.by_position = out.mutable_data();
  const auto result = released(settings, [&](const Execution& execution) {
    return evidence::evaluate(plan, model, input, execution);
  });
  return py::make_tuple(to_tuple(plan, result), out,
                        to_array(result.of_outer, {length(result.of_outer)}),
                        to_array(result.by_group, {input.n_groups, 1 + input.n_columns()}));
}

Doubles link_terms(int code, const Doubles& predictor, Settings settings) {
  const evidence::Link link = to_link(code);
  const double* eta = checked(predictor, "eta", {any});
  const Index n = predictor.size();
  Doubles terms({Index{6}, n});
  released(settings, [=, out = terms.mutable_data()](const Execution& execution) {
    parallel_ranges(execution, n, 4096, 60, [&](Index begin, Index end) {
      double* row = out + begin;
      POOLREG_DISPATCH(execution.level, link_terms)
      (link, end - begin, eta + begin,
       {{row, row + n}, {row + 2 * n, row + 3 * n}, {row + 4 * n, row + 5 * n}});
      for (int status = 0; status < 2; ++status)
        for (Index i = begin; i < end; ++i)
          out[status * n + i] = evidence::log_weight(link, eta[i], status);
    });
  });
  return terms;
}

evidence::Shuffle make_shuffle(const Indices& rows, Index n_rows) {
  const Index* row = checked(rows, "rows", {any});
  py::gil_scoped_release no_gil;
  return {row, rows.size(), n_rows};
}

// A column of None is all ones.
py::tuple gather(const evidence::Shuffle& shuffle,
                 const std::vector<std::optional<Doubles>>& values, const Doubles& centres,
                 const Doubles& scales, Settings settings) {
  const Index count = length(values);
  const double *centre = checked(centres, "centres", {count}),
               *scale = checked(scales, "scales", {count});
  std::vector<evidence::Column> columns;
  for (Index k = 0; k < count; ++k)
    columns.push_back({checked(values[k], "column", {shuffle.n_rows}), centre[k], scale[k]});
  Doubles matrix({count, shuffle.n});
  const auto products = released(settings, [&, out = matrix.mutable_data()](const Execution& run) {
    return evidence::gather(shuffle, columns, out, run);
  });
  return py::make_tuple(matrix, to_array(products, {count, count}));
}

py::tuple number(const Indices& labels) {
  const Index *label = checked(labels, "labels", {any}), n = labels.size();
  Indices numbers(n);
  std::vector<Index> firsts;
  {
    Index* const out = numbers.mutable_data();
    py::gil_scoped_release no_gil;
    firsts = number_labels(label, n, out);
  }
  return py::make_tuple(numbers, to_array(firsts, {length(firsts)}));
}

}  // namespace

PYBIND11_MODULE(_evidence, module) {
  module.attr("max_width") = evidence::max_width;
  module.attr("max_parameters") = evidence::max_parameters;
  py::class_<Plan>(module, "Plan")
      .def(py::init(&make_plan), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(),
           py::arg(), py::arg("log_probability") = py::none(),
           py::arg("limit") = evidence::max_width, py::arg("settings") = Settings{1, 0})
      .def("draw", &draw)
      .def("run_chains", &run_chains)
      .def("sampled", &sampled)
      .def_readonly("n_tested", &Plan::n_tested)
      .def_property_readonly("order",
                             [](const py::object& self) {
                               const Plan& plan = self.cast<const Plan&>();
                               py::array_t<Index> view(plan.n_individuals(), plan.order.data(),
                                                       self);
                               view.attr("flags").attr("writeable") = false;
                               return view;
                             })
      .def_property_readonly("width", [](const Plan& plan) { return plan.width * plan.infections; })
      .def_property_readonly("table",
                             [](const Plan& plan) {
                               Index table = 1;
                               for (const auto& shape : plan.shapes)
                                 table = std::max(table, shape.table);
                               return table;
                             })
      .def("counting_table",
           [](const Plan& plan) {
             Index table = 1;
             for (const auto& shape : plan.shapes)
               table = std::max(table, evidence::Counting(shape).table);
             return table;
           })
      .def("blocks", [](const Plan& plan) {
        Indices blocks(plan.n_individuals());
        plan.write_blocks(blocks.mutable_data());
        return blocks;
      });
  py::class_<evidence::Shuffle>(module, "Shuffle").def(py::init(&make_shuffle));
  module.def("weigh", &weigh);
  module.def("weigh_blocks", &weigh_blocks);
  module.def("regress", &regress);
  module.def("gradient", &gradient);
  module.def("products", &products);
  module.def("link_terms", &link_terms);
  module.def("number", &number);
  module.def("gather", &gather);
}
