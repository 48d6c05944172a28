// Room for long vectors.
#pragma once

#include <vector>

#include "poolreg/common.hpp"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace poolreg {

// Makes `values` n copies of `value`. As NumPy does, it asks Linux for huge pages, which cost a
// third as much to touch for the first time and make scattered access cheaper.
template <class T>
void assign_large(std::vector<T>& values, Index n, typename std::vector<T>::value_type value) {
  values.clear();
  values.reserve(n);
#ifdef MADV_HUGEPAGE
  const auto start = reinterpret_cast<std::uintptr_t>(values.data());
  if (n * sizeof(T) >= 1 << 22)
    madvise(reinterpret_cast<void*>(start / 4096 * 4096), n * sizeof(T), MADV_HUGEPAGE);
#endif
  values.assign(n, value);
}

}  // namespace poolreg
