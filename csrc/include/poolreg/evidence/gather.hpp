// Copies covariates into a plan's order, centred and scaled, and sums their cross-products.
#pragma once

#include "poolreg/lists.hpp"
#include "poolreg/simd/simd.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::evidence {

// out[i] = column[row[i]], without a cache miss for each element. A column is read in order and
// dealt into buckets of the output; each bucket is then put in order while it is in cache.
struct Shuffle {
  static constexpr Index bucket = 8000;
  Index n_rows;
  std::vector<Index> source, slot;   // by ascending row
  std::vector<std::uint16_t> place;  // by slot: where it belongs within its bucket

  Shuffle(const Index* row, Index n, Index n_rows) : n_rows(n_rows), place(n) {
    require(n_rows >= 0 && std::all_of(row, row + n, [=](Index r) { return r >= 0 && r < n_rows; }),
            "a row index is out of range");
    slot = Lists::gather(n_rows, [&](auto emit) {
             for (Index i = 0; i < n; ++i) emit(row[i], i);
           }).items;
    std::vector<Index> filled(n / bucket + 1);
    for (Index& position : slot) {
      source.push_back(row[position]);
      const Index dealt = position / bucket * bucket + filled[position / bucket]++;
      place[dealt] = static_cast<std::uint16_t>(position % bucket);
      position = dealt;
    }
  }
};

struct Column {
  const double* values;  // null for a column of ones
  double centre, scale;
};

}  // namespace poolreg::evidence

#define POOLREG_KERNEL "poolreg/evidence/gather.simd.hpp"
#include "poolreg/simd/each_level.hpp"

namespace poolreg::evidence {

// Writes the columns one after another to `out`, and returns their cross-products.
inline std::vector<double> gather(const Shuffle& shuffle, const std::vector<Column>& columns,
                                  double* out, const Execution& execution) {
  const Index n = length(shuffle.slot), count = length(columns);
  // A stretch of rows at a time, so that its indices are read from memory once for all columns.
  const Index stretch = std::max<Index>(16384, n / 64);
  parallel_ranges(execution, n, stretch, 3.0 * count, [&](Index begin, Index end) {
    for (Index k = 0; k < count; ++k) {
      const Column column = columns[k];
      double* const to = out + k * n;
      if (!column.values) std::fill(to + begin, to + end, (1 - column.centre) * column.scale);
      for (Index j = begin; column.values && j < end; ++j)
        to[shuffle.slot[j]] = (column.values[shuffle.source[j]] - column.centre) * column.scale;
    }
  });
  const Index n_tasks = std::clamp<Index>(4'000'000 / (count * count + 1), 2, 64);
  const Index grain = (n / n_tasks / Shuffle::bucket + 1) * Shuffle::bucket;
  std::vector<std::vector<double>> parts(n / grain + 1);
  parallel_ranges(execution, n, grain, count * (2 + count / 10.0), [&](Index begin, Index end) {
    parts[begin / grain] =
        POOLREG_DISPATCH(execution.level, order_buckets)(shuffle, columns, out, begin, end);
  });
  std::vector<double> total(count * count);
  for (const auto& part : parts)
    for (Index j = 0; j < count && !part.empty(); ++j)
      for (Index k = 0; k <= j; ++k)
        total[k * count + j] = total[j * count + k] += part[j * count + k];
  return total;
}

}  // namespace poolreg::evidence
