// Integer containers: ragged lists, and numbering of distinct sequences.
#pragma once

#include <numeric>
#include <unordered_map>
#include <vector>

#include "poolreg/common.hpp"

namespace poolreg {

struct Span {
  const Index *first, *last;
  const Index* begin() const { return first; }
  const Index* end() const { return last; }
  Index size() const { return last - first; }
  Index operator[](Index i) const { return first[i]; }
};

// Many lists of integers, stored end to end.
struct Lists {
  std::vector<Index> starts{0}, items;

  Index size() const { return length(starts) - 1; }
  Span operator[](Index i) const {
    return {items.data() + starts[i], items.data() + starts[i + 1]};
  }
  void end_list() { starts.push_back(length(items)); }
  void clear() {
    starts.resize(1);
    items.clear();
  }

  // each_pair(emit) calls emit(list, item) for every item; it runs twice. Lists keep that order.
  template <class EachPair>
  static Lists gather(Index n_lists, EachPair each_pair) {
    Lists lists;
    lists.starts.assign(n_lists + 2, 0);
    each_pair([&](Index list, Index) { ++lists.starts[list + 2]; });
    std::partial_sum(lists.starts.begin(), lists.starts.end(), lists.starts.begin());
    lists.items.resize(lists.starts.back());
    each_pair([&](Index list, Index item) { lists.items[lists.starts[list + 1]++] = item; });
    lists.starts.pop_back();
    return lists;
  }

  // For each item, the lists that hold it, ascending.
  Lists transposed(Index n_items) const {
    return gather(n_items, [&](auto emit) {
      for (Index list = 0; list < size(); ++list)
        for (Index item : (*this)[list]) emit(item, list);
    });
  }
};

// Numbers distinct sequences 0, 1, ... as they first appear.
class Numbering {
 public:
  Index operator()(const std::vector<Index>& key) {
    return numbers_.try_emplace(key, length(numbers_)).first->second;
  }

 private:
  struct Hash {
    std::size_t operator()(const std::vector<Index>& key) const {
      std::uint64_t hash = key.size();
      for (Index item : key) hash = (hash ^ (hash >> 29) ^ item) * 0x9e3779b97f4a7c15;
      return hash;
    }
  };
  std::unordered_map<std::vector<Index>, Index, Hash> numbers_;
};

}  // namespace poolreg
