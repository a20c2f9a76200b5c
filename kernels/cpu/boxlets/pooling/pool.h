// Activates and pools a map, and takes an average's gradient back to it.
#pragma once

#include "boxlets/pooling/activate.h"
#include "boxlets/samples/packing.h"
#include "shared/gather.h"
#include "shared/range.h"

namespace boxconv::BOXCONV_ISA::pooling {

// The winning tap of a window whose maximum a ReLU cuts off, so that no tap gets a gradient.
constexpr int kNoWinner = -1;

// Some whole rows of windows in a plane of vectors, whose lanes may be samples or channels.
template <class V>
struct Windows {
  V* data;
  Index rows, cols;  // of windows
  Index pitch;       // between rows of pixels

  // Calls body(a window's number, its first tap).
  template <class Body>
  BOXCONV_INLINE void each(Pooling pooling, Body&& body) const {
    for (Index y = 0; y < rows; ++y)
      for (Index x = 0; x < cols; ++x)
        body(y * cols + x, data + y * pooling.rows * pitch + x * pooling.cols);
  }
};

// The activation rises, so only each maximum needs it. As in torch, the first maximum wins, or the
// last NaN.
template <Activation Kind, bool Saving, class V>
BOXCONV_INLINE void pool_maxima(Pooling pooling, Windows<V> windows, V* pooled, V* winners) {
  windows.each(pooling, [&](Index i, const V* window) BOXCONV_INLINED {
    V best = *window, winner{};
    for (Index y = 0; y < pooling.rows; ++y)
      for (Index x = y == 0; x < pooling.cols; ++x) {
        const V value = window[y * windows.pitch + x];
        const auto wins = (value > best) | (value != value);
        best = wins ? value : best;
        winner = wins ? splat(Scalar<V>(y * pooling.cols + x)) : winner;
      }
    pooled[i] = activate<Kind>(best);
    if (Kind == Activation::relu) winner = best <= 0 ? V{} + kNoWinner : winner;
    if (Saving) winners[i] = winner;
  });
}

template <Activation Kind, bool Saving, class V>
BOXCONV_INLINE void pool_averages(Pooling pooling, Windows<V> windows, V* pooled) {
  windows.each(pooling, [&](Index i, V* window) BOXCONV_INLINED {
    V sum{};
    for (Index y = 0; y < pooling.rows; ++y)
      for (Index x = 0; x < pooling.cols; ++x) {
        const V value = activate<Kind>(window[y * windows.pitch + x]);
        sum += value;
        if (Saving) window[y * windows.pitch + x] = slope<Kind>(value);
      }
    pooled[i] = sum / Scalar<V>(pooling.taps());
  });
}

// When `saving`, a max pooling fills `winners`, and an average overwrites each tap with its slope.
template <class V>
__attribute__((noinline)) void pool_windows(Pooling pooling, Windows<V> windows, bool saving,
                                            V* pooled, V* winners) {
  with_constant<4>(int(pooling.activation) + 1, [&](auto number) BOXCONV_INLINED {
    with_constant<2>(1 + saving, [&](auto results) BOXCONV_INLINED {
      constexpr auto kKind = Activation(decltype(number)::value - 1);
      constexpr bool kSaving = decltype(results)::value == 2;
      auto run = [&](Pooling known) BOXCONV_INLINED {
        if (pooling.average) pool_averages<kKind, kSaving>(known, windows, pooled);
        else pool_maxima<kKind, kSaving>(known, windows, pooled, winners);
      };
      // Loops over a 2x2 window would cost as much as their bodies, so those are unrolled.
      if (pooling.rows == 2 && pooling.cols == 2) run({kKind, pooling.average, 2, 2});
      else run(pooling);
    });
  });
}

// One sample of a contiguous or channels_last tensor, as channels by positions in reading order.
template <class T>
Matrix<T> channels_of(const Array<T>& tensor, Index sample) {
  const Index area = tensor.size[2] * tensor.size[3];
  const bool planar = is_contiguous(tensor);
  return {tensor.at(sample, 0, 0, 0), tensor.size[1], area, planar ? area : 1,
          planar ? 1 : tensor.size[1]};
}

// Some rows and columns of a matrix, transposed.
template <class T>
Matrix<T> transposed_part(Matrix<T> matrix, Index row, Index rows, Index col, Index cols) {
  return {matrix.data + row * matrix.row_stride + col * matrix.col_stride, cols, rows,
          matrix.col_stride, matrix.row_stride};
}

// For a map that another method has convolved. The lanes are channels, and a task is a band of rows
// of windows.
template <class T>
void pool(Array<const T> input, Pooling pooling, Array<T> output, Array<T> saved, Threads threads) {
  constexpr Index N = kLanes<T>, kBandPixels = 256;
  const Index height = output.size[2], width = output.size[3], pitch = input.size[3];
  const Index row_pixels = pooling.rows * pitch;
  const Index band_rows = ceil_div(kBandPixels, row_pixels), bands = ceil_div(height, band_rows);
  share_tasks(threads, input.size[0] * bands, [&](auto for_each_task) {
    Buffer<Vec<T>> room;
    Vec<T>* const map = room.reserve(band_rows * (row_pixels + 2 * width));
    Vec<T>*const pooled = map + band_rows * row_pixels, *const winners = pooled + band_rows * width;
    for_each_task([&](Index task) {
      const Index n = task / bands, top = task % bands * band_rows;
      const Index rows = std::min(band_rows, height - top);
      for (Index c = 0; c < input.size[1]; c += N) {
        auto rows_of = [&](const auto& tensor, Index first, Index count) {
          return transposed_part(channels_of(tensor, n), c, lanes_for<T>(input.size[1] - c),
                                 first * tensor.size[3], count * tensor.size[3]);
        };
        auto write = [&](const Vec<T>* from, const Array<T>& tensor, Index first, Index count) {
          spread(reinterpret_cast<const T*>(from), N, rows_of(tensor, first, count));
        };
        gather(rows_of(input, top * pooling.rows, rows * pooling.rows), reinterpret_cast<T*>(map),
               N, N);
        pool_windows(pooling, {map, rows, width, pitch}, saved.data, pooled, winners);
        write(pooled, output, top, rows);
        if (saved.data && !pooling.average) write(winners, saved, top, rows);
        for (Index y = 0; saved.data && pooling.average && y < rows * pooling.rows; ++y)
          write(map + y * pitch, saved, top * pooling.rows + y, 1);
      }
    });
  });
}

// The gradient of the map before the activation, from that of its averages. False if that is not
// finite, as a slope of 0 must then make a NaN behind some activations, and a 0 behind others.
template <class T>
bool unpool(Array<const T> to_output, Pooling pooling, Array<const T> slopes, Array<T> to_input,
            Threads threads) {
  constexpr Index N = kLanes<T>;
  // A row in memory has one channel's pixels, or all of them if channels_last.
  const Index interleaved = channels_of(to_input, 0).col_stride;
  const Index planes = to_input.size[1] / interleaved, length = slopes.size[3] * interleaved;
  const Index row_step = channels_of(to_output, 0).row_stride;
  const Index col_step = channels_of(to_output, 0).col_stride;
  std::vector<Index> sources(round_up(length, N));  // of each element of a row, in `to_output`
  for (Index i = 0; i < length; ++i)
    sources[i] = i / interleaved / pooling.cols * col_step + i % interleaved * row_step;
  const Index pitch = to_input.size[3] * interleaved, area = to_input.size[2] * pitch;
  const T share = T(1) / pooling.taps();
  std::atomic<bool> finite = true;
  share_tasks(threads, to_input.size[0], [&](auto for_each_task) {
    for_each_task([&](Index n) {
      const Matrix<const T> averages = channels_of(to_output, n);
      if (!all_finite(averages.data, averages.rows * averages.cols)) finite = false;
      if (slopes.size[2] * length < area) std::fill_n(to_input.at(n, 0, 0, 0), planes * area, T(0));
      const T* slope = slopes.at(n, 0, 0, 0);
      for (Index plane = 0; plane < planes; ++plane)
        for (Index y = 0; y < to_output.size[2]; ++y, slope += pooling.rows * length) {
          const T* const from = averages.data + plane * row_step + y * to_output.size[3] * col_step;
          T* const to = to_input.at(n, plane, y * pooling.rows, 0);
          for (Index i = 0; i < length; i += N) {
            const Index* const source = &sources[i];
            const Vec<T> value = share * tabulate<Vec<T>>([&](int k) { return from[source[k]]; });
            for (Index row = 0; row < pooling.rows; ++row)
              store_first(to + row * pitch + i,
                          value * load_padded(slope + row * length, i, length),
                          lanes_for<T>(length - i));
          }
        }
    });
  });
  return finite;
}

}  // namespace boxconv::BOXCONV_ISA::pooling
