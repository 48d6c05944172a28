// The terms of a kernel sum, for a vector of targets at once.

// A place that may be whole or the tail.
struct Part {
  Index index;
  int count;
  POOLREG_INLINE Vec operator()(const double* array) const {
    return count == lanes ? load(array + index) : read_tail(*this, array);
  }
  POOLREG_INLINE void set(double* array, Vec value) const {
    count == lanes ? store(array + index, value) : write_tail(*this, array, value);
  }

 private:
  __attribute__((noinline, cold)) static Vec read_tail(Part at, const double* array) {
    return Tail{at.index, at.count}(array);
  }
  __attribute__((noinline, cold)) static void write_tail(Part at, double* array, Vec value) {
    Tail{at.index, at.count}.set(array, value);
  }
};

// As each_vector, for a long body, which is then compiled once and not twice.
template <class Body>
POOLREG_INLINE void each_part(Index n, Body body) {
  for (Index index = 0; index < n; index += lanes)
    body(Part{index, static_cast<int>(std::min<Index>(lanes, n - index))});
}

// A distance in bandwidths, held where the kernel is zero so that its powers stay finite.
POOLREG_INLINE Vec within_reach(Vec u) {
  return at_most(at_least(u, -kernel::reach), kernel::reach);
}

POOLREG_INLINE Vec gaussian_height(Vec square) {
  constexpr double limit = kernel::reach * kernel::reach;
  // As exp does, but within reach nothing can underflow.
  const Vec x = -0.5 * square, shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
  const Vec fraction = 1 + expm1_series((x - k * log2_high) - k * log2_low);
  return square < limit ? (Vec)((Bits)fraction + ((Bits)shifted << 52)) : Vec{};
}

POOLREG_INLINE Vec parabola_height(Vec u) { return 0.75 * at_least(1 - u * u, 0); }

inline constexpr double gaussian_peak = 0.39894228040143267794;

// A column's values, weight times response, at a place counted from observation `begin`.
template <class Place>
POOLREG_INLINE Vec source_values(const kernel::Sources& sources, Index column, Index begin,
                                 Place at) {
  const Vec weight = sources.weight ? at(sources.weight + begin) : at.keep(splat(1));
  return column ? weight * at(sources.factor(column) + begin) : weight;
}

// The distances from a vector of targets to each of their neighbours, and the kernel there.
class Neighbours {
 public:
  Neighbours(const kernel::Window& window, Index most)
      : window_(window), terms_(2 * lanes * most) {}

  POOLREG_INLINE void set(Index neighbour, Vec u) {
    u = within_reach(u);
    const Vec height =
        window_.compact() ? parabola_height(u) : gaussian_peak * gaussian_height(u * u);
    store(&terms_[2 * lanes * neighbour], u);
    store(&terms_[2 * lanes * neighbour + lanes], window_.squared() ? height * height : height);
  }

  // Calls write(row, total) with each sum of K(u) u^k value(column, neighbour) over n neighbours.
  template <class Value, class Write>
  POOLREG_INLINE void sum(Index n, Value value, Write write) const {
    for (Index column = 0; column < window_.n_columns; ++column) {
      const int n_powers = window_.n_powers(column);
      Vec total[7] = {};
      if (n_powers == 1)
        add<1>(n, column, value, total);
      else if (n_powers <= 4)
        add<4>(n, column, value, total);
      else
        add<7>(n, column, value, total);
      for (int k = 0; k < n_powers; ++k) write(window_.first_row(column) + k, total[k]);
    }
  }

 private:
  // With the number of powers fixed, the totals stay in registers.
  template <int n_powers, class Value>
  POOLREG_INLINE void add(Index n, Index column, Value value, Vec* result) const {
    Vec total[n_powers] = {};
    for (Index i = 0; i < n; ++i) {
      const Vec u = load(&terms_[2 * lanes * i]);
      Vec term = load(&terms_[2 * lanes * i + lanes]) * value(column, i);
#pragma GCC unroll 7
      for (int k = 0; k < n_powers; ++k, term *= u) total[k] += term;
    }
    for (int k = 0; k < n_powers; ++k) result[k] = total[k];
  }

  const kernel::Window window_;
  std::vector<double> terms_;
};

// Takes from targets begin .. end - 1 the terms of their own pools, unless larger than `most`.
// `members` has each observation's x and values side by side, pool after pool.
inline void subtract_pools(const kernel::Window window, const double* members, const Lists& pools,
                           const kernel::Targets targets, const Index* left_out, Index most,
                           Index begin, Index end) {
  const Index stride = 1 + window.n_columns;
  const double inverse = 1 / window.bandwidth;
  Neighbours neighbours(window, most);
  std::vector<double> mates(most * stride * lanes);  // (slot, x and values, lane)
  each_part(end - begin, [&](Part at) {
    Index size[lanes] = {}, largest = 0;
    for (Index lane = 0, i = begin + at.index; lane < lanes && i < end; ++lane, ++i) {
      // Pools lie far apart in memory, so a pool's place, and then its members, are fetched early.
      if (i + 32 < end && left_out[i + 32] >= 0)
        __builtin_prefetch(&pools.starts[left_out[i + 32]]);
      if (i + 16 < end && left_out[i + 16] >= 0) {
        const Index* limits = &pools.starts[left_out[i + 16]];
        __builtin_prefetch(members + limits[0] * stride);
        __builtin_prefetch(members + (limits[0] + limits[1]) * stride / 2);
        __builtin_prefetch(members + limits[1] * stride);
      }
      if (left_out[i] < 0 || pools[left_out[i]].size() > most) continue;
      size[lane] = pools[left_out[i]].size();
      largest = std::max(largest, size[lane]);
      const double* from = members + pools.starts[left_out[i]] * stride;
      for (Index k = 0; k < size[lane] * stride; ++k) mates[k * lanes + lane] = from[k];
    }
    for (int lane = 0; lane < lanes; ++lane)
      for (Index slot = size[lane]; slot < largest; ++slot)
        mates[slot * stride * lanes + lane] = infinity;
    const Vec target = at(targets.at + begin);
    for (Index slot = 0; slot < largest; ++slot)
      neighbours.set(slot, (load(&mates[slot * stride * lanes]) - target) * inverse);
    neighbours.sum(
        largest,
        [&](Index column, Index slot) {
          return load(&mates[(slot * stride + 1 + column) * lanes]);
        },
        [&](Index row, Vec own) {
          double* sums = targets.sums + row * targets.n + begin;
          at.set(sums, at(sums) - own);
        });
  });
}
