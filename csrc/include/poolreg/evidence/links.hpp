// Links: from a linear predictor to the weights of the two statuses, with derivatives.
#pragma once

#include "poolreg/simd/simd.hpp"

namespace poolreg::evidence {

enum class Link { logit, probit, cloglog };

// Arrays over individuals, for status 0 and 1: the weight, and the first and minus the second
// derivative of its log in the linear predictor.
struct LinkTerms {
  double *weight[2], *score[2], *curvature[2];
};

// phi(x) / Phi(x) + x for x < -20, by Laplace's continued fraction. The plain sum cancels there.
inline double mills_excess(double x) {
  double tail = 0;
  for (int k = 12; k >= 1; --k) tail = k / (tail - x);
  return tail;
}

inline constexpr double log_root_two_pi = 0.9189385332046728;

inline double log_normal_cdf(double x) {
  if (x < -20) return -x * x / 2 - log_root_two_pi - std::log(mills_excess(x) - x);
  const double tail = std::erfc(std::abs(x) * 0.7071067811865476) / 2;
  return x < 0 ? std::log(tail) : std::log1p(-tail);
}

// The log of a weight, finite even where the weight underflows.
inline double log_weight(Link link, double eta, int status) {
  const double x = status ? eta : -eta;
  if (link == Link::logit) return std::min(x, 0.0) - std::log1p(std::exp(-std::abs(x)));
  if (link == Link::probit) return log_normal_cdf(x);
  const double hazard = std::exp(eta);
  if (status == 0) return -hazard;
  if (eta < -40) return eta;
  return hazard < 1 ? std::log(-std::expm1(-hazard)) : std::log1p(-std::exp(-hazard));
}

}  // namespace poolreg::evidence

#define POOLREG_KERNEL "poolreg/evidence/links.simd.hpp"
#include "poolreg/simd/each_level.hpp"
