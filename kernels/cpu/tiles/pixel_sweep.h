// One output channel at a time, with lanes along x.
#pragma once

#include "tiles/job.h"

namespace boxconv::BOXCONV_ISA {

template <class T, class A>
class PixelSweep {
  using V = Vec<A>;
  static constexpr int N = kLanes<A>;

 public:
  void run(const TileJob<T>& job, const Table<T, A>& table, int order) {
    // Surfaces of degree 1 are double.
    with_constant<std::is_same_v<T, A> ? 2 : 1>(order, [&](auto constant) {
      if (table.block.rows == 1) sweep<constant(), 1, Block::kVectorsInOneRow>(job, table);
      else sweep<constant(), Block::kRows, Block::kVectors>(job, table);
    });
  }

 private:
  template <int Order, int Rows, int Vectors>
  void sweep(const TileJob<T>& job, const Table<T, A>& table) {
    const Index halo = job.conv.y.taps - 1, rows = job.window.rows;
    const Index width = Order * Vectors * ceil_div(job.target.cols, Vectors * N);
    V* const above = zero_vectors(above_, checked_product(job.conv.group_outputs(), width));
    const Index left = job.conv.x.taps - 1;
    band_.begin(job.impulses, job.window, table.layout, left, Vectors * N,
                round_up(left, Vectors * N) - left);
    // Bands start at the first output row; those above it are margin.
    const Index folded = Order == 1 ? table.layout.folded : 0;
    for (Index top = halo - (folded ? Rows : round_up(halo, Rows)); top < rows; top += Rows) {
      band_.sort(job.impulses, std::max<Index>(top - halo, 0), std::min(top + Rows, rows));
      if (top < halo && band_.empty()) continue;
      for (Index channel = 0; channel < job.conv.group_outputs(); ++channel)
        sweep_band<Order, Rows, Vectors>(job, table.layout,
                                         table.taps(job.group, channel) + (top < halo) * folded,
                                         channel, top, above + channel * width);
    }
  }

  template <int Order, int Rows, int Vectors>
  __attribute__((noinline)) void sweep_band(const TileJob<T>& job, const Layout& layout,
                                            const A* taps, Index channel, Index top,
                                            V* above) const {
    constexpr int kCols = Vectors * N, kTaken = Finish<T, A>::kVectors;
    const Index halo = job.conv.x.taps - 1, y = top - (job.conv.y.taps - 1);
    const Index outputs = y < 0 ? 0 : std::min<Index>(Rows, job.target.rows - y);
    const Line<T> first = job.target.line(channel, std::max<Index>(y, 0));
    const Index row_step = job.target.row_step, pitch = layout.row_pitch;
    const bool summed = layout.summed();
    const Finish<T, A> finish = job.template finish<A>(channel);
    V carry[Rows][Order] = {};
    // x counts outputs, and is negative in the margin.
    for (Index x = -round_up(halo, kCols), block = 0; x < first.width; x += kCols, ++block) {
      V sums[Rows][Vectors] = {};
      if (const auto entries = band_.of_block(block); entries.empty()) {
        BOXCONV_UNROLL
        for (int i = 0; i < Rows; ++i) integrate_zeros_across<Order>(sums[i], carry[i]);
      } else {
        scatter<Rows, Vectors, A>(entries, taps, top * pitch + x + halo, pitch, sums);
        if (!summed) {
          BOXCONV_UNROLL
          for (int k = 0; k < Rows * Vectors; ++k)
            sums[k / Vectors][k % Vectors] = prefix_sum(sums[k / Vectors][k % Vectors]);
        }
        BOXCONV_UNROLL
        for (int i = 0; i < Rows; ++i) integrate_across<Order, true>(sums[i], carry[i]);
      }
      if (x < 0) continue;
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i) integrate_down<Order>(sums[i], above);
      above += Order * Vectors;
      if (outputs == Rows && first.plain(x + kCols)) {
        T* to = first.data + x;
        BOXCONV_UNROLL
        for (int i = 0; i < Rows; ++i, to += row_step) {
          if (Rows > 1) prefetch(to, Rows * row_step);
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

  Band<A> band_;
  Buffer<A> above_;
};

}  // namespace boxconv::BOXCONV_ISA
