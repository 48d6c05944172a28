// Copies covariates into a plan's order, centred and scaled.
#pragma once

#include "poolreg/evidence/design.hpp"

namespace poolreg::evidence {

// out[i] = column[row[i]], without a cache miss for each element. Each stretch of a column is
// dealt, while it is in cache, into runs within buckets of the output; each bucket is then put in
// order while it is in cache.
struct Shuffle {
  static constexpr Index bucket = product_grain, stretch = 32768;
  Index n, n_rows, n_stretches;
  std::vector<std::uint16_t> source, place;  // by slot: within its stretch, and within its bucket
  std::vector<std::uint16_t> runs;           // [bucket][stretch + 1]: where each run starts

  Shuffle(const Index* row, Index n, Index n_rows)
      : n(n), n_rows(n_rows), n_stretches(n_rows / stretch + 1), source(n), place(n) {
    require(n_rows >= 0 && all_within(row, n, 0, n_rows), "a row index is out of range");
    std::vector<std::uint16_t> next;
    for (Index first = 0; first < n; first += bucket, row += bucket) {
      const Index count = std::min(bucket, n - first);
      next.assign(n_stretches + 1, 0);
      for (Index i = 0; i < count; ++i) ++next[within(row[i]).first + 1];
      std::partial_sum(next.begin(), next.end(), next.begin());
      runs.insert(runs.end(), next.begin(), next.end());
      for (Index i = 0; i < count; ++i) {
        const Index slot = first + next[within(row[i]).first]++;
        source[slot] = within(row[i]).second;
        place[slot] = static_cast<std::uint16_t>(i);
      }
    }
  }

 private:
  static std::pair<std::uint64_t, std::uint16_t> within(std::uint64_t row) {
    return {row / stretch, static_cast<std::uint16_t>(row % stretch)};
  }
};

struct Column {
  const double* values;  // null for a column of ones
  double centre, scale;
};

// Writes the columns one after another to `out`, and returns their cross-products.
inline std::vector<double> gather(const Shuffle& shuffle, const std::vector<Column>& columns,
                                  double* out, const Execution& execution) {
  const Index n = shuffle.n, count = length(columns), n_stretches = shuffle.n_stretches;
  // A column at a time, so that threads do not wait on each other for fresh pages.
  parallel_ranges(execution, count, 1, 4.0 * n, [&](Index k, Index) {
    const auto [values, centre, scale] = columns[k];
    double* const to = out + k * n;
    if (!values) return std::fill(to, to + n, (1 - centre) * scale);
    for (Index s = 0; s < n_stretches; ++s) {
      const double* const from = values + s * Shuffle::stretch;
      for (Index first = 0; first < n; first += Shuffle::bucket) {
        const auto* const run = &shuffle.runs[first / Shuffle::bucket * (n_stretches + 1) + s];
        for (Index j = first + run[0]; j < first + run[1]; ++j)
          to[j] = (from[shuffle.source[j]] - centre) * scale;
      }
    }
  });
  const auto put_in_order = [&](Index begin, Index end) {
    std::vector<double> dealt;
    for (Index k = 0; k < count; ++k) {
      if (!columns[k].values) continue;
      double* const values = out + k * n + begin;
      dealt.assign(values, values + (end - begin));
      for (Index j = 0; j < end - begin; ++j) values[shuffle.place[begin + j]] = dealt[j];
    }
  };
  std::vector<double> sums = products({out, count, {}}, n, nullptr, execution, put_in_order);
  sums.erase(sums.begin(), sums.begin() + count);
  return sums;
}

}  // namespace poolreg::evidence
