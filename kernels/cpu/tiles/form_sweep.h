// For kernels with structure: one row of one output channel at a time, with lanes along x.
#pragma once

#include "scatter/forms.h"
#include "tiles/job.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class FormSweep {
  using V = Vec<double>;
  static constexpr int N = kLanes<double>, kVectors = 4, kCols = kVectors * N;

 public:
  void run(const TileJob<T>& job, const Forms<T>& forms) {
    with_constant<4>(job.conv.input_order + job.conv.kernel_order, [&](auto order) {
      for (Index channel = 0; channel < job.conv.group_outputs(); ++channel) {
        const Form* form = &forms.of(job.target.first_channel + channel, 0);
        zero_vectors(above_, order() * kVectors * ceil_div(job.target.cols, kCols));
        if (job.conv.method == Method::heckbert) from_pixels<order()>(job, form, channel);
        else from_impulses<order()>(job, form, channel);
      }
    });
  }

 private:
  // With a ring of kernel-height rows of pixels, which have zeros on both sides.
  template <int Order>
  void from_pixels(const TileJob<T>& job, const Form* forms, Index channel) {
    const Phase<T>& phase = job.window.phases[0];
    const Index planes = phase.empty() ? 0 : job.conv.planes(), reach = job.conv.y.taps + Order;
    const Index margin = job.conv.x.taps + Order + kCols;
    const Index pitch = round_up(margin + job.window.cols + kCols, kLanes<T>);
    T* const ring = pixels_.zeros(checked_product(job.conv.planes(), reach, pitch)) + margin;
    for (Index r = 0, slot = 0; r < job.window.rows; ++r, slot = slot + 1 == reach ? 0 : slot + 1) {
      pixel_rows_.clear();
      for (Index plane = 0; plane < planes; ++plane) {
        auto row = [&](Index up) {
          return ring + (plane * reach + slot - up + (slot < up) * reach) * pitch;
        };
        auto inside = [&](Index y) { return y >= phase.y.begin && y < phase.y.end; };
        if (inside(r)) std::copy_n(phase.row(plane, r), phase.x.size(), row(0) + phase.x.begin);
        for (const KernelImpulse& tap : forms[plane].impulses)
          if (inside(r - tap.row)) pixel_rows_.emplace_back(row(tap.row) - tap.col, tap.value);
      }
      if (pixel_rows_.empty() && Order == 1 && r < job.conv.y.taps - 1) continue;
      integrate_row<Order>(job, channel, r, [&](Index x, V(&sums)[kVectors]) {
        for (const auto& row : pixel_rows_) scatter_dense(row.first + x, sums, row.second);
        return true;
      });
    }
  }

  // With a ring of kernel-height rows of sums.
  template <int Order>
  void from_impulses(const TileJob<T>& job, const Form* forms, Index channel) {
    const Convolution<T>& conv = job.conv;
    const Index rows = job.window.rows, reach = std::min(rows, conv.y.taps + conv.kernel_order);
    // An odd number of cache lines, so that the ring's rows do not share cache sets.
    const Index pitch = (ceil_div(job.window.cols + conv.x.taps + 2 * kCols, 8) | 1) * 8;
    double* const ring = ring_.zeros(kCols + checked_product(reach, pitch)) + kCols;
    double** const ring_twice = rows_.reserve(2 * reach);
    for (Index i = 0; i < reach; ++i) ring_twice[i] = ring_twice[reach + i] = ring + i * pitch;
    for (Index r = 0, slot = 0; r < rows; ++r, slot = slot + 1 == reach ? 0 : slot + 1) {
      double* const* below = ring_twice + slot;
      const Index count = std::min(reach, rows - r);
      job.impulses.for_each_run(r, [&](Index plane, Run run) {
        for (const KernelImpulse& tap : forms[plane].impulses)
          if (tap.row < count) scatter_sparse(run, below[tap.row] + tap.col, tap.value);
      });
      integrate_row<Order>(job, channel, r, [&](Index x, V(&sums)[kVectors]) {
        Vec<int64_t> any{};
        BOXCONV_UNROLL
        for (int j = 0; j < kVectors; ++j) any |= Vec<int64_t>(sums[j] = load(*below + x + j * N));
        if (!true_lanes<double>(any != 0)) return false;
        BOXCONV_UNROLL
        for (int j = 0; j < kVectors; ++j) store(*below + x + j * N, V{});
        return true;
      });
    }
  }

  // fetch(x, sums) gives the sums from column x on, and may return false if all are zero.
  template <int Order, class Fetch>
  BOXCONV_INLINE void integrate_row(const TileJob<T>& job, Index channel, Index r, Fetch&& fetch) {
    const Index halo = job.conv.x.taps - 1, y = r - (job.conv.y.taps - 1);
    const Line<T> line = job.target.line(channel, std::max<Index>(y, 0));
    const Finish<T, double> finish = job.template finish<double>(channel);
    const Index ahead = 4 * job.target.row_step;
    V carry[Order] = {}, *above = reinterpret_cast<V*>(above_.data());
    for (Index x = -round_up(halo, kCols); x < line.width; x += kCols) {
      V sums[kVectors] = {};
      if (fetch(x + halo, sums)) integrate_across<Order>(sums, carry);
      else integrate_zeros_across<Order>(sums, carry);
      if (x < 0) continue;
      integrate_down<Order>(sums, std::exchange(above, above + Order * kVectors));
      if (y < 0) continue;
      prefetch(line.data, ahead + x, kCols);
      BOXCONV_UNROLL
      for (int j = 0; j < kVectors; j += finish.kVectors) {
        if (line.plain(x + kCols)) store(line.data + x + j * N, finish(sums + j));
        else line.put(x + j * N, finish(sums + j));
      }
    }
  }

  Buffer<double> ring_, above_;
  Buffer<double*> rows_;
  Buffer<T> pixels_;
  std::vector<std::pair<const T*, double>> pixel_rows_;
};

}  // namespace boxconv::BOXCONV_ISA
