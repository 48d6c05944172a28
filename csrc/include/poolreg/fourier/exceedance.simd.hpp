// See exceedance.hpp. Vectors run over nodes, which come in whole panels.

struct Complex {
  Vec real, imaginary;
};

POOLREG_INLINE Complex times(Complex a, Complex b) {
  return {a.real * b.real - a.imaginary * b.imaginary, a.real * b.imaginary + a.imaginary * b.real};
}

// exp(i angle) for |angle| up to 1e8, to 1e-13 beyond the rounding of the angle itself.
POOLREG_INLINE Complex unit_circle(Vec angle) {
  // Half turns need only a change of sign, where quarter turns would need a swap too.
  const Vec shifted = angle * (1 / pi) + rounder, turns = shifted - rounder;
  const Vec r = (angle - turns * 3.14159262180328369140625) - turns * 3.178650954705639e-08;
  const Vec z = r * r, z2 = z * z, z4 = z2 * z2;
  const Vec sine =
      ((1 - z * (1.0 / 6)) + z2 * (1.0 / 120 - z * (1.0 / 5040))) +
      z4 * ((1.0 / 362880 - z * (1.0 / 39916800)) +
            z2 * (1.0 / 6227020800 - z * (1.0 / 1307674368000)) + z4 * (1.0 / 355687428096000));
  const Vec cosine =
      ((1 - z * 0.5) + z2 * (1.0 / 24 - z * (1.0 / 720))) +
      z4 * ((1.0 / 40320 - z * (1.0 / 3628800)) + z2 * (1.0 / 479001600 - z * (1.0 / 87178291200)) +
            z4 * (1.0 / 20922789888000 - z * (1.0 / 6402373705728000)));
  const Bits sign = (Bits)shifted << 63;
  return {(Vec)((Bits)cosine ^ sign), (Vec)((Bits)(r * sine) ^ sign)};
}

// The empirical characteristic function, times `factor`.
POOLREG_INLINE Complex characteristic(fourier::Values readings, double centre, Vec u, Vec factor) {
  Complex total{};
  for (Index i = 0; i < readings.size; ++i) {
    const Complex term = unit_circle(u * (readings.data[i] - centre));
    total.real += term.real;
    total.imaginary += term.imaginary;
  }
  factor /= static_cast<double>(readings.size);
  return {total.real * factor, total.imaginary * factor};
}

// The part of the integral from nodes begin .. end - 1, as [threshold][number of positives].
inline std::vector<double> integrate_exceedance(const fourier::Integrand& integrand, Index begin,
                                                Index end, Heartbeat& heartbeat) {
  const fourier::Problem& problem = integrand.problem;
  const Index size = problem.pool_size;
  std::vector<double> sums(problem.thresholds.size * (size + 1));
  Columns phi;  // a column per number of positives: real parts, then imaginary parts
  for (Index first = begin; first < end; first += 64) {
    heartbeat();
    const Index n = std::min<Index>(64, end - first);
    const double* node = &integrand.node[first];
    phi.resize(size + 2, 2 * n);
    for (Index j = 0; j < n; j += lanes) {
      const Vec u = load(node + j) / static_cast<double>(size);
      const Vec growth = load(&integrand.growth[first + j]);
      const Complex negative = characteristic(problem.negatives, integrand.centre, u, growth);
      const Complex positive = characteristic(problem.positives, integrand.centre, u, growth);
      Complex power{load(&integrand.factor_real[first + j]),
                    load(&integrand.factor_imaginary[first + j])};
      for (Index k = 0; k <= size; ++k, power = times(power, positive)) {
        store(phi[k] + j, power.real);
        store(phi[k] + n + j, power.imaginary);
      }
      power = {splat(1), Vec{}};
      for (Index k = size; k >= 0; --k, power = times(power, negative)) {
        const Complex both = times({load(phi[k] + j), load(phi[k] + n + j)}, power);
        store(phi[k] + j, both.real);
        store(phi[k] + n + j, both.imaginary);
      }
    }
    double* const wave = phi[size + 1];
    for (Index t = 0; t < problem.thresholds.size; ++t) {
      for (Index j = 0; j < n; j += lanes) {
        const Complex turn =
            unit_circle(load(node + j) * (integrand.centre - problem.thresholds.data[t]));
        store(wave + j, turn.imaginary);
        store(wave + n + j, turn.real);
      }
      add_dots(2 * n, wave, phi.data(), size + 1, &sums[t * (size + 1)]);
    }
  }
  return sums;
}
