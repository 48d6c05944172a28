// The joint density of one person's covariates, status and pattern of missingness.
//
// It is a product of *factors*. Each factor depends on the parameters through a few *predictors*,
// and a predictor is an offset plus a run of parameters, each times a column. A *row* is a person
// at one quadrature node. Columns hold a value per row, so the model knows nothing of formulas.
#pragma once

#include "poolreg/evidence/links.hpp"

namespace poolreg::missing {

enum class Family {
  risk,    // the status; one predictor, through the link
  normal,  // the response column; two predictors, its mean and the log of its standard deviation
  choice,  // the response column counts from 0, the reference; a predictor for each other value
};

struct Factor {
  Family family;
  Index first, count;  // its predictors
  Index response;
};

inline constexpr Index zeros = -1;  // stands for a column of zeros
inline constexpr Index max_parameters = 1024;

struct Model {
  std::vector<Factor> factors;  // the risk comes first, and only there
  Index n_predictors = 0, n_parameters = 0;
  const Index* start = nullptr;   // [predictor], and one more: where its parameters begin
  const Index* column = nullptr;  // [parameter][status]
  const Index* offset = nullptr;  // [predictor][status]
  const double* parameter = nullptr;
  evidence::Link link = evidence::Link::logit;

  bool depends_on_status(const Factor& factor) const {
    bool depends = false;
    for (Index k = factor.first; k < factor.first + factor.count; ++k) {
      depends = depends || offset[2 * k] != offset[2 * k + 1];
      for (Index p = start[k]; p < start[k + 1]; ++p)
        depends = depends || column[2 * p] != column[2 * p + 1];
    }
    return depends;
  }

  void check(Index n_columns) const {
    const auto is_column = [=](Index k) { return k >= zeros && k < n_columns; };
    require(n_parameters <= max_parameters, "a model may have at most 1,024 parameters");
    require(!factors.empty(), "a model needs a factor for the risk");
    Index next = 0;
    for (const Factor& factor : factors) {
      require((factor.family == Family::risk) == (next == 0), "the risk is the first factor only");
      const Index count = factor.family == Family::risk     ? 1
                          : factor.family == Family::normal ? 2
                                                            : std::max<Index>(factor.count, 1);
      require(factor.first == next && factor.count == count && count <= n_predictors - next,
              "a factor has the wrong number of predictors");
      require(is_column(factor.response), "a response is not among the columns");
      next += count;
    }
    require(next == n_predictors, "every predictor must belong to a factor");
    require(start[0] == 0 && start[n_predictors] == n_parameters &&
                std::is_sorted(start, start + n_predictors + 1),
            "the predictors must divide the parameters among them");
    require(std::all_of(column, column + 2 * n_parameters, is_column) &&
                std::all_of(offset, offset + 2 * n_predictors, is_column),
            "a predictor reads a column that is not there");
    require(!depends_on_status(factors[0]), "the risk cannot depend on the status");
  }
};

// People with equally many nodes. Each person's rows are adjacent.
struct Nodes {
  Index n_people = 0, per_person = 1, n_columns = 0;
  const double* columns = nullptr;     // [column][row]
  const double* log_weight = nullptr;  // [row], of the quadrature rule
  const double* terms = nullptr;       // [6][row], for a link of the caller's: as in Regression

  Index n_rows() const { return n_people * per_person; }
};

}  // namespace poolreg::missing
