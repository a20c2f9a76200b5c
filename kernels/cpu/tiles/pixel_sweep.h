// One output channel at a time, with lanes along x and a ring of kernel-height rows.
#pragma once

#include "tiles/sweep.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class PixelSweep {
  static constexpr int N = kLanes<T>;

 public:
  bool run(const TileJob<T>& job) {
    bool accurate = true;
    with_constant<4>(job.conv.input_order + job.conv.kernel_order, [&](auto order) {
      for (Index i = 0; accurate && i < job.conv.group_outputs(); ++i)
        accurate = sweep<order()>(job, job.first_output() + i);
    });
    return accurate;
  }

 private:
  template <int Order>
  bool sweep(const TileJob<T>& job, Index channel) {
    const Index halo = job.conv.y.taps - 1, rows = job.window.rows;
    const bool separable = job.conv.method == Method::separable;
    const Index at_once = separable ? kSeparableRows : 1;
    const Index reach = std::min(rows, job.conv.y.taps + job.conv.kernel_order + at_once - 1);
    // An odd number of vectors, so that the ring's rows do not share cache sets.
    const Index width = round_up(job.cells(), N), pitch = ((width / N + kSeparableVectors) | 1) * N;
    T* const ring = sums_.zeros(checked_product(reach + Order + 1 + at_once, pitch));
    T* const columns = ring + reach * pitch;
    T* const line = columns + Order * pitch;
    T** const ring_twice = rows_.reserve(2 * reach);
    for (Index i = 0; i < reach; ++i) ring_twice[i] = ring_twice[reach + i] = ring + i * pitch;

    const T allowance = job.allowance * job.weights.absolute_sum[channel];
    Index changes_until = 0;
    for (Index r = 0, slot = 0; r < rows; ++r, slot = slot + 1 == reach ? 0 : slot + 1) {
      T* const* below = ring_twice + slot;
      const Index count = std::min(reach, rows - r);
      if (separable ? r % at_once == 0 &&
                          scatter_separable(job, channel, r, below, count, line + pitch, pitch)
                    : scatter_row(job, channel, r, below, count))
        changes_until = Order > 1 ? rows : r + reach;
      if (r < halo) {
        if (r < changes_until) integrate_down<Order>(below[0], columns, width);
        continue;
      }
      if (r < changes_until || r == halo) {
        integrate_both<Order>(below[0], columns, line, width);
        if (std::abs(line[job.cells() - 1]) > allowance || std::isnan(line[job.cells() - 1]))
          return false;
      }
      job.write(line + job.conv.x.taps - 1, channel, r - halo);
    }
    return true;
  }

  // Scatters row r of the window into the `count` rows `below`. Says whether there was anything.
  static bool scatter_row(const TileJob<T>& job, Index channel, Index r, T* const* below,
                          Index count) {
    const Weights<T>& weights = job.weights;
    if (job.conv.method == Method::heckbert) {
      const Phase<T>& phase = job.window.phases[0];
      if (phase.empty() || r < phase.y.begin || r >= phase.y.end) return false;
      for (Index plane = 0; plane < job.conv.planes(); ++plane)
        for (const auto& tap : weights.impulses(channel, plane))
          if (tap.row < count)
            scatter_dense(phase.row(plane, r), phase.x.size(),
                          below[tap.row] + tap.col + phase.x.begin, tap.value);
      return true;
    }
    const Index origin = r * job.impulses.pitch;
    bool any = false;
    for (const Index plane : job.impulses.planes) {
      const Run<T> run = job.impulses.in_rows(plane, r, r + 1);
      if (run.count == 0) continue;
      any = true;
      if (job.conv.method == Method::pixels) {
        scatter_pixels(run, origin, below, count, weights.padded_rows(channel, plane),
                       weights.padded_width);
      } else {
        for (const auto& tap : weights.impulses(channel, plane))
          if (tap.row < count) scatter_sparse(run, origin, below[tap.row] + tap.col, tap.value);
      }
    }
    return any;
  }

  // The same for kSeparableRows rows from r on, in two passes by way of `lines`.
  static bool scatter_separable(const TileJob<T>& job, Index channel, Index r, T* const* below,
                                Index count, T* lines, Index pitch) {
    const Index end = std::min(r + kSeparableRows, job.window.rows);
    bool any = false;
    for (const Index plane : job.impulses.planes) {
      if (job.impulses.in_rows(plane, r, end).count == 0) continue;
      any = true;
      for (Index row = r; row < end; ++row) {
        T* const line = lines + (row - r) * pitch;
        scatter_pixels(job.impulses.in_rows(plane, row, row + 1), row * job.impulses.pitch, &line,
                       1, job.weights.row_factor(channel, plane), job.weights.padded_width);
      }
      scatter_down(lines, pitch, job.cells(), below, count,
                   job.weights.column_factor(channel, plane));
    }
    return any;
  }

  Buffer<T> sums_;
  Buffer<T*> rows_;
};

}  // namespace boxconv::BOXCONV_ISA
