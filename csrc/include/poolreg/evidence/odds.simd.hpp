// A faster walk over large tables, for one infection.
//
// With weights divided by that of being negative, a negative member leaves the tables alone. A
// positive one leads to a *corner*, a state with all the member's bits set. So both ways work in
// place, and the way forward needs the backward table only at the corners, with no division.
// A negative status has the probability that is left, to 1e-16 but not to all its own digits.

class OddsWalk {
 public:
  explicit OddsWalk(Heartbeat& heartbeat) : heartbeat_(heartbeat) {}

  // The block's log-likelihood; or NaN if it is one for the general sweep.
  double backward(const Chain& chain) {
    if (chain.statuses > 2 || chain.counting || chain.largest_table() < 256 || !find_odds(chain) ||
        !find_segments(chain))
      return not_a_number;
    const Index table = chain.largest_table();
    after_.resize(table);
    after_[0] = 1;
    checkpoints_.resize((length(segments_) - 2) * table);
    for (Index k = length(segments_) - 2; k >= 0; --k) {
      if (k > 0) std::copy_n(after_.begin(), table, &checkpoints_[(k - 1) * table]);
      run_back(chain, k);
    }
    inverse_ = 1 / after_[0];
    const double likelihood = after_[0] * taken_out_;
    return likelihood >= evidence::safe_likelihood ? std::log(likelihood) : not_a_number;
  }

  // The way forward. Rows, and the arguments below, are as in Sweep.
  void start(const Chain& chain, Index row) {
    row_ = row;
    segment_ = 0;
    states_.resize(1, chain.largest_table() * row);
    std::fill_n(states_[0], row, 0);
    states_[0][0] = inverse_;
    live_ = 1;
  }

  void step(const Chain& chain, Index t, const double* score, double* flow) {
    const evidence::Step& step = chain.steps[t];
    if (t == segments_[segment_ + 1]) {
      std::copy_n(&checkpoints_[segment_ * after_.size()], after_.size(), after_.begin());
      run_back(chain, ++segment_);
    }
    if (step.table >= 4096) heartbeat_();
    if (step.table > live_) std::fill(states_[0] + live_ * row_, states_[0] + step.table * row_, 0);
    live_ = step.table;
    if (step.infection >= 0) return close_pool(chain, step, score, flow);
    offsets_.clear();
    for (Index part = step.bits; part; part = (part - 1) & step.bits)
      offsets_.push_back(-part * row_);
    // Arrays and cubes get their loops unrolled.
    offsets_.size() == 3   ? pass_member<3>(step, score, flow)
    : offsets_.size() == 7 ? pass_member<7>(step, score, flow)
                           : pass_member<0>(step, score, flow);
    next_ += n_saved(chain, step);
  }

 private:
  // The tables grow by 1 / taken_out_ at most, which must leave room for the scores.
  bool find_odds(const Chain& chain) {
    odds_.resize(chain.shape.members);
    taken_out_ = 1;
    double growth = 1;
    for (Index member = 0; member < chain.shape.members; ++member) {
      const double clear = Backward<double>::folded_weight(chain, member, 0);
      odds_[member] = Backward<double>::folded_weight(chain, member, 1) / clear;
      if (!(odds_[member] < 1e6)) return false;
      taken_out_ *= clear;
      growth *= 1 + odds_[member];
    }
    return growth < 1e200 && taken_out_ > 1e-290;
  }

  static Index n_saved(const Chain& chain, const evidence::Step& step) {
    if (step.infection >= 0 && chain.factors.n_parameters == 0) return 0;
    return step.table >> __builtin_popcount(step.bits);
  }

  // Corners are kept for a segment of up to 64 MB, and recomputed for each later one.
  bool find_segments(const Chain& chain) {
    constexpr Index most = 1 << 23;
    segments_.assign(1, 0);
    Index saved = 0, largest = 0;
    for (Index t = 0; t < chain.n_steps(); ++t) {
      const Index n = n_saved(chain, chain.steps[t]);
      if (saved + n > most) {
        segments_.push_back(t);
        saved = 0;
      }
      largest = std::max(largest, saved += n);
    }
    segments_.push_back(chain.n_steps());
    if (length(segments_) * chain.largest_table() > 2 * most) return false;
    if (length(saved_) < largest) saved_.resize(largest);
    return true;
  }

  void run_back(const Chain& chain, Index segment) {
    next_ = length(saved_);
    double* const after = after_.data();
    for (Index t = segments_[segment + 1] - 1; t >= segments_[segment]; --t) {
      const evidence::Step& step = chain.steps[t];
      const Index n = step.table, bits = step.bits;
      if (n >= 4096) heartbeat_();
      if (step.infection >= 0) {
        const double* f = &chain.factors.linear[2 * chain.pool_finding(step.item)];
        const Index kept = ~bits & (chain.table(t + 1) - 1);
        const double if_clear = f[0], if_infected = f[1];
        for (Index s = (n - 1) & ~bits; s >= 0; s = (s - 1) & ~bits) {
          after[s | bits] = if_infected * after[s & kept];
          after[s] = if_clear * after[s & kept];
        }
      }
      if (!n_saved(chain, step)) continue;
      double* saved = &saved_[next_ -= n_saved(chain, step)];
      if (step.infection >= 0 || n < lanes) {
        for (Index s = bits; s < n; s = (s + 1) | bits) *saved++ = after[s];
        for (Index s = 0; step.infection < 0 && s < n; ++s)
          after[s] += odds_[step.item] * after[s | bits];
      } else {
        add_corners(after, saved, n, bits, odds_[step.item]);
      }
    }
  }

  // Saves the corners, and then after[s] += odds * after[s | bits]. The bits that vary within a
  // vector are a template argument, so that lanes are chosen by a shuffle.
  template <Index low = lanes - 1>
  static void add_corners(double* after, double* saved, Index n, Index bits, double odds) {
    if constexpr (low > 0)
      if ((bits & (lanes - 1)) != low) return add_corners<low - 1>(after, saved, n, bits, odds);
    const Index high = bits - low;
    for (Index corner = high; corner < n; corner = (corner + lanes) | high) {
      const Vec found = load(after + corner);
      Vec gain{};
      for (int lane = 0; lane < lanes; ++lane) {
        gain[lane] = found[lane | low];
        if ((lane & low) == low) *saved++ = found[lane];
      }
      gain *= odds;
      for (Index part = high;; part = (part - 1) & high) {
        store(after + corner - part, load(after + corner - part) + gain);
        if (!part) break;
      }
    }
  }

  // The vectors that hold the probabilities go last, since the others read them.
  template <int known>
  void pass_member(const evidence::Step& step, const double* score, double* flow) {
    Index part = row_;
    for (; part > 2 * lanes; part -= 2 * lanes)
      move<known, 2, false>(step, part - 2 * lanes, score, flow);
    part == lanes ? move<known, 1, true>(step, 0, score, flow)
                  : move<known, 2, true>(step, 0, score, flow);
  }

  // For `count` vectors of each row. `known` is the number of offsets, or 0.
  template <int known, int count, bool first>
  void move(const evidence::Step& step, Index part, const double* score, double* flow) {
    const Index bits = step.bits, n = step.table, n_offsets = known ? known : length(offsets_);
    const Index row = row_, *const offsets = offsets_.data();
    const double odds = odds_[step.item], *saved = &saved_[next_];
    double* const states = states_[0];
    Vec total[count] = {}, own[count];
    for (int k = 0; k < count; ++k) own[k] = load(score + part + k * lanes);
    for (Index s = bits; s < n; s = (s + 1) | bits, ++saved) {
      double* const corner = states + s * row + part;
      Vec stays[count], moved[count];
      for (int k = 0; k < count; ++k) moved[k] = stays[k] = load(corner + k * lanes);
      double mass = states[s * row];
      for (Index j = 0; j < n_offsets; ++j) {
        for (int k = 0; k < count; ++k) moved[k] += load(corner + offsets[j] + k * lanes);
        if (!first) mass += corner[offsets[j] - part];
      }
      if (first) mass = moved[0][0];
      for (int k = 0; k < count; ++k) {
        total[k] += *saved * moved[k];
        store(corner + k * lanes, stays[k] + odds * (moved[k] + mass * own[k]));
      }
    }
    for (int k = 0; k < count; ++k) store(flow + part + k * lanes, odds * total[k]);
  }

  void close_pool(const Chain& chain, const evidence::Step& step, const double* score,
                  double* flow) {
    const Index bit = step.bits, row = row_;
    const double* const f = &chain.factors.linear[2 * chain.pool_finding(step.item)];
    const double if_clear = f[0], if_infected = f[1];
    const bool estimated = chain.factors.n_parameters > 0;
    const double* saved = saved_.data() + next_;
    double* const states = states_[0];
    std::fill_n(flow, row, 0);
    for (Index s = bit; s < step.table; s = (s + 1) | bit) {
      double *const infected = states + s * row, *const clear = infected - bit * row;
      const double mass = infected[0], after = estimated ? *saved++ : 0;
      for (Index k = 0; k < row; k += lanes) {
        Vec moved = load(infected + k);
        if (estimated) {
          store(flow + k, load(flow + k) + after * moved);
          moved += mass * load(score + k);
        }
        store(clear + k, if_clear * load(clear + k) + if_infected * moved);
        store(infected + k, Vec{});
      }
    }
    next_ += n_saved(chain, step);
  }

  Heartbeat& heartbeat_;
  double taken_out_ = 1, inverse_ = 1;
  Index row_ = 0, segment_ = 0, next_ = 0, live_ = 0;
  std::vector<Index> segments_, offsets_;
  std::vector<double> odds_, after_, checkpoints_, saved_;
  Columns states_;  // one column, for its alignment: a row per state
};
