// Nodes and weights for integrals of oscillating functions from 0 to several cut-offs.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "poolreg/common.hpp"

namespace poolreg::fourier {

// Sixteen Gauss-Legendre nodes integrate a wave of 20 radians to 1e-9.
inline constexpr Index panel_nodes = 16;
inline constexpr double panel_radians = 20;
inline constexpr double max_nodes = 1 << 22;

struct Quadrature {
  std::vector<double> node, weight;
  std::vector<Index> end;  // for each cut-off, the number of nodes below it

  // `cutoffs` ascend, and `width` is that of the widest panel.
  Quadrature(const std::vector<double>& cutoffs, double width) {
    require(
        cutoffs.empty() || (cutoffs.back() / width + length(cutoffs)) * panel_nodes <= max_nodes,
        "the readings and thresholds spread too far for this cut-off: (their range) x (cut-off) "
        "may be at most 5e6");
    constexpr std::array<double, 8> root = {
        0.0950125098376374402, 0.2816035507792589132, 0.4580167776572273863, 0.6178762444026437484,
        0.7554044083550030339, 0.8656312023878317439, 0.9445750230732325761, 0.9894009349916499326};
    constexpr std::array<double, 8> mass = {
        0.1894506104550684963, 0.1826034150449235889, 0.1691565193950025382, 0.1495959888165767321,
        0.1246289712555338721, 0.0951585116824927848, 0.0622535239386478929, 0.0271524594117540949};
    double from = 0;
    for (double to : cutoffs) {
      const double panels = to > from ? std::max(1.0, std::ceil((to - from) / width)) : 0;
      for (double panel = 0; panel < panels; ++panel) {
        const double half = (to - from) / panels / 2;
        for (std::size_t k = 0; k < root.size(); ++k)
          for (double side : {-1, 1}) {
            node.push_back(from + (2 * panel + 1 + side * root[k]) * half);
            weight.push_back(mass[k] * half);
          }
      }
      end.push_back(length(node));
      from = to;
    }
  }
};

}  // namespace poolreg::fourier
