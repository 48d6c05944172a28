// See gather.hpp. Returns the lower triangle of the cross-products of positions begin .. end - 1.
inline std::vector<double> order_buckets(const evidence::Shuffle& shuffle,
                                         const std::vector<evidence::Column>& columns,
                                         double* matrix, Index begin, Index end) {
  constexpr Index bucket = evidence::Shuffle::bucket, tile = 500;
  const Index n = length(shuffle.slot), count = length(columns);
  std::vector<double> products(count * count), dealt;
  std::vector<const double*> tiles(count);
  for (Index first = begin; first < end; first += bucket) {
    const Index last = std::min(first + bucket, end);
    for (Index k = 0; k < count; ++k) {
      if (!columns[k].values) continue;
      double* const values = matrix + k * n + first;
      dealt.assign(values, values + (last - first));
      for (Index j = 0; j < last - first; ++j) values[shuffle.place[first + j]] = dealt[j];
    }
    for (Index at = first; at < last; at += tile) {
      for (Index k = 0; k < count; ++k) tiles[k] = matrix + k * n + at;
      for (Index j = 0; j < count; ++j)
        add_dots(std::min(tile, last - at), tiles[j], tiles.data(), j + 1, &products[j * count]);
    }
  }
  return products;
}
