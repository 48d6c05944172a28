// The likelihood of one stratum in which everyone was in one test at most.
#pragma once

#include "poolreg/prevalence/roots.hpp"

namespace poolreg::prevalence {

// Pools of one size and assay.
struct Cell {
  double size, pools, positive, sensitivity, specificity;
};

inline double expit(double logit) { return 1 / (1 + std::exp(-logit)); }

// The chances that some specimens hold no positive, and that they hold one. Both are kept, and
// nothing is subtracted, so each is precise when it is small.
struct Chances {
  double none, some;

  Chances operator*(Chances more) const { return {none * more.none, some + none * more.some}; }
};

// Chances by pool size. Those of fewer than 64 are one product, where exp would take most of the
// time.
class BySize {
 public:
  explicit BySize(double logit) : odds_(std::exp(logit)) {
    const double clear = 1 / (1 + odds_);
    fill(units_, {clear, odds_ * clear});
    fill(eights_, units_[4] * units_[4]);
  }

  Chances operator()(double size) const {
    const int whole = size < 64 ? static_cast<int>(size) : 0;
    if (whole == size) return eights_[whole >> 3] * units_[whole & 7];
    const double log_none = -size * std::log1p(odds_), none = std::exp(log_none);
    return {none, log_none < -0.01 ? 1 - none : -std::expm1(log_none)};
  }

 private:
  static void fill(Chances* powers, Chances one) {
    const Chances two = one * one, three = two * one, four = two * two;
    powers[0] = {1, 0}, powers[1] = one, powers[2] = two, powers[3] = three;
    powers[4] = four, powers[5] = four * one, powers[6] = four * two, powers[7] = four * three;
  }

  double odds_;
  Chances units_[8], eights_[8];
};

// A sum of count × log(chance). Single pools are multiplied together and share one logarithm.
class LogSum {
 public:
  void add(double count, double chance) {
    if (count == 1 && product_ > 1e-150 && chance > 1e-150)
      product_ *= chance;
    else if (count > 0)
      total_ += count * std::log(chance);
  }

  double value() const { return total_ + std::log(product_); }

 private:
  double total_ = 0, product_ = 1;
};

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
    LogSum total;
    each_chance(logit, [&](const Cell& cell, double positive, double negative, double) {
      total.add(cell.positive, positive);
      total.add(cell.pools - cell.positive, negative);
    });
    return total.value();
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
    const BySize by_size(logit);
    for (const Cell& cell : *this) {
      const Chances chances = by_size(cell.size);
      const double gain = cell.sensitivity + cell.specificity - 1;
      const double none = std::max(chances.none, 1e-87);
      body(cell, 1 - cell.specificity + gain * chances.some, 1 - cell.sensitivity + gain * none,
           cell.size * gain * none);
    }
  }
};

}  // namespace poolreg::prevalence
