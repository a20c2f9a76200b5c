// The two inner loops of the plain sum over samples. All three of a layer's results are products
// of two of these matrices: its weights, its windows (taps by positions) and its outputs.
#pragma once

#include "shared/gather.h"

namespace boxconv::BOXCONV_ISA {

// A matrix of packed pixels. Windows overlap, so it is never stored: (i, j) lies at
// data + rows[i] + cols[j].
template <class T>
struct PixelMatrix {
  Vec<T>* data;
  const Index *rows, *cols;
};

// The sums that stay in registers.
constexpr int kBlockRows = kVectorBytes == 64 ? 4 : 3, kBlockCols = kVectorBytes == 64 ? 6 : 4;

// `count` in even pieces, none larger than `most`.
struct EvenPieces {
  Index count, most;
  Index pieces = ceil_div(count, most), size = count / pieces, longer = count % pieces;

  // Calls body(first, size).
  template <class Body>
  BOXCONV_INLINE void each(Body&& body) const {
    for (Index i = 0, first = 0; i < pieces; first += size + (i < longer), ++i)
      body(first, size + (i < longer));
  }
};

template <int Rows, int Cols, class T>
BOXCONV_INLINE void multiply_block(Matrix<const T> weights, PixelMatrix<T> from, PixelMatrix<T> to,
                                   bool adding, const T* bias) {
  using V = Vec<T>;
  V sums[Rows][Cols] = {};
  const V* columns[Cols];
  BOXCONV_UNROLL
  for (int j = 0; j < Cols; ++j) columns[j] = in_register(from.data + from.cols[j]);
  const T* weight = weights.data;
  _Pragma("GCC unroll 1")
  for (Index k = 0; k < weights.cols; ++k, weight += weights.col_stride) {
    V held[Rows];
    BOXCONV_UNROLL
    for (int i = 0; i < Rows; ++i) held[i] = splat(weight[i * weights.row_stride]);
    const Index row = from.rows[k];
    BOXCONV_UNROLL
    for (int j = 0; j < Cols; ++j) {
      const V pixel = in_register(columns[j][row]);
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i) sums[i][j] = multiply_add(held[i], pixel, sums[i][j]);
    }
  }
  Index places[Cols];
  std::copy_n(to.cols, Cols, places);
  BOXCONV_UNROLL
  for (int i = 0; i < Rows; ++i) {
    V* const row = to.data + to.rows[i];
    const V shift = bias ? splat(bias[i]) : V{};
    BOXCONV_UNROLL
    for (int j = 0; j < Cols; ++j)
      row[places[j]] = (adding ? row[places[j]] + sums[i][j] : sums[i][j]) + shift;
  }
}

// to = weights * from + bias, or to += that, for `cols` columns. Products are summed in chains, and
// then the chains are, so that no term meets more roundings than the contract's tolerance allows.
template <class T>
__attribute__((noinline)) void multiply(Matrix<const T> weights, PixelMatrix<T> from,
                                        PixelMatrix<T> to, Index cols, bool adding,
                                        const T* bias = nullptr) {
  const EvenPieces chains{weights.cols, kLongestChain}, row_blocks{weights.rows, kBlockRows};
  EvenPieces{cols, kBlockCols}.each([&](Index j, Index block_cols) BOXCONV_INLINED {
    chains.each([&](Index k, Index depth) BOXCONV_INLINED {
      row_blocks.each([&](Index i, Index block_rows) BOXCONV_INLINED {
        const Matrix<const T> part{weights.data + i * weights.row_stride + k * weights.col_stride,
                                   block_rows, depth, weights.row_stride, weights.col_stride};
        with_constant<kBlockRows>(block_rows, [&](auto rows) BOXCONV_INLINED {
          with_constant<kBlockCols>(block_cols, [&](auto cols) BOXCONV_INLINED {
            multiply_block<rows(), cols()>(part, {from.data, from.rows + k, from.cols + j},
                                           {to.data, to.rows + i, to.cols + j}, adding || k > 0,
                                           bias && k + depth == weights.cols ? bias + i : nullptr);
          });
        });
      });
    });
  });
}

// Lane i of the result is the sum of all lanes of vectors[i]. Overwrites them.
template <int Step = 1, class V>
BOXCONV_INLINE V sum_lanes(V* vectors) {
  if constexpr (Step == kLanes<Scalar<V>>) {
    return vectors[0];
  } else {
    BOXCONV_UNROLL
    for (int i = 0; i < kLanes<Scalar<V>>; i += 2 * Step)
      vectors[i] = shuffle<Butterfly<Step, 0>>(vectors[i], vectors[i + Step]) +
                   shuffle<Butterfly<Step, 1>>(vectors[i], vectors[i + Step]);
    return sum_lanes<2 * Step>(vectors);
  }
}

template <int Rows, int Cols, class T>
__attribute__((noinline)) void correlate_block(PixelMatrix<T> a, PixelMatrix<T> b, Index depth,
                                               double* totals, Index pitch) {
  using V = Vec<T>;
  constexpr int N = kLanes<T>, kSums = round_up(Rows * Cols, N);
  V sums[kSums] = {};
  const V *firsts[Rows], *seconds[Cols];
  BOXCONV_UNROLL
  for (int i = 0; i < Rows; ++i) firsts[i] = in_register(a.data + a.rows[i]);
  BOXCONV_UNROLL
  for (int j = 0; j < Cols; ++j) seconds[j] = in_register(b.data + b.rows[j]);
  _Pragma("GCC unroll 1")
  for (Index k = 0; k < depth; ++k) {
    V held[Rows];
    BOXCONV_UNROLL
    for (int i = 0; i < Rows; ++i) held[i] = in_register(firsts[i][a.cols[k]]);
    BOXCONV_UNROLL
    for (int j = 0; j < Cols; ++j) {
      const V pixel = in_register(seconds[j][b.cols[k]]);
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i)
        sums[i * Cols + j] = multiply_add(held[i], pixel, sums[i * Cols + j]);
    }
  }
  T summed[kSums];
  BOXCONV_UNROLL
  for (int n = 0; n < kSums; n += N) store(summed + n, sum_lanes(sums + n));
  BOXCONV_UNROLL
  for (int i = 0; i < Rows; ++i)
    for (int j = 0; j < Cols; ++j) totals[i * pitch + j] += summed[i * Cols + j];
}

// totals += a * transposed b, summed over the lanes too. Both have `depth` columns.
template <class T>
void correlate(PixelMatrix<T> a, PixelMatrix<T> b, Index depth, Matrix<double> totals) {
  EvenPieces{totals.rows, kBlockRows}.each([&](Index i, Index block_rows) {
    EvenPieces{totals.cols, kBlockCols}.each([&](Index j, Index block_cols) {
      with_constant<kBlockRows>(block_rows, [&](auto rows) BOXCONV_INLINED {
        with_constant<kBlockCols>(block_cols, [&](auto cols) BOXCONV_INLINED {
          correlate_block<rows(), cols(), T>(
              {a.data, a.rows + i, a.cols}, {b.data, b.rows + j, b.cols}, depth,
              totals.data + i * totals.row_stride + j, totals.row_stride);
        });
      });
    });
  });
}

}  // namespace boxconv::BOXCONV_ISA
