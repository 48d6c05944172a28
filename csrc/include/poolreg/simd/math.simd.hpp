// exp and log for vectors, within a few ulp over the whole range, subnormals included.

inline constexpr double log2_high = 6.93147180369123816490e-01;  // ends in 21 zero bits
inline constexpr double log2_low = 1.90821492927058770002e-10;

// Adding this rounds a double to an integer, which then sits in the low bits.
inline constexpr double rounder = 0x1.8p52;

// exp(r) - 1 for |r| <= log(2) / 2. The Taylor series is cut where the next term is below 2e-17,
// and grouped in pairs so that the multiplications overlap.
POOLREG_INLINE Vec expm1_series(Vec r) {
  const Vec r2 = r * r, r4 = r2 * r2;
  const Vec low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
  const Vec middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
  const Vec high =
      (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
  return r + r2 * (low + r4 * (middle + r4 * high));
}

POOLREG_INLINE Vec exp(Vec x) {
  x = at_most(at_least(x, -746), 710);
  const Vec shifted = x * 1.4426950408889634 + rounder;
  const Vec k = shifted - rounder;
  const Vec fraction = 1 + expm1_series((x - k * log2_high) - k * log2_low);
  // 2^k in two halves, so that the product overflows and underflows as exp does.
  const Bits biased = (Bits)shifted + 2046, half = biased >> 1;
  return fraction * (Vec)(half << 52) * (Vec)((biased - half) << 52);
}

POOLREG_INLINE Vec expm1(Vec x) { return abs(x) < 0.3465 ? expm1_series(x) : exp(x) - 1; }

POOLREG_INLINE Vec log(Vec x) {
  const auto subnormal = x < 0x1p-1022;
  // Write x = m 2^k with m in [sqrt(1/2), sqrt(2)).
  constexpr std::uint64_t root_half = 0x3fe6a09e667f3bcd, one = 0x3ff0000000000000;
  const Bits bits = (Bits)(subnormal ? x * 0x1p54 : x) + (one - root_half);
  const Vec m = (Vec)((bits & 0x000fffffffffffff) + root_half);
  const Vec k = (Vec)((bits >> 52) | 0x4330000000000000) -
                (subnormal ? splat(0x1p52 + 1023 + 54) : splat(0x1p52 + 1023));
  // log m = 2 atanh(s). Written as f less a correction, the leading term is exact.
  const Vec f = m - 1, s = f / (2 + f), z = s * s, z2 = z * z, z4 = z2 * z2;
  const Vec low = (2.0 / 3 + z * (2.0 / 5)) + z2 * (2.0 / 7 + z * (2.0 / 9));
  const Vec middle = (2.0 / 11 + z * (2.0 / 13)) + z2 * (2.0 / 15 + z * (2.0 / 17));
  const Vec series = z * (low + z4 * (middle + z4 * (2.0 / 19 + z * (2.0 / 21))));
  const Vec regular = k * log2_high + (f - (s * (f - series) - k * log2_low));
  const Vec special = x == 0 ? splat(-infinity) : (x < 0 ? splat(not_a_number) : x);
  return ((x > 0) & (x < infinity)) ? regular : special;
}

POOLREG_INLINE Vec log1p(Vec x) {
  // The second term puts back what rounding 1 + x lost.
  const Vec u = 1 + x;
  return log(u) + (((u > 0) & (u < infinity)) ? (x - (u - 1)) / u : Vec{});
}
