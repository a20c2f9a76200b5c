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
    list_steps(window);
    for (Index top = 0; top < target.rows; top += strip) {
      copy_rows(window, top, strip + halo);
      const Index bottom = std::min(top + strip, target.rows);
      Index channel = 0;
      for (; channel + kChannels <= channels; channel += kChannels)
        for (Index y = top; y < bottom; ++y) row<kChannels, 1>(target, channel, y, y - top);
      for (; channel < channels; ++channel)
        for (Index y = top; y < bottom; y += 2) row<1, 2>(target, channel, y, y - top);
    }
  }

 private:
  // One tap, and where its pixels lie. Taps are flipped, and so are read backwards.
  struct Step {
    Index pixel, tap;
  };

  // In three lists: the kernels' first rows, their other rows, and the row past each.
  void list_steps(const Window<T>& window) {
    Step* step = steps_.reserve(checked_product(conv_.planes(), weights_.area + conv_.x.taps));
    for (int list = 0; list < 3; ++list) {
      lists_[list] = step;
      for (Index plane = 0; plane < conv_.planes(); ++plane) {
        const Phase<T>& phase = window.phases[plane / conv_.group_inputs()];
        const Index rows[] = {0, 1, phase.taps_y, phase.taps_y + 1};
        for (Index i = rows[list]; i < rows[list + 1]; ++i)
          for (Index j = 0; j < phase.taps_x; ++j)
            *step++ = {plane * plane_pitch_ + i * pitch_ + j,
                       (plane + 1) * weights_.area - 1 - i * conv_.x.taps - j};
      }
    }
    lists_[3] = step;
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

  struct Operands {
    const T *pixels, *taps;
    Index next_line;  // from one line's taps to the next one's
  };

  // Adds to lines [Begin, End) of a block, which share the pixels that they load.
  template <int Begin, int End, int Lines, int Vectors>
  static BOXCONV_INLINE void add(V (&sums)[Lines][Vectors], const Step* step, const Step* end,
                                 Operands from) {
    for (; step != end; ++step) {
      const T* pixels = from.pixels + step->pixel;
      asm("" : "+r"(pixels));  // plain base + constant addresses issue faster than indexed ones
      // Registers hold whichever there are fewer of, taps or pixels.
      constexpr bool kByPixel = Lines < Vectors;
      V held[kByPixel ? Lines : Vectors];
      BOXCONV_UNROLL
      for (int k = 0; k < Lines * Vectors; ++k) {
        const int line = kByPixel ? k % Lines : k / Vectors, i = kByPixel ? k / Lines : k % Vectors;
        if (line < Begin || line >= End) continue;
        const T* tap = from.taps + (step->tap + line * from.next_line);
        if (kByPixel ? i == 0 : line == Begin)
          held[kByPixel ? line : i] = kByPixel ? splat(*tap) : in_register(load(pixels + i * N));
        const V other = kByPixel ? in_register(load(pixels + i * N)) : splat(*tap);
        sums[line][i] = multiply_add(held[kByPixel ? line : i], other, sums[line][i]);
      }
    }
  }

  // The same for any number of steps, into `totals`.
  template <int Begin, int End, int Lines>
  static void add_in_chains(double* totals, const Step* step, const Step* end, Operands from) {
    constexpr int kVectors = kSums / Lines;
    for (const Step* stop; step != end; step = stop) {
      stop = step + std::min<Index>(end - step, kLongestChain);
      V sums[Lines][kVectors] = {};
      add<Begin, End>(sums, step, stop, from);
      T chain[kSums * N];
      BOXCONV_UNROLL
      for (int k = 0; k < kSums; ++k) store(chain + k * N, sums[k / kVectors][k % kVectors]);
      BOXCONV_UNROLL
      for (int i = Begin * kVectors * N; i < End * kVectors * N; i += kLanes<double>)
        store(totals + i, load(totals + i) + load_as_double(chain + i));
    }
  }

  // Its lines are several channels of one row, or two rows of one channel.
  template <int Channels, int Rows>
  __attribute__((noinline)) void row(const Target<T>& target, Index channel, Index y,
                                     Index copied_row) const {
    constexpr int kLines = Channels * Rows, kVectors = kSums / kLines;
    const Index output = target.first_channel + channel;
    const Index next_line = Rows > 1 ? target.row_step : target.channel_step;
    const Line<T> first = target.line(channel, y);
    const int lines = Rows > 1 && y + 1 == target.rows ? 1 : kLines;
    const T* const bias = &weights_.bias[output];
    for (Index x = 0; x < target.cols; x += kVectors * N) {
      const Operands from{pixels_.data() + copied_row * pitch_ + x, weights_.taps(output, 0),
                          Rows > 1 ? conv_.x.taps : weights_.pitch};
      T block[kSums * N];
      if (lists_[2] - lists_[0] > kLongestChain) {
        double totals[kSums * N] = {};
        if (Rows > 1) add_in_chains<0, 1, kLines>(totals, lists_[0], lists_[1], from);
        add_in_chains<0, kLines, kLines>(totals, lists_[Rows - 1], lists_[2], from);
        if (Rows > 1) add_in_chains<1, 2, kLines>(totals, lists_[2], lists_[3], from);
        std::copy_n(totals, kSums * N, block);
      } else {
        V sums[kLines][kVectors] = {};
        if (Rows > 1) add<0, 1>(sums, lists_[0], lists_[1], from);
        add<0, kLines>(sums, lists_[Rows - 1], lists_[2], from);
        if (Rows > 1) add<1, 2>(sums, lists_[2], lists_[3], from);
        BOXCONV_UNROLL
        for (int k = 0; k < kSums; ++k) store(block + k * N, sums[k / kVectors][k % kVectors]);
      }
      Line<T> line = first;
      for (int i = 0; i < lines; ++i, line.data += next_line) {
        const T* const sums = block + i * kVectors * N;
        const V offset = splat(bias[i % Channels]);
        if (first.plain(x + kVectors * N)) {
          BOXCONV_UNROLL
          for (int j = 0; j < kVectors * N; j += N)
            store(line.data + x + j, load(sums + j) + offset);
        } else {
          for (int j = 0; j < kVectors * N; j += N) line.put(x + j, load(sums + j) + offset);
        }
      }
    }
  }

  const Convolution<T>& conv_;
  const Weights<T>& weights_;
  Index pitch_ = 0, plane_pitch_ = 0;
  Buffer<T> pixels_;
  Buffer<Step> steps_;
  const Step* lists_[4] = {};
};

}  // namespace boxconv::BOXCONV_ISA
