// See links.hpp.

inline void logit_terms(Index n, const double* eta, evidence::LinkTerms out) {
  each_vector(n, [=](auto at) {
    const Vec x = at(eta), odds = exp(-abs(x)), large = 1 / (1 + odds), small = odds * large;
    const Vec p = x > 0 ? large : small, q = x > 0 ? small : large;
    at.set(out.weight[0], q);
    at.set(out.weight[1], p);
    at.set(out.score[0], -p);
    at.set(out.score[1], q);
    at.set(out.curvature[0], p * q);
    at.set(out.curvature[1], p * q);
  });
}

inline void cloglog_terms(Index n, const double* eta, evidence::LinkTerms out) {
  each_vector(n, [=](auto at) {
    // Past the cap the weights are exactly 0 and 1; it keeps 0 * hazard from being NaN.
    const Vec hazard = exp(at_most(at(eta), 600)), q = exp(-hazard);
    const Vec p = hazard < 0.3465 ? -expm1_series(-hazard) : 1 - q;
    const auto rare = hazard < 1e-5;  // the formulas below cancel, and end in 0 / 0
    const Vec score = rare ? 1 - hazard * (0.5 - hazard / 12) : hazard * q / p;
    at.set(out.weight[0], q);
    at.set(out.weight[1], p);
    at.set(out.score[0], -hazard);
    at.set(out.score[1], score);
    at.set(out.curvature[0], hazard);
    at.set(out.curvature[1], rare ? hazard * (0.5 - hazard / 6) : score * (score + hazard - 1));
  });
}

// With x = |eta|, the smaller tail is phi(x) / (x + e), where e is the mean excess of a normal
// beyond x. All else follows from e without cancelling. It is a ratio of polynomials, fitted by
// least squares in 60 digits, with a relative error below 2e-15 for any x.
inline void probit_terms(Index n, const double* eta, evidence::LinkTerms out) {
  static constexpr double above[] = {
      0.7978845608028646,     1.0647530348001673,    0.7175538377301277,    0.3130745731736942,
      0.09637136010538026,    0.021594706335482272,  0.0035205666423421527, 0.0004042189310048391,
      2.9941901855318266e-05, 1.1126750442142437e-06};
  static constexpr double below[] = {
      1.789899607777127,      1.5778738171182378,   0.8904294689635615, 0.35388545406605376,
      0.10323284059414299,    0.022396468172956048, 0.0035804504457641, 0.00040644428109494664,
      2.9941901855314498e-05, 1.112675044214245e-06};
  each_vector(n, [=](auto at) {
    const Vec size = abs(at(eta)), x = at_most(size, 1e8);  // beyond, e is lost beside x
    const Vec density = exp(-0.5 * x * x - evidence::log_root_two_pi);
    Vec p = splat(above[9]), q = splat(below[9]);
#pragma GCC unroll 9
    for (int k = 8; k >= 0; --k) {
      p = p * x + above[k];
      q = q * x + below[k];
    }
    q = q * x + 1;
    // Three quotients for the price of one division.
    const Vec whole = x * q + p, rest = whole - density * q, inverse = 1 / (q * whole * rest);
    const Vec excess = p * (inverse * whole * rest), small = density * (q * q * (inverse * rest));
    const Vec steep = size + excess, gentle = density * (whole * (inverse * whole * q));
    const Vec bent = (x + excess) * excess, flat = gentle * (gentle + x);
    const auto high = at(eta) > 0;
    at.set(out.weight[0], high ? small : 1 - small);
    at.set(out.weight[1], high ? 1 - small : small);
    at.set(out.score[0], high ? -steep : -gentle);
    at.set(out.score[1], high ? gentle : steep);
    at.set(out.curvature[0], high ? bent : flat);
    at.set(out.curvature[1], high ? flat : bent);
  });
}

inline void link_terms(evidence::Link link, Index n, const double* eta, evidence::LinkTerms out) {
  if (link == evidence::Link::logit) return logit_terms(n, eta, out);
  if (link == evidence::Link::probit) return probit_terms(n, eta, out);
  cloglog_terms(n, eta, out);
}

// Turns the terms of one individual into those of `multiplicity` alike ones, who count as
// negative only if all are.
inline void combine_alike(Index n, const double* multiplicity, evidence::LinkTerms terms) {
  each_vector(n, [=](auto at) {
    const Vec m = at(multiplicity), q = at(terms.weight[0]), p = at(terms.weight[1]);
    // log q, with log1p's correction where p is small and exact.
    const Vec rounded = p < 0.5 ? 1 - p : q;
    const Vec log_none = m * (log(rounded) + (p < 0.5 ? ((1 - rounded) - p) / rounded : Vec{}));
    const Vec none = exp(log_none), some = log_none > -0.3465 ? -expm1_series(log_none) : 1 - none;
    const Vec odds = none / some;
    const Vec score0 = m * at(terms.score[0]), curvature0 = m * at(terms.curvature[0]);
    const Vec score1 = -odds * score0;
    const auto rare = some < 1e-100;  // some = m p, so its log has the derivatives of log p
    at.set(terms.weight[0], none);
    at.set(terms.weight[1], some);
    at.set(terms.score[0], score0);
    at.set(terms.curvature[0], curvature0);
    at.set(terms.score[1], rare ? at(terms.score[1]) : score1);
    at.set(terms.curvature[1],
           rare ? at(terms.curvature[1]) : score1 * (score1 - score0) - odds * curvature0);
  });
}
