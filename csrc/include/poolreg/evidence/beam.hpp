// Chooses the states of a Lattice, by a sweep that keeps the likely ones and samples the others.
//
// A move whose share of the mass is at least 1 / size is kept. A lighter one is kept by chance, and
// then counts for as many as were dropped, so the lattice's likelihood is unbiased at every risk
// and accuracy. A poor guess at the masses costs variance, and independent draws show how much.
#pragma once

#include <optional>
#include <random>

#include "poolreg/evidence/lattice.hpp"
#include "poolreg/evidence/route.hpp"
#include "poolreg/evidence/states.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::evidence {

// A beam narrows as it nears this many moves, of 12 bytes each.
inline constexpr Index max_moves = Index{1} << 24;

class Beam {
 public:
  Beam(const Block& block, Heartbeat& heartbeat)
      : block_(block), route_(block), heartbeat_(heartbeat) {}

  Lattice sample(double size, std::uint64_t seed) {
    random_.seed(seed);
    return *sweep(size, infinity);
  }

  // All that is possible, unless that takes more than `most` moves.
  std::optional<Lattice> everything(double most) { return sweep(infinity, most); }

 private:
  using Word = States::Word;
  using Move = Lattice::Move;

  std::optional<Lattice> sweep(double size, double most) {
    Lattice lattice;
    keeps_all_ = size == infinity;
    state_.assign((route_.n_slots + 63) / 64, 0);
    states_.reset(length(state_), 1);
    root_.clear();
    add(1);
    double made = 0;
    for (const auto& [item, closes] : route_.stops) {
      heartbeat_();
      size_ = std::max(size * std::min(2 - 2 * made / max_moves, 1.0), 4.0);
      moves_.clear();
      closes ? close_pool(item) : pass_member(item);
      lattice.stages.push_back({item, closes, states_.size(), moves_});
      if ((made += moves_.size()) > most) return {};
    }
    if (states_.size()) prune(lattice);
    return lattice;
  }

  // Calls visit(state, times) for each state whose move is kept, by systematic sampling. Chances
  // go by the square root of the mass, which guards against masses that were guessed far too low.
  template <class Visit>
  void choose(const std::vector<double>& root, double total, Visit visit) {
    const Index n = length(root);
    const double scale = std::sqrt(size_ / total);
    double spare = (random_() >> 11) * 0x1p-53;
    for (Index s = 0; s < n; ++s) {
      const double chance = keeps_all_ ? root[s] != 0 : std::min(root[s] * scale, 1.0);
      if (!((spare += chance) >= 1)) continue;
      spare -= 1;
      visit(static_cast<std::uint32_t>(s), static_cast<float>(1 / chance));
    }
  }

  // Adds mass to the state in state_, and returns its number.
  std::uint32_t add(double root) {
    const std::uint32_t to = states_.find(state_.data());
    if (to == root_.size())
      root_.push_back(root);
    else
      root_[to] = std::sqrt(root_[to] * root_[to] + root * root);
    return to;
  }

  void pass_member(Index member) {
    const Lists& pools_of = block_.pools_of;
    const Index first = pools_of.starts[member], last = pools_of.starts[member + 1];
    moving_ = root_;
    double total = 1;
    for (Index e = first; !keeps_all_ && (e == first || e < last); e += group)
      total = weigh(e, std::min(group, last - e), e == first ? block_.odds[member] : 1);
    own_.assign(state_.size(), 0);
    for (Index pool : pools_of[member]) States::set(own_.data(), route_.slot[pool], true);
    choose(moving_, total, [&](std::uint32_t s, float times) {
      for (Index w = 0; w < length(own_); ++w) state_[w] = states_.word(w)[s] | own_[w];
      moves_.push_back({s, add(keeps_all_ ? 1 : moving_[s] * std::sqrt(times)), times});
    });
    // Moves are made in place, so a state must make its own before others arrive in it.
    std::partition(moves_.begin(), moves_.end(), [](Move move) { return move.from == move.to; });
    unit_ = 1 / total;
  }

  // Applies Route::change for some of a member's pools, by one table over their bits. Returns the
  // mass of the states that stay and of those that move.
  double weigh(Index first, Index count, double odds) {
    std::array<double, 2> table[1 << group] = {{std::sqrt(unit_), std::sqrt(unit_ * odds)}};
    unit_ = 1;
    const Index n = states_.size();
    pattern_.assign(n, 0);
    for (Index j = 0; j < count; ++j) {
      const auto [stays, moves] = route_.change[first + j];
      const double change[2] = {std::sqrt(stays), std::sqrt(moves)};
      for (Index k = 0; k < 1 << j; ++k) {
        table[k + (1 << j)] = table[k];
        table[k] = {table[k][0] * change[0], table[k][1] * change[1]};
      }
      const Index slot = route_.slot[block_.pools_of.items[first + j]], shift = slot % 64;
      const Word* __restrict word = states_.word(slot / 64);
      Word* __restrict pattern = pattern_.data();
      for (Index s = 0; s < n; ++s) pattern[s] |= (word[s] >> shift & 1) << j;
    }
    double total = 0;
    for (Index s = 0; s < n; ++s) {
      const auto [stays, moves] = table[pattern_[s]];
      const double a = root_[s] *= stays, b = moving_[s] *= moves;
      total += a * a + b * b;
    }
    return total;
  }

  void close_pool(Index pool) {
    const Index slot = route_.slot[pool];
    std::swap(states_, old_);
    moving_.swap(root_);
    states_.reset(length(state_), old_.size());
    root_.clear();
    // The outlook was the pool's own factor by now, so only what is impossible needs taking out.
    const auto hit = [&](Index s) -> bool { return old_.word(slot / 64)[s] >> slot % 64 & 1; };
    double total = 0;
    for (Index s = 0; s < old_.size(); ++s) {
      if (block_.factor[pool][hit(s)] == 0) moving_[s] = 0;
      total += moving_[s] * moving_[s];
    }
    choose(moving_, total, [&](std::uint32_t s, float times) {
      for (Index w = 0; w < length(state_); ++w) state_[w] = old_.word(w)[s];
      States::set(state_.data(), slot, false);
      const std::uint32_t to = add(keeps_all_ ? 1 : moving_[s] * std::sqrt(times / total));
      moves_.push_back({s, to, hit(s) ? times : -times});
    });
    unit_ = 1;
  }

  // Most states lead only to ones that were dropped. Takes them out, and numbers the rest.
  void prune(Lattice& lattice) {
    std::vector<Lattice::Stage>& stages = lattice.stages;
    std::vector<std::uint32_t> after{0}, before;
    std::uint32_t count = 1;
    for (Index t = length(stages) - 1; t >= 0; --t) {
      Lattice::Stage& stage = stages[t];
      if (stage.closes) {
        stage.states = std::exchange(count, 0);
        before.assign(t ? stages[t - 1].states : 1, States::none);
      }
      std::vector<std::uint32_t>& from = stage.closes ? before : after;
      moves_.clear();
      for (auto move = stage.moves.rbegin(); move != stage.moves.rend(); ++move) {
        if (after[move->to] == States::none) continue;
        if (from[move->from] == States::none) from[move->from] = count++;
        moves_.push_back({from[move->from], after[move->to], move->times});
      }
      stage.moves = std::vector<Move>(moves_.rbegin(), moves_.rend());
      if (stage.closes) after.swap(before);
    }
    Index states = lattice.n_first = count;
    lattice.first = after[0];
    for (Lattice::Stage& stage : stages)
      states = stage.states = stage.closes ? stage.states : states;
  }

  static constexpr Index group = 6;
  const Block& block_;
  const Route route_;
  Heartbeat& heartbeat_;
  std::mt19937_64 random_;
  bool keeps_all_ = false;
  double size_ = 0, unit_ = 1;  // masses times unit_ sum to about one
  States states_, old_;
  std::vector<double> root_, moving_;  // by state: the root of its mass, and of its move's
  std::vector<Word> state_, own_, pattern_;
  std::vector<Move> moves_;
};

}  // namespace poolreg::evidence
