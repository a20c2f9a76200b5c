// Bilinear resizing. Between equal values it gives that value, so flat areas stay flat bit for bit.
#pragma once

#include "palette/finish.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
struct Between {
  Index first, second;
  T weight;  // of the second
};

template <class T>
std::vector<Between<T>> sources_along(const palette::Resizing& axis) {
  std::vector<Between<T>> sources(axis.outputs);
  const T step = axis.step, half = axis.corners_align ? 0 : 0.5;
  for (Index i = 0; i < axis.outputs; ++i) {
    const T place =
        axis.outputs == axis.inputs ? i : std::max<T>(std::fma(step, i + half, -half), 0);
    const Index first = std::min<double>(place, axis.inputs - 1);
    const Index second = first + (first + 1 < axis.inputs && axis.outputs != axis.inputs);
    sources[i] = {first, second, std::clamp<T>(place - first, 0, 1)};
  }
  return sources;
}

template <class T>
void blend(palette::Rows<T> rows, palette::Resizing y, palette::Resizing x,
           const palette::Output<T>& output, Threads threads) {
  using V = Vec<T>;
  const auto downs = sources_along<T>(y), acrosses = sources_along<T>(x);
  auto mix = [](V a, V b, T weight) BOXCONV_INLINED {
    return a - b == 0 ? a : multiply_add(a, splat(1 - weight), b * weight);
  };
  share_range(threads, output.table.rows / x.outputs, 1, [&](Index row, Index) {
    const Between<T> down = downs[row % y.outputs];
    const Index sample = row / y.outputs * y.inputs, cols = rows.table.cols;
    const Index upper = (sample + down.first) * x.inputs, lower = (sample + down.second) * x.inputs;
    Index i = row * x.outputs;
    for (const Between<T>& across : acrosses) {
      const T *a = rows[upper + across.first], *b = rows[upper + across.second];
      const T *c = rows[lower + across.first], *d = rows[lower + across.second];
      T* const to = output.table[i];
      for_each_vectors<T>(cols, [&](Index first, auto vectors, auto get, auto put) BOXCONV_INLINED {
        for (Index k = first; k < first + vectors() * kLanes<T>; k += kLanes<T>)
          put(to + k, mix(mix(get(a + k), get(b + k), across.weight),
                          mix(get(c + k), get(d + k), across.weight), down.weight));
      });
      if (!output.stages.empty()) finish<T>(output, i, 1, 0, cols, to, 0);
      ++i;
    }
  });
}

}  // namespace boxconv::BOXCONV_ISA
