// Prevalence and its limits in strata of independent pools.
#pragma once

#include <utility>

#include "poolreg/prevalence/strata.hpp"

namespace poolreg::prevalence {

enum class Method { firth, mle, mir };
enum class Interval { skew_score, score, lrt, wald };

struct Estimate {
  double estimate, lower, upper;
};

// A `side` is -1 for a lower limit and 1 for an upper one. Limits are logits until the end.
class Estimator {
 public:
  Estimator(Stratum stratum, double z) : stratum_(stratum), z_(z) {
    double pools = 0;
    for (const Cell& cell : stratum) {
      pools += cell.pools;
      positive_ += cell.positive;
      individuals_ += cell.pools * cell.size;
      largest_ = std::max(largest_, cell.size);
    }
    const double p =
        -std::expm1(std::log1p(-(positive_ + 0.5) / (pools + 1)) * pools / individuals_);
    const double guess = std::clamp(std::log(p / (1 - p)), lowest, highest);
    best_ = positive_ > 0 ? stratum.maximum(guess) : -infinity;
    start_ = std::isfinite(best_) ? best_ : guess;
    top_ = stratum.log_likelihood(std::clamp(best_, lowest, highest));
  }

  Sample peak() const { return {best_, top_}; }

  Estimate operator()(Method method, Interval interval) const {
    const double estimate = method == Method::mir   ? positive_ / individuals_
                            : method == Method::mle ? expit(best_)
                                                    : expit(firth());
    const auto limit = [&](double side) {
      if (best_ == side * infinity) return side > 0 ? 1.0 : 0.0;
      // On a boundary Wald's interval shrinks to a point; the likelihood ratio's cannot.
      if (interval == Interval::lrt || (interval == Interval::wald && std::isinf(best_)))
        return expit(ratio_limit(side));
      if (interval == Interval::wald)
        return std::clamp(estimate + side * z_ * standard_error(method, estimate), 0.0, 1.0);
      // With a perfect test, negative pools say what as many negative individuals would.
      if (positive_ == 0 && stratum_.perfect()) return z_ * z_ / (individuals_ + z_ * z_);
      return expit(score_limit(side, interval == Interval::skew_score && std::isfinite(best_)));
    };
    const double lower = limit(-1), upper = limit(1);
    if (method == Method::mir) return {estimate, lower, upper};
    return {estimate, std::min(lower, estimate), std::max(upper, estimate)};
  }

 private:
  double deviance(double logit) const { return 2 * (top_ - stratum_.log_likelihood(logit)); }

  // Where pools saturate, the correction can outweigh the score and lead far from the mode.
  double firth() const {
    if (best_ == -infinity) return best_;
    const double root = nearest_root(
        [&](double logit) {
          const Moments sums = stratum_.moments(logit);
          return (sums.score + sums.bias) * sums.error;
        },
        start_);
    return deviance(std::clamp(root, lowest, highest)) > 3.84 ? best_ : root;
  }

  double standard_error(Method method, double p) const {
    if (method == Method::mir) return std::sqrt(p * (1 - p) / individuals_);
    const double logit = std::clamp(std::log(p / (1 - p)), lowest, highest);
    return expit(-logit) * stratum_.moments(logit).error;
  }

  double ratio_limit(double side) const {
    return nearest_root(
        [&](double logit) {
          return std::copysign(std::sqrt(std::max(deviance(logit), 0.0)), best_ - logit) +
                 side * z_;
        },
        start_);
  }

  // The score test may accept a set in pieces, or lose all its power where pools saturate. So walk
  // outwards for as long as the likelihood does not plainly reject, and take the outermost end of
  // what the test accepts. If it accepts beyond that, the likelihood ratio has the last word.
  double score_limit(double side, bool skew) const {
    const double correction = skew ? (z_ * z_ - 1) / 6 : 0;
    const double plainly = std::max(2 * z_ * z_, z_ * z_ + 3.84);
    const auto excess = [&](double logit) {  // above zero where the test rejects
      const Moments sums = stratum_.moments(logit);
      return -side * (sums.standardised() - correction * sums.skewness) - z_;
    };
    // From a boundary, the walk starts where the likelihood ratio's interval is narrow.
    double at = start_;
    for (double step = 0.5; std::isinf(best_) && at > lowest && at < highest; step *= 1.5) {
      if (deviance(at) < z_ * z_ / 16) break;
      at = std::clamp(at - side * step, lowest, highest);
    }
    const double spread = stratum_.moments(at).error / expit(at);
    // Only the outermost end counts, so under a single mode most of the way can be skipped.
    const bool one_mode = std::isfinite(best_) && stratum_.perfect();
    const double skip = side > 0 ? std::log1p(z_ * spread) : -0.9 * z_ * spread;
    Sample here{at + skip, one_mode && std::abs(skip) < 3 ? excess(at + skip) : infinity};
    if (here.value > 0 || deviance(here.at) > plainly) here = {at, excess(at)};
    double limit = -side * infinity;
    bool overruled = false;
    for (double step = std::min(0.2, spread), fall = 0; fall <= plainly;) {
      // Below where any pool saturates, the statistic only rises, and has one root at most.
      if (one_mode && side < 0 && correction < 0.75 * positive_ &&
          largest_ * expit(here.at) < 0.25) {
        if (here.value > 0) break;
        const double root = nearest_root(excess, here);
        overruled = deviance(root) > plainly;
        if (!overruled) limit = root;
        break;
      }
      const double further = std::clamp(here.at + side * step, lowest, highest);
      if (further == here.at) return here.value <= 0 || std::isinf(limit) ? side * infinity : limit;
      const Sample next{further, excess(further)};
      const double before = std::exchange(fall, deviance(further));
      if (here.value <= 0 && next.value > 0) {
        const double root = root_between(excess, here, next);
        overruled = fall > plainly && deviance(root) > plainly;
        if (!overruled) limit = root;
      }
      overruled |= fall > plainly && next.value <= 0;
      if (std::abs(fall - before) < 1e-3)
        step *= 1.5;  // on a plateau
      else
        step = std::min(step, 0.2);
      here = next;
    }
    // Nor may the correction stop far short of what the likelihood accepts.
    overruled |= correction > 0.2 && std::isfinite(limit) && deviance(limit) < z_ * z_ / 2;
    if (overruled || std::isinf(limit) || (std::isinf(best_) && !stratum_.perfect()))
      return side * std::max(side * limit, side * ratio_limit(side));
    return limit;
  }

  const Stratum stratum_;
  const double z_;
  double positive_ = 0, individuals_ = 0, largest_ = 0, best_, start_, top_;
};

// A stratum without a cell has no estimate.
inline std::vector<Estimate> estimate(const Strata& strata, Method method, Interval interval,
                                      double z, const Execution& execution = {}) {
  require(z > 0 && z < 40, "z must lie between 0 and 40");
  std::vector<Estimate> found(strata.size(), {not_a_number, 0, 1});
  parallel_ranges(execution, strata.size(), 64, 600 * strata.mean_cells(),
                  [&](Index begin, Index end) {
                    for (Index k = begin; k < end; ++k)
                      if (const Stratum one = strata[k]; one.begin() < one.end())
                        found[k] = Estimator(one, z)(method, interval);
                  });
  return found;
}

// Each stratum's most likely logit, and its log-likelihood there.
inline std::vector<Sample> maximum(const Strata& strata, const Execution& execution = {}) {
  std::vector<Sample> found(strata.size(), {0, 0});
  parallel_ranges(execution, strata.size(), 256, 200 * strata.mean_cells(),
                  [&](Index begin, Index end) {
                    for (Index k = begin; k < end; ++k)
                      if (const Stratum one = strata[k]; one.begin() < one.end())
                        found[k] = Estimator(one, 1).peak();
                  });
  return found;
}

}  // namespace poolreg::prevalence
