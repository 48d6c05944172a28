// From a list of who was in which test to a Plan.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "poolreg/evidence/shapes.hpp"
#include "poolreg/memory.hpp"

namespace poolreg::evidence {

struct Membership {
  Index n_individuals = 0, n_tests = 0, n_pairs = 0, n_outcomes = 0;
  const Index* test = nullptr;        // n_pairs, in any order
  const Index* member = nullptr;      // n_pairs
  const Index* outcome = nullptr;     // n_tests
  const double* frequency = nullptr;  // n_individuals, equal within a block; or null
  int infections = 1;
  // [outcome][truth], for one infection without dilution; or null. If it is given, the plan holds
  // only for assays under which the same results are impossible. Statuses that those settle are
  // taken out, and blocks still wider than `limit` are left for draw_lattices, not refused.
  const double* log_probability = nullptr;
  int limit = max_width;
};

class Planner {
 public:
  Planner(const Membership& input, const Execution& execution)
      : input_(input), heartbeat_(execution) {
    check_input();
    plan_.infections = input.infections;
    plan_.n_outcomes = input.n_outcomes;
    plain_finding_.assign(input.n_outcomes, 0);
    number_finding();  // the empty one
    if (plan_disjoint()) return;
    find_pools();
    find_blocks();
    lay_out();
    for (Index block = 0; block < block_members_.size(); ++block)
      for (Index member : block_members_[block]) place(block, member);
  }

  Plan take() { return std::move(plan_); }

 private:
  void check_input() const {
    require(input_.infections >= 1 && input_.infections <= max_infections,
            "there must be one to four infections");
    require(!input_.log_probability || input_.infections == 1, "only one infection is settled");
    require(input_.limit >= 1 && input_.limit <= max_width, "the limit must be from 1 to 20");
    require(
        std::min({input_.n_individuals, input_.n_tests, input_.n_pairs, input_.n_outcomes}) >= 0,
        "counts must not be negative");
    require(all_within(input_.test, input_.n_pairs, 0, input_.n_tests),
            "a test index is out of range");
    require(all_within(input_.member, input_.n_pairs, 0, input_.n_individuals),
            "a member index is out of range");
    require(all_within(input_.outcome, input_.n_tests, 0, input_.n_outcomes),
            "an outcome index is out of range");
    for (Index i = 0; input_.frequency && i < input_.n_individuals; ++i)
      require(input_.frequency[i] > 0 && std::isfinite(input_.frequency[i]),
              "frequencies must be positive and finite");
  }

  // The number of the finding whose outcomes are in key_.
  Index number_finding() {
    if (key_.size() == 1 && plain_finding_[key_[0]]) return plain_finding_[key_[0]];
    std::sort(key_.begin(), key_.end());
    const Index finding = finding_numbers_(key_);
    if (finding == plan_.findings.size()) {
      plan_.findings.items.insert(plan_.findings.items.end(), key_.begin(), key_.end());
      plan_.findings.end_list();
      Possible& possible = possible_.emplace_back(Possible{true, true});
      for (Index outcome : key_)
        for (int truth = 0; input_.log_probability && truth < 2; ++truth)
          if (input_.log_probability[2 * outcome + truth] == -infinity) possible[truth] = false;
      settles_ = settles_ || !possible[0] || !possible[1];
    }
    if (key_.size() == 1) plain_finding_[key_[0]] = finding;
    return finding;
  }

  Index plain_finding(Index test) {
    const Index outcome = input_.outcome[test];
    if (plain_finding_[outcome]) return plain_finding_[outcome];
    key_.assign(1, outcome);
    return number_finding();
  }

  // The commonest records put no one in two pools, or in two tests of their own. Then pools are
  // blocks, and nothing needs sorting or searching. Returns false for any other records.
  bool plan_disjoint() {
    const Index n = input_.n_individuals;
    if (input_.frequency) return false;
    std::vector<Index> size(input_.n_tests), block_of;  // at first, each one's pool
    assign_large(block_of, n, -1);
    for (Index i = 0; i < input_.n_pairs; ++i) ++size[input_.test[i]];
    if (std::count(size.begin(), size.end(), 0)) return false;
    if (std::count(size.begin(), size.end(), 1)) assign_large(own_finding_, n, 0);
    for (Index i = 0; i < input_.n_pairs; ++i) {
      const Index test = input_.test[i], member = input_.member[i];
      if (own_finding_.empty() || size[test] > 1) {
        if (std::exchange(block_of[member], test) >= 0) return false;
      } else if (std::exchange(own_finding_[member], plain_finding(test))) {
        return false;
      }
    }
    for (auto* list : {&block_group_, &block_findings_.items, &block_findings_.starts})
      list->reserve(input_.n_tests + 1);
    for (Index member = 0; member < n; ++member) {
      const Index pool = block_of[member], own = own_finding_.empty() ? 0 : own_finding_[member];
      if (pool < 0 || size[pool] > 0) {  // a new block; a pool's size gives way to ~block
        const Index shape = pool_shape(pool < 0 ? 1 : size[pool]);
        if (pool >= 0) size[pool] = ~length(block_group_);
        block_findings_.items.push_back(pool < 0 ? own : plain_finding(pool));
        block_findings_.end_list();
        block_group_.push_back(pool < 0 && !own ? -1 : 2 * shape);
      }
      block_of[member] = pool < 0 ? length(block_group_) - 1 : ~size[pool];
      if (own && pool >= 0) block_group_[block_of[member]] |= 1;
      if (own && pool < 0) own_finding_[member] = 0;
    }
    lay_out();
    for (Index member = 0; member < n; ++member) place(block_of[member], member);
    return true;
  }

  // Merges tests on the same members, and sets apart the tests of one individual.
  void find_pools() {
    Lists members = Lists::gather(input_.n_tests, [&](auto emit) {
      for (Index i = 0; i < input_.n_pairs; ++i) emit(input_.test[i], input_.member[i]);
    });
    for (Index test = 0; test < input_.n_tests; ++test) {
      Index *first = members.items.data() + members.starts[test],
            *last = first + members[test].size();
      require(first != last, "a test has no members");
      std::sort(first, last);
      require(std::adjacent_find(first, last) == last, "a test lists a member twice");
    }
    Lists led_by = Lists::gather(input_.n_individuals, [&](auto emit) {
      for (Index test = 0; test < input_.n_tests; ++test) emit(members[test][0], test);
    });
    const auto before = [&](Index a, Index b) {
      return std::lexicographical_compare(members[a].begin(), members[a].end(), members[b].begin(),
                                          members[b].end());
    };
    own_finding_.assign(input_.n_individuals, 0);
    for (Index leader = 0; leader < input_.n_individuals; ++leader) {
      Index *test = led_by.items.data() + led_by.starts[leader],
            *last = test + led_by[leader].size();
      std::sort(test, last, before);
      while (test != last) {
        const Index same = *test;
        key_.clear();
        do key_.push_back(input_.outcome[*test++]);
        while (test != last && !before(same, *test));
        if (members[same].size() == 1) {
          own_finding_[leader] = number_finding();
          continue;
        }
        pools_.items.insert(pools_.items.end(), members[same].begin(), members[same].end());
        pools_.end_list();
        pool_finding_.push_back(number_finding());
        pool_test_.push_back(same);
      }
    }
  }

  void find_blocks() {
    const Lists pools_of = pools_.transposed(input_.n_individuals);
    std::vector<bool> placed(input_.n_individuals), reached(pools_.size());
    local_pool_.resize(pools_.size());
    std::vector<Index> members, pools;
    for (Index first = 0; first < input_.n_individuals; ++first) {
      if (placed[first]) continue;
      members.assign(1, first);
      placed[first] = true;
      pools.clear();
      for (Index i = 0; i < length(members); ++i)
        for (Index pool : pools_of[members[i]]) {
          if (reached[pool]) continue;
          reached[pool] = true;
          pools.push_back(pool);
          for (Index member : pools_[pool])
            if (!placed[member]) {
              placed[member] = true;
              members.push_back(member);
            }
        }
      const Index shape =
          length(pools) > 1 ? overlap_shape(pools_of, members, pools) : pool_shape(length(members));
      // An individual tested alone is a pool of one.
      if (pools.empty()) block_findings_.items.push_back(std::exchange(own_finding_[first], 0));
      for (Index pool : pools) block_findings_.items.push_back(pool_finding_[pool]);
      const bool untested = block_findings_.items.back() == 0;
      bool retested = false;
      for (Index member : members) {
        retested |= own_finding_[member] != 0;
        require(!input_.frequency || input_.frequency[member] == input_.frequency[first],
                "individuals tested together must have the same frequency");
      }
      block_members_.items.insert(block_members_.items.end(), members.begin(), members.end());
      block_members_.end_list();
      block_findings_.end_list();
      block_group_.push_back(untested ? -1 : 2 * shape + retested);
    }
  }

  Index pool_shape(Index size) {
    if (size >= length(pool_shapes_)) pool_shapes_.resize(size + 1, -1);
    if (pool_shapes_[size] < 0) {
      const Lists pools_of = Lists::gather(size, [&](auto emit) {
        for (Index member = 0; member < size; ++member) emit(member, 0);
      });
      std::vector<Index> order(size);
      std::iota(order.begin(), order.end(), 0);
      pool_shapes_[size] = add_shape(make_shape(pools_of, order, 1, input_.infections));
    }
    return pool_shapes_[size];
  }

  // Puts a block's members and pools in the order of its shape, which is planned once.
  Index overlap_shape(const Lists& pools_of, std::vector<Index>& members,
                      std::vector<Index>& pools) {
    // Sorting members by their pools, largest first, walks nested pools depth first. It also
    // gives like blocks the same description, however their rows were ordered.
    std::sort(pools.begin(), pools.end(), [&](Index a, Index b) {
      return std::pair(-pools_[a].size(), pool_test_[a]) <
             std::pair(-pools_[b].size(), pool_test_[b]);
    });
    for (Index j = 0; j < length(pools); ++j) local_pool_[pools[j]] = j;
    const auto describe = [&] {
      local_.clear();
      for (Index member : members) {
        for (Index pool : pools_of[member]) local_.items.push_back(local_pool_[pool]);
        std::sort(local_.items.begin() + local_.starts.back(), local_.items.end());
        local_.end_list();
      }
    };
    describe();
    std::vector<Index> nested(members.size());
    std::iota(nested.begin(), nested.end(), 0);
    std::sort(nested.begin(), nested.end(), [&](Index a, Index b) {
      return std::lexicographical_compare(local_[a].begin(), local_[a].end(), local_[b].begin(),
                                          local_[b].end());
    });
    reorder(members, nested);
    describe();

    heartbeat_();
    const int limit = input_.limit / input_.infections;
    key_ = local_.starts;
    key_.insert(key_.end(), local_.items.begin(), local_.items.end());
    const Index known = overlap_numbers_(key_);
    if (known == length(overlaps_)) {
      Ordering best = OrderSearch(local_, length(pools), limit).best(members, pool_tests(pools));
      if (best.width > limit && !input_.log_probability)
        throw TooWide(members[0], best.width * input_.infections);
      plan_.width = std::max(plan_.width, best.width);
      overlaps_.push_back({-1, std::move(best)});
    }
    auto& [shape, order] = overlaps_[known];
    // Settling gives each block a shape of its own, which pays only if its table is large.
    if (settles_ && (order.width > limit || order.cost > 48.0 * length(members)))
      if (const Index settled = settled_shape(members, pools); settled >= 0) return settled;
    if (order.width > limit) return add_sampled(local_, length(pools));
    if (shape < 0)
      shape = add_shape(make_shape(local_, order.members, length(pools), input_.infections));
    reorder(members, order.members);
    return shape;
  }

  // The shape of the block in local_ once it is settled, or -1 if nothing is.
  Index settled_shape(std::vector<Index>& members, const std::vector<Index>& pools) {
    std::vector<Possible> of_pool;
    for (Index pool : pools) of_pool.push_back(possible_[pool_finding_[pool]]);
    const Settled settled(
        local_, length(pools), [&](Index j) { return possible_[own_finding_[members[j]]]; },
        [&](Index j) { return of_pool[j]; });
    if (settled.pools_of.items.size() == local_.items.size()) return -1;
    Ordering order =
        OrderSearch(settled.pools_of, length(pools), input_.limit).best(members, pool_tests(pools));
    const auto others = std::stable_partition(order.members.begin(), order.members.end(),
                                              [&](Index j) { return settled.cleared[j]; });
    reorder(members, order.members);
    auto exact = exact_shape(settled.pools_of, order, input_.limit, of_pool, heartbeat_);
    const Index shape = exact
                            ? add_shape(std::move(*exact))
                            : add_sampled(in_order(settled.pools_of, order.members), length(pools));
    plan_.shapes[shape].settled = true;
    plan_.shapes[shape].cleared = others - order.members.begin();
    return shape;
  }

  Index add_shape(Shape shape) {
    plan_.shapes.push_back(std::move(shape));
    return length(plan_.shapes) - 1;
  }

  // Until its lattice is drawn, the block is impossible.
  Index add_sampled(const Lists& pools_of, Index n_pools) {
    Shape shape;
    shape.members = pools_of.size();
    shape.pools = n_pools;
    shape.sampled = std::make_shared<const Lists>(pools_of);
    shape.use({});
    return add_shape(std::move(shape));
  }

  std::vector<Index> pool_tests(std::vector<Index> pools) const {
    for (Index& pool : pools) pool = pool_test_[pool];
    return pools;
  }

  void reorder(std::vector<Index>& values, const std::vector<Index>& order) {
    key_ = values;
    for (Index j = 0; j < length(values); ++j) values[j] = key_[order[j]];
  }

  void lay_out() {
    const Index untested = 2 * length(plan_.shapes);
    const Lists groups = Lists::gather(untested + 1, [&](auto emit) {
      for (Index block = 0; block < length(block_group_); ++block)
        emit(block_group_[block] < 0 ? untested : block_group_[block], block);
    });
    slots_.resize(block_group_.size());
    for (Index group = 0; group < untested; ++group)
      add_chunks(groups[group], group / 2, group % 2);
    plan_.n_tested = n_positions_;
    add_chunks(groups[untested], pool_shape(1), false);
    assign_large(plan_.order, n_positions_, 0);
    if (!own_finding_.empty()) assign_large(plan_.own_finding, n_positions_, 0);
    if (input_.frequency) plan_.frequency.resize(n_positions_);
  }

  // Puts a block's next member in its position.
  void place(Index block, Index member) {
    const Index position = slots_[block].next;
    slots_[block].next += slots_[block].stride;
    plan_.order[position] = member;
    if (!own_finding_.empty() && own_finding_[member])
      plan_.own_finding[position] = own_finding_[member];
    if (input_.frequency) plan_.frequency[position] = input_.frequency[member];
  }

  void add_chunks(Span blocks, Index shape_index, bool retested) {
    // This many individuals keep a chunk's work arrays in cache. Single pools come in whole
    // vectors; wide blocks go one at a time, so that threads can share them out.
    const Index individuals = plan_.infections == 1 ? 1024 : 512;
    const Shape& shape = plan_.shapes[shape_index];
    const Index most = shape.pools == 1 ? std::max<Index>(8, individuals / shape.members / 8 * 8)
                                        : std::max<Index>(1, static_cast<Index>(4096 / shape.cost));
    for (Index done = 0; done < blocks.size(); done += most) {
      const Span part{blocks.first + done, blocks.first + std::min(done + most, blocks.size())};
      plan_.chunks.push_back(
          {shape_index, part.size(), n_positions_, length(plan_.pool_finding), retested});
      for (Index b = 0; b < part.size(); ++b) slots_[part[b]] = {n_positions_ + b, part.size()};
      n_positions_ += shape.members * part.size();
      for (Index j = 0; j < shape.pools; ++j)
        for (Index block : part) plan_.pool_finding.push_back(block_findings_[block][j]);
    }
  }

  struct Overlap {
    Index shape;  // -1 until a block needs it
    Ordering order;
  };

  struct Slot {
    Index next, stride;
  };

  const Membership input_;
  Heartbeat heartbeat_;
  std::vector<Possible> possible_;  // by finding
  bool settles_ = false;            // some finding rules something out
  std::vector<Slot> slots_;         // by block
  Index n_positions_ = 0;
  Plan plan_;
  Numbering finding_numbers_, overlap_numbers_;
  std::vector<Index> plain_finding_;  // by outcome: the finding of that outcome alone, once seen
  std::vector<Index> own_finding_;    // by individual; or empty if there are none
  Lists pools_;                       // members of each pool of two or more
  std::vector<Index> pool_finding_, pool_test_, local_pool_;
  Lists block_members_, block_findings_;
  std::vector<Index> block_group_;  // blocks of one group share chunks; -1 if untested
  std::vector<Index> pool_shapes_;  // by size
  std::vector<Overlap> overlaps_;
  Lists local_;
  std::vector<Index> key_;
};

inline Plan make_plan(const Membership& membership, const Execution& execution = {}) {
  return Planner(membership, execution).take();
}

}  // namespace poolreg::evidence
