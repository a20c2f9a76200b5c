// One output channel at a time, with lanes along x.
#pragma once

#include "boxlets/tiles/bands.h"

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
                lead_of_blocks(left, Vectors * N));
    const Index folded = Order == 1 ? table.layout.folded : 0;
    for (Index top = first_band(halo, Rows, folded); top < rows; top += Rows) {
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
    const Index pitch = layout.row_pitch;
    const bool summed = layout.summed();
    auto fill = [&](Index block, Index col, V(&sums)[Rows][Vectors]) BOXCONV_INLINED {
      const auto entries = band_.of_block(block);
      if (entries.empty()) return false;
      scatter<Rows, Vectors, A>(entries, taps, top * pitch + col, pitch, sums);
      if (!summed) sum_each_vector(sums);
      return true;
    };
    integrate_band<Order, Rows, Vectors, A>(job, channel, top, above, fill);
  }

  Band<A> band_;
  Buffer<A> above_;
};

}  // namespace boxconv::BOXCONV_ISA
