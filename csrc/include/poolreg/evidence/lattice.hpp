// A sweep over some of a block's states, for blocks whose table would not fit. beam.hpp chooses
// them.
//
// The moves are fixed, and hold no weight or factor of the model's. So the likelihood on a lattice
// is a polynomial in those, as the true one is, and its derivatives are exact.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "poolreg/evidence/wide.hpp"

namespace poolreg::evidence {

struct Lattice {
  struct Move {
    std::uint32_t from, to;
    float times;  // one over the chance that it was kept; negated if it closes a clear pool
  };

  // A negative member leaves each state where it is, so a member's moves are those of a positive
  // one. Closing a pool moves every state that is kept, and numbers them afresh.
  struct Stage {
    Index item;  // the member or the pool
    bool closes;
    Index states;  // numbered from the last closing up to the next
    std::vector<Move> moves;
  };

  std::vector<Stage> stages;
  Index first = 0,
        n_first = 0;  // the state to start from, among so many; none if all is impossible

  Index n_moves() const {
    Index n = 0;
    for (const Stage& stage : stages) n += length(stage.moves);
    return n;
  }
};

// Sums over a lattice. As in a full sweep, the way back makes it a Markov chain given the tests.
class LatticeWalk {
 public:
  // factor(stage, truth) is the log weight of a member's status, or of a pool's results. Returns
  // the log-likelihood.
  template <class Factor>
  double backward(const Lattice& lattice, Factor factor) {
    shares_.resize(lattice.n_moves());
    next_ = length(shares_);
    if (lattice.n_first == 0) return -infinity;
    after_.assign(1, Wide::from_log(0));
    double taken_out = 0;
    for (Index t = length(lattice.stages) - 1; t >= 0; --t) {
      const Lattice::Stage& stage = lattice.stages[t];
      const double clear = factor(stage, 0), infected = factor(stage, 1);
      if (stage.closes) {
        const Wide f[2] = {Wide::from_log(clear), Wide::from_log(infected)};
        before_.assign(t ? lattice.stages[t - 1].states : lattice.n_first, Wide{});
        for (const Lattice::Move& move : stage.moves)
          before_[move.from] = f[move.times > 0] * Wide{std::abs(move.times), 0} * after_[move.to];
        after_.swap(before_);
        continue;
      }
      // Odds spare the work on negative members. A certain positive gets huge ones.
      const double negative = std::max(clear, infected - 500);
      if (!(negative > -infinity)) return negative;
      taken_out += negative;
      const Wide odds = Wide::from_log(infected - negative);
      for (auto move = stage.moves.rbegin(); move != stage.moves.rend(); ++move) {
        const Wide part = odds * Wide{move->times, 0} * after_[move->to];
        after_[move->from] = after_[move->from] + part;
        shares_[--next_] = std::min(share(part, after_[move->from]), 1.0);
      }
    }
    return taken_out + after_[lattice.first].log();
  }

  // The way forward. Rows, and the arguments below, are as in Sweep.
  void start(const Lattice& lattice, Index row) {
    row_ = row;
    states_.assign(lattice.n_first * row, 0);
    states_[lattice.first * row] = 1;
  }

  void step(const Lattice::Stage& stage, const double* score, double* flow) {
    stage.closes ? close_pool(stage, score, flow) : pass_member(stage, score, flow);
  }

 private:
  void pass_member(const Lattice::Stage& stage, const double* score, double* positive) {
    std::fill_n(positive, row_, 0);
    for (const Lattice::Move& move : stage.moves) {
      double *const from = &states_[move.from * row_], *const to = &states_[move.to * row_];
      const double share = shares_[next_++], mass = share * from[0];
      for (Index k = 0; k < row_; ++k) {
        const double moved = share * from[k];
        positive[k] += moved;
        from[k] -= moved;
        to[k] += moved + mass * score[k];
      }
    }
  }

  void close_pool(const Lattice::Stage& stage, const double* score, double* infected) {
    std::fill_n(infected, row_, 0);
    merged_.assign(stage.states * row_, 0);
    for (const Lattice::Move& move : stage.moves) {
      const double *const from = &states_[move.from * row_], hit = move.times > 0;
      double *const to = &merged_[move.to * row_], mass = hit * from[0];
      for (Index k = 0; k < row_; ++k) {
        infected[k] += hit * from[k];
        to[k] += from[k] + mass * score[k];
      }
    }
    states_.swap(merged_);
  }

  Index row_ = 0, next_ = 0;
  std::vector<Wide> after_, before_;
  std::vector<double> shares_;  // by move of a member: P(move | state, tests)
  std::vector<double> states_, merged_;
};

}  // namespace poolreg::evidence
