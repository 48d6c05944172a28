// What the points on one side of x say about a smoothing spline's value and slope at x.
//
// The spline is the posterior mean of a state (f, f') that moves by [[1, h], [0, 1]] with noise
// [[h^3 / 3, h^2 / 2], [h^2 / 2, h]] / penalty. Reinsch's banded equations divide by h and fail on
// near ties. This information filter never does. It carries the determinant of its matrix beside
// the entries, so that every update of them adds terms of one sign: nothing cancels, as in a
// square-root filter, at the price of one division a point.
#pragma once

namespace poolreg::spline {

struct Filter {
  // The information matrix is [[a, -b], [-b, c]], with slope measured in the direction of travel.
  double a = 0, b = 0, c = 0, determinant = 0;
  double pull_value = 0, pull_slope = 0;  // information * mean
  double value = 0, slope = 0;            // determinant * mean

  void observe(double y, double weight) {
    value += weight * c * y;
    slope += weight * (b * y + pull_slope);
    pull_value += weight * y;
    determinant += weight * c;
    a += weight;
  }

  // `roughness` is 1 / penalty.
  void advance(double h, double roughness) {
    const double q0 = h * roughness, q1 = q0 * h / 2, q2 = q0 * h * h * (1.0 / 3);
    const double d = determinant;
    const double shrink = 1 / ((1 + a * q2) + (2 * b * q1 + c * q0) + d * (q0 * q2 / 4));
    *this = {(a + d * q0) * shrink,
             (b + h * a + d * q1) * shrink,
             (c + h * (2 * b + h * a) + d * q2) * shrink,
             d * shrink,
             (pull_value + q0 * value + q1 * slope) * shrink,
             (pull_slope - h * pull_value - q1 * value - q2 / 2 * slope) * shrink,
             (value + h * slope) * shrink,
             slope * shrink};
  }
};

struct State {
  double value, slope, variance;
};

// Joins a filter that came from the left with one that came from the right.
inline State combine(const Filter& left, const Filter& right) {
  const double inverse = 1 / (left.determinant + right.determinant + left.a * right.c +
                              right.a * left.c + 2 * left.b * right.b);
  const auto value = [](const Filter& own, const Filter& other) {
    return own.value + other.c * own.pull_value - other.b * own.pull_slope;
  };
  const auto slope = [](const Filter& own, const Filter& other) {
    return own.slope + other.a * own.pull_slope - other.b * own.pull_value;
  };
  return {(value(left, right) + value(right, left)) * inverse,
          (slope(left, right) - slope(right, left)) * inverse, (left.c + right.c) * inverse};
}

}  // namespace poolreg::spline
