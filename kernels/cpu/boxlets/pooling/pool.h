// Activates and pools a map, and takes an average's gradient back to it.
#pragma once

#include "boxlets/pooling/activate.h"
#include "boxlets/samples/packing.h"
#include "shared/gather.h"
#include "shared/range.h"

namespace boxconv::BOXCONV_ISA::pooling {

// The winning tap of a window whose maximum a ReLU cuts off, so that no tap gets a gradient.
constexpr int kNoWinner = -1;

// Windows of vectors, whose lanes may be samples or channels. Tap t of window i lies at
// data + i * step + taps[t].
template <class V>
struct Windows {
  const V* data;
  Index count, step;
  const Index* taps;
};

// The activation rises, so only each maximum needs it. As in torch, the first maximum wins, or the
// last NaN.
template <Activation Kind, bool Saving, class V, class Taps>
BOXCONV_INLINE void pool_maxima(Windows<V> windows, Taps taps, V* pooled, V* winners) {
  for (Index i = 0; i < windows.count; ++i) {
    const V* const window = windows.data + i * windows.step;
    V best = window[windows.taps[0]], winner{}, tap{};
    _Pragma("GCC unroll 4")
    for (Index t = 1; t < taps; ++t) {
      const V value = window[windows.taps[t]];
      const auto wins = (value > best) | (value != value);
      best = wins ? value : best;
      tap += 1;
      winner = wins ? tap : winner;
    }
    pooled[i] = activate<Kind>(best);
    if (Kind == Activation::relu) winner = best <= 0 ? V{} + kNoWinner : winner;
    if (Saving) winners[i] = winner;
  }
}

template <Activation Kind, bool Saving, class V>
BOXCONV_INLINE void pool_averages(Windows<V> windows, Index taps, V* pooled, V* slopes) {
  for (Index i = 0; i < windows.count; ++i) {
    V sum{};
    for (Index t = 0; t < taps; ++t) {
      const V value = activate<Kind>(windows.data[i * windows.step + windows.taps[t]]);
      sum += value;
      if (Saving) slopes[i * taps + t] = slope<Kind>(value);
    }
    pooled[i] = sum / Scalar<V>(taps);
  }
}

// `saved` is null, or gets Pooling::saved() vectors for each window.
template <class V>
__attribute__((noinline)) void pool_windows(Pooling pooling, Windows<V> windows, V* pooled,
                                            V* saved) {
  with_constant<4>(int(pooling.activation) + 1, [&](auto number) BOXCONV_INLINED {
    with_constant<2>(1 + (saved != nullptr), [&](auto results) BOXCONV_INLINED {
      constexpr auto kKind = Activation(decltype(number)::value - 1);
      constexpr bool kSaving = results() == 2;
      const Index taps = pooling.taps();
      if (pooling.average) pool_averages<kKind, kSaving>(windows, taps, pooled, saved);
      else pool_maxima<kKind, kSaving>(windows, taps, pooled, saved);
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
  const Index height = output.size[2], width = output.size[3], each = pooling.saved();
  const Index row_pixels = pooling.rows * input.size[3];
  const Index band_rows = ceil_div(kBandPixels, row_pixels), bands = ceil_div(height, band_rows);
  const std::vector<Index> taps = grid(pooling.rows, pooling.cols, input.size[3], 1);
  share_tasks(threads, input.size[0] * bands, [&](auto for_each_task) {
    Buffer<Vec<T>> map_room, pooled_room, saved_room;
    Vec<T>* const map = map_room.reserve(band_rows * row_pixels);
    Vec<T>* const pooled = pooled_room.reserve(band_rows * width);
    Vec<T>* const to_save = saved.data ? saved_room.reserve(band_rows * width * each) : nullptr;
    for_each_task([&](Index task) {
      const Index n = task / bands, top = task % bands * band_rows;
      const Index rows = std::min(band_rows, height - top);
      for (Index c = 0; c < input.size[1]; c += N) {
        auto band_of = [&](const auto& tensor, Index per_row) {
          return transposed_part(channels_of(tensor, n), c, lanes_for<T>(input.size[1] - c),
                                 top * per_row, rows * per_row);
        };
        gather(band_of(input, row_pixels), reinterpret_cast<T*>(map), N, N);
        for (Index y = 0; y < rows; ++y)
          pool_windows(pooling, {map + y * row_pixels, width, pooling.cols, taps.data()},
                       pooled + y * width, to_save ? to_save + y * width * each : nullptr);
        spread(reinterpret_cast<T*>(pooled), N, band_of(output, width));
        if (to_save) spread(reinterpret_cast<T*>(to_save), N, band_of(saved, width * each));
      }
    });
  });
}

// The gradient of the map before the activation, from that of its averages. False if that is not
// finite, as a slope of 0 must then make a NaN behind some activations, and a 0 behind others.
template <class T>
bool unpool(Array<const T> to_output, Pooling pooling, Array<const T> slopes, Array<T> to_input,
            Threads threads) {
  const Index taps = pooling.taps(), width = to_input.size[3];
  const Index step = channels_of(to_input, 0).col_stride;
  const std::vector<Index> in_window = grid(pooling.rows, pooling.cols, width * step, step);
  const std::vector<Index> windows =
      grid(to_output.size[2], to_output.size[3], pooling.rows * width * step, pooling.cols * step);
  const T share = T(1) / taps;
  std::atomic<bool> finite = true;
  share_tasks(threads, to_input.size[0], [&](auto for_each_task) {
    for_each_task([&](Index n) {
      const Matrix<const T> from = channels_of(to_output, n);
      const Matrix<T> to = channels_of(to_input, n);
      if (!all_finite(from.data, from.rows * from.cols)) finite = false;
      if (to.cols > from.cols * taps) std::fill_n(to.data, to.rows * to.cols, T(0));
      const T* slope = slopes.at(n, 0, 0, 0);
      for (Index c = 0; c < from.rows; ++c)
        for (Index i = 0; i < from.cols; ++i) {
          const T value = share * from.data[c * from.row_stride + i * from.col_stride];
          T* const window = to.data + c * to.row_stride + windows[i];
          for (const Index tap : in_window) window[tap] = value * *slope++;
        }
    });
  });
  return finite;
}

}  // namespace boxconv::BOXCONV_ISA::pooling
