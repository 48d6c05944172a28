// Reads and writes of the first `count` lanes of a vector, for 0 < count < lanes. Other lanes read
// as zero, and their memory is left untouched. Every loop ends with these, so they must not branch:
// a test for each lane would be most of the core's code, and of the time to compile it.
#pragma once

#include "poolreg/simd/level.hpp"

#if POOLREG_X86
#include <immintrin.h>
#endif

namespace poolreg::baseline {
using Pair = double __attribute__((vector_size(16)));
POOLREG_INLINE Pair load_first(const double* from, int) { return Pair{*from, 0}; }
POOLREG_INLINE void store_first(double* to, int, Pair value) { *to = value[0]; }
}  // namespace poolreg::baseline

#if POOLREG_X86

namespace poolreg::avx2 {
__attribute__((target("avx2"))) POOLREG_INLINE __m256i first_lanes(int count) {
  return _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_setr_epi64x(0, 1, 2, 3));
}
__attribute__((target("avx2"))) POOLREG_INLINE __m256d load_first(const double* from, int count) {
  return _mm256_maskload_pd(from, first_lanes(count));
}
__attribute__((target("avx2"))) POOLREG_INLINE void store_first(double* to, int count,
                                                                __m256d value) {
  _mm256_maskstore_pd(to, first_lanes(count), value);
}
}  // namespace poolreg::avx2

namespace poolreg::avx512 {
__attribute__((target("avx512f"))) POOLREG_INLINE __m512d load_first(const double* from,
                                                                     int count) {
  return _mm512_maskz_loadu_pd(static_cast<__mmask8>((1 << count) - 1), from);
}
__attribute__((target("avx512f"))) POOLREG_INLINE void store_first(double* to, int count,
                                                                   __m512d value) {
  _mm512_mask_storeu_pd(to, static_cast<__mmask8>((1 << count) - 1), value);
}
}  // namespace poolreg::avx512

#endif
