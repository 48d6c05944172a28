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

inline void probit_terms(Index n, const double* eta, evidence::LinkTerms out) {
  each_vector(n, [=](auto at) {
    at.set(out.score[0], exp(-0.5 * at(eta) * at(eta) - evidence::log_root_two_pi));
  });
  for (Index i = 0; i < n; ++i) {
    const double density = out.score[0][i];
    const double tail = std::erfc(std::abs(eta[i]) * 0.7071067811865476) / 2;
    for (int status = 0; status < 2; ++status) {
      const double sign = 2 * status - 1, x = sign * eta[i], weight = x < 0 ? tail : 1 - tail;
      const double excess = x < -20 ? evidence::mills_excess(x) : density / weight + x;
      const double ratio = x < -20 ? excess - x : density / weight;
      out.weight[status][i] = weight;
      out.score[status][i] = sign * ratio;
      out.curvature[status][i] = ratio * excess;
    }
  }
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
