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

  // The chance of none stops short of 0, as it divides.
  Chances operator()(double size) const {
    const int whole = static_cast<int>(std::min(size, 63.0));
    const Chances found = whole == size ? eights_[whole >> 3] * units_[whole & 7] : large(size);
    return {std::max(found.none, 1e-87), found.some};
  }

  double log_clear() const { return -std::log1p(odds_); }

 private:
  __attribute__((noinline)) Chances large(double size) const {
    const double log_none = size * log_clear(), none = std::exp(log_none);
    return {none, log_none < -0.01 ? 1 - none : -std::expm1(log_none)};
  }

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
  double score, information;  // expected
  double error;               // the information to the power of -1/2
  double bias;                // Firth's adjustment to the score, for the prevalence
  double skewness;            // of the score

  double standardised() const { return score * error; }
};

// Most strata have a perfect test, whose sums have shorter forms.
class Stratum {
 public:
  Stratum(const Cell* first, const Cell* last)
      : first_(first), last_(last), perfect_(std::all_of(first, last, [](Cell c) {
          return c.sensitivity + c.specificity == 2;
        })) {}

  const Cell* begin() const { return first_; }
  const Cell* end() const { return last_; }
  bool perfect() const { return perfect_; }

  double log_likelihood(double logit) const {
    const BySize by_size(logit);
    LogSum total;
    if (perfect_) {
      double cleared = 0;
      for (const Cell& cell : *this) {
        cleared += (cell.pools - cell.positive) * cell.size;
        if (cell.positive > 0) total.add(cell.positive, by_size(cell.size).some);
      }
      return total.value() + cleared * by_size.log_clear();
    }
    for (const Cell& cell : *this) {
      const Result result(cell, by_size(cell.size));
      total.add(cell.positive, result.positive);
      total.add(cell.pools - cell.positive, result.negative);
    }
    return total.value();
  }

  Moments moments(double logit) const {
    const BySize by_size(logit);
    double score = 0, information = 1e-300, by_sizes = 0, third = 0;
    // `ratio` is the slope of the log odds of a positive result.
    const auto add = [&](const Cell& cell, double positive, double negative, double rise,
                         double ratio) {
      const double own = cell.pools * rise * ratio;
      score += (cell.positive * negative - (cell.pools - cell.positive) * positive) * ratio;
      information += own;
      by_sizes += own * cell.size;
      third += own * ratio * (negative - positive);
    };
    if (perfect_) {
      for (const Cell& cell : *this) {
        const auto [none, some] = by_size(cell.size);
        add(cell, some, none, cell.size * none, cell.size / some);
      }
    } else {
      for (const Cell& cell : *this) {
        const Result r(cell, by_size(cell.size));
        add(cell, r.positive, r.negative, r.rise, r.rise / (r.positive * r.negative));
      }
    }
    const double error = 1 / std::sqrt(information);
    return {score, information, error, (1 - by_sizes * error * error) / 2,
            third * error * error * error};
  }

  // The most likely logit; ±infinity on a boundary.
  double maximum(double guess) const {
    const auto slope = [&](double logit) { return moments(logit).standardised(); };
    const double nearest = nearest_root(slope, guess);
    const auto negative = [](Cell c) { return c.positive < c.pools; };
    if (perfect() && std::any_of(first_, last_, negative)) return nearest;  // the only mode
    Sample best{0, -infinity};
    const auto consider = [&](double logit, double allowance) {
      const double height = log_likelihood(std::clamp(logit, lowest, highest));
      if (height >= best.value - allowance) best = {logit, height};
    };
    consider(nearest, 0);
    // An imperfect test of unequal pools can give several modes.
    if (last_ - first_ > 1 && !perfect()) {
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
  // The chances of a pool's results, and the derivative of the first.
  struct Result {
    double positive, negative, rise;

    Result(const Cell& cell, Chances chances) {
      const double gain = cell.sensitivity + cell.specificity - 1;
      positive = 1 - cell.specificity + gain * chances.some;
      negative = 1 - cell.sensitivity + gain * chances.none;
      rise = cell.size * gain * chances.none;
    }
  };

  const Cell *first_, *last_;
  bool perfect_;
};

}  // namespace poolreg::prevalence
