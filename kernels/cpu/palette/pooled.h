// A convolution and the max pooling after it, a few lines at a time. What lies between them never
// leaves the cache.
#pragma once

#include <cstring>

#include "palette/combine.h"
#include "palette/multiply.h"

namespace boxconv::BOXCONV_ISA {

// The product has one group, and its output has stages but no data. `pooling` has no grid.
template <class T>
void multiply_and_pool(const palette::Product<T>& product, const palette::Reading& pooling,
                       const palette::Output<T>& pooled, Threads threads) {
  constexpr Index kPositions = 384;  // of the product, in a band of lines
  const palette::Reading& r = pooling;
  const Index cols = pooled.table.cols, lines = r.samples * r.y.outputs;
  const Index band = ceil_div(kPositions, r.width * r.y.stride), bands = ceil_div(lines, band);
  // The first position that a line of the result reads, or the one after its last.
  auto edge = [&](Index line, bool after) {
    const Index y = r.y.input(line % r.y.outputs, after ? r.y.taps - 1 : 0) + after;
    return (line / r.y.outputs * r.height + std::clamp<Index>(y, 0, r.height)) * r.width;
  };
  auto end_of = [&](Index task) { return std::min((task + 1) * band, lines); };
  Index most = 1;
  for (Index task = 0; task < bands; ++task)
    most = std::max(most, edge(end_of(task) - 1, true) - edge(task * band, false));
  share_tasks(threads, bands, [&](auto for_each_task) {
    palette::Product<T> own = product;
    Buffer<T> between;
    T* const values = own.output.table.data = between.reserve(checked_product(most, cols));
    Multiplier<T> multiplier(own);
    WindowLister lister(r);
    Index& origin = own.output.origin;
    Index held = 0;  // the positions from `origin` to here are computed
    for_each_task([&](Index task) {
      const Index begin = edge(task * band, false), end = edge(end_of(task) - 1, true);
      const Index kept = begin < origin ? 0 : std::max<Index>(std::min(held, end) - begin, 0);
      if (kept) std::memmove(values, values + (begin - origin) * cols, kept * cols * sizeof(T));
      origin = begin, held = end;
      if (begin + kept < end) multiplier.run(begin + kept, end, 0, 0, cols);
      const Index first = task * band * r.x.outputs, last = end_of(task) * r.x.outputs;
      max_listed<T>({values, most, cols}, origin, lister.list(first, last), r.taps(), pooled, first,
                    last, nullptr);
    });
  });
}

}  // namespace boxconv::BOXCONV_ISA
