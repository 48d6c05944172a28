// A set of bit strings of one length, numbered as they are met.
#pragma once

#include <vector>

#include "poolreg/common.hpp"

namespace poolreg::evidence {

class States {
 public:
  using Word = std::uint64_t;
  static constexpr std::uint32_t none = ~std::uint32_t{0};

  static void set(Word* state, Index bit, bool value) {
    state[bit / 64] = (state[bit / 64] & ~(Word{1} << bit % 64)) | Word{value} << bit % 64;
  }

  void reset(Index n_words, Index room) {
    words_.resize(n_words);
    for (auto& word : words_) word.clear();
    make_index(room);
  }

  Index size() const { return length(words_[0]); }
  // One word of every state.
  const Word* word(Index w) const { return words_[w].data(); }

  // The state's number. It is added if it is new.
  std::uint32_t find(const Word* state) {
    if (2 * size() >= length(index_)) make_index(2 * size());
    std::uint32_t& entry = locate([=](Index w) { return state[w]; });
    if (entry == none) {
      entry = static_cast<std::uint32_t>(size());
      for (auto& word : words_) word.push_back(*state++);
    }
    return entry;
  }

 private:
  template <class State>
  std::uint32_t& locate(State state) {
    const Index n_words = length(words_);
    Word hash = 0;
    for (Index w = 0; w < n_words; ++w)
      hash = (hash ^ state(w) ^ state(w) >> 29) * 0x9e3779b97f4a7c15;
    for (Word at = hash >> shift_;; ++at) {
      std::uint32_t& entry = index_[at & (index_.size() - 1)];
      if (entry == none) return entry;
      Word differs = 0;
      for (Index w = 0; w < n_words; ++w) differs |= state(w) ^ words_[w][entry];
      if (!differs) return entry;
    }
  }

  void make_index(Index room) {
    for (shift_ = 60; Index{1} << (64 - shift_) < 3 * room;) --shift_;
    index_.assign(Index{1} << (64 - shift_), none);
    for (Index s = 0; s < size(); ++s)
      locate([&](Index w) { return words_[w][s]; }) = static_cast<std::uint32_t>(s);
  }

  std::vector<std::vector<Word>> words_;
  std::vector<std::uint32_t> index_;  // open addressing
  int shift_ = 0;
};

}  // namespace poolreg::evidence
