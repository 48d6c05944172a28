// Sorting in linear time.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "poolreg/common.hpp"

namespace poolreg {

namespace detail {

inline void sort_by_comparing(Index n, const double* x, const Index* position, double* sorted,
                              Index* order) {
  std::iota(order, order + n, 0);
  std::stable_sort(order, order + n, [&](Index a, Index b) { return x[a] < x[b]; });
  for (Index i = 0; i < n; ++i) {
    sorted[i] = x[order[i]];
    if (position) order[i] = position[order[i]];
  }
}

inline void sort_by_insertion(Index n, double* sorted, Index* order) {
  for (Index i = 1; i < n; ++i) {
    const double value = sorted[i];
    if (!(value < sorted[i - 1])) continue;
    const Index position = order[i];
    Index to = i;
    for (; to && value < sorted[to - 1]; --to) {
      sorted[to] = sorted[to - 1];
      order[to] = order[to - 1];
    }
    sorted[to] = value;
    order[to] = position;
  }
}

// Deals values into buckets of equal width, and crowded buckets again, for up to `rounds` in all.
// Insertion then has little to do. Null positions are 0, 1, 2 ...
__attribute__((noinline)) inline void sort_by_dealing(Index n, const double* x,
                                                      const Index* position, double* sorted,
                                                      Index* order, int rounds) {
  constexpr Index crowded = 24, in_cache = 16384;
  double low[4] = {x[0], x[0], x[0], x[0]}, high[4] = {x[0], x[0], x[0], x[0]};
  for (Index i = 0; i < n; i += 4)
    for (int k = 0; k < 4; ++k) {
      const double value = x[std::min(i + k, n - 1)];
      low[k] = std::min(low[k], value);
      high[k] = std::max(high[k], value);
    }
  const double least = *std::min_element(low, low + 4);
  const double range = *std::max_element(high, high + 4) - least;
  if (!rounds || (range && !(range > 1e-300 && range < 1e300)))
    return sort_by_comparing(n, x, position, sorted, order);
  const Index n_buckets = !range ? 1 : n <= in_cache ? 2 * n : 512;
  const double scale = range ? (n_buckets - 0.5) / range : 0;
  std::vector<std::uint16_t> bucket(n);
  for (Index i = 0; i < n; ++i) bucket[i] = static_cast<int>((x[i] - least) * scale);

  std::vector<Index> next(n_buckets), again;
  for (Index i = 0; i < n; ++i) ++next[bucket[i]];
  for (Index b = 0, begin = 0; b < n_buckets; ++b) {
    const Index count = next[b];
    if (count > crowded && range) again.insert(again.end(), {begin, begin + count});
    next[b] = begin;
    begin += count;
  }
  // Finding a batch of places before any is written spares each load a wait for the last store.
  for (Index first = 0; first < n; first += 256) {
    Index to[256];
    const Index count = std::min<Index>(256, n - first);
    for (Index i = 0; i < count; ++i) to[i] = next[bucket[first + i]]++;
    for (Index i = 0; i < count; ++i) {
      const double value = x[first + i];
      const Index from = position ? position[first + i] : first + i, place = to[i];
      sorted[place] = value;
      order[place] = from;
    }
  }
  Index done = 0;
  for (Index k = 0; k < length(again); k += 2) {
    const Index begin = again[k], end = again[k + 1];
    sort_by_insertion(begin - done, sorted + done, order + done);
    const std::vector<double> values(sorted + begin, sorted + end);
    const std::vector<Index> from(order + begin, order + end);
    sort_by_dealing(end - begin, values.data(), from.data(), sorted + begin, order + begin,
                    rounds - 1);
    done = end;
  }
  sort_by_insertion(n - done, sorted + done, order + done);
}

}  // namespace detail

// Writes finite values in ascending order, and their positions. Ties keep their order.
inline void sort_ascending(Index n, const double* x, double* sorted, Index* order) {
  if (n) detail::sort_by_dealing(n, x, nullptr, sorted, order, 5);
}

inline std::vector<Index> ascending_order(Index n, const double* x) {
  std::vector<double> sorted(n);
  std::vector<Index> order(n);
  sort_ascending(n, x, sorted.data(), order.data());
  return order;
}

// Puts arrays in the ascending order of x. If x already ascends, nothing is copied.
class Sorting {
 public:
  Sorting(Index n, const double* x) {
    if (!std::is_sorted(x, x + n)) order_ = ascending_order(n, x);
  }

  // Null if nothing moves.
  const Index* order() const { return order_.empty() ? nullptr : order_.data(); }

  template <class T>
  const T* apply(const T* values, std::vector<T>& storage, Index n_rows = 1) const {
    if (order_.empty() || !values) return values;
    storage.reserve(n_rows * order_.size());
    for (Index row = 0; row < n_rows; ++row, values += order_.size())
      for (Index position : order_) storage.push_back(values[position]);
    return storage.data();
  }

 private:
  std::vector<Index> order_;
};

}  // namespace poolreg
