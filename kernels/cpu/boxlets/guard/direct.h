// The plain sum of products: for the outputs that running sums would get wrong, and for tiles with
// so many impulses, or so small a kernel, that it is faster.
#pragma once

#include "boxlets/tiles/job.h"

namespace boxconv::BOXCONV_ISA {

// Loads are scarcer than products. So a block of sums has several rows, and each vector of pixels
// that it loads meets several rows of taps. A signal's block has one.
template <class T>
class Direct {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>, kSums = 8, kRows = 4, kTapRows = 5;
  // A sum moves to double after this many products, which keeps it within the tolerance.
  static constexpr Index kLongestChain = sizeof(T) == 4 ? 128 : 4096;

 public:
  Direct(const Convolution<T>& conv, const Weights<T>& weights) : conv_(conv), weights_(weights) {}

  // Roughly, in cycles.
  double cost(const Target<T>& target) const {
    const double per_vector = 0.6 * conv_.planes() * weights_.area;
    return std::min(in_columns(target), in_rows(target)) * conv_.group_outputs() *
           (per_vector + (target.col_step == 1 ? 2 : 2 * N));
  }

  void run(const Window<T>& window, const Target<T>& target) {
    if (in_columns(target) <= in_rows(target)) run<kRows>(window, target);
    else run<1>(window, target);
  }

 private:
  // Some rows and columns of a kernel, and where their pixels lie. Taps are flipped, and so are
  // read backwards.
  struct Piece {
    Index pixel, tap, rows, cols;
    bool ends_chain;
  };

  // The vectors that each kind of block covers. A row of them takes twice the loads.
  static Index in_columns(const Target<T>& target) {
    return round_up(target.rows, kRows) * round_up(target.cols, kSums / kRows * N) / N;
  }
  static Index in_rows(const Target<T>& target) {
    return 2 * target.rows * round_up(target.cols, kSums * N) / N;
  }

  template <int Rows>
  void run(const Window<T>& window, const Target<T>& target) {
    const Index halo = conv_.y.taps - 1;
    const Index strip = round_up(std::clamp<Index>(2 * halo, 1, target.rows), Rows);
    pitch_ = round_up(round_up(target.cols, kSums / Rows * N) + conv_.x.taps - 1, N);
    plane_pitch_ = checked_product(strip + halo, pitch_);
    // Padding takes part, as zeros: it matters under a NaN weight.
    pixels_.zeros(checked_product(conv_.planes(), plane_pitch_));
    list_pieces(window, Rows > 1 ? kTapRows : 1);
    for (Index top = 0; top < target.rows; top += strip) {
      copy_rows(window, top, strip + halo);
      for (Index y = top; y < std::min(top + strip, target.rows); y += Rows)
        for (Index channel = 0; channel < conv_.group_outputs(); ++channel)
          band<Rows>(target, channel, y, pixels_.data() + (y - top) * pitch_);
    }
  }

  void list_pieces(const Window<T>& window, Index most_rows) {
    pieces_.clear();
    for (Index plane = 0, chain = 0; plane < conv_.planes(); ++plane) {
      const Phase<T>& phase = window.phases[plane / conv_.group_inputs()];
      for (Index i = 0, rows; i < phase.taps_y; i += rows) {
        const Index left = phase.taps_y - i;
        rows = ceil_div(left, ceil_div(left, most_rows));
        for (Index j = 0, cols; j < phase.taps_x; j += cols, chain += rows * cols) {
          if (chain + rows > kLongestChain) pieces_.back().ends_chain = true, chain = 0;
          cols = std::min(phase.taps_x - j, (kLongestChain - chain) / rows);
          pieces_.push_back({plane * plane_pitch_ + i * pitch_ + j,
                             (plane + 1) * weights_.area - 1 - i * conv_.x.taps - j, rows, cols});
        }
      }
    }
  }

  void copy_rows(const Window<T>& window, Index top, Index count) {
    T* plane = pixels_.data();
    for (const Phase<T>& phase : window.phases)
      for (Index channel = 0; channel < conv_.group_inputs(); ++channel, plane += plane_pitch_)
        for (Index r = top; r < top + count && !phase.empty(); ++r) {
          T* const to = plane + (r - top) * pitch_ + phase.x.begin;
          if (r < phase.y.begin || r >= phase.y.end) std::fill_n(to, phase.x.size(), T(0));
          else std::copy_n(phase.row(channel, r), phase.x.size(), to);
        }
  }

  template <int Rows, int TapRows>
  static BOXCONV_INLINE void add(V (&sums)[kSums], const T* pixels, Index pitch, const T* taps,
                                 Index tap_pitch, Index cols) {
    constexpr int kVectors = kSums / Rows;
    _Pragma("GCC unroll 1")
    for (const T* const end = pixels + cols; pixels != end; ++pixels, --taps) {
      V held[TapRows];
      BOXCONV_UNROLL
      for (int i = 0; i < TapRows; ++i) held[i] = splat(taps[-i * tap_pitch]);
      const T* from = pixels;
      BOXCONV_UNROLL
      for (int r = 0; r < Rows + TapRows - 1; ++r, from = in_register(from + pitch)) {
        BOXCONV_UNROLL
        for (int j = 0; j < kVectors; ++j) {
          const V v = in_register(load(from + j * N));
          BOXCONV_UNROLL
          for (int i = 0; i < Rows; ++i)
            if (r >= i && r - i < TapRows)
              sums[i * kVectors + j] = multiply_add(held[r - i], v, sums[i * kVectors + j]);
        }
      }
    }
  }

  template <int Rows>
  __attribute__((noinline)) void band(const Target<T>& target, Index channel, Index y,
                                      const T* pixels) const {
    constexpr int kVectors = kSums / Rows;
    const Index output = target.first_channel + channel, tap_pitch = conv_.x.taps;
    const Index pitch = pitch_, row_step = target.row_step;
    const Index rows = std::min<Index>(Rows, target.rows - y);
    const Line<T> first = target.line(channel, y);
    const T *const taps = weights_.taps(output, 0), bias = weights_.bias[output];
    const Piece *const begin = pieces_.data(), *const end = begin + pieces_.size();
    for (Index x = 0; x < first.width; x += kVectors * N) {
      V sums[kSums] = {};
      double totals[kSums * N];
      bool chained = false;
      for (const Piece* piece = begin; piece != end; ++piece) {
        with_constant<(Rows > 1 ? kTapRows : 1)>(piece->rows, [&](auto tap_rows) BOXCONV_INLINED {
          add<Rows, tap_rows()>(sums, pixels + piece->pixel + x, pitch, taps + piece->tap,
                                tap_pitch, piece->cols);
        });
        if (!piece->ends_chain && !(chained && piece + 1 == end)) continue;
        T chain[kSums * N];
        BOXCONV_UNROLL
        for (int k = 0; k < kSums; ++k) store(chain + k * N, sums[k]);
        end_chain(chain, totals, std::exchange(chained, true));
        BOXCONV_UNROLL
        for (int k = 0; k < kSums; ++k) sums[k] = piece->ends_chain ? V{} : load(chain + k * N);
      }
      if (rows == Rows && first.plain(x + kVectors * N)) {
        T* to = first.data + x;
        BOXCONV_UNROLL
        for (int i = 0; i < Rows; ++i, to += row_step) {
          if (Rows > 1) prefetch(to, Rows * row_step, kVectors * N);
          BOXCONV_UNROLL
          for (int j = 0; j < kVectors; ++j) store(to + j * N, sums[i * kVectors + j] + bias);
        }
      } else {
        V values[kSums];
        BOXCONV_UNROLL
        for (int k = 0; k < kSums; ++k) values[k] = sums[k] + bias;
        for (Index k = 0; k < rows * kVectors; ++k)
          target.line(channel, y + k / kVectors).put(x + k % kVectors * N, values[k]);
      }
    }
  }

  // Adds a chain's sums to the totals, and puts those in their place. Inlined, it slows short sums.
  __attribute__((noinline)) static void end_chain(T* chain, double* totals, bool chained) {
    for (int i = 0; i < kSums * N; i += kLanes<double>)
      store(totals + i, load_as_double(chain + i) + (chained ? load(totals + i) : Vec<double>{}));
    std::copy_n(totals, kSums * N, chain);
  }

  const Convolution<T>& conv_;
  const Weights<T>& weights_;
  Index pitch_ = 0, plane_pitch_ = 0;
  Buffer<T> pixels_;
  std::vector<Piece> pieces_;
};

}  // namespace boxconv::BOXCONV_ISA
