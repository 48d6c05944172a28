// The bivariate normal distribution, with a small relative error however far out in its tails.

inline Vec log_normal_density(Vec x) { return -x * x / 2 - evidence::log_root_two_pi; }

inline Vec log_normal_cdf(Vec x) {
  for (int lane = 0; lane < lanes; ++lane) x[lane] = evidence::log_normal_cdf(x[lane]);
  return x;
}

inline Vec square_root(Vec x) {
  for (int lane = 0; lane < lanes; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

// From the log of a probability, by Halley's method in the nearer tail.
template <int n>
Jet<n> normal_quantile(const Jet<n>& log_p) {
  const Mask lower = log_p.value() < -0.6931471805599453;
  const Jet<n> log_tail = choose(lower, log_p, log_complement(log_p));
  const Vec target = log_tail.value();
  Vec x = -square_root(at_least(-2 * target - log(-4 * pi * target), 0));
  for (int iteration = 0; iteration < 3; ++iteration) {
    const Vec value = log_normal_cdf(x), ratio = exp(value - log_normal_density(x));
    const Vec step = (target - value) * ratio;
    x += step / (1 - step * (x + 1 / ratio) / 2);
  }
  const Vec slope = exp(target - log_normal_density(x));
  return (lower ? splat(1) : splat(-1)) * compose({x, slope, slope * (1 + x * slope)}, log_tail);
}

// Plackett's identity: for x + y <= 0, P(X < x, Y < y) is the integral of the density over
// correlations from -1. With correlation = -tanh(v) and t = exp(2 v), that is
//
//   exp(-(x^2 + y^2) / 4) / pi  *  integral of exp(-near / t - far * t) sqrt(t) / (1 + t) dv.
//
// The integrand is positive and log-concave, so nothing cancels.
struct Plackett {
  Vec near, far, start;  // of t
  static Plackett at(Vec x, Vec y, Vec correlation) {
    return {(x - y) * (x - y) / 8, (x + y) * (x + y) / 8, (1 - correlation) / (1 + correlation)};
  }
  Vec exponent(Vec t) const { return -near / t - far * t; }
  Vec fall(Vec t) const { return 2 * (far * t - near / t) + (t - 1) / (t + 1); }
};

// log P(X < x, Y < y) where the integrand falls from the start, so that a few panels cover it.
inline Vec log_orthant(Vec x, Vec y, Vec correlation) {
  // Half of the symmetric 12-point Gauss-Legendre rule.
  static constexpr double nodes[] = {0.1252334085114689, 0.3678314989981802, 0.5873179542866175,
                                     0.7699026741943047, 0.9041172563704748, 0.9815606342467192};
  static constexpr double weights[] = {0.2491470458134027,  0.2334925365383546,
                                       0.20316742672306573, 0.16007832854334642,
                                       0.10693932599531907, 0.04717533638651141};
  const Plackett f = Plackett::at(x, y, correlation);
  const Vec top = f.exponent(f.start);
  Vec root = square_root(f.start), total{};
  const auto height = [&](Vec r) { return exp(f.exponent(r * r) - top) * r / (1 + r * r); };
  Mask unfinished = ~Mask{};
  for (int panel = 0; panel < 64 && any_lane(unfinished); ++panel) {
    const Vec by_slope = f.fall(root * root) / 5;
    const Vec by_bend = 1.4 * square_root(-f.exponent(root * root));
    const Vec half = 1 / at_least(by_slope > by_bend ? by_slope : by_bend, 2);
    const Vec growth = exp(half), middle = root * growth;
    Vec part{};
    for (int k = 0; k < 6; ++k) {
      const Vec reach = exp(half * nodes[k]);
      part += weights[k] * (height(middle * reach) + height(middle / reach));
    }
    total += unfinished ? half * part : Vec{};
    root = middle * growth;
    unfinished &= height(root) > 1e-15 * total;
  }
  return top - (x * x + y * y) / 4 + log(total / pi);
}

template <int n>
Jet<n> log_orthant(const Jet<n>& first, const Jet<n>& second, const Jet<n>& correlation) {
  const Vec x = first.value(), y = second.value(), r = correlation.value();
  const Vec value = log_orthant(x, y, r), variance = (1 - r) * (1 + r), sd = square_root(variance);
  const Vec x_given = (x - r * y) / sd, y_given = (y - r * x) / sd;
  // Partial derivatives of the probability, each divided by it.
  const Vec by_x = exp(log_normal_density(x) + log_normal_cdf(y_given) - value);
  const Vec by_y = exp(log_normal_density(y) + log_normal_cdf(x_given) - value);
  const Vec by_r = exp(log_normal_density(x) + log_normal_density(y_given) - value) / sd;
  Jet<n> dx = first, dy = second, dr = correlation;
  dx.entry[0] = dy.entry[0] = dr.entry[0] = Vec{};
  const Jet<n> change = compose({Vec{}, by_x, -x * by_x - r * by_r}, dx) +
                        compose({Vec{}, by_y, -y * by_y - r * by_r}, dy) +
                        compose({Vec{}, by_r, by_r * (r + x_given * y_given) / variance}, dr) +
                        by_r * (dx * dy - 1 / sd * (dr * (x_given * dx + y_given * dy)));
  return compose({value, splat(1), splat(-1)}, change);
}
