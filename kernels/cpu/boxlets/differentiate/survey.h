// A cheap estimate of the impulses per pixel, for the choice of backend.
#pragma once

#include "boxlets/quantize/quantize.h"

namespace boxconv::BOXCONV_ISA {

// Counts the impulses in patches spread evenly over the input; the same ones at every call.
// A patch is a root box of the quadtree or a few rows high, with a margin above and to its left.
template <class T>
double survey(Array<const T> input, Quadtree quadtree, int order, Index patches) {
  constexpr int N = kLanes<T>;
  const auto [samples, channels, height, width] = input.size;
  quadtree.max_size = std::min<Index>(quadtree.max_size, 16);
  Quantizer<T> quantizer(input, quadtree);
  const Index rows = std::max<Index>(quantizer.size(), 8), cols = 48;
  const Index batch = input.stride[1] == 1 || height * width <= 256 ? 8 : 1;
  const Index across = ceil_div(width, cols), down = ceil_div(height, rows),
              batches = ceil_div(channels, batch);
  const Index all = samples * batches * down * across;
  Buffer<T> buffer;
  Index impulses = 0, pixels = 0;
  for (Index i = 0; i < std::min(patches, all); ++i) {
    auto pick = [&](double ratio, Index count) { return spread_evenly(i, ratio, count); };
    const bool every = all <= patches;
    const Index plane = every ? i / across / down : pick(0.8191725134, samples * batches);
    const Index top = rows * (every ? i / across % down : pick(0.6180339887, down));
    const Index left = cols * (every ? i % across : pick(0.7320508076, across));
    const Index bottom = std::min(top + rows, height), right = std::min(left + cols, width);
    const Index y0 = std::max<Index>(top - order, 0), x0 = std::max<Index>(left - order, 0);
    const Index first = plane % batches * batch;
    const Region r = quantizer.aligned({plane / batches, first, std::min(batch, channels - first),
                                        y0, bottom - y0, x0, right - x0});
    const T* quantized = quantizer.quantize(r);
    for (Index c = 0; c < r.channels; ++c) {
      Vec<T> above[2][64 / N] = {};
      for (Index y = y0; y < bottom; ++y) {
        const T* row = quantized + (y - r.top) * quantizer.row_pitch() +
                       c * quantizer.channel_pitch() + (x0 - r.left);
        Vec<T> before[2] = {};
        for (Index x = 0; x < right - x0; x += N) {
          const int lanes = lanes_for<T>(right - x0 - x);
          Vec<T> v = load_first(row + x, lanes);
          for (int k = 0; k < order; ++k) {
            v = v - delay<1>(std::exchange(before[k], v), v);
            v = v - std::exchange(above[k][x / N], v);
          }
          const unsigned counted = (1u << lanes) - (1u << lanes_for<T>(left - x0 - x));
          if (y >= top) impulses += __builtin_popcount(differing_lanes(v) & counted);
        }
      }
    }
    pixels += r.channels * (bottom - top) * (right - left);
  }
  return double(impulses) / pixels;
}

}  // namespace boxconv::BOXCONV_ISA
