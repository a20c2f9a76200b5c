// How far a tile's running sums can be off. docs/algorithm.md gives the argument.
#pragma once

#include "boxlets/scatter/tables.h"

namespace boxconv::BOXCONV_ISA {

// The most that sums in double drift, per unit of sum|weight|. `terms` is the most products that a
// sum takes in, and `order` how often it is integrated.
template <class T>
double drift_bound(const Window<T>& window, double mass, Index terms, int order) {
  constexpr double kRounding = 0.6 * std::numeric_limits<double>::epsilon();  // 2^-53, and slack
  const double roundings = terms + order * (window.rows + window.cols + 16);
  const double paths = std::pow(double(window.rows) * window.cols, order - 1);
  return kRounding * roundings * paths * mass;
}

// Whether double holds all sums, far from both ends of its range. The bound assumes it.
template <class T>
bool fits_in_double(const Weights<T>& weights, const Range& pixels) {
  return pixels.largest == 0 ||
         (pixels.largest * weights.largest_sum < 1e200 && pixels.largest < 1e200 &&
          pixels.largest * weights.smallest_sum > 1e-200 && pixels.largest > 1e-200 &&
          weights.smallest_sum > 1e-200);
}

// Whether an error that large is small against every window that is not all zeros, and against
// every output that is held to its own value.
template <class T>
bool small_everywhere(const Convolution<T>& conv, const Weights<T>& weights, const Range& pixels,
                      double drift) {
  const double least = pixels.smallest * (pixels.negative ? 1 : weights.tail);
  // Setting drift to zero can double it, and must not take a 1 for drift.
  return 2 * drift <= 0.5 * conv.local_tolerance() * least && drift * weights.largest_sum < 0.5;
}

// In fixed point the only error is that each tap is rounded, by up to half a unit.
template <class T>
bool fixed_point_suffices(const Convolution<T>& conv, const Weights<T>& weights,
                          const Range& pixels) {
  const double half_unit = 1.001 * std::ldexp(1.0, 1 - 8 * int(sizeof(T)));  // over sum|weight|
  const double unit = half_unit * pixels.largest;
  return conv.planes() * weights.area * half_unit <= 0.9 * conv.tolerance &&
         (pixels.negative || half_unit <= 0.9 * conv.local_tolerance() * weights.tail) &&
         (pixels.largest == 0 || (unit * weights.smallest_sum > std::numeric_limits<T>::min() &&
                                  unit * weights.largest_sum < std::numeric_limits<T>::max() / 4));
}

}  // namespace boxconv::BOXCONV_ISA
