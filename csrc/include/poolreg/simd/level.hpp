// The instruction sets that kernels are compiled for, and the choice among them at run time.
#pragma once

#if defined(__x86_64__)
#define POOLREG_X86 1
#else
#define POOLREG_X86 0
#endif

#define POOLREG_INLINE inline __attribute__((always_inline))

namespace poolreg {

enum class Level { baseline, avx2, avx512 };

// Doubles in one vector register.
namespace baseline {
inline constexpr int lanes = 2;
}
namespace avx2 {
inline constexpr int lanes = 4;
}
namespace avx512 {
inline constexpr int lanes = 8;
}

inline Level best_level() {
#if POOLREG_X86
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return Level::baseline;
  if (!__builtin_cpu_supports("avx512f") || !__builtin_cpu_supports("avx512dq")) return Level::avx2;
  return Level::avx512;
#else
  return Level::baseline;
#endif
}

}  // namespace poolreg

// The copy of `function` that each_level.hpp compiled for `level`.
#if POOLREG_X86
#define POOLREG_DISPATCH(level, function)                             \
  ((level) == ::poolreg::Level::avx512 ? &::poolreg::avx512::function \
   : (level) == ::poolreg::Level::avx2 ? &::poolreg::avx2::function   \
                                       : &::poolreg::baseline::function)
#else
#define POOLREG_DISPATCH(level, function) ((void)(level), &::poolreg::baseline::function)
#endif
