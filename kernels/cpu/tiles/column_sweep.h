// One output channel at a time, with lanes along y: a band of rows is one vector per column.
#pragma once

#include "tiles/sweep.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class ColumnSweep {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  bool run(const TileJob<T>& job) {
    for (Index i = 0; i < job.conv.group_outputs(); ++i)
      if (!sweep(job, job.first_output() + i)) return false;
    return true;
  }

 private:
  bool sweep(const TileJob<T>& job, Index channel) {
    const Index halo_y = job.conv.y.taps - 1, halo_x = job.conv.x.taps - 1, rows = job.window.rows;
    const Index width = round_up(job.tile.x.count, N);
    const Index cells = std::max(job.cells(), halo_x + width);
    T* const sums = sums_.zeros(checked_product(cells, N) + width);
    T* const above = sums + cells * N;
    auto drain = [&](Index begin, Index end, V sum) {
      sum = integrate_cells(sums + begin * N, end - begin, sum);
      for (Index x = begin; x < end; ++x) store(sums + x * N, V{});
      return sum;
    };
    const V allowance = splat(job.allowance * job.weights.absolute_sum[channel]);
    V drift{};
    // Bands start at the first output row; those above it are margin.
    for (Index top = halo_y - round_up(halo_y, N); top < rows; top += N) {
      const Index count = std::min<Index>(N, rows - top);
      const Index y = std::max<Index>(top - halo_y, 0), outputs = top < halo_y ? 0 : count;
      if (!scatter_band(job, channel, top, count, sums)) {
        for (Index i = 0; i < outputs; ++i) job.write(above, channel, y + i);
        continue;
      }
      const Support& support = job.impulses.support;
      const V sum =
          integrate_band(sums + halo_x * N, drain(0, halo_x, V{}), above, support.row(y),
                         support.pitch(), job.finish(channel), job.rows(channel, y, outputs, N));
      drift = shuffle<LastLane>(drift, drift) + prefix_sum(drain(halo_x + width, cells, sum));
      if (exceeds(keep_lanes((1u << count) - 1, drift), allowance)) return false;
    }
    return true;
  }

  static bool scatter_band(const TileJob<T>& job, Index channel, Index top, Index count, T* sums) {
    const Index begin = std::max<Index>(top - job.conv.y.taps + 1, 0), end = top + count;
    bool any = false;
    for (const Index plane : job.impulses.planes) {
      if (job.impulses.in_rows(plane, begin, end).count == 0) continue;
      any = true;
      const T* columns = job.weights.padded_columns(channel, plane);
      for (Index r = begin; r < end; ++r)
        scatter_kernel_row(job.impulses.in_rows(plane, r, r + 1), r * job.impulses.pitch, sums,
                           columns + top - r, job.conv.x.taps, job.weights.padded_height);
    }
    return any;
  }

  Buffer<T> sums_;
};

}  // namespace boxconv::BOXCONV_ISA
