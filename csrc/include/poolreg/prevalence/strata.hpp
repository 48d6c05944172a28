// Many strata of independent pools, side by side.
#pragma once

#include <numeric>
#include <tuple>
#include <vector>

#include "poolreg/prevalence/stratum.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::prevalence {

// A view: stratum k has the cells from starts[k] up to starts[k + 1].
class Strata {
 public:
  Strata(const Cell* cells, Index n_cells, const Index* starts, Index n_strata)
      : cells_(cells), starts_(starts), size_(n_strata) {
    require(n_strata >= 0 && starts[0] == 0 && starts[n_strata] == n_cells &&
                std::is_sorted(starts, starts + n_strata + 1),
            "starts must rise from 0 to the number of cells");
    std::for_each(cells, cells + n_cells, check);
  }

  static void check(const Cell& c) {
    require(c.size >= 1 && c.size < 1e18 && c.pools >= 1 && c.pools < 1e18 && c.positive >= 0 &&
                c.positive <= c.pools && c.sensitivity <= 1 && c.specificity <= 1 &&
                c.sensitivity + c.specificity > 1,
            "a cell's counts or accuracy are impossible");
  }

  Index size() const { return size_; }
  double mean_cells() const { return static_cast<double>(starts_[size_]) / (size_ + 1); }
  Stratum operator[](Index k) const { return {cells_ + starts_[k], cells_ + starts_[k + 1]}; }

 private:
  const Cell* cells_;
  const Index* starts_;
  Index size_;
};

// Sorts n cells, given by cell_of(i), into their strata and merges those of one size and accuracy,
// so that sums do not depend on the order of the records. `cells` has room for n, and `starts` for
// n_strata + 1.
template <class CellOf>
void gather(const Index* stratum, Index n, CellOf cell_of, Index n_strata, Cell* cells,
            Index* starts, const Execution& execution = {}) {
  require(all_within(stratum, n, 0, n_strata), "a test is in no stratum");
  std::fill_n(starts, n_strata + 1, 0);
  for (Index i = 0; i < n; ++i) ++starts[stratum[i] + 1];
  std::partial_sum(starts, starts + n_strata + 1, starts);
  std::vector<Index> ends(starts, starts + n_strata);
  for (Index i = 0; i < n; ++i) Strata::check(cells[ends[stratum[i]]++] = cell_of(i));

  const auto kind = [](const Cell& c) { return std::tie(c.size, c.sensitivity, c.specificity); };
  parallel_ranges(execution, n_strata, 256, 30.0 * n / (n_strata + 1), [&](Index begin, Index end) {
    for (Index k = begin; k < end; ++k)
      std::sort(cells + starts[k], cells + ends[k],
                [&](const Cell& a, const Cell& b) { return kind(a) < kind(b); });
  });
  for (Index k = 0, from = 0, to = 0; k < n_strata; starts[++k] = to)
    for (; from < ends[k]; ++from)
      if (to > starts[k] && kind(cells[to - 1]) == kind(cells[from])) {
        cells[to - 1].pools += cells[from].pools;
        cells[to - 1].positive += cells[from].positive;
      } else {
        cells[to++] = cells[from];
      }
}

// A stratum's likelihood at one prevalence, with derivatives in that prevalence.
struct Local {
  double value, score, information, skewness;
};

inline std::vector<Local> evaluate(const Strata& strata, const Index* which, const double* logit,
                                   Index n, const Execution& execution = {}) {
  require(all_within(which, n, 0, strata.size()), "there is no such stratum");
  require(std::none_of(logit, logit + n, [](double x) { return std::isnan(x); }), "a logit is NaN");
  std::vector<Local> found(n);
  parallel_ranges(execution, n, 1024, 20 * strata.mean_cells(), [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      const Stratum stratum = strata[which[i]];
      const Moments sums = stratum.moments(logit[i]);
      const double rate = 1 + std::exp(logit[i]);
      found[i] = {stratum.log_likelihood(logit[i]), sums.score * rate,
                  sums.information * rate * rate, sums.skewness};
    }
  });
  return found;
}

}  // namespace poolreg::prevalence
