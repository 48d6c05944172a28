// Vectors, elementary functions and sums of products, for every instruction set.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <type_traits>
#include <vector>

#include "poolreg/common.hpp"
#include "poolreg/simd/level.hpp"
#include "poolreg/simd/partial.hpp"

#define POOLREG_KERNEL "poolreg/simd/vec.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/simd/math.simd.hpp"
#include "poolreg/simd/each_level.hpp"
#define POOLREG_KERNEL "poolreg/simd/products.simd.hpp"
#include "poolreg/simd/each_level.hpp"
