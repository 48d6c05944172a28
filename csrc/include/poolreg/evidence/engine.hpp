// The evidence engine, for models to build on. See weights.hpp and regression.hpp for two of them.
#pragma once

#include <optional>
#include <type_traits>
#include <utility>

#include "poolreg/evidence/batch.hpp"
#include "poolreg/evidence/planner.hpp"
#include "poolreg/evidence/schedule.hpp"
#include "poolreg/evidence/wide.hpp"
#include "poolreg/simd/simd.hpp"
#include "poolreg/threads/parallel.hpp"

#define POOLREG_KERNEL "poolreg/evidence/pools.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/evidence/backward.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/evidence/odds.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/evidence/sweep.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/evidence/engine.simd.hpp"
#include "poolreg/simd/each_level.hpp"
