// The core without Python:
//
//   c++ -std=c++17 -O2 -pthread -I "$(python -c 'import poolreg; print(poolreg.get_include())')"
//   main.cpp
#include <cstdio>
#include <poolreg/evidence/weights.hpp>
#include <poolreg/spline/smoother.hpp>

int main() {
  using namespace poolreg;

  // Two people at 10% risk share one test, which is perfect and positive.
  const Index test[] = {0, 0}, member[] = {0, 1}, outcome[] = {0};
  const evidence::Plan plan = evidence::make_plan({2, 1, 2, 1, test, member, outcome});
  const double log_probability[] = {-infinity, 0};
  const double log_weight[] = {std::log(0.9), std::log(0.1), std::log(0.9), std::log(0.1)};
  double posterior[4];
  evidence::evaluate(plan, {log_probability}, {log_weight, nullptr, 0, posterior});

  // An infinite penalty gives the least-squares line.
  const double x[] = {0, 1, 2}, y[] = {0, 3, 0};
  double fitted[3];
  spline::smooth({3, 1, x, y, nullptr, infinity}, {fitted});

  std::printf("posterior %.4f, fitted %.4f\n", posterior[1], fitted[0]);
  return std::abs(posterior[1] - 0.1 / 0.19) < 1e-12 && std::abs(fitted[0] - 1) < 1e-12 ? 0 : 1;
}
