// Equation 4 of the paper: impulses of the input times impulses of the kernel, into a ring of
// kernel-height rows of sums.
#pragma once

#include "boxlets/scatter/forms.h"
#include "boxlets/tiles/bands.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class SparseSweep {
  using V = Vec<double>;
  static constexpr int N = kLanes<double>, kVectors = 4, kCols = kVectors * N;

 public:
  void run(const TileJob<T>& job, const Form* forms, Index channel) {
    // Both orders are at least 1.
    with_constant<3>(job.conv.input_order + job.conv.kernel_order - 1,
                     [&](auto less) { sweep<less() + 1>(job, forms, channel); });
  }

 private:
  template <int Order>
  void sweep(const TileJob<T>& job, const Form* forms, Index channel) {
    const Convolution<T>& conv = job.conv;
    const Index rows = job.window.rows, reach = std::min(rows, conv.y.taps + conv.kernel_order);
    // An odd number of cache lines, so that the ring's rows do not share cache sets.
    const Index pitch = (ceil_div(job.window.cols + conv.x.taps + 3 * kCols, 8) | 1) * 8;
    double* const ring =
        ring_.zeros(checked_product(reach, pitch)) + lead_of_blocks(conv.x.taps - 1, kCols);
    double** const ring_twice = rows_.reserve(2 * reach);
    for (Index i = 0; i < reach; ++i) ring_twice[i] = ring_twice[reach + i] = ring + i * pitch;
    V* const above = zero_vectors(above_, Order * kVectors * ceil_div(job.target.cols, kCols));
    for (Index r = 0, slot = 0; r < rows; ++r, slot = slot + 1 == reach ? 0 : slot + 1) {
      double* const* below = ring_twice + slot;
      job.impulses.for_each_run(r, [&](Index plane, Run run) {
        for (const KernelImpulse& tap : forms[plane].impulses)
          if (tap.row < rows - r) scatter(run, below[tap.row] + tap.col, tap.value);
      });
      auto take = [row = *below](Index, Index col, V(&sums)[1][kVectors]) BOXCONV_INLINED {
        Vec<int64_t> any{};
        BOXCONV_UNROLL
        for (int j = 0; j < kVectors; ++j)
          any |= Vec<int64_t>(sums[0][j] = load(row + col + j * N));
        if (!true_lanes<double>(any != 0)) return false;
        BOXCONV_UNROLL
        for (int j = 0; j < kVectors; ++j) store(row + col + j * N, V{});
        sum_each_vector(sums);
        return true;
      };
      integrate_band<Order, 1, kVectors, double>(job, channel, r, above, take);
    }
  }

  static void scatter(Run run, double* sums, double weight) {
    for (const Impulse& impulse : run) sums[impulse.col] += weight * impulse.value;
  }

  Buffer<double> ring_, above_;
  Buffer<double*> rows_;
};

}  // namespace boxconv::BOXCONV_ISA
