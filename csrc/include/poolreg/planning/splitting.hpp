// Exact expectations when positive pools are split into smaller ones.
#pragma once

#include "poolreg/planning/assays.hpp"

namespace poolreg::planning {

// Tests are independent given the statuses, and a pool's result depends only on its number of
// positives. So one pass from individuals up to the first pool suffices, if each group's tally is
// kept apart by that number.
class Splitting {
 public:
  // `most` is the number of positives beyond which no assay tells a difference: 1 without dilution.
  Splitting(std::vector<Index> sizes, bool confirms, Index most, Assays& assays)
      : sizes_(std::move(sizes)), confirms_(confirms), most_(most), assays_(assays) {
    require(!sizes_.empty() && sizes_.size() <= 1000, "there must be 1 to 1,000 sizes");
    require(*std::min_element(sizes_.begin(), sizes_.end()) >= 1 && most >= 1,
            "sizes must be positive");
  }

  Index block() const { return sizes_[0]; }

  // For one first pool, of up to block() people.
  Tally operator()(const double* risk, Index n) {
    Tally total;
    for (const Share& share : pool(risk, n, 0)) total.add(share.tally);
    return total;
  }

 private:
  // The chance of a number of positives, and the part of the expectations that comes with it.
  struct Share {
    double chance = 0;
    Tally tally;
  };
  using Group = std::vector<Share>;

  // A pool that is tested at `stage`, with all that follows if it is positive.
  Group pool(const double* risk, Index n, Index stage) {
    Index next = stage + 1;
    while (next < length(sizes_) && sizes_[next] >= n) ++next;  // a short pool waits
    const bool last = next == length(sizes_);
    const Index step = last ? 1 : sizes_[next];
    Group group;
    for (Index i = 0; i < n; i += step) {
      Group part = last ? called_positive(risk[i]) : pool(risk + i, std::min(step, n - i), next);
      group = i == 0 ? std::move(part) : join(group, part);
    }
    if (last && confirms_) test(group, assays_(confirming, n));
    test(group, assays_(stage > 0 && n == 1 ? retesting : pooling, n));
    return group;
  }

  static Group called_positive(double risk) {
    return {{1 - risk, {0, 0, 1 - risk}}, {risk, {0, risk, 0}}};
  }

  Group join(const Group& a, const Group& b) const {
    Group both(std::min(length(a) + length(b) - 2, most_) + 1);
    for (Index i = 0; i < length(a); ++i)
      for (Index j = 0; j < length(b); ++j) {
        Share& share = both[std::min(i + j, most_)];
        share.chance += a[i].chance * b[j].chance;
        share.tally.add(a[i].tally, b[j].chance);
        share.tally.add(b[j].tally, a[i].chance);
      }
    return both;
  }

  // Puts one test first, so that the rest happens only if it is positive.
  static void test(Group& group, const Chances& positive) {
    for (Index k = 0; k < length(group); ++k) {
      Tally tally{group[k].chance, 0, 0};
      tally.add(group[k].tally, positive[std::min(k, length(positive) - 1)]);
      group[k].tally = tally;
    }
  }

  std::vector<Index> sizes_;
  bool confirms_;
  Index most_;
  Assays& assays_;
};

}  // namespace poolreg::planning
