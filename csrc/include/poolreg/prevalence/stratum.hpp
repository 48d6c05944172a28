// The likelihood of one stratum in which everyone was in one test at most.
#pragma once

#include "poolreg/prevalence/roots.hpp"

namespace poolreg::prevalence {

// Pools of one size and assay.
struct Cell {
  double size, pools, positive, sensitivity, specificity;
};

inline double expit(double logit) { return 1 / (1 + std::exp(-logit)); }

// Sums over pools, with derivatives in minus the log of 1 - prevalence.
struct Moments {
  double score = 0, information = 1e-300;  // expected
  double bias = 0;                         // Firth's adjustment to the score, for the prevalence
  double skewness = 0;                     // of the score

  double standardised() const { return score / std::sqrt(information); }
};

struct Stratum {
  const Cell *first, *last;

  const Cell* begin() const { return first; }
  const Cell* end() const { return last; }

  bool perfect() const {
    return std::all_of(first, last, [](Cell c) { return c.sensitivity + c.specificity == 2; });
  }

  double log_likelihood(double logit) const {
    double total = 0;
    each_chance(logit, [&](const Cell& cell, double positive, double negative, double) {
      if (cell.positive > 0) total += cell.positive * std::log(positive);
      if (cell.pools > cell.positive) total += (cell.pools - cell.positive) * std::log(negative);
    });
    return total;
  }

  Moments moments(double logit) const {
    Moments sums;
    each_chance(logit, [&](const Cell& cell, double positive, double negative, double rise) {
      const double ratio = rise / (positive * negative), information = cell.pools * rise * ratio;
      sums.score += (cell.positive * negative - (cell.pools - cell.positive) * positive) * ratio;
      sums.information += information;
      sums.bias += information * (1 - cell.size) / 2;
      sums.skewness += information * ratio * (negative - positive);
    });
    sums.bias /= sums.information;
    sums.skewness = sums.skewness / sums.information / std::sqrt(sums.information);
    return sums;
  }

  // The most likely logit; ±infinity on a boundary.
  double maximum(double guess) const {
    const auto slope = [&](double logit) { return moments(logit).standardised(); };
    Sample best{0, -infinity};
    const auto consider = [&](double logit, double allowance) {
      const double height = log_likelihood(std::clamp(logit, lowest, highest));
      if (height >= best.value - allowance) best = {logit, height};
    };
    consider(nearest_root(slope, guess), 0);
    // An imperfect test of unequal pools can give several modes.
    if (last - first > 1 && !perfect()) {
      Sample before{guess - 4, slope(guess - 4)};
      for (double at = before.at + 0.5; at < 5; at += 0.5) {
        const Sample here{at, slope(at)};
        if (before.value > 0 && here.value <= 0 && !(best.at > before.at && best.at <= at))
          consider(root_between(slope, before, here), 0);
        before = here;
      }
    }
    for (double edge : {-infinity, infinity}) consider(edge, 1e-11);
    return best.at;
  }

 private:
  // Calls body(cell, P(positive), P(negative), the first's derivative).
  template <class Body>
  void each_chance(double logit, Body body) const {
    const double log_clear = -std::log1p(std::exp(logit));
    for (const Cell& cell : *this) {
      const double log_none = std::max(cell.size * log_clear, -200.0);
      const double gain = cell.sensitivity + cell.specificity - 1, none = std::exp(log_none);
      const double some = log_none < -0.01 ? 1 - none : -std::expm1(log_none);
      body(cell, 1 - cell.specificity + gain * some, 1 - cell.sensitivity + gain * none,
           cell.size * gain * none);
    }
  }
};

}  // namespace poolreg::prevalence
