// Sparse columns.
#pragma once

#include <algorithm>
#include <vector>

#include "poolreg/common.hpp"

namespace poolreg::evidence {

// Columns of which each row has `width` adjacent non-zeros: 4 for cubic B-splines, 1 for a factor.
struct Band {
  Index n_columns = 0;
  const Index* first = nullptr;   // [position]: the first non-zero column; a factor's may be -1
  const double* value = nullptr;  // [position][width]; null for a factor's ones
  Index width = 4;

  // Calls visit(column, value) for the non-zeros at a position.
  template <class Visit>
  void each(Index position, Visit visit) const {
    if (width == 4)
      for (Index k = 0; k < 4; ++k) visit(first[position] + k, value[4 * position + k]);
    else if (first[position] >= 0)
      visit(first[position], value ? value[position] : 1.0);
  }
};

// The last of a Batch's directions, if they are bands. Their columns are counted from 0.
struct SparseDirections {
  const Band *begin = nullptr, *end = nullptr;
  Index position = 0;  // of the Batch's first individual
  Index n_outer = 0;   // the last so many columns are not among the directions: see Outer

  Index n_inner() const { return n_columns() - n_outer; }

  Index n_columns() const {
    Index n = 0;
    for (const Band* band = begin; band != end; ++band) n += band->n_columns;
    return n;
  }

  // The most non-zeros in a row.
  Index width() const {
    Index n = 0;
    for (const Band* band = begin; band != end; ++band) n += band->width;
    return n;
  }

  template <class Visit>
  void each(Index individual, Visit visit) const {
    Index before = 0;
    for (const Band* band = begin; band != end; before += band++->n_columns)
      band->each(position + individual,
                 [&](Index column, double value) { visit(before + column, value); });
  }
};

// Columns too many for a square matrix, such as random effects. Sums between two of them are kept
// only for the pairs that share a block, which are listed by rows of a lower triangle.
struct Outer {
  Index n_columns = 0;
  const Index *starts = nullptr, *columns = nullptr;

  Index n_pairs() const { return n_columns ? starts[n_columns] : 0; }

  Index pair(Index high, Index low) const {
    const Index* last = columns + starts[high + 1] - 1;  // the diagonal
    const Index* found = high == low ? last : std::lower_bound(columns + starts[high], last, low);
    require(*found == low, "two columns share a block and are not listed as a pair");
    return found - columns;
  }
};

// The sparse columns that one block touches, numbered as they are met.
class Touched {
 public:
  std::vector<Index> columns;

  void clear(Index n_columns) {
    for (Index column : columns) number_[column] = -1;
    columns.clear();
    number_.resize(n_columns, -1);
  }

  Index operator()(Index column) {
    if (number_[column] < 0) {
      number_[column] = length(columns);
      columns.push_back(column);
    }
    return number_[column];
  }

 private:
  std::vector<Index> number_;
};

}  // namespace poolreg::evidence
