// The innermost loop of the palette's products: a tile of sums in registers.
#pragma once

#include "palette/problem.h"
#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA {

constexpr int kTileRows = kVectorBytes == 64 ? 8 : 6;
template <class T>
constexpr Index kPanel = 2 * kLanes<T>;  // a tile's columns

template <class T>
struct ProductTile {
  static constexpr int N = kLanes<T>;
  Vec<T> sums[kTileRows][2] = {};

  // `row(i)` points to row i of the tile.
  template <class Row>
  BOXCONV_INLINE void read(Row row) {
    BOXCONV_UNROLL
    for (int i = 0; i < 2 * kTileRows; ++i) sums[i / 2][i % 2] = load(row(i / 2) + i % 2 * N);
  }

  template <class Row>
  BOXCONV_INLINE void write(Row row) const {
    BOXCONV_UNROLL
    for (int i = 0; i < 2 * kTileRows; ++i) store(row(i / 2) + i % 2 * N, sums[i / 2][i % 2]);
  }

  // Adds the product of `left`, whose rows lie anywhere and have elements `step` apart, and a
  // packed panel of `depth` rows.
  BOXCONV_INLINE void add(const T* const* left, Index step, const T* panel, Index depth) {
    const T* rows[kTileRows];
    BOXCONV_UNROLL
    for (int i = 0; i < kTileRows; ++i) rows[i] = left[i];
    _Pragma("GCC unroll 4")
    for (Index k = 0; k < depth; ++k, panel += kPanel<T>) {
      const Vec<T> low = load(panel), high = load(panel + N);
      BOXCONV_UNROLL
      for (int i = 0; i < kTileRows; ++i) {
        const Vec<T> value = splat(rows[i][k * step]);
        sums[i][0] = multiply_add(value, low, sums[i][0]);
        sums[i][1] = multiply_add(value, high, sums[i][1]);
      }
    }
  }
};

}  // namespace boxconv::BOXCONV_ISA
