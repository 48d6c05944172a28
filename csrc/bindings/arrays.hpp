// What all bindings share: array types, shape checks, and running without the GIL.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <optional>
#include <string>

#include "poolreg/threads/parallel.hpp"

namespace poolreg::bindings {

namespace py = pybind11;

// Contiguous, aligned arrays of the right type are used in place; others are copied if that loses
// nothing.
template <class T>
using Array = py::array_t<T, py::array::c_style | py::detail::npy_api::NPY_ARRAY_ALIGNED_>;
using Doubles = Array<double>;
using Indices = Array<Index>;

// Threads and SIMD level, from poolreg.kernels._config.settings().
using Settings = std::pair<int, int>;

inline constexpr Index any = -1;

// The array's data, once its shape is known to be `shape`.
template <class T>
const T* checked(const Array<T>& array, const char* name, std::initializer_list<Index> shape) {
  bool matches = array.ndim() == length(shape);
  std::string expected;
  py::ssize_t axis = 0;
  for (Index extent : shape) {
    matches = matches && (extent == any || array.shape(axis) == extent);
    expected += (axis++ ? ", " : "") + (extent == any ? "any" : std::to_string(extent));
  }
  if (!matches) throw py::value_error(std::string(name) + " must have shape (" + expected + ")");
  return array.data();
}

template <class T>
const T* checked(const std::optional<Array<T>>& array, const char* name,
                 std::initializer_list<Index> shape) {
  return array ? checked(*array, name, shape) : nullptr;
}

template <class T>
Array<T> to_array(const std::vector<T>& values, std::vector<Index> shape) {
  Array<T> array(shape);
  std::copy(values.begin(), values.end(), array.mutable_data());
  return array;
}

// Returns work(execution), run without the GIL and stopped by Ctrl-C.
template <class Work>
auto released(Settings settings, Work work) {
  const auto [threads, level] = settings;
  require(threads >= 1 && level >= 0 && level <= static_cast<int>(best_level()),
          "this processor cannot run with those settings");
  const Execution execution{threads, static_cast<Level>(level), [] {
                              py::gil_scoped_acquire gil;
                              if (PyErr_CheckSignals() != 0) throw py::error_already_set();
                            }};
  py::gil_scoped_release no_gil;
  return work(execution);
}

}  // namespace poolreg::bindings
