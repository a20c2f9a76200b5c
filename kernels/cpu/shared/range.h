// The range of some pixels or taps.
#pragma once

#include <cmath>
#include <limits>

#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

template <class T>
bool all_finite(const T* values, Index count) {
  decltype(Vec<T>{} < Vec<T>{}) spoiled{};
  for (Index i = 0; i < count; i += kLanes<T>) spoiled |= load_padded(values, i, count) * 0 != 0;
  return !true_lanes<T>(spoiled);
}

struct Range {
  double smallest = kInfinity, largest = 0;  // absolute values, zero and NaN aside
  bool negative = false, nan = false;

  // Whether all values are 0, v or -v, as in a mask.
  bool binary() const { return smallest >= largest; }

  template <class T>
  void include(const T* values, Index count, Index rows = 1, Index pitch = 0) {
    using V = Vec<T>;
    const V infinity = splat(std::numeric_limits<T>::infinity());
    V least = infinity, most{}, lowest{};
    decltype(V{} < V{}) unordered{};
    auto step = [&](V v) {
      least = vmin(v == 0 ? infinity : vabs(v), least);
      most = vmax(vabs(v), most);
      lowest = vmin(v, lowest);
      unordered |= v != v;
    };
    for (Index r = 0; r < rows; ++r) {
      const T* const row = values + r * pitch;
      Index i = 0;
      for (; i + kLanes<T> <= count; i += kLanes<T>) step(load(row + i));
      step(load_padded(row, i, count));
    }
    smallest = std::min<double>(smallest, reduce(least, [](T a, T b) { return std::min(a, b); }));
    largest = std::max<double>(largest, reduce(most, [](T a, T b) { return std::max(a, b); }));
    negative |= differing_lanes(lowest) != 0;
    nan |= true_lanes<T>(unordered) != 0;
  }
};

}  // namespace boxconv::BOXCONV_ISA
