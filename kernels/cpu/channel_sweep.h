// A vector of output channels at a time.
#pragma once

#include "by_position.h"
#include "sweep.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class ChannelSweep {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  bool run(const TileJob<T>& job) {
    sorted_ = job.conv.method == Method::channel_blocks &&
              by_position_.sort(job.impulses, job.window.rows, job.conv.y.taps, job.conv.x.taps);
    for (Index block = 0; block * N < job.conv.group_outputs(); ++block)
      if (!(job.conv.method == Method::channel_rows ? by_rows(job, block) : by_bands(job, block)))
        return false;
    return true;
  }

 private:
  // For large kernels. One accumulator row, never cleared, integrates downwards for free.
  bool by_rows(const TileJob<T>& job, Index block) {
    const Index taps_y = job.conv.y.taps, taps_x = job.conv.x.taps, pitch = job.impulses.pitch;
    T* const sums = sums_.zeros(pitch * N);
    for (Index r = 0; r < job.window.rows; ++r) {
      const Index reach = std::min(taps_y, r + 1);
      for (const Index plane : job.impulses.planes) {
        if (job.impulses.in_rows(plane, r + 1 - reach, r + 1).count == 0) continue;
        const T* weights = job.weights.lanes(job.tile.group, block, plane);
        for (Index i = 0; i < reach; ++i)
          scatter_kernel_row(job.impulses.in_rows(plane, r - i, r - i + 1), (r - i) * pitch, sums,
                             weights + i * taps_x * N, taps_x);
      }
      if (r >= taps_y - 1 && !write(job, block, r - (taps_y - 1), sums)) return false;
    }
    return true;
  }

  // For small kernels. Each impulse stamps the whole kernel, in bands that fit the first cache.
  bool by_bands(const TileJob<T>& job, Index block) {
    constexpr Index kBandBytes = 26 << 10;
    const Index halo = job.conv.y.taps - 1, rows = job.window.rows, pitch = job.impulses.pitch;
    const Index band = std::max<Index>(2, kBandBytes / (pitch * kVectorBytes) - halo);
    const Index used = job.watched() ? pitch : job.window.cols;
    T* const sums = sums_.reserve(checked_product(rows + halo, pitch, N));
    for (Index top = 0, cleared = 0; top < rows; top += band) {
      const Index bottom = std::min(top + band, rows);
      for (; cleared < (bottom + halo) * pitch; ++cleared) store(sums + cleared * N, V{});
      for (Index r = std::max(top, halo); r < bottom; ++r) prefetch_output(job, block, r - halo);
      if (sorted_) {
        by_position_.scatter(top, bottom, sums, job.weights.lanes(job.tile.group, block, 0));
      } else {
        for (const Index plane : job.impulses.planes)
          scatter_kernel(job.impulses.in_rows(plane, top, bottom), sums, pitch,
                         job.weights.lanes(job.tile.group, block, plane), job.conv.y.taps,
                         job.conv.x.taps);
      }
      for (Index r = top; r < bottom; ++r) {
        T* row = sums + r * pitch * N;
        if (r > 0)
          for (Index i = 0; i < used * N; i += N)
            store(row + i, load(row + i) + load(row + i - pitch * N));
        if (r >= halo && !write(job, block, r - halo, row)) return false;
      }
    }
    return true;
  }

  // For a channels_last output, whose rows in a band are too short to prefetch while writing.
  static void prefetch_output(const TileJob<T>& job, Index block, Index y) {
    if (job.conv.output.stride[1] != 1) return;
    const T* row = job.output_row(job.first_output() + block * N, y);
    for (Index x = 0; x < job.tile.x.count; ++x) prefetch(row, x * job.output_stride());
  }

  // Integrates `cells` along the row into output row y.
  static bool write(const TileJob<T>& job, Index block, Index y, const T* cells) {
    const Index halo = job.conv.x.taps - 1, width = job.tile.x.count,
                first = job.first_output() + block * N;
    const int channels = lanes_for<T>(job.conv.group_outputs() - block * N);
    const Finish<T> finish =
        job.finish(load(&job.weights.floor[first]), load(&job.weights.bias[first]));
    Lines<T> out = job.rows(first, y, channels, 1);
    out.step = job.conv.output.stride[1];
    const auto integrate = out.step == 1 ? integrate_to_pixels<T> : integrate_to_lines<T>;
    V sum = integrate(cells + halo * N, integrate_cells(cells, halo, V{}),
                      job.impulses.support.row(y), finish, out);
    if (!job.watched()) return true;
    sum = integrate_cells(cells + (halo + width) * N, job.cells() - halo - width, sum);
    const V allowance = job.allowance * load(&job.weights.absolute_sum[first]);
    return !exceeds(sum, allowance);
  }

  Buffer<T> sums_;
  ImpulsesByPosition<T> by_position_;
  bool sorted_ = false;
};

}  // namespace boxconv::BOXCONV_ISA
