// Copies between strided tensors and the packed rows that the inner loops work on.
#pragma once

#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
struct Matrix {
  T* data;
  Index rows, cols, row_stride, col_stride;
};

// Packs `from` into rows `pitch` apart, each filled up with zeros to `width`, a whole number of
// vectors.
template <class T>
BOXCONV_INLINE void gather(Matrix<const T> from, T* to, Index pitch, Index width) {
  constexpr int N = kLanes<T>;
  if (from.col_stride == 1) {
    for (Index r = 0; r < from.rows; ++r) {
      const T* row = from.data + r * from.row_stride;
      Index c = 0;
      for (; c + N <= from.cols; c += N) store(to + r * pitch + c, load(row + c));
      for (; c < width; c += N)
        store(to + r * pitch + c,
              load_first(row + std::min(c, from.cols), lanes_for<T>(from.cols - c)));
    }
  } else if (from.row_stride == 1 && 4 * from.rows > N) {
    for (Index c = 0; c < width; c += N)
      for (Index r = 0; r < from.rows; r += N) {
        const int rows = lanes_for<T>(from.rows - r), cols = lanes_for<T>(from.cols - c);
        Vec<T> block[N];
        BOXCONV_UNROLL
        for (int i = 0; i < N; ++i)
          block[i] =
              i < cols ? load_first(from.data + r + (c + i) * from.col_stride, rows) : Vec<T>{};
        transpose(block);
        BOXCONV_UNROLL
        for (int i = 0; i < N; ++i)
          if (i < rows) store(to + (r + i) * pitch + c, block[i]);
      }
  } else {
    for (Index r = 0; r < from.rows; ++r) {
      for (Index c = from.cols / N * N; c < width; c += N) store(to + r * pitch + c, Vec<T>{});
      for (Index c = 0; c < from.cols; ++c)
        to[r * pitch + c] = from.data[r * from.row_stride + c * from.col_stride];
    }
  }
}

// The reverse: unpacks rows `pitch` apart, each readable to the end of its last vector.
template <class T>
void spread(const T* from, Index pitch, Matrix<T> to) {
  constexpr int N = kLanes<T>;
  if (to.col_stride == 1) {
    for (Index r = 0; r < to.rows; ++r)
      for (Index c = 0; c < to.cols; c += N)
        store_first(to.data + r * to.row_stride + c, load(from + r * pitch + c),
                    lanes_for<T>(to.cols - c));
  } else if (to.row_stride == 1 && 4 * to.rows > N) {
    for (Index c = 0; c < to.cols; c += N)
      for (Index r = 0; r < to.rows; r += N) {
        const int rows = lanes_for<T>(to.rows - r), cols = lanes_for<T>(to.cols - c);
        Vec<T> block[N];
        BOXCONV_UNROLL
        for (int i = 0; i < N; ++i)
          block[i] = i < rows ? load(from + (r + i) * pitch + c) : Vec<T>{};
        transpose(block);
        BOXCONV_UNROLL
        for (int i = 0; i < N; ++i)
          if (i < cols) store_first(to.data + r + (c + i) * to.col_stride, block[i], rows);
      }
  } else {
    for (Index r = 0; r < to.rows; ++r)
      for (Index c = 0; c < to.cols; ++c)
        to.data[r * to.row_stride + c * to.col_stride] = from[r * pitch + c];
  }
}

}  // namespace boxconv::BOXCONV_ISA
