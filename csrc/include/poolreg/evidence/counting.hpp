// Sweeps whose state is the number of positives in each open pool, for results that dilution
// weakens.
//
// Pools must be nested, so the open ones form a stack. The state has a digit for each, the
// innermost highest. A positive member adds one to that digit, and closing a pool adds its digit to
// the next one down.
#pragma once

#include <algorithm>

#include "poolreg/evidence/plan.hpp"

namespace poolreg::evidence {

inline constexpr Index max_counting_table = Index{1} << max_width;

// As a Shape's steps, with `bits` the place value of the innermost digit.
struct Counting {
  std::vector<Step> steps;
  std::vector<Index> outer;  // by step that closes a pool: the place value of the next digit, or 0
  Index table = 1;

  explicit Counting(const Shape& shape) {
    require(!shape.settled && !shape.lattice, not_nested);
    struct Open {
      Index pool, last, place, seen;
    };
    std::vector<Open> stack;
    const auto size = [&] {
      return stack.empty() ? 1 : stack.back().place * (stack.back().seen + 1);
    };
    const auto add = [&](Index item, int infection, Index next_place) {
      table = std::max(table, size());
      require(table <= max_counting_table, "the nested pools have too many combinations of counts");
      steps.push_back({item, static_cast<std::uint32_t>(stack.back().place),
                       static_cast<std::uint32_t>(size()), infection});
      outer.push_back(next_place);
    };
    const std::vector<Range> ranges = find_ranges(shape);
    auto next = ranges.begin();
    for (Index member = 0; member < shape.members; ++member) {
      for (; next != ranges.end() && next->first == member; ++next) {
        require(stack.empty() || next->last <= stack.back().last, not_nested);
        stack.push_back({next->pool, next->last, size(), 0});
      }
      add(member, -1, 0);
      ++stack.back().seen;
      while (!stack.empty() && stack.back().last == member) {
        const Open closed = stack.back();
        add(closed.pool, 0, length(stack) > 1 ? stack.end()[-2].place : 0);
        stack.pop_back();
        if (!stack.empty()) stack.back().seen += closed.seen;
      }
    }
  }

 private:
  static constexpr const char* not_nested =
      "results that depend on the number of positives need pools that are disjoint or nested";

  struct Range {
    Index first, last, pool;
  };

  // Each pool's members, which must be consecutive. Outer pools come before those inside them.
  static std::vector<Range> find_ranges(const Shape& shape) {
    std::vector<Range> ranges;
    Index since[max_width] = {}, member = -1;
    std::uint32_t open = 0;
    for (const Step& step : shape.steps) {
      if (step.infection < 0) {
        ++member;
        require((open & ~step.bits) == 0, not_nested);
      }
      for (int slot = 0; slot < max_width; ++slot) {
        if (!(step.bits >> slot & 1)) continue;
        if (step.infection >= 0)
          ranges.push_back({since[slot], member, step.item});
        else if (!(open >> slot & 1))
          since[slot] = member;
      }
      open = step.infection < 0 ? step.bits : open & ~step.bits;
    }
    std::sort(ranges.begin(), ranges.end(), [](Range a, Range b) {
      return a.first != b.first ? a.first < b.first : a.last > b.last;
    });
    return ranges;
  }
};

}  // namespace poolreg::evidence
