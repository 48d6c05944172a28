// See index.hpp. Each kind of term takes `n_values` of a source, and adds to `n_sums` of a target.

// From the weight and the response: the sums of K u^0 .. K u^3, and of response K u^0 .. K u^2.
struct LineTerms {
  static constexpr int n_values = 2, n_sums = 7;

  POOLREG_INLINE static void add(Vec u, Vec height, const double* value, Index stride, Vec* sum) {
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k, height *= u) {
      sum[k] += value[0] * height;
      if (k < 3) sum[4 + k] += value[stride] * height;
    }
  }
};

// From a centre's pull: what moving its neighbour does, without and times the response.
struct PullTerms {
  static constexpr int n_values = 5, n_sums = 2;

  POOLREG_INLINE static void add(Vec u, Vec height, const double* value, Index stride, Vec* sum) {
    const double a = value[0], b = value[stride], constant = value[2 * stride];
    const double linear = value[3 * stride], square = value[4 * stride];
    u = -u;  // as the centre sees it
    sum[0] += height * (u * (constant - 2 * square + u * (linear + u * square)) - linear);
    sum[1] += height * (b - u * (a + u * b));
  }
};

// Adds `sign` times the terms of sources first .. last - 1, at distance(source), to a vector of
// sums.
template <class Terms, class Distance>
POOLREG_INLINE void add_terms(const kernel::Table values, Index first, Index last,
                              Distance distance, double sign, const kernel::Table sums, Index begin,
                              Part at) {
  Vec total[Terms::n_sums] = {};
  // Apart from the sums, the exponentials of a batch overlap.
  constexpr Index batch = 32;
  Vec u[batch], height[batch];
  for (; first < last; first += batch) {
    const Index n = std::min(batch, last - first);
    for (Index i = 0; i < n; ++i) u[i] = within_reach(distance(first + i));
    for (Index i = 0; i < n; ++i) height[i] = gaussian_height(u[i] * u[i]);
    for (Index i = 0; i < n; ++i)
      Terms::add(u[i], height[i], values[0] + first + i, values.n, total);
  }
  for (int k = 0; k < Terms::n_sums; ++k)
    at.set(sums[k] + begin, at(sums[k] + begin) + sign * gaussian_peak * total[k]);
}

// Adds the sums at the nodes begin .. end - 1 over all the nodes within reach.
template <class Terms>
inline void sum_between_nodes(const kernel::Nodes& nodes, const kernel::Table values,
                              const kernel::Table sums, Index begin, Index end) {
  const double *anchors = nodes.anchor.data(), *offsets = nodes.offset.data();
  each_part(end - begin, [&](Part at) {
    const Index own = begin + at.index;
    const auto [first, last] = nodes.near(anchors[own], anchors[std::min(own + lanes, end) - 1], 1);
    const Vec anchor = at(anchors + begin), offset = at(offsets + begin);
    const auto distance = [&](Index s) { return (anchors[s] - anchor) + (offsets[s] - offset); };
    add_terms<Terms>(values, first, last, distance, 1, sums, begin, at);
  });
}

// Takes from individuals begin .. end - 1 the terms of their own pools, which lie side by side.
template <class Terms>
inline void subtract_mates(const kernel::Mates& mates, const kernel::Table values,
                           const kernel::Table sums, Index begin, Index end) {
  const double *index = mates.index, *pool = mates.first.data();
  each_part(end - begin, [&](Part at) {
    const Index i = begin + at.index;
    const Vec own = at(index + begin), own_pool = at(pool + begin);
    Index first = values.n, last = 0;
    for (Index k = i; k < std::min(i + lanes, end); ++k)
      if (mates.end[k]) {
        first = std::min(first, static_cast<Index>(pool[k]));
        last = mates.end[k];
      }
    const auto distance = [&](Index s) {
      return own_pool == pool[s] ? index[s] - own : splat(kernel::reach);
    };
    add_terms<Terms>(values, first, last, distance, -1, sums, begin, at);
  });
}

inline void sum_index_nodes(kernel::Pass pass, const kernel::Nodes& nodes, kernel::Table values,
                            kernel::Table sums, Index begin, Index end) {
  (pass == kernel::Pass::lines ? sum_between_nodes<LineTerms>
                               : sum_between_nodes<PullTerms>)(nodes, values, sums, begin, end);
}

inline void subtract_index_mates(kernel::Pass pass, const kernel::Mates& mates,
                                 kernel::Table values, kernel::Table sums, Index begin, Index end) {
  (pass == kernel::Pass::lines ? subtract_mates<LineTerms>
                               : subtract_mates<PullTerms>)(mates, values, sums, begin, end);
}
