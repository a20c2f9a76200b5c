// The arithmetic of the recursive partition at degree 0: boxes are merged in pairs, bottom up.
//
// Every backend repeats it operation by operation, so that all agree on boxes whose error is within
// rounding of the threshold. boxconv/layer/reference/quantize.py states it plainly.
#pragma once

#include <limits>

#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA {

template <class V>
struct Box {
  V mean, error;
};

template <class T>
T threshold_in(Quadtree quadtree) {
  return std::min<double>(quadtree.threshold, std::numeric_limits<T>::max());
}

// How often a root box can be halved. 0 leaves the pixels as they are.
inline int depth_of(Quadtree quadtree, Index height, Index width) {
  const Index side = std::min(quadtree.max_size, std::max(height, width));
  int depth = 0;
  while (quadtree.threshold > 0 && Index(1) << depth < side) ++depth;
  return depth;
}

// The side of a box of 2^level pixels, clipped at the border.
inline Index clipped(Index extent, Index cell, int level) {
  return std::clamp<Index>(extent - (cell << level), 0, Index(1) << level);
}

// Merging a box of `second` pixels into one of `first` moves the mean by share * difference and
// adds spread * difference^2 to the error. Unlike sum(x^2) - sum(x)^2 / n, nothing cancels.
template <class T>
T share_of(Index first, Index second) {
  return second ? T(second) / T(first + second) : 0;
}
template <class T>
T spread_of(Index first, Index second) {
  return second ? T(first * second) / T(first + second) : 0;
}

// If Exact, neither box has an error yet.
template <bool Exact = false, class V>
BOXCONV_INLINE Box<V> merged(Box<V> a, Box<V> b, V share, V spread) {
  const V difference = b.mean - a.mean, growth = difference * spread * difference;
  return {a.mean + difference * share, Exact ? growth : a.error + b.error + growth};
}

}  // namespace boxconv::BOXCONV_ISA
