// One register of doubles, on the vector extension of GCC and Clang. Arithmetic, comparison and
// `mask ? a : b` work lane by lane.

using Vec = double __attribute__((vector_size(8 * lanes)));
using Bits = std::uint64_t __attribute__((vector_size(8 * lanes)));

POOLREG_INLINE Vec splat(double value) { return value - Vec{}; }

POOLREG_INLINE Vec load(const double* from) {
  Vec value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

POOLREG_INLINE void store(double* to, Vec value) {
  // Not memcpy, which may alias anything and would force every pointer to be read again.
  using Unaligned __attribute__((aligned(8))) = Vec;
  *reinterpret_cast<Unaligned*>(to) = value;
}

POOLREG_INLINE double sum(Vec value) {
  double total = value[0];
  for (int lane = 1; lane < lanes; ++lane) total += value[lane];
  return total;
}

// These return `value` where it is NaN.
POOLREG_INLINE Vec at_most(Vec value, double bound) { return value > bound ? splat(bound) : value; }
POOLREG_INLINE Vec at_least(Vec value, double bound) {
  return value < bound ? splat(bound) : value;
}
POOLREG_INLINE Vec abs(Vec value) { return (Vec)((Bits)value & ~(std::uint64_t{1} << 63)); }

// A place in a loop over arrays: `at(x)` reads a vector of x there and `at.set(x, v)` writes one.
struct Whole {
  Index index;
  POOLREG_INLINE Vec operator()(const double* array) const { return load(array + index); }
  POOLREG_INLINE void set(double* array, Vec value) const { store(array + index, value); }
  POOLREG_INLINE Vec keep(Vec value) const { return value; }
};

// The last, partial vector. Lanes past the end read as zero; `keep` zeroes them before a sum.
struct Tail {
  Index index;
  int count;
  POOLREG_INLINE Vec operator()(const double* array) const {
    return load_first(array + index, count);
  }
  POOLREG_INLINE void set(double* array, Vec value) const {
    store_first(array + index, count, value);
  }
  POOLREG_INLINE Vec keep(Vec value) const {
    Vec position{};
    for (int lane = 0; lane < lanes; ++lane) position[lane] = lane;
    return position < static_cast<double>(count) ? value : Vec{};
  }
};

// Calls body(at) for each vector of 0 .. n - 1.
template <class Body>
__attribute__((flatten)) POOLREG_INLINE void each_vector(Index n, Body body) {
  Index index = 0;
  for (; index + lanes <= n; index += lanes) body(Whole{index});
  if (index < n) body(Tail{index, static_cast<int>(n - index)});
}
