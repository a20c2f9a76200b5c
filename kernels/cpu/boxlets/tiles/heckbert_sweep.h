// Equation 3 of the paper, Heckbert's method: plain pixels times impulses of the kernel.
#pragma once

#include "boxlets/scatter/forms.h"
#include "boxlets/tiles/bands.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class HeckbertSweep {
  using V = Vec<double>;
  static constexpr int N = kLanes<double>;

 public:
  void run(const TileJob<T>& job, const Form* forms, Index channel) {
    with_constant<2>(job.conv.kernel_order, [&](auto order) {
      if (Block::of<double>(job.conv, job.conv.method).rows == 1)
        sweep<order(), 1, Block::kVectorsInOneRow>(job, forms, channel);
      else sweep<order(), Block::kRows, Block::kVectors>(job, forms, channel);
    });
  }

 private:
  // The pixels that one impulse of the kernel brings to a band. Only some rows may be in the image.
  struct Term {
    const T* pixels;  // of the first of those
    Index first_row, end_row;
    Index col;  // of the sums that the image's first column reaches
    double weight;
  };

  template <int Order, int Rows, int Vectors>
  void sweep(const TileJob<T>& job, const Form* forms, Index channel) {
    const Phase<T>& phase = job.window.phases[0];
    const Index planes = phase.empty() ? 0 : job.conv.planes(), halo = job.conv.y.taps - 1;
    V* const above = zero_vectors(above_, Order * Vectors * ceil_div(job.target.cols, Vectors * N));
    for (Index top = first_band(halo, Rows, false); top < job.window.rows; top += Rows) {
      terms_.clear();
      for (Index plane = 0; plane < planes; ++plane)
        for (const KernelImpulse& tap : forms[plane].impulses) {
          const Index r = top - tap.row, first = std::max<Index>(phase.y.begin - r, 0);
          if (const Index end = std::min<Index>(phase.y.end - r, Rows); first < end)
            terms_.push_back(
                {phase.row(plane, r + first), first, end, phase.x.begin + tap.col, tap.value});
        }
      sweep_band<Order, Rows, Vectors>(job, channel, top, above);
    }
  }

  template <int Order, int Rows, int Vectors>
  __attribute__((noinline)) void sweep_band(const TileJob<T>& job, Index channel, Index top,
                                            V* above) const {
    constexpr int kCols = Vectors * N;
    const Index width = job.window.phases[0].x.size(), row_pitch = job.window.phases[0].row_pitch;
    const Term *const first = terms_.data(), *const last = first + terms_.size();
    auto fill = [&](Index, Index col, V(&sums)[Rows][Vectors]) BOXCONV_INLINED {
      for (const Term* term = first; term != last; ++term) {
        const Index x = col - term->col;
        const V weight = splat(term->weight);
        auto add = [&](const T* pixels, Index pitch) BOXCONV_INLINED {
          BOXCONV_UNROLL
          for (int i = 0; i < Rows; ++i, pixels = in_register(pixels + pitch)) {
            BOXCONV_UNROLL
            for (int j = 0; j < Vectors; ++j)
              sums[i][j] = multiply_add(weight, load_as_double(pixels + j * N), sums[i][j]);
          }
        };
        const bool inside = x >= 0 && x + kCols <= width && term->end_row - term->first_row == Rows;
        if (__builtin_expect(inside, 1)) {
          add(term->pixels + x, row_pitch);
        } else if (x > -kCols && x < width) {
          T padded[Rows * kCols];
          for (Index i = 0; i < Rows; ++i)
            for (int j = 0; j < kCols; j += kLanes<T>)
              store(padded + i * kCols + j,
                    i < term->first_row || i >= term->end_row
                        ? Vec<T>{}
                        : load_padded(term->pixels + (i - term->first_row) * row_pitch, x + j,
                                      width));
          add(padded, kCols);
        }
      }
      sum_each_vector(sums);
      return true;
    };
    integrate_band<Order, Rows, Vectors, double>(job, channel, top, above, fill);
  }

  std::vector<Term> terms_;
  Buffer<double> above_;
};

}  // namespace boxconv::BOXCONV_ISA
