// Which outputs keep the contract as their impulses summed them, and a plain sum of products for
// the others. docs/algorithm.md derives the bound.
#pragma once

#include "boxlets/windows/integrate.h"
#include "boxlets/windows/scatter.h"
#include "shared/range.h"

namespace boxconv::BOXCONV_ISA::windows {

// The range of a tile's finite pixels. A window with any other is never trusted.
template <class T>
Range finite_range(const Pixels<T>& pixels) {
  const T* const values = reinterpret_cast<const T*>(pixels.at(0, 0));
  const Index count = pixels.vectors() * kLanes<T>;
  Range range;
  range.include(values, count);
  if (std::isfinite(range.largest)) return range;
  range.largest = 0;
  for (Index i = 0; i < count; ++i)
    if (std::isfinite(values[i]))
      range.largest = std::max<double>(range.largest, std::abs(values[i]));
  return range;
}

// For one tile and one block of output channels. With `norm` the Euclidean norm of its window's
// impulses, an output is off by at most
//
//   kRounding * sum|w| * (gain * norm + slack * the window's largest |pixel|).
template <class T, int Vectors>
class Bound {
  static constexpr int N = kLanes<T>;
  static constexpr double kLargest = std::numeric_limits<T>::max();
  // Half a unit in the last place, and a margin for roundings of roundings, the norm's among them.
  static constexpr double kRounding = 0.505 * std::numeric_limits<T>::epsilon();

 public:
  Bound(const Layout<T>& layout, const Measures* kernels, const Range& pixels) {
    const double area = layout.rows * layout.cols, local = layout.conv.local_tolerance();
    // Differences across are rounded before they are differenced downwards, and so are the
    // kernel's cumulative sums, in double.
    const double slack = 2 * (layout.cols - 1) + (sizeof(T) == 8 ? 3 * area : 0.01);
    // The squares of impulses below `faint` may underflow. Only tiny pixels differ by so little.
    const double faint = 0x1p10 * std::sqrt(std::numeric_limits<T>::min());
    lost_norm_ = pixels.smallest < 0x1p20 * faint ? faint : 0;

    double most_norm = std::sqrt(kLargest) / 2;
    for (int c = 0; c < Vectors * N; ++c) {
      const Measures& kernel = kernels[c];
      least_per_norm_[c / N][c % N] = 0;
      if (kernel.sum == 0) continue;
      // Part 1.
      const double room = layout.conv.tolerance / kRounding - slack;
      most_norm = std::min(most_norm, room * pixels.largest / kernel.gain);
      // Part 2. No impulse is over four times its window's largest pixel.
      if (kRounding * (kernel.gain * 4 * std::sqrt(layout.taps) + slack) > local) most_norm = -1;
      // No partial sum may overflow, nor outgrow the mantissa if whole numbers have to stay exact.
      // Every product meets at least six roundings, so none is above norm * gain / 6 * sum|w|.
      const double largest_sum = kernel.whole ? 1 / kRounding : kLargest / 2;
      most_norm = std::min(most_norm, largest_sum / (kernel.gain / 6 * kernel.sum));
      // Part 3. A pixel is a sum of at most `area` impulses, and so at most sqrt(area) * norm.
      if (pixels.negative || kernel.negative) continue;
      const double error = kRounding * kernel.sum * (kernel.gain + slack * std::sqrt(area));
      least_per_norm_[c / N][c % N] = std::min(kLargest, (1 + 1 / local) * error);
      checks_part_3_ = true;
    }
    most_norm -= lost_norm_;
    most_squares_ = most_norm < 0 ? -1 : std::min(most_norm * most_norm, kLargest);
  }

  BOXCONV_INLINE bool trusts(const Sums<T, Vectors>& sums) const {
    if (!(sums.squares[0] <= most_squares_)) return false;
    if (!checks_part_3_) return true;
    const T norm = std::sqrt(sums.squares[0]) + lost_norm_;
    decltype(sums.squares < sums.squares) too_small{};
    for (int k = 0; k < Vectors; ++k)
      too_small |= vabs(sums.channels[k]) < least_per_norm_[k] * norm;
    return !true_lanes<T>(too_small);
  }

 private:
  T most_squares_, lost_norm_;
  Vec<T> least_per_norm_[Vectors];
  bool checks_part_3_ = false;
};

// Of the window whose corner is at (top, left). It is summed in chains, as over samples.
template <class T, int Vectors>
__attribute__((noinline)) Sums<T, Vectors> plain_sum(const Layout<T>& layout,
                                                     const Pixels<T>& pixels, Index top, Index left,
                                                     const Vec<T>* taps) {
  Sums<T, Vectors> total{}, chain{};
  Index length = 0;
  for (Index row = top; row < top + layout.rows; ++row)
    for (Index col = left; col < left + layout.cols; ++col) {
      const T* const pixel = reinterpret_cast<const T*>(pixels.at(row, col));
      for (Index c = 0; c < layout.inputs; ++c, taps += Vectors) {
        chain.add(pixel[c], taps);
        if (++length == kLongestChain) total += chain, chain = Sums<T, Vectors>{}, length = 0;
      }
    }
  total += chain;
  return total;
}

}  // namespace boxconv::BOXCONV_ISA::windows
