// Cubic B-splines at many points.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "poolreg/threads/parallel.hpp"

namespace poolreg::spline {

// On a knot sequence with three more knots at each end than the curve has. Beyond the curve's own
// knots they go on as straight lines.
class BSplines {
 public:
  BSplines(const double* sequence, Index size) {
    require(size >= 8, "a knot sequence needs eight or more knots");
    for (Index k = 1; k < size; ++k) {
      const double gap = sequence[k] - sequence[k - 1];
      require(std::isfinite(gap) && (k > 3 && k < size - 3 ? gap > 0 : gap >= 0),
              "the knots must be finite and increase");
    }
    knots_.assign(sequence + 3, sequence + size - 3);
    for (Index k = 3; k < size - 4; ++k) pieces_.push_back(piece(sequence + k));
  }

  // The first of the four that are not zero at x, and their values.
  Index operator()(double x, double* value) const {
    Index first = 0;
    for (Index left = length(pieces_); left > 1; left -= left / 2)  // a search without branches
      first += (knots_[first + left / 2] <= x) * (left / 2);
    const double inside = std::min(std::max(x, knots_.front()), knots_.back());
    const double t = inside - knots_[first], beyond = x - inside;
    const Piece& c = pieces_[first];
    for (int j = 0; j < 4; ++j)
      value[j] = c[0][j] + t * (c[1][j] + t * (c[2][j] + t * c[3][j])) +
                 beyond * (c[1][j] + t * (2 * c[2][j] + 3 * t * c[3][j]));
    return first;
  }

 private:
  using Piece = std::array<std::array<double, 4>, 4>;  // [power of x - left knot][B-spline]

  // De Boor's recurrence, on polynomials.
  static Piece piece(const double* left) {
    Piece lower{};
    lower[0][0] = 1;
    for (int degree = 1; degree <= 3; ++degree) {
      Piece higher{};
      for (int j = 0; j < degree; ++j) {
        const double begin = left[j + 1 - degree] - *left, end = left[j + 1] - *left;
        for (int power = 0; power < degree; ++power) {
          const double share = lower[power][j] / (end - begin);
          higher[power][j] += end * share;
          higher[power + 1][j] -= share;
          higher[power][j + 1] -= begin * share;
          higher[power + 1][j + 1] += share;
        }
      }
      lower = higher;
    }
    return lower;
  }

  std::vector<double> knots_;
  std::vector<Piece> pieces_;
};

// `value` is [point][4].
inline void evaluate(const BSplines& splines, const double* x, Index n, Index* first, double* value,
                     const Execution& execution = {}) {
  constexpr Index grain = 1 << 15;
  parallel_workers(execution, (n + grain - 1) / grain, 10.0 * n, [&](Heartbeat&) {
    return [&](Index task) {
      for (Index i = task * grain; i < std::min(n, (task + 1) * grain); ++i)
        first[i] = splines(x[i], value + 4 * i);
    };
  });
}

}  // namespace poolreg::spline
