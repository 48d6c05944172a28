// Posteriors of one wide block at given weights, by a Markov chain that changes one status a step.
//
// A lattice serves every risk at once, but on a crowded plate its error has a long tail: it looks
// ahead pool by pool, and overlooks a member who explains several. A chain needs no such guess.
//
// A member turns positive at rate R^0.85 and negative at rate R^-0.15, where R is its odds given
// the others, and a state counts for the time that it is expected to last. So no step is refused.
// To pass between explanations the chain takes false positives to be common, and weights undo that.
#pragma once

#include <random>
#include <utility>

#include "poolreg/evidence/beliefs.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::evidence {

class MarkovChain {
 public:
  MarkovChain(const Block& block, std::uint64_t seed)
      : pools_of_(block.pools_of),
        members_of_(pools_of_.transposed(length(block.factor))),
        random_(seed),
        birth_((pools_of_.size() + lanes - 1) / lanes * lanes) {
    Index depth = 1;
    for (Index member = 0; member < pools_of_.size(); ++member)
      depth = std::max(depth, pools_of_[member].size());
    const double most = std::pow(10, 100.0 / depth);  // keeps the rates in range
    for (auto [clear, infected] : block.factor) {
      const double exact = clear / std::max(infected, 1e-12);
      const double eased = std::clamp(exact, std::max(0.04, 1 / most), most);
      const double undo = std::max(exact / eased, 1e-30), gain = std::pow(eased, -power);
      pools_.push_back({gain, 1 / gain, eased * gain, std::log(undo), 0});
      log_weight_ += pools_.back().log_undo;
    }
    for (Index member = 0; member < pools_of_.size(); ++member) {
      birth_[member] = std::pow(block.odds[member], power);
      death_.push_back(std::pow(block.odds[member], power - 1));
      for (Index pool : pools_of_[member]) birth_[member] *= pools_[pool].gain;
    }
  }

  // Writes the posteriors. Returns the log of the mean weight, by which runs are to be averaged.
  double run(Index n_steps, double* posterior, Heartbeat& heartbeat) {
    std::fill_n(posterior, pools_of_.size(), 0);
    double total = 0;
    for (Index step = -n_steps / 16; step < n_steps; ++step) {
      if (step % 256 == 0) heartbeat();
      const double deaths = sum_deaths(), rate = deaths + sum_births();
      if (step >= 0) {
        const double weight = std::exp(log_weight_) / rate;
        total += weight;
        for (Index member : positive_) posterior[member] += weight;
      }
      const double drawn = (random_() >> 11) * 0x1p-53 * rate;
      if (!(rate > 0)) break;  // everyone is cleared
      drawn < deaths ? turn_negative(drawn) : turn_positive(drawn - deaths);
    }
    for (Index member = 0; member < pools_of_.size(); ++member) posterior[member] /= total;
    return std::log(total / n_steps);
  }

 private:
  static constexpr Index lanes = 16;
  static constexpr double power = 0.85;
  static constexpr double shelved = 0x1p-500;  // keeps a positive member's rate of birth, unused

  struct Pool {
    double gain, loss;  // what its being clear does to its members' rates of birth, and the inverse
    double hold;        // what it does to the rate of death of its only positive
    double log_undo;
    Index positives;
  };

  double sum_deaths() {
    rates_.resize(positive_.size());
    double total = 0;
    for (Index j = 0; j < length(positive_); ++j) {
      double rate = death_[positive_[j]];
      for (Index pool : pools_of_[positive_[j]]) rate *= hold_[pool];
      total += rates_[j] = rate;
    }
    return total;
  }

  double sum_births() {
    std::array<double, lanes> sums{};
    for (Index first = 0; first < length(birth_); first += lanes)
      for (Index lane = 0; lane < lanes; ++lane) sums[lane] += birth_[first + lane];
    sums_ = sums;
    return std::accumulate(sums.begin(), sums.end(), 0.0);
  }

  void turn_negative(double drawn) {
    Index j = 0;
    while (j + 1 < length(positive_) && (drawn -= rates_[j]) >= 0) ++j;
    const Index member = std::exchange(positive_[j], positive_.back());
    positive_.pop_back();
    birth_[member] /= shelved;
    for (Index pool : pools_of_[member]) count(pool, -1);
  }

  void turn_positive(double drawn) {
    Index member = 0;
    while (member < lanes && drawn >= sums_[member]) drawn -= sums_[member++];
    if (member == lanes) return;  // only by rounding, as below
    while (member < pools_of_.size() && (drawn -= birth_[member]) >= 0) member += lanes;
    if (member >= pools_of_.size()) return;
    positive_.push_back(member);
    birth_[member] *= shelved;
    for (Index pool : pools_of_[member]) count(pool, 1);
  }

  void count(Index number, Index change) {
    Pool& pool = pools_[number];
    pool.positives += change;
    hold_[number] = pool.positives == 1 ? pool.hold : 1;
    if (pool.positives != (change > 0)) return;
    log_weight_ -= change * pool.log_undo;
    const double factor = change > 0 ? pool.loss : pool.gain;
    for (Index member : members_of_[number]) birth_[member] *= factor;
  }

  const Lists& pools_of_;
  const Lists members_of_;
  std::mt19937_64 random_;
  std::vector<double> birth_, death_, rates_, hold_ = std::vector<double>(members_of_.size(), 1);
  std::array<double, lanes> sums_{};
  std::vector<Pool> pools_;
  std::vector<Index> positive_;
  double log_weight_ = 0;
};

}  // namespace poolreg::evidence
