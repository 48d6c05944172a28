// Vectors that carry their first and second derivatives, so that each copula is written once.
// Both sides of a `choose` are computed, and the side not taken may hold NaN.

using Mask = decltype(Vec{} < Vec{});

inline bool any_lane(Mask mask) {
  bool found = false;
  for (int lane = 0; lane < lanes; ++lane) found = found || mask[lane];
  return found;
}

// A function of one variable, at a point.
struct Curve {
  Vec value, slope, bend;
};

// The value, the derivatives in n variables, and the lower triangle of the second derivatives.
template <int n>
struct Jet {
  static constexpr int slope(int j) { return 1 + j; }
  static constexpr int bend(int j, int k) { return 1 + n + j * (j + 1) / 2 + k; }
  static constexpr int size = (n + 1) * (n + 2) / 2;
  Vec entry[size];

  POOLREG_INLINE Vec value() const { return entry[0]; }
  static Jet constant(double value) { return {{splat(value)}}; }
  static Jet along(int j, const Curve& curve) {
    Jet jet{{curve.value}};
    jet.entry[slope(j)] = curve.slope;
    jet.entry[bend(j, j)] = curve.bend;
    return jet;
  }
};

template <int n>
Jet<n> choose(Mask mask, const Jet<n>& a, const Jet<n>& b) {
  Jet<n> chosen;
  for (int e = 0; e < a.size; ++e) chosen.entry[e] = mask ? a.entry[e] : b.entry[e];
  return chosen;
}

template <int n>
Jet<n> operator+(const Jet<n>& a, const Jet<n>& b) {
  Jet<n> total;
  for (int e = 0; e < a.size; ++e) total.entry[e] = a.entry[e] + b.entry[e];
  return total;
}

template <int n>
Jet<n> operator*(Vec factor, const Jet<n>& a) {
  Jet<n> product;
  for (int e = 0; e < a.size; ++e) product.entry[e] = factor * a.entry[e];
  return product;
}

template <int n>
Jet<n> operator-(const Jet<n>& a) {
  return splat(-1) * a;
}

template <int n>
Jet<n> operator-(const Jet<n>& a, const Jet<n>& b) {
  return a + -b;
}

template <int n>
Jet<n> operator*(const Jet<n>& a, const Jet<n>& b) {
  Jet<n> product;
  product.entry[0] = a.value() * b.value();
  for (int e = 1; e < a.size; ++e)
    product.entry[e] = a.value() * b.entry[e] + b.value() * a.entry[e];
  for (int j = 0; j < n; ++j)
    for (int k = 0; k <= j; ++k)
      product.entry[a.bend(j, k)] +=
          a.entry[a.slope(j)] * b.entry[a.slope(k)] + a.entry[a.slope(k)] * b.entry[a.slope(j)];
  return product;
}

// f(x), given f and its derivatives at the value of x.
template <int n>
Jet<n> compose(const Curve& f, const Jet<n>& x) {
  Jet<n> result = f.slope * x;
  result.entry[0] = f.value;
  for (int j = 0; j < n; ++j)
    for (int k = 0; k <= j; ++k)
      result.entry[x.bend(j, k)] += f.bend * x.entry[x.slope(j)] * x.entry[x.slope(k)];
  return result;
}

template <int n>
Jet<n> reciprocal(const Jet<n>& x) {
  const Vec inverse = 1 / x.value();
  return compose({inverse, -inverse, 2 * inverse}, inverse * x);
}

template <int n>
Jet<n> exp(const Jet<n>& x) {
  const Vec value = exp(x.value());
  return compose({value, value, value}, x);
}

template <int n>
Jet<n> expm1(const Jet<n>& x) {
  const Vec slope = exp(x.value());
  return compose({expm1(x.value()), slope, slope}, x);
}

// Here and below, scaling the argument first keeps the square of a tiny one from underflowing.
template <int n>
Jet<n> log(const Jet<n>& x) {
  return compose({log(x.value()), splat(1), splat(-1)}, 1 / x.value() * x);
}

template <int n>
Jet<n> log1p(const Jet<n>& x) {
  const Vec slope = 1 / (1 + x.value());
  return compose({log1p(x.value()), slope, -slope * slope}, x);
}

// log(1 - exp(x)), taken as minus infinity unless x is below `limit`.
template <int n>
Jet<n> log_complement(const Jet<n>& x, Vec limit = splat(-1e-300)) {
  const Vec part = exp(x.value()), rest = -expm1(x.value());
  // log1p's correction, which matters only where the rest is near 1.
  const Vec value = log(rest) + (part < 0.5 ? (1 - rest - part) / rest : Vec{});
  return choose(x.value() < limit, compose({value, -part, -part}, 1 / rest * x),
                Jet<n>::constant(-infinity));
}

// The sum of coefficient(k) x^k, from k = 12 down. It is exact in doubles for |x| < 0.03.
template <class Coefficient>
Curve power_series(Vec x, Coefficient coefficient) {
  Curve f{};
  for (int k = 12; k >= 0; --k)
    f = {f.value * x + coefficient(k), f.slope * x + f.value, f.bend * x + 2 * f.slope};
  return f;
}

inline Curve choose(Mask mask, const Curve& a, const Curve& b) {
  return {mask ? a.value : b.value, mask ? a.slope : b.slope, mask ? a.bend : b.bend};
}

// expm1(x) / x. With log1p_ratio it takes a copula smoothly through independence, where the
// textbook formulas are 0 / 0.
template <int n>
Jet<n> expm1_ratio(const Jet<n>& x) {
  double term = 1 / 87178291200.0;  // 1 / 14!
  const Vec at = x.value(), power = exp(at), value = expm1(at) / at, slope = (power - value) / at;
  const Curve series = power_series(at, [&](int k) { return term *= k + 2; });
  return compose(choose(abs(at) < 0.03, series, {value, slope, (power - 2 * slope) / at}), x);
}

// log1p(x) / x.
template <int n>
Jet<n> log1p_ratio(const Jet<n>& x) {
  const Curve series = power_series(x.value(), [](int k) { return (k % 2 ? -1.0 : 1) / (k + 1); });
  return choose(abs(x.value()) < 0.03, compose(series, x), log1p(x) * reciprocal(x));
}
