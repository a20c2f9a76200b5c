// Step 3, scatter: add the kernel once per impulse. These are the innermost loops.
//
// Kernels are flipped, so an impulse at (r, c) reaches the accumulators from (r, c) on, and the
// tile's first output is accumulator (taps_y - 1, taps_x - 1).
#pragma once

#include "differentiate/differentiate.h"
#include "scatter/weights.h"

namespace boxconv::BOXCONV_ISA {

// Lanes along x. The accumulators stay aligned and the zero-padded weights are read unaligned,
// because overlapping unaligned stores defeat store forwarding. `rows` point to the accumulators
// of each kernel row, and `origin` is the position of column 0. Vectors = 0 takes any width.
template <int Vectors, class T>
void scatter_pixels(Run<T> run, Index origin, T* const* rows, Index row_count, const T* weights,
                    Index width) {
  constexpr int N = kLanes<T>;
  if (Vectors) width = Vectors * N;
  for (Index k = 0; k < run.count; ++k) {
    const Vec<T> value = splat(run.values[k]);
    const size_t col = run.positions[k] - origin, start = col / N * N;
    const T* w = weights - col % N;
    for (Index i = 0; i < row_count; ++i, w += width) {
      T* sums = rows[i] + start;
      for (Index j = 0; j < width; j += N)
        store(sums + j, multiply_add(value, load(w + j), load(sums + j)));
    }
  }
}

template <class T>
void scatter_pixels(Run<T> run, Index origin, T* const* rows, Index row_count, const T* weights,
                    Index width) {
  if (width > 5 * kLanes<T>) return scatter_pixels<0>(run, origin, rows, row_count, weights, width);
  with_constant<5>(width / kLanes<T>, [&](auto vectors) {
    scatter_pixels<vectors()>(run, origin, rows, row_count, weights, width);
  });
}

// Columns that the second pass of a separable kernel holds in registers, in vectors.
constexpr int kSeparableVectors = kVectorBytes == 64 ? 3 : 1;

// That second pass: adds the kSeparableRows `lines` that the first left to the rows below, scaled
// by the zero-padded column factor, and clears them.
template <class T>
void scatter_down(T* lines, Index pitch, Index width, T* const* rows, Index row_count,
                  const T* factor) {
  constexpr int N = kLanes<T>, kRows = kSeparableRows, kCols = kSeparableVectors;
  for (Index x = 0; x < width; x += kCols * N) {
    Vec<T> held[kRows * kCols];
    unsigned any = 0;
    BOXCONV_UNROLL
    for (int k = 0; k < kRows * kCols; ++k)
      any |= differing_lanes(held[k] = load(lines + k / kCols * pitch + x + k % kCols * N));
    if (!any) continue;
    BOXCONV_UNROLL
    for (int k = 0; k < kRows * kCols; ++k)
      store(lines + k / kCols * pitch + x + k % kCols * N, Vec<T>{});
    for (Index i = 0; i < row_count; ++i) {
      T* const to = rows[i] + x;
      const T* weights = factor + i;
      asm("" : "+r"(weights));  // or the compiler passes them from register to register
      Vec<T> sums[kCols];
      BOXCONV_UNROLL
      for (int j = 0; j < kCols; ++j) sums[j] = load(to + j * N);
      BOXCONV_UNROLL
      for (int k = 0; k < kRows * kCols; ++k)
        sums[k % kCols] = multiply_add(splat(weights[-(k / kCols)]), held[k], sums[k % kCols]);
      BOXCONV_UNROLL
      for (int j = 0; j < kCols; ++j) store(to + j * N, sums[j]);
    }
  }
}

// Equation 4 of the paper: impulses of the input times one impulse of the kernel.
template <class T>
void scatter_sparse(Run<T> run, Index origin, T* sums, T weight) {
  for (Index k = 0; k < run.count; ++k) sums[run.positions[k] - origin] += weight * run.values[k];
}

// Equation 3, Heckbert's method: a row of plain pixels times one impulse of the kernel.
template <class T>
void scatter_dense(const T* pixels, Index width, T* sums, T weight) {
  constexpr int N = kLanes<T>;
  const Vec<T> scale = splat(weight);
  auto add = [&](Index x, Vec<T> v) { store(sums + x, multiply_add(scale, v, load(sums + x))); };
  Index x = std::min<Index>(width, -reinterpret_cast<uintptr_t>(sums) / sizeof(T) % N);
  if (x > 0) add(0, load_first(pixels, x));
  for (; x + N <= width; x += N) add(x, load(pixels + x));
  if (x < width) add(x, load_first(pixels + x, width - x));
}

// A whole vector per accumulator column, its lanes being output channels or output rows. All
// accesses are aligned, and Rows x Cols weights, `step` apart, stay in registers across the run.
template <int Rows, int Cols, class T>
void scatter_cells(Run<T> run, Index origin, T* sums, Index pitch, const T* weights, Index step) {
  constexpr int N = kLanes<T>;
  Vec<T> held[Rows * Cols];
  BOXCONV_UNROLL
  for (int i = 0; i < Rows * Cols; ++i) held[i] = load(weights + i * step);
  for (Index k = 0; k < run.count; ++k) {
    const Vec<T> value = splat(run.values[k]);
    T* row = sums + (run.positions[k] - origin) * N;
    BOXCONV_UNROLL
    for (int i = 0; i < Rows; ++i, row += pitch * N) {
      asm("" : "+r"(row));  // plain base + constant addresses issue faster than indexed ones
      BOXCONV_UNROLL
      for (int j = 0; j < Cols; ++j)
        store(row + j * N, multiply_add(value, held[i * Cols + j], load(row + j * N)));
    }
  }
}

// Calls body(first, constant count) on even pieces of a kernel row, each of which fits in
// registers.
template <class Body>
BOXCONV_INLINE void for_each_piece(Index taps, Body&& body) {
  constexpr int kMost = kVectorBytes == 64 ? 16 : 12;
  for (Index first = 0, pieces = ceil_div(taps, kMost); pieces > 0; --pieces) {
    const Index count = pieces > 1 ? uint32_t(taps - first) / uint32_t(pieces) : taps - first;
    with_constant<kMost>(
        count, [&](auto constant) __attribute__((always_inline)) { body(first, constant); });
    first += count;
  }
}

template <class T>
BOXCONV_INLINE void scatter_kernel_row(Run<T> run, Index origin, T* sums, const T* weights,
                                       Index taps, Index step = kLanes<T>) {
  if (run.count == 0) return;
  for_each_piece(taps, [&](Index first, auto count) {
    scatter_cells<1, count()>(run, origin, sums + first * kLanes<T>, 0, weights + first * step,
                              step);
  });
}

template <class T>
void scatter_kernel(Run<T> run, T* sums, Index pitch, const T* weights, Index rows, Index cols) {
  if (run.count == 0) return;
  if (rows == cols && rows <= 5)
    return with_constant<5>(rows, [&](auto size) {
      scatter_cells<size(), size()>(run, 0, sums, pitch, weights, kLanes<T>);
    });
  for (Index i = 0; i < rows; ++i)
    scatter_kernel_row(run, 0, sums + i * pitch * kLanes<T>, weights + i * cols * kLanes<T>, cols);
}

}  // namespace boxconv::BOXCONV_ISA
