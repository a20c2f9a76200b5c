// The plain sum of products: for the outputs that running sums would get wrong, and for tiles with
// so many impulses, or so small a kernel, that it is faster.
#pragma once

#include "tiles/job.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class Direct {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>, kSums = 12, kChannels = 4;
  // A sum moves to double after this many products, which keeps it within the tolerance.
  static constexpr Index kLongestChain = sizeof(T) == 4 ? 128 : 4096;

 public:
  Direct(const Convolution<T>& conv, const Weights<T>& weights) : conv_(conv), weights_(weights) {}

  // Roughly, in cycles.
  double cost(const Target<T>& target) const {
    const Index channels = conv_.group_outputs(), alone = channels % kChannels;
    const double vectors = (channels - alone) * target.rows * round_up(target.cols, 3 * N) / N +
                           alone * round_up(target.rows, 2) * round_up(target.cols, 6 * N) / N;
    return vectors * (0.55 * conv_.planes() * weights_.area + (target.col_step == 1 ? 2 : 2 * N));
  }

  void run(const Window<T>& window, const Target<T>& target) {
    const Index halo = conv_.y.taps - 1, channels = conv_.group_outputs();
    const Index strip = std::min(round_up(target.rows, 2), std::max<Index>(8, 2 * halo));
    pitch_ = round_up(round_up(target.cols, 6 * N) + conv_.x.taps - 1, N);
    plane_pitch_ = checked_product(strip + halo, pitch_);
    // Padding takes part, as zeros: it matters under a NaN weight.
    pixels_.zeros(checked_product(conv_.planes(), plane_pitch_));
    for (Index top = 0; top < target.rows; top += strip) {
      copy_rows(window, top, strip + halo);
      const Index bottom = std::min(top + strip, target.rows);
      Index channel = 0;
      for (; channel + kChannels <= channels; channel += kChannels)
        for (Index y = top; y < bottom; ++y) row<kChannels, 1>(window, target, channel, y, y - top);
      for (; channel < channels; ++channel)
        for (Index y = top; y < bottom; y += 2) row<1, 2>(window, target, channel, y, y - top);
    }
  }

 private:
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

  // Several channels of one row, or two rows of one channel, share the pixels that they load.
  template <int Channels, int Rows>
  __attribute__((noinline)) void row(const Window<T>& window, const Target<T>& target,
                                     Index channel, Index y, Index copied_row) const {
    constexpr int kLines = Channels * Rows, kVectors = kSums / kLines;
    const Index output = target.first_channel + channel, taps_x = conv_.x.taps;
    const Index planes = conv_.group_inputs(), area = weights_.area, pitch = pitch_;
    const Index next_kernel = Channels > 1 ? weights_.pitch : taps_x;
    const Index next_line = Channels > 1 ? target.channel_step : target.row_step;
    const Line<T> first = target.line(channel, y);
    const int lines = Rows > 1 && y + 1 == target.rows ? 1 : kLines;
    const bool chained = conv_.planes() * area > kLongestChain;
    for (Index x = 0; x < target.cols; x += kVectors * N) {
      V sums[kSums] = {};
      alignas(64) T partial[kSums * N];
      alignas(64) double totals[kSums * N];
      if (chained) std::fill_n(totals, kSums * N, 0.0);
      Index room = chained ? kLongestChain : 4 * kLongestChain;
      auto bank = [&]() __attribute__((always_inline)) {
        BOXCONV_UNROLL
        for (int k = 0; k < kSums; ++k) store(partial + k * N, std::exchange(sums[k], V{}));
        for (int i = 0; i < kSums * N; i += kLanes<double>)
          store(totals + i, load(totals + i) + load_as_double(partial + i));
        room = kLongestChain;
      };
      // One row of pixels, into lines [begin, end). Taps are flipped, and so read backwards.
      auto add = [&](auto begin, auto end, const T* pixels, const T* taps, Index tap, Index count)
          __attribute__((always_inline)) {
        for (Index j = 0; j < count;) {
          if (room < std::min(count - j, kLongestChain)) bank();
          const Index stop = std::min(count, j + room);
          for (room -= stop - j; j < stop; ++j) {
            const T* from = pixels + j;
            asm("" : "+r"(from));
            V w[kLines], v[kVectors];
            BOXCONV_UNROLL
            for (int k = 0; k < kSums; ++k) {
              // Registers hold whichever there are fewer of.
              const int line = Rows > 1 ? k % kLines : k / kVectors;
              const int i = Rows > 1 ? k / kLines : k % kVectors;
              if (line < begin || line >= end) continue;
              if (i == 0) w[line] = splat(taps[tap + line * next_kernel - j]);
              if (line == begin) {
                v[i] = load(from + i * N);
                asm("" : BOXCONV_IN_REGISTER(v[i]));  // or it is loaded for each line
              }
              sums[line * kVectors + i] = multiply_add(w[line], v[i], sums[line * kVectors + i]);
            }
          }
        }
      };
      const T* plane = pixels_.data() + copied_row * pitch + x;
      const T* const taps = weights_.taps(output, 0);
      Index last = area - 1;
      for (const Phase<T>& phase : window.phases)
        for (Index p = 0; p < planes; ++p, plane += plane_pitch_, last += area) {
          const Index rows = phase.taps_y, cols = phase.taps_x;
          if (Rows > 1) add(Int<0>{}, Int<1>{}, plane, taps, last, cols);
          for (Index i = Rows - 1; i < rows; ++i)
            add(Int<0>{}, Int<kLines>{}, plane + i * pitch, taps, last - i * taps_x, cols);
          if (Rows > 1)
            add(Int<1>{}, Int<2>{}, plane + rows * pitch, taps, last - rows * taps_x, cols);
        }
      if (chained) {
        bank();
        std::copy_n(totals, kSums * N, partial);
        BOXCONV_UNROLL
        for (int k = 0; k < kSums; ++k) sums[k] = load(partial + k * N);
      }
      const T* const bias = &weights_.bias[output];
      const bool plain = lines == kLines && first.plain(x + kVectors * N);
      BOXCONV_UNROLL
      for (int k = 0; k < kSums; ++k) sums[k] += bias[k / kVectors % Channels];
      if (plain) {
        BOXCONV_UNROLL
        for (int k = 0; k < kSums; ++k)
          store(first.data + k / kVectors * next_line + x + k % kVectors * N, sums[k]);
        continue;
      }
      BOXCONV_UNROLL
      for (int k = 0; k < kSums; ++k) store(partial + k * N, sums[k]);
      for (int k = 0; k < lines * kVectors; ++k) {
        Line<T> line = first;
        line.data += k / kVectors * next_line;
        line.put(x + k % kVectors * N, load(partial + k * N));
      }
    }
  }

  template <int I>
  using Int = std::integral_constant<int, I>;

  const Convolution<T>& conv_;
  const Weights<T>& weights_;
  Index pitch_ = 0, plane_pitch_ = 0;
  Buffer<T> pixels_;
};

}  // namespace boxconv::BOXCONV_ISA
