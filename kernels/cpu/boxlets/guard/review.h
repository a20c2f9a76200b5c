// For tiles whose drift may be large against some outputs, as in the tail of a blur. Those that are
// small against it are computed again, one by one.
#pragma once

#include "boxlets/guard/reach.h"
#include "boxlets/tiles/job.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class Review {
  static constexpr int N = kLanes<T>;

 public:
  Review(const Convolution<T>& conv, const Weights<T>& weights, const Window<T>& window)
      : conv_(conv), weights_(weights), window_(window) {}

  // Takes outputs without their bias, and adds it. Returns how many it computed, or gives up with
  // -1 when they cost more than `budget` cycles.
  Index run(const Target<T>& target, double drift, bool negative_pixels, double budget) {
    // recompute() sums this many terms in a row.
    if (conv_.planes() * conv_.y.taps + conv_.x.taps > conv_.tolerance * 0x1p52) return -1;
    nonzero_.find(window_, conv_.group_inputs(), T(0));
    const double level = 2 * drift / conv_.local_tolerance();
    const auto* const kernels = &weights_.measures[target.first_channel];
    // Where signs mix, an output is only held to the largest pixel in its window.
    auto excusable = [&](const KernelMeasures& k) { return negative_pixels || k.negative; };
    if (std::any_of(kernels, kernels + conv_.group_outputs(), excusable))
      large_.find(window_, conv_.group_inputs(), T(level));
    spent_ = 0;
    Index count = 0;
    for (Index y = 0; y < target.rows; ++y)
      for (Index channel = 0; channel < conv_.group_outputs(); ++channel) {
        const Index output = target.first_channel + channel;
        const T safe = level * kernels[channel].sum, bias = weights_.bias[output];
        const Line<T> line = target.line(channel, y);
        for (Index x = 0; x < target.cols; x += 64) {
          uint64_t small = finish_word(line, x, nonzero_.row(y)[x / 64], safe, bias);
          if (excusable(kernels[channel])) small &= ~large_.row(y)[x / 64];
          for (; small; small &= small - 1, ++count) {
            const Index at = x + __builtin_ctzll(small);
            line.data[at * line.stride] = recompute(output, y, at) + bias;
          }
        }
        if (spent_ > budget) return -1;
      }
    return count;
  }

 private:
  // Of the 64 outputs from x on, clears those that are not `live` and adds the bias. Returns the
  // live ones that were not above `safe`.
  static BOXCONV_INLINE uint64_t finish_word(const Line<T> line, Index x, uint64_t live, T safe,
                                             T bias) {
    uint64_t small = 0;
    auto finish = [&](int i, Vec<T> v) BOXCONV_INLINED {
      small |= uint64_t(true_lanes<T>(vabs(v) <= safe)) << i;
      return keep_lanes(live >> i, v) + bias;
    };
    if (!line.plain(x + 64)) {
      if (line.width - x < 64) live &= (uint64_t(1) << (line.width - x)) - 1;
      for (int i = 0; i < 64 && x + i < line.width; i += N)
        line.put(x + i, finish(i, line.get(x + i)));
    } else if (live) {
      BOXCONV_UNROLL
      for (int i = 0; i < 64; i += N) store(line.data + x + i, finish(i, load(line.data + x + i)));
    } else {
      BOXCONV_UNROLL
      for (int i = 0; i < 64; i += N) store(line.data + x + i, Vec<T>{} + bias);
    }
    return small & live;
  }

  // In a blur's tail nearly all rows of the window are zero, and are skipped.
  double recompute(Index output, Index y, Index x) {
    constexpr int kStep = kLanes<double>;
    const Index channels = conv_.group_inputs();
    double total = 0;
    for (size_t p = 0; p < window_.phases.size(); ++p) {
      const Phase<T>& phase = window_.phases[p];
      const Index left = std::max(x, phase.x.begin);
      const Index count = std::min(x + phase.taps_x, phase.x.end) - left;
      const Index bottom = count > 0 ? std::min(y + phase.taps_y, phase.y.end) : 0;
      spent_ += 20 + phase.taps_y;
      for (Index r = std::max(y, phase.y.begin); r < bottom; ++r) {
        if (!nonzero_.in_row(r, x)) continue;
        spent_ += channels * (10 + count / 2);
        for (Index channel = 0; channel < channels; ++channel) {
          const T* pixels = phase.row(channel, r) + (left - phase.x.begin);
          const T* taps = weights_.taps(output, p * channels + channel) + weights_.area - 1 -
                          (r - y) * conv_.x.taps - (left - x);
          Vec<double> sums{};
          Index j = 0;
          for (; j + kStep <= count; j += kStep) {
            const Vec<double> flipped = load_as_double(taps - j - (kStep - 1));
            sums += load_as_double(pixels + j) * shuffle<Reversed>(flipped, flipped);
          }
          double sum = reduce(sums, std::plus<double>());
          for (; j < count; ++j) sum += double(pixels[j]) * taps[-j];
          total += sum;
        }
      }
    }
    return total;
  }

  const Convolution<T>& conv_;
  const Weights<T>& weights_;
  const Window<T>& window_;
  Reach nonzero_, large_;
  Index spent_ = 0;
};

}  // namespace boxconv::BOXCONV_ISA
