// Non-negative numbers with a double's precision and an exponent that does not run out.
#pragma once

#include <algorithm>
#include <cmath>

#include "poolreg/common.hpp"

namespace poolreg::evidence {

// fraction * 2^(256 scale), with the fraction in [2^-128, 2^128]. Zero has scale -infinity.
struct Wide {
  static constexpr double log_radix = 177.445678223346;  // 256 log 2
  double fraction = 0, scale = -infinity;

  static Wide from_log(double value) {
    if (value == -infinity) return {};
    const double scale = std::round(value / log_radix);
    // Beyond 1e18 the subtraction is all rounding error, and is kept from overflowing.
    return {std::exp(std::clamp(value - scale * log_radix, -88.8, 88.8)), scale};
  }

  double log() const { return std::log(fraction) + scale * log_radix; }

  Wide normalised() const {
    if (fraction < 0x1p-128) return {fraction * 0x1p256, scale - 1};
    if (fraction > 0x1p128) return {fraction * 0x1p-256, scale + 1};
    return *this;
  }
};

inline Wide operator*(Wide a, Wide b) {
  return Wide{a.fraction * b.fraction, a.scale + b.scale}.normalised();
}

inline Wide operator+(Wide a, Wide b) {
  if (a.scale < b.scale) std::swap(a, b);
  const double shift = a.scale == b.scale ? 1 : a.scale - b.scale == 1 ? 0x1p-256 : 0;
  return Wide{a.fraction + b.fraction * shift, a.scale}.normalised();
}

// part / whole for part <= whole, and 0 for 0 / 0.
inline double share(Wide part, Wide whole) {
  if (part.fraction == 0) return 0;
  const double gap = std::clamp(part.scale - whole.scale, -6.0, 1.0);
  const double ratio = part.fraction / whole.fraction;
  return gap == 0 ? ratio : std::ldexp(ratio, 256 * static_cast<int>(gap));
}

inline double share(double part, double whole) { return whole > 0 ? part / whole : 0; }

}  // namespace poolreg::evidence
