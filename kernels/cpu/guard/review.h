// For tiles whose drift may be large against some outputs, as in the tail of a blur. Those that are
// small against it are computed again, one by one.
#pragma once

#include "guard/reach.h"
#include "tiles/job.h"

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
    large_.find(window_, conv_.group_inputs(), T(level));
    spent_ = 0;
    Index count = 0;
    for (Index y = 0; y < target.rows; ++y)
      for (Index channel = 0; channel < conv_.group_outputs(); ++channel) {
        const Index output = target.first_channel + channel;
        const KernelMeasures& kernel = weights_.measures[output];
        const T safe = level * kernel.sum;
        // Where signs mix, an output is only held to the largest pixel in its window.
        const uint64_t excusable = negative_pixels || kernel.negative ? ~uint64_t(0) : 0;
        const T bias = weights_.bias[output];
        const Line<T> line = target.line(channel, y);
        const uint64_t* const words = nonzero_.row(y);
        for (Index x = 0; x < target.cols; x += N) {
          const unsigned live =
              words[x / 64] >> x % 64 & ((1u << lanes_for<T>(target.cols - x)) - 1);
          const Vec<T> v = keep_lanes(live, line.get(x));
          line.put(x, v + bias);
          const unsigned excused = (large_.row(y)[x / 64] & excusable) >> x % 64;
          unsigned small = live & ~excused & true_lanes<T>(vabs(v) <= safe);
          for (; small; small &= small - 1, ++count) {
            const Index at = x + __builtin_ctz(small);
            line.data[at * line.stride] = recompute(output, y, at) + bias;
          }
        }
        if (spent_ > budget) return -1;
      }
    return count;
  }

 private:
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
