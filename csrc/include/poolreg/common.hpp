// Types and checks that every kernel uses.
#pragma once

#include <cstdint>
#include <limits>
#include <stdexcept>

namespace poolreg {

using Index = std::int64_t;

inline constexpr double infinity = std::numeric_limits<double>::infinity();
inline constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();
inline constexpr double pi = 3.14159265358979323846;

// Kernels report bad input with std::invalid_argument, which Python sees as ValueError.
inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

template <class Container>
Index length(const Container& container) {
  return static_cast<Index>(container.size());
}

// Whether low <= value < high throughout. Without an early exit the loop is vectorised.
inline bool all_within(const Index* values, Index n, Index low, Index high) {
  const auto wrap = [](Index value) { return static_cast<std::uint64_t>(value); };
  std::uint64_t signs = 0;
  for (Index i = 0; i < n; ++i)
    signs |= (wrap(values[i]) - wrap(low)) | (wrap(high) - 1 - wrap(values[i]));
  return signs >> 63 == 0;
}

}  // namespace poolreg
