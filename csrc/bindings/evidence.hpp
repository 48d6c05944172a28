// Conversions for bindings that run a model through the evidence engine.
#pragma once

#include "arrays.hpp"
#include "poolreg/evidence/engine.hpp"
#include "poolreg/evidence/links.hpp"

namespace poolreg::bindings {

// poolreg.kernels._engine.Outcomes: log_probability, contrast, log_by_count.
using Outcomes = std::tuple<Doubles, std::optional<Doubles>, std::optional<Doubles>>;

inline evidence::OutcomeModel outcome_model(const evidence::Plan& plan, const Outcomes& outcomes) {
  const auto& [log_probability, contrast, log_by_count] = outcomes;
  const Index n = plan.n_outcomes, infections = plan.infections;
  evidence::OutcomeModel model;
  model.log_probability = checked(log_probability, "log_probability", {n, infections, 2});
  model.contrast = checked(contrast, "contrast", {n, infections, any});
  model.n_parameters = contrast ? contrast->shape(2) : 0;
  model.log_by_count = checked(log_by_count, "log_by_count", {n, any});
  model.n_counts = log_by_count ? log_by_count->shape(1) : 0;
  return model;
}

// (log_likelihood, score, information, expected)
inline py::tuple to_tuple(const evidence::Plan& plan, const evidence::Evaluation& result) {
  const Index size = length(result.score), n = result.expected.empty() ? 0 : plan.n_outcomes;
  return py::make_tuple(result.log_likelihood, to_array(result.score, {size}),
                        to_array(result.information, {size, size}),
                        to_array(result.expected, {n, plan.infections, 2}));
}

inline evidence::Link to_link(int code) {
  require(code >= 0 && code <= static_cast<int>(evidence::Link::cloglog), "unknown link");
  return static_cast<evidence::Link>(code);
}

}  // namespace poolreg::bindings
