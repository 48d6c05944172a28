// See copulas.hpp. The families return log P(B | A) from log P(A) <= log P(B).

template <class J>
J gumbel(const J& log_a, const J& log_b, const J& delta) {
  const J power = exp((log(-log_b) - log(-log_a)) * reciprocal(delta));
  return log_a * expm1(delta * log1p(power));
}

template <class J>
J clayton(const J& log_a, const J& log_b, const J& delta) {
  const J first_order = exp(delta * (log_a - log_b)) * log_b * expm1_ratio(delta * log_b);
  return first_order * log1p_ratio(-(delta * first_order));
}

// Frank's C(a, b) / (a b). It cancels where delta C is large, and never for a negative delta.
template <class J>
J frank_lift(const J& a, const J& b, const J& delta) {
  const J lift =
      expm1_ratio(-(delta * a)) * reciprocal(expm1_ratio(-delta)) * expm1_ratio(-(delta * b));
  return lift * log1p_ratio(-(delta * a * b * lift));
}

// Changing the sign of delta gives P(not B | A), so one of the two forms is always safe.
template <class J>
J frank(const J& log_a, const J& log_b, const J& delta) {
  const J a = exp(log_a), not_b = -expm1(log_b);
  const J present = log_b + log(frank_lift(a, exp(log_b), delta));
  const J absent = not_b * frank_lift(a, not_b, -delta);
  const Vec at = delta.value();
  const Mask likely = at >= 0 ? absent.value() < 0.5 : present.value() * (1 - at) > -0.5;
  return choose(likely, log1p(-absent), present);
}

// Integrates a small cell of the two-by-two table, from which the others follow safely.
template <class J>
J gaussian(const J& log_a, const J& log_b, const J& delta) {
  const J x = normal_quantile(log_a), y = normal_quantile(log_b);
  const Plackett integrand = Plackett::at(x.value(), y.value(), delta.value());
  const Mask only_a = integrand.fall(integrand.start) < 0;
  const Mask neither = ~only_a & (x.value() + y.value() > 0), both = ~(only_a | neither);
  const J cell =
      log_orthant(choose(neither, -x, x), choose(both, y, -y), choose(only_a, -delta, delta));
  const J log_not_b = log_complement(log_b);
  const J log_only_a = choose(only_a, cell, log_not_b + log_complement(cell - log_not_b));
  return choose(both, cell - log_a, log_complement(log_only_a - log_a));
}

template <class J>
J log_conditional(multiplex::Family family, const J& log_a, const J& log_b, const J& delta) {
  using multiplex::Family;
  if (family == Family::gumbel) return gumbel(log_a, log_b, delta);
  if (family == Family::clayton) return clayton(log_a, log_b, delta);
  if (family == Family::frank) return frank(log_a, log_b, delta);
  if constexpr (std::is_same_v<J, Jet<3>>)
    if (family == Family::gaussian) return gaussian(log_a, log_b, delta);
  return log_b;
}

// log(exp(whole) - exp(part)). A difference that is lost in rounding counts as zero.
template <class J>
J log_difference(const J& whole, const J& part) {
  return whole + log_complement(part - whole, at_most(1e-14 * whole.value(), -1e-300));
}

template <class J>
void exchange(Mask mask, J& a, J& b) {
  const J kept = a;
  a = choose(mask, b, a);
  b = choose(mask, kept, b);
}

// Cells for risks in ascending order. First comes the probability that at least the infections of
// a status are present. The commonest is split off on the way, since that difference would cancel
// worst; the others follow by inclusion and exclusion.
template <int infections, class J>
void ordered_cells(multiplex::Family family, const J* log_risk, const J& delta, J* cell) {
  cell[0] = J::constant(0);
  for (int k = 0; k < infections; ++k)
    for (int status = 0; status < 1 << k; ++status) {
      const J given =
          status ? log_conditional(family, cell[status], log_risk[k], delta) : log_risk[k];
      cell[status | 1 << k] = cell[status] + given;
      if (k == infections - 1) cell[status] = cell[status] + log_complement(given);
    }
  for (int bit = 1 << (infections - 2); bit > 0; bit >>= 1)
    for (int status = 0; status < 1 << infections; ++status)
      if (!(status & bit)) cell[status] = log_difference(cell[status], cell[status | bit]);
}

// The log probability of each status. Its variables are one for each infection, then the copula's.
template <int infections>
__attribute__((noinline)) void log_cells(const multiplex::Copula& copula, const Curve* log_risk,
                                         Jet<infections + 1>* cell) {
  using J = Jet<infections + 1>;
  J risk[infections];
  Vec poison{};  // NaN where a risk is
  for (int k = 0; k < infections; ++k) {
    // Risks of exactly 0 and 1 are moved just inside, where every formula is finite.
    const Vec given = log_risk[k].value, inside = at_most(at_least(given, -1e5), -1e-280);
    risk[k] = J::along(k, choose(given == inside, log_risk[k], {inside, Vec{}, Vec{}}));
    poison += 0 * inside;
  }
  // Each lane is sorted by exchanges of neighbours, which are then undone on the cells.
  Mask exchanged[infections][infections];
  for (int next = 1; next < infections; ++next)
    for (int k = next; k > 0; --k)
      exchange(exchanged[next][k] = risk[k - 1].value() > risk[k].value(), risk[k - 1], risk[k]);
  const Curve delta{splat(copula.delta), splat(copula.slope), splat(copula.bend)};
  ordered_cells<infections>(copula.family, risk, J::along(infections, delta), cell);
  for (int next = infections - 1; next > 0; --next)
    for (int k = 1; k <= next; ++k)
      for (int status = 0; status < 1 << infections; ++status)
        if ((status >> (k - 1) & 3) == 1)
          exchange(exchanged[next][k], cell[status], cell[status ^ 3 << (k - 1)]);
  for (int status = 0; status < 1 << infections; ++status) cell[status].entry[0] += poison;
}

template <int infections>
void tabulate_range(const multiplex::Copula& copula, const multiplex::Tabulation& table,
                    Index begin, Index end) {
  each_vector(end - begin, [&](auto at) {
    Curve risk[infections];
    Jet<infections + 1> cell[1 << infections];
    for (int k = 0; k < infections; ++k)
      risk[k] = {at(table.log_risk + k * table.n + begin), splat(1), Vec{}};
    log_cells<infections>(copula, risk, cell);
    for (int status = 0; status < 1 << infections; ++status)
      at.set(table.log_cell + status * table.n + begin, cell[status].value());
    const auto& last = cell[(1 << infections) - 1];
    for (int v = 0; v <= infections; ++v)
      at.set(table.gradient + v * table.n + begin, last.entry[last.slope(v)]);
  });
}
