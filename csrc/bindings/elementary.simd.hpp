// Rows of exp, expm1, log and log1p.
inline void elementary(Index n, const double* x, double* out) {
  each_vector(n, [=](auto at) {
    at.set(out, exp(at(x)));
    at.set(out + n, expm1(at(x)));
    at.set(out + 2 * n, log(at(x)));
    at.set(out + 3 * n, log1p(at(x)));
  });
}
