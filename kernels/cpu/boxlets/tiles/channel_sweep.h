// A row at a time, with lanes along the output channels. One row of sums is never cleared, and so
// integrates downwards for free.
#pragma once

#include "boxlets/tiles/job.h"

namespace boxconv::BOXCONV_ISA {

template <class T, class A>
class ChannelSweep {
  using V = Vec<A>;
  static constexpr int N = kLanes<T>, kTaken = Finish<T, A>::kVectors;

 public:
  void run(const TileJob<T>& job, const Table<T, A>& table) {
    const Index halo = job.conv.y.taps - 1, channels = job.conv.group_outputs();
    const Index at_once = table.block.channels;
    // [vector of channels][column], with room for the blocks that overhang a row.
    const Index width = (job.window.cols + std::max<Index>(table.block.cols, N)) * kTaken;
    V* const sums = zero_vectors(sums_, checked_product(round_up(channels, at_once) / N, width));
    band_.begin(job.impulses, job.window, table.layout, job.conv.x.taps - 1, table.block.cols);
    const Index folded = table.layout.folded;
    const Index vectors = at_once / kLanes<A>;
    const auto scatter = vectors == kTaken ? &ChannelSweep::scatter_row<kTaken>
                         : vectors == 2    ? &ChannelSweep::scatter_row<2>
                                           : &ChannelSweep::scatter_row<Block::kMostPerColumn>;
    for (Index r = folded ? halo - 1 : 0; r < job.window.rows; ++r) {
      band_.sort(job.impulses, std::max<Index>(r - halo, 0), r + 1);
      for (Index first = 0, block = 0; first < channels; first += at_once, ++block) {
        if (!band_.empty())
          (this->*scatter)(job, table.taps(job.group, block) + (r < halo) * folded,
                           r * table.layout.row_pitch, sums + first / N * width, width);
        for (Index c = first; r >= halo && c < std::min(first + at_once, channels); c += N)
          integrate_channels<T, A>(sums + c / N * width, job.conv.x.taps - 1,
                                   {load(job.unit + c), load(job.bias + c)},
                                   job.target.line(c, r - halo), lanes_for<T>(channels - c),
                                   job.target.channel_step, job.target.row_step);
      }
    }
  }

 private:
  template <int Vectors>  // per column
  void scatter_row(const TileJob<T>& job, const A* taps, Index origin, V* sums, Index width) const {
    constexpr int kCols = Block::cols_for(Vectors);
    for (Index x = 0, cols = job.window.cols, i = 0; x < cols; x += kCols, ++i) {
      const auto entries = band_.of_block(i);
      if (entries.empty()) continue;
      V block[1][kCols * Vectors] = {};
      scatter<1, kCols * Vectors, A>(entries, taps, origin + x * Vectors * kLanes<A>, 0, block);
      BOXCONV_UNROLL
      for (int k = 0; k < kCols * Vectors; ++k)
        sums[k % Vectors / kTaken * width + (x + k / Vectors) * kTaken + k % kTaken] += block[0][k];
    }
  }

  Band<A> band_;
  Buffer<A> sums_;
};

}  // namespace boxconv::BOXCONV_ISA
