// Sorting in linear time.
#pragma once

#include <algorithm>
#include <cstring>
#include <numeric>
#include <vector>

#include "poolreg/common.hpp"

namespace poolreg {

// The positions of finite values in ascending order, by a stable radix sort of their bits.
inline std::vector<Index> ascending_order(Index n, const double* x) {
  struct Item {
    std::uint64_t key;
    Index position;
  };
  constexpr int digit_bits = 11;
  constexpr std::uint64_t sign = std::uint64_t{1} << 63, mask = (1 << digit_bits) - 1;
  std::vector<Item> items(n), moved(n);
  for (Index i = 0; i < n; ++i) {
    std::uint64_t bits;
    std::memcpy(&bits, x + i, sizeof bits);
    items[i] = {bits & sign ? ~bits : bits | sign, i};
  }
  for (int shift = 0; shift < 64; shift += digit_bits) {
    std::vector<Index> next(mask + 2);
    for (const Item& item : items) ++next[(item.key >> shift & mask) + 1];
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (const Item& item : items) moved[next[item.key >> shift & mask]++] = item;
    items.swap(moved);
  }
  std::vector<Index> order(n);
  for (Index i = 0; i < n; ++i) order[i] = items[i].position;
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
