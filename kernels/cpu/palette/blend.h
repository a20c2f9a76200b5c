// Bilinear resizing. Between equal values it gives that value, so flat areas stay flat bit for bit.
#pragma once

#include "palette/finish.h"

namespace boxconv::BOXCONV_ISA {

// `places` has the output positions that are wanted, or is null for all.
template <class T>
void blend(palette::Rows<T> rows, palette::Resizing<T> y, palette::Resizing<T> x, const Id* places,
           const palette::Output<T>& output, Threads threads) {
  using V = Vec<T>;
  auto mix = [](V a, V b, T weight) BOXCONV_INLINED {
    return a - b == 0 ? a : multiply_add(a, splat(1 - weight), b * weight);
  };
  const Index cols = rows.table.cols;
  share_range(threads, output.table.rows, 256, [&](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      const uint32_t position = places ? places[i] : i, row = position / uint32_t(x.outputs);
      const uint32_t sample = row / uint32_t(y.outputs);
      const Index down = row - sample * y.outputs, across = position - row * x.outputs;
      auto corner = [&](int lower, int right) BOXCONV_INLINED {
        return rows[(sample * y.inputs + y.sources[2 * down + lower]) * x.inputs +
                    x.sources[2 * across + right]];
      };
      const T *a = corner(0, 0), *b = corner(0, 1), *c = corner(1, 0), *d = corner(1, 1);
      const T along = x.weights[across], between = y.weights[down];
      T* const to = output[i];
      for_each_vectors<T>(cols, [&](Index first, auto vectors, auto get, auto put) BOXCONV_INLINED {
        for (Index k = first; k < first + vectors() * kLanes<T>; k += kLanes<T>)
          put(to + k,
              mix(mix(get(a + k), get(b + k), along), mix(get(c + k), get(d + k), along), between));
      });
      if (!output.stages.empty()) finish<T>(output, i, 1, 0, cols, to, 0);
    }
  });
}

}  // namespace boxconv::BOXCONV_ISA
