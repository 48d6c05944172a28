// From exceptions to error codes.
#pragma once

#include <new>

#include "poolreg/evidence/plan.hpp"
#include "poolreg/threads/parallel.hpp"

namespace poolreg::c_api {

// Returns a Status of cython_api.pxd. No exception gets out.
template <class Work>
int guarded(int n_threads, Work work) noexcept {
  try {
    require(n_threads >= 1, "n_threads must be at least 1");
    work(Execution{n_threads, best_level(), {}});
    return 0;
  } catch (const evidence::TooWide&) {
    return 2;
  } catch (const std::invalid_argument&) {
    return 1;
  } catch (const std::bad_alloc&) {
    return 3;
  } catch (const std::length_error&) {
    return 3;
  } catch (...) {
    return 4;
  }
}

inline void require_array(const void* data, Index size) {
  require(size == 0 || (size > 0 && data), "an array is null, or its length negative");
}

}  // namespace poolreg::c_api
