// Exact expectations when the rows and columns of a grid are pooled, without dilution.
#pragma once

#include "poolreg/planning/assays.hpp"

namespace poolreg::planning {

// A person is retested if their row and column are positive, or if one of them is and no line that
// runs the other way is. These three events exclude each other.
class Grid {
 public:
  Grid(Index rows, Index columns, Assays& assays)
      : rows_(rows), columns_(columns), assays_(assays) {
    require(rows >= 1 && columns >= 1 && rows <= std::numeric_limits<Index>::max() / columns,
            "rows and columns must be positive, and their product an index");
  }

  Index block() const { return rows_ * columns_; }

  // For one grid of up to block() people, filled row by row.
  Tally operator()(const double* risk, Index n) {
    std::vector<Line> rows, columns;
    for (Index i = 0; i < n; i += columns_) rows.push_back(line(i, 1, std::min(columns_, n - i)));
    for (Index i = 0; i < std::min(columns_, n); ++i)
      columns.push_back(line(i, columns_, (n - i - 1) / columns_ + 1));
    const View across = view(std::move(rows), risk, n), down = view(std::move(columns), risk, n);

    double positives = 0, negatives = 0;  // who are retested
    for (Index r = 0, i = 0; r < length(across.lines); ++r)
      for (Index c = 0; c < across.lines[r].size; ++c, ++i) {
        const Line &row = across.lines[r], &column = down.lines[c];
        positives += risk[i] * row.sensitivity * column.sensitivity;
        negatives += (1 - risk[i]) * row.positive(across.mates_clear[i]) *
                     column.positive(down.mates_clear[i]);
      }
    add_lone_lines(across, down, risk, positives, negatives);
    add_lone_lines(down, across, risk, positives, negatives);
    const Chances& retest = assays_(retesting, 1);
    const auto pools = static_cast<double>(across.lines.size() + down.lines.size());
    return {pools + positives + negatives, positives * retest[1], negatives * retest[0]};
  }

 private:
  struct Line {
    Index first, stride, size;
    double false_positive, sensitivity;

    Index operator[](Index k) const { return first + k * stride; }
    double positive(double clear) const {
      return sensitivity * (1 - clear) + false_positive * clear;
    }
  };

  // All rows, or all columns.
  struct View {
    std::vector<Line> lines;
    std::vector<double> mates_clear;      // by person: the rest of their line holds no positive
    std::vector<double> others_negative;  // by line: every other line tests negative
  };

  Line line(Index first, Index stride, Index size) {
    const Chances& chances = assays_(pooling, size);
    return {first, stride, size, chances[0], chances[1]};
  }

  static View view(std::vector<Line> lines, const double* risk, Index n) {
    std::vector<double> mates(n), negative, others(lines.size());
    for (const Line& line : lines) {
      const double clear = leave_one_out(
          line.size, [&](Index k) { return 1 - risk[line[k]]; },
          [&](Index k) -> double& { return mates[line[k]]; });
      negative.push_back(1 - line.positive(clear));
    }
    leave_one_out(
        length(lines), [&](Index k) { return negative[k]; },
        [&](Index k) -> double& { return others[k]; });
    return {std::move(lines), std::move(mates), std::move(others)};
  }

  // Sets out(k) to the product of all factors but the k-th, and returns the product of all.
  // Dividing would fail where a factor is zero.
  template <class Factor, class Out>
  static double leave_one_out(Index n, Factor factor, Out out) {
    double before = 1, after = 1;
    for (Index k = 0; k < n; before *= factor(k++)) out(k) = before;
    for (Index k = n - 1; k >= 0; after *= factor(k--)) out(k) *= after;
    return before;
  }

  // Adds those whose own line is positive while every crossing line is negative.
  static void add_lone_lines(const View& own, const View& crossing, const double* risk,
                             double& positives, double& negatives) {
    for (const Line& line : own.lines) {
      double clear_and_silent = 1;  // the line holds no positive, and no crossing line is positive
      for (Index k = 0; k < line.size; ++k) {
        const Index i = line[k];
        const Line& other = crossing.lines[k];
        const double silent = (1 - risk[i]) * (1 - other.positive(crossing.mates_clear[i]));
        const double seen = line.sensitivity * crossing.others_negative[k];
        positives += seen * risk[i] * (1 - other.sensitivity);
        negatives += seen * silent;
        clear_and_silent *= silent;
      }
      // In an unfinished grid, the last lines that run the other way may miss this one.
      for (Index k = line.size; k < length(crossing.lines); ++k) {
        const Line& other = crossing.lines[k];
        const double clear = (1 - risk[other.first]) * crossing.mates_clear[other.first];
        clear_and_silent *= 1 - other.positive(clear);
      }
      negatives -= line.size * (line.sensitivity - line.false_positive) * clear_and_silent;
    }
  }

  Index rows_, columns_;
  Assays& assays_;
};

}  // namespace poolreg::planning
