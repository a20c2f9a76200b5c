// What the three sweeps share. Each goes down a tile, scattering impulses and integrating the rows
// that are complete.
//
// A closed window integrates back to zero at the right end of each row. What is left there is the
// drift so far, and a sweep gives up (returns false) when that passes its allowance.
#pragma once

#include "integrate/integrate.h"
#include "scatter/scatter.h"

namespace boxconv::BOXCONV_ISA {

template <class V>
BOXCONV_INLINE bool exceeds(V drift, V allowance) {
  return differing_lanes(vmax(vmax(-drift, drift), allowance), allowance);
}

template <class T>
struct TileJob {
  const Convolution<T>& conv;
  const Weights<T>& weights;
  const Window<T>& window;
  const Impulses<T>& impulses;
  Tile tile;
  T allowance;  // per unit of sum|weight|; infinite if the window is not closed

  bool watched() const { return !std::isinf(allowance); }
  Index first_output() const { return tile.group * conv.group_outputs(); }
  // Accumulator columns, up to the first one that has integrated back to zero.
  Index cells() const {
    return window.cols + conv.x.taps - 1 + conv.input_order + conv.kernel_order;
  }
  T* output_row(Index channel, Index y) const {
    return conv.output.at(tile.sample, channel, tile.y.first + y * conv.y.out_step, tile.x.first);
  }
  Index output_stride() const {
    return tile.x.count > 1 ? conv.output.stride[3] * conv.x.out_step : 1;
  }

  Index row_step() const { return tile.y.count > 1 ? conv.output.stride[2] * conv.y.out_step : 0; }

  // `count` rows of one channel from row y on, prefetching `rows_ahead`.
  Lines<T> rows(Index channel, Index y, Index count, Index rows_ahead) const {
    return {output_row(channel, y),
            count,
            row_step(),
            tile.x.count,
            output_stride(),
            y + rows_ahead < tile.y.count ? rows_ahead * row_step() : 0};
  }

  Finish<T> finish(Vec<T> floor, Vec<T> bias) const {
    return {impulses.lowest < 0 ? splat(-std::numeric_limits<T>::infinity()) : floor, bias};
  }
  Finish<T> finish(Index channel) const {
    return finish(splat(weights.floor[channel]), splat(weights.bias[channel]));
  }

  void write(const T* sums, Index channel, Index y) const {
    write_row(sums, impulses.support.row(y), finish(channel), rows(channel, y, 1, 4));
  }
};

}  // namespace boxconv::BOXCONV_ISA
