// Integrates a band of rows of one output channel, block by block, with lanes along x.
#pragma once

#include "boxlets/tiles/job.h"

namespace boxconv::BOXCONV_ISA {

// Bands start at the first output row; those above it are margin. If that is folded, one band
// stands for all of it.
inline Index first_band(Index halo, Index rows, bool folded) {
  return halo - (folded ? rows : round_up(halo, rows));
}

// Blocks start at the first output column, so the first one lies this far left of the window.
inline Index lead_of_blocks(Index halo, Index cols) { return round_up(halo, cols) - halo; }

template <int Rows, int Vectors, class V>
BOXCONV_INLINE void sum_each_vector(V (&sums)[Rows][Vectors]) {
  BOXCONV_UNROLL
  for (int k = 0; k < Rows * Vectors; ++k)
    sums[k / Vectors][k % Vectors] = prefix_sum(sums[k / Vectors][k % Vectors]);
}

// fill(block, column, sums) adds up the block that starts at that column of the window, with each
// vector summed across. It returns false if nothing reaches it.
template <int Order, int Rows, int Vectors, class A, class T, class Fill>
BOXCONV_INLINE void integrate_band(const TileJob<T>& job, Index channel, Index top, Vec<A>* above,
                                   Fill&& fill) {
  using V = Vec<A>;
  constexpr int N = kLanes<A>, kCols = Vectors * N, kTaken = Finish<T, A>::kVectors;
  const Index halo = job.conv.x.taps - 1, y = top - (job.conv.y.taps - 1);
  const Index outputs = y < 0 ? 0 : std::min<Index>(Rows, job.target.rows - y);
  const Line<T> first = job.target.line(channel, std::max<Index>(y, 0));
  const Index row_step = job.target.row_step;
  const Finish<T, A> finish = job.template finish<A>(channel);
  V carry[Rows][Order] = {};
  // x counts outputs, and is negative in the margin.
  for (Index x = -round_up(halo, kCols), block = 0; x < first.width; x += kCols, ++block) {
    V sums[Rows][Vectors] = {};
    if (fill(block, x + halo, sums)) {
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i) integrate_across<Order, true>(sums[i], carry[i]);
    } else {
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i) integrate_zeros_across<Order>(sums[i], carry[i]);
    }
    if (x < 0) continue;
    BOXCONV_UNROLL
    for (int i = 0; i < Rows; ++i) integrate_down<Order>(sums[i], above);
    above += Order * Vectors;
    if (outputs == Rows && first.plain(x + kCols)) {
      T* to = first.data + x;
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i, to += row_step) {
        prefetch(to, std::max(Rows, 4) * row_step, kCols);
        BOXCONV_UNROLL
        for (int j = 0; j < Vectors; j += kTaken) store(to + j * N, finish(sums[i] + j));
      }
    } else if (outputs > 0) {
      Vec<T> values[Rows * Vectors / kTaken];
      BOXCONV_UNROLL
      for (int k = 0; k < Rows * Vectors; k += kTaken)
        values[k / kTaken] = finish(sums[k / Vectors] + k % Vectors);
      for (Index k = 0; k < outputs * Vectors; k += kTaken)
        job.target.line(channel, y + k / Vectors).put(x + k % Vectors * N, values[k / kTaken]);
    }
  }
}

}  // namespace boxconv::BOXCONV_ISA
