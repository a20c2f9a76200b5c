// Combines entries channel by channel: pooling, depthwise convolution, and joining tables.
#pragma once

#include <limits>

#include "palette/finish.h"

namespace boxconv::BOXCONV_ISA {

// Calls body(windows, begin, end) on short stretches of the outputs, on all threads.
template <class Body>
void share_windows(Threads threads, const palette::Reading& reading, Body&& body) {
  const Index piece = std::clamp<Index>(4096 / reading.taps(), 4, 128);
  share_tasks(threads, ceil_div(reading.count, piece), [&](auto for_each_task) {
    WindowLister lister(reading);
    for_each_task([&](Index task) {
      const Index begin = task * piece, end = std::min(begin + piece, reading.count);
      body(lister.list(begin, end), begin, end);
    });
  });
}

inline void list_windows(const palette::Reading& reading, Id* windows, Threads threads) {
  share_windows(threads, reading, [&](const Id* listed, Index begin, Index end) {
    std::copy_n(listed, (end - begin) * reading.taps(), windows + begin * reading.taps());
  });
}

// `weights` is [channel][tap], or null for a plain sum.
template <class T>
void sum_windows(Table<const T> table, const palette::Reading& reading, const T* weights,
                 const palette::Output<T>& output, Threads threads) {
  constexpr int N = kLanes<T>, kAtOnce = 4;  // windows, which share each load of a weight
  const Index taps = reading.taps(), cols = table.cols, pitch = round_up(cols, N);
  Buffer<T> zeros, by_tap;
  zeros.zeros(cols);
  T* const factors = by_tap.reserve(weights ? checked_product(taps, pitch) : pitch);
  std::fill_n(factors, (weights ? taps : 1) * pitch, T(1));
  for (Index c = 0; weights && c < cols; ++c)
    for (Index t = 0; t < taps; ++t) factors[t * pitch + c] = weights[c * taps + t];
  const Index tap_pitch = weights ? pitch : 0;
  share_windows(threads, reading, [&](const Id* windows, Index begin, Index end) {
    Buffer<const T*> pointers;
    Buffer<T> results;
    const T** const rows = pointers.reserve(taps * kAtOnce);
    T* const to = results.reserve(kAtOnce * pitch);
    for (Index i = begin; i < end; i += kAtOnce) {
      for (int r = 0; r < kAtOnce; ++r) {
        const Id* const window = windows + (std::min(i + r, end - 1) - begin) * taps;
        for (Index t = 0; t < taps; ++t)
          rows[t * kAtOnce + r] = window[t] < 0 ? zeros.data() : table[window[t]];
      }
      for_each_vectors<T, kVectorBytes == 64 ? 4 : 2>(cols, [&](Index c, auto vectors, auto get,
                                                                auto) BOXCONV_INLINED {
        constexpr int kCount = decltype(vectors)::value;
        Vec<T> sums[kAtOnce][kCount] = {};
        for (Index t = 0; t < taps; ++t) {
          BOXCONV_UNROLL
          for (int j = 0; j < kCount; ++j) {
            const Vec<T> factor = load(factors + t * tap_pitch + c + j * N);
            BOXCONV_UNROLL
            for (int r = 0; r < kAtOnce; ++r)
              sums[r][j] = multiply_add(get(rows[t * kAtOnce + r] + c + j * N), factor, sums[r][j]);
          }
        }
        BOXCONV_UNROLL
        for (int r = 0; r < kAtOnce; ++r) {
          // The last tap is the one that no earlier window has read.
          prefetch(rows[(taps - 1) * kAtOnce + r], 2 * kAtOnce * cols + c, kCount * N);
          prefetch(output[i], (kAtOnce + r) * cols + c, kCount * N);
          BOXCONV_UNROLL
          for (int j = 0; j < kCount; ++j) store(to + r * pitch + c + j * N, sums[r][j]);
        }
      });
      finish<T>(output, i, std::min<Index>(kAtOnce, end - i), 0, cols, to, pitch);
    }
  });
}

// As in torch, the first of equal values wins, and the last NaN. `winners` may be null.
template <class T>
void max_windows(Table<const T> table, const palette::Reading& reading,
                 const palette::Output<T>& output, int64_t* winners, Threads threads) {
  constexpr int N = kLanes<T>;
  using Lanes = decltype(Vec<T>{} < Vec<T>{});
  const Index taps = reading.taps();
  auto maximum = [&](const Id* window, Index i, auto with_winners) BOXCONV_INLINED {
    const Id* const last = window + taps - 1;
    const Id first = std::max(*std::find_if(window, last, [](Id id) { return id >= 0; }), 0);
    for_each_vectors<T>(table.cols, [&](Index c, auto vectors, auto get, auto put) BOXCONV_INLINED {
      constexpr int kCount = decltype(vectors)::value;
      Vec<T> best[kCount];
      Lanes winner[kCount];
      for (int j = 0; j < kCount; ++j) {
        best[j] = splat(-std::numeric_limits<T>::infinity());
        winner[j] = Lanes{} + first;
      }
      for (const Id* id = window; id <= last; ++id) {
        if (*id < 0) continue;
        for (int j = 0; j < kCount; ++j) {
          const Vec<T> value = get(table[*id] + c + j * N);
          if (with_winners)
            winner[j] = (value > best[j]) | (value != value) ? Lanes{} + *id : winner[j];
          best[j] = value != value ? value : vmax(value, best[j]);
        }
      }
      for (int j = 0; j < kCount; ++j) {
        put(output[i] + c + j * N, best[j]);
        for (int k = 0; with_winners && k < lanes_for<T>(table.cols - c - j * N); ++k)
          winners[i * table.cols + c + j * N + k] = winner[j][k];
      }
    });
  };
  share_windows(threads, reading, [&](const Id* window, Index begin, Index end) {
    for (Index i = begin; i < end; ++i, window += taps) {
      if (winners) maximum(window, i, std::true_type{});
      else maximum(window, i, std::false_type{});
      if (!output.stages.empty()) finish<T>(output, i, 1, 0, table.cols, output[i], 0);
    }
  });
}

// Lays the parts' rows side by side.
template <class T>
void join(const std::vector<palette::Rows<T>>& parts, const palette::Output<T>& output,
          Threads threads) {
  const Index piece = std::max<Index>(4096 / output.table.cols, 4);
  share_range(threads, output.table.rows, piece, [&](Index begin, Index end) {
    Index first = 0;
    for (const palette::Rows<T>& part : parts) {
      const Index cols = part.table.cols;
      if (!part.index) finish<T>(output, begin, end - begin, first, cols, part[begin], cols);
      for (Index i = begin; part.index && i < end; ++i)
        finish<T>(output, i, 1, first, cols, part[i], 0);
      first += cols;
    }
  });
}

}  // namespace boxconv::BOXCONV_ISA
