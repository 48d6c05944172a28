// Roots of a function of the logit of prevalence.
#pragma once

#include <algorithm>
#include <cmath>

#include "poolreg/common.hpp"

namespace poolreg::prevalence {

inline constexpr double lowest = -40, highest = 30;  // beyond these, prevalence is 0 or 1

struct Sample {
  double at, value;
};

// Anderson and Björck's false position, with a halving now and then to guarantee progress.
template <class Function>
double root_between(Function function, Sample a, Sample b) {
  for (int step = 0; step < 200 && std::abs(b.value) > 1e-10 && std::abs(b.at - a.at) > 1e-10;
       ++step) {
    const double secant = b.value / (b.value - a.value);
    const double share = (step > 8 && step % 2) || !(secant > 0 && secant <= 1) ? 0.5 : secant;
    const double at = b.at + share * (a.at - b.at), value = function(at);
    if (value * b.value < 0)
      a = b;
    else
      a.value *= value / b.value < 1 ? 1 - value / b.value : 0.5;
    b = {at, value};
  }
  return b.at;
}

// Where a function that falls through zero does so, or ±infinity if it never does. Pools saturate
// at high prevalence, where scores turn back towards zero, so the search moves out from `near`.
template <class Function>
double nearest_root(Function function, Sample near) {
  const double side = near.value > 0 ? 1 : -1;
  for (double step = 0.4; near.value != 0; step *= step < 2 ? 1.5 : 3) {
    const double at = std::clamp(near.at + side * step, lowest, highest);
    const Sample far{at, function(at)};
    if (!(far.value * side > 0)) return root_between(function, near, far);
    if (at == lowest || at == highest) return side * infinity;
    near = far;
  }
  return near.at;
}

template <class Function>
double nearest_root(Function function, double start) {
  return nearest_root(function, Sample{start, function(start)});
}

}  // namespace poolreg::prevalence
