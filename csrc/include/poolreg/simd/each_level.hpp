// Compiles the file named by POOLREG_KERNEL once per instruction set, each in its own namespace:
//
//   #define POOLREG_KERNEL "poolreg/evidence/pools.simd.hpp"
//   #include "poolreg/simd/each_level.hpp"
//
// A *.simd.hpp file has no include guard and includes nothing. Everything it needs is included
// beforehand, so library code keeps the baseline target and the linker cannot hand an AVX copy of
// it to a processor without AVX. No compiler flag is needed.

namespace poolreg::baseline {
#include POOLREG_KERNEL
}

#if POOLREG_X86

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif
namespace poolreg::avx2 {
#include POOLREG_KERNEL
}
#if defined(__clang__)
#pragma clang attribute pop
#pragma clang attribute push(__attribute__((target("avx2,fma,avx512f,avx512dq"))), \
                             apply_to = function)
#else
#pragma GCC target("avx2,fma,avx512f,avx512dq")
#endif
namespace poolreg::avx512 {
#include POOLREG_KERNEL
}
#if defined(__clang__)
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

#endif

#undef POOLREG_KERNEL
