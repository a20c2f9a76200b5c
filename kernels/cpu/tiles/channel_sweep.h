// A vector of output channels at a time.
#pragma once

#include "scatter/by_position.h"
#include "tiles/sweep.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class ChannelSweep {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  bool run(const TileJob<T>& job) {
    const bool blocks = job.conv.method == Method::channel_blocks;
    const bool sorted =
        blocks && sorted_.sort(job.impulses, job.window.rows, job.conv.y.taps, job.conv.x.taps);
    const auto sweep = sorted   ? &ChannelSweep::by_positions
                       : blocks ? &ChannelSweep::by_bands
                                : &ChannelSweep::by_rows;
    for (Index block = 0; block * N < job.conv.group_outputs(); ++block)
      if (!(this->*sweep)(job, block)) return false;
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
      for (Index r = top; r < bottom; ++r) prefetch_output(job, block, r);
      for (const Index plane : job.impulses.planes)
        scatter_kernel(job.impulses.in_rows(plane, top, bottom), sums, pitch,
                       job.weights.lanes(job.tile.group, block, plane), job.conv.y.taps,
                       job.conv.x.taps);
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

  // For small kernels and crowded impulses, with a ring of kernel-height rows.
  bool by_positions(const TileJob<T>& job, Index block) {
    const Index side = job.conv.y.taps, rows = job.window.rows, width = job.impulses.pitch * N;
    T* const total = sums_.zeros((side + 1) * width);
    T* ring[ImpulsesByPosition<T>::kLargestSide];
    for (Index i = 0; i < side; ++i) ring[i] = total + (i + 1) * width;
    // Small maps go by too fast for the hardware to fetch the next sample in time.
    const Index sample = job.conv.input.stride[0],
                pieces = ceil_div(job.conv.group_outputs(), N) * rows;
    const Index piece =
        job.conv.groups == 1 && sample <= 16384 ? round_up(ceil_div(sample, pieces), 16) : 0;
    for (Index r = 0; r < rows; ++r) {
      prefetch(job.conv.input.at(job.tile.sample, 0, 0, 0), sample + (block * rows + r) * piece,
               piece);
      prefetch_output(job, block, r);
      // All of the first row's kernel is integrated before any output, so its sum will do.
      if (r == 0) sorted_.scatter(r, ring, 1, job.weights.summed_rows(job.tile.group, block, 0));
      else
        sorted_.scatter(r, ring, std::min(side, rows - r),
                        job.weights.lanes(job.tile.group, block, 0));
      integrate_down<1>(ring[0], total, job.watched() ? width : job.window.cols * N);
      if (r >= side - 1 && !write(job, block, r - (side - 1), total)) return false;
      std::rotate(ring, ring + 1, ring + side);
    }
    return true;
  }

  // For a channels_last output, whose rows are too short here to prefetch while writing.
  static void prefetch_output(const TileJob<T>& job, Index block, Index y) {
    if (job.conv.output.stride[1] != 1 || y >= job.tile.y.count) return;
    const T* row = job.output_row(job.first_output() + block * N, y);
    const Index stride = job.output_stride();
    for (Index x = 0; x < job.tile.x.count; ++x) prefetch(row, x * stride);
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
    const uint64_t* support = job.impulses.support.row(y);
    V sum = integrate_cells(cells, halo, V{});
    sum = out.step == 1 ? integrate_to_pixels(cells + halo * N, sum, support, finish, out)
                        : integrate_to_lines(cells + halo * N, sum, support, finish, out);
    if (!job.watched()) return true;
    sum = integrate_cells(cells + (halo + width) * N, job.cells() - halo - width, sum);
    const V allowance = job.allowance * load(&job.weights.absolute_sum[first]);
    return !exceeds(sum, allowance);
  }

  Buffer<T> sums_;
  ImpulsesByPosition<T> sorted_;
};

}  // namespace boxconv::BOXCONV_ISA
