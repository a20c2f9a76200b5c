// The innermost loop of the palette's products: a block of sums in registers.
#pragma once

#include "palette/rows.h"

namespace boxconv::BOXCONV_ISA {

template <class T, int Rows, int Vectors>
struct Sums {
  static constexpr int N = kLanes<T>;
  // Bytes for each step of the depth: enough for the next block's rows.
  static constexpr Index kAheadStep = 8 * sizeof(T);
  // Each multiply-add waits for the one before it, so with few sums the odd steps get their own.
  static constexpr bool kSplits = Rows * Vectors < 8;
  Vec<T> sums[Rows][Vectors] = {};

  // Adds the product of `left` and a packed panel of `depth` rows. The rows of `left` lie anywhere,
  // and are read from `offset` on, `step` apart. Meanwhile it asks for the memory at `ahead`.
  template <bool Prefetch = false>
  BOXCONV_INLINE void add(const T* const* left, Index offset, Index step, const T* panel,
                          Index depth, const T* ahead = nullptr) {
    const T* rows[Rows];
    BOXCONV_UNROLL
    for (int i = 0; i < Rows; ++i) rows[i] = left[i] + offset;
    auto step_into = [&](auto& to, Index k) BOXCONV_INLINED {
      Vec<T> weights[Vectors];
      BOXCONV_UNROLL
      for (int j = 0; j < Vectors; ++j) weights[j] = load(panel + (k * Vectors + j) * N);
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i) {
        const Vec<T> value = splat(rows[i][k * step]);
        BOXCONV_UNROLL
        for (int j = 0; j < Vectors; ++j) to[i][j] = multiply_add(value, weights[j], to[i][j]);
      }
    };
    Vec<T> odd[Rows][Vectors] = {};
    Index k = 0;
    _Pragma("GCC unroll 2")
    for (; k + 2 <= depth; k += 2) {
      if (Prefetch) prefetch(ahead, k * kAheadStep / sizeof(T));
      step_into(sums, k);
      if constexpr (kSplits) step_into(odd, k + 1);
      else step_into(sums, k + 1);
    }
    if (k < depth) step_into(sums, k);
    BOXCONV_UNROLL
    for (int i = 0; kSplits && i < Rows * Vectors; ++i)
      sums[i / Vectors][i % Vectors] += odd[i / Vectors][i % Vectors];
  }
};

// The forward products' block. Its columns are a panel of the weights; the last may be narrower.
constexpr int kBlockRows = 6, kPanelVectors = kVectorBytes == 64 ? 4 : 2;
template <class T>
constexpr Index kPanel = kPanelVectors * kLanes<T>;

// A block's operands: `taps` times, kBlockRows pointers and `depth` rows of a panel.
template <class T>
struct Block {
  const T* const* rows;
  Index offset;  // into each row
  const T* panel;
  Index taps, tap_rows, depth;  // a tap has `tap_rows` rows of the panel, of which `depth` are read
  const T* const* ahead;        // kBlockRows apart, what to prefetch during each tap
};

template <class T, int Vectors>
BOXCONV_INLINE void add_block(const Block<T>& b, Sums<T, kBlockRows, Vectors>& block) {
  for (Index t = 0; t < b.taps; ++t)
    block.template add<true>(b.rows + t * kBlockRows, b.offset, 1,
                             b.panel + t * b.tap_rows * Vectors * kLanes<T>, b.depth,
                             b.ahead[t * kBlockRows]);
}

template <class T, int Vectors>
__attribute__((noinline)) void multiply_block(const Block<T>& b, bool adds, T* to, Index pitch) {
  constexpr int N = kLanes<T>;
  Sums<T, kBlockRows, Vectors> block;
  add_block(b, block);
  BOXCONV_UNROLL
  for (int i = 0; i < kBlockRows; ++i, to += pitch) {
    BOXCONV_UNROLL
    for (int j = 0; j < Vectors; ++j)
      store(to + j * N, adds ? load(to + j * N) + block.sums[i][j] : block.sums[i][j]);
  }
}

// Writes its sums, or adds them to what is there. The panel has `cols` columns.
template <class T>
BOXCONV_INLINE void multiply_block(const Block<T>& block, Index cols, bool adds, T* to,
                                   Index pitch) {
  with_constant<kPanelVectors>(cols / kLanes<T>, [&](auto vectors) BOXCONV_INLINED {
    multiply_block<T, vectors()>(block, adds, to, pitch);
  });
}

}  // namespace boxconv::BOXCONV_ISA
