// Combines each window's entries channel by channel: pooling and depthwise convolution.
#pragma once

#include <limits>

#include "palette/problem.h"
#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA {

using palette::Id;
using palette::Table;

// Calls body(begin, end) on pieces of [0, count), on all threads.
template <class Body>
void share_range(Threads threads, Index count, Index piece, Body&& body) {
  share_tasks(threads, ceil_div(count, piece), [&](auto for_each_task) {
    for_each_task([&](Index task) { body(task * piece, std::min(count, (task + 1) * piece)); });
  });
}

// Calls body(first channel, constant count of vectors, load, store) until all are covered.
template <class T, class Body>
BOXCONV_INLINE void for_each_vectors(Index channels, Body&& body) {
  constexpr int N = kLanes<T>;
  auto get = [](const T* from) BOXCONV_INLINED { return load(from); };
  auto put = [](T* to, Vec<T> v) BOXCONV_INLINED { store(to, v); };
  Index c = 0;
  for (; c + 4 * N <= channels; c += 4 * N) body(c, std::integral_constant<int, 4>{}, get, put);
  for (; c < channels; c += N) {
    const int lanes = lanes_for<T>(channels - c);
    body(
        c, std::integral_constant<int, 1>{}, [=](const T* from) { return load_first(from, lanes); },
        [=](T* to, Vec<T> v) { store_first(to, v, lanes); });
  }
}

// `weights` is [tap][channel], or null for a plain sum.
template <class T>
void sum_windows(Table<const T> table, Table<const Id> windows, const T* weights, Table<T> output,
                 Threads threads) {
  constexpr int N = kLanes<T>;
  share_range(threads, windows.rows, 256, [=](Index begin, Index end) {
    for (Index i = begin; i < end; ++i)
      for_each_vectors<T>(table.cols, [&](Index c, auto vectors, auto get, auto put) {
        Vec<T> sums[vectors()] = {};
        for (Index t = 0; t < windows.cols; ++t) {
          if (windows[i][t] < 0) continue;
          const T* entry = table[windows[i][t]] + c;
          for (int j = 0; j < vectors(); ++j) {
            const Vec<T> value = get(entry + j * N);
            sums[j] = weights
                          ? multiply_add(value, get(weights + t * table.cols + c + j * N), sums[j])
                          : sums[j] + value;
          }
        }
        for (int j = 0; j < vectors(); ++j) put(output[i] + c + j * N, sums[j]);
      });
  });
}

// As in torch, the first of equal values wins, and the last NaN. `winners` may be null.
template <class T>
void max_windows(Table<const T> table, Table<const Id> windows, Table<T> output, int64_t* winners,
                 Threads threads) {
  constexpr int N = kLanes<T>;
  using Lanes = decltype(Vec<T>{} < Vec<T>{});
  share_range(threads, windows.rows, 256, [=](Index begin, Index end) {
    for (Index i = begin; i < end; ++i) {
      const Id *window = windows[i], *last = window + windows.cols - 1;
      const Id first = std::max(*std::find_if(window, last, [](Id id) { return id >= 0; }), 0);
      for_each_vectors<T>(table.cols, [&](Index c, auto vectors, auto get, auto put) {
        Vec<T> best[vectors()];
        Lanes winner[vectors()];
        for (int j = 0; j < vectors(); ++j) {
          best[j] = splat(-std::numeric_limits<T>::infinity());
          winner[j] = Lanes{} + first;
        }
        for (const Id* id = window; id <= last; ++id) {
          if (*id < 0) continue;
          for (int j = 0; j < vectors(); ++j) {
            const Vec<T> value = get(table[*id] + c + j * N);
            const Lanes wins = (value > best[j]) | (value != value);
            best[j] = wins ? value : best[j];
            winner[j] = wins ? Lanes{} + *id : winner[j];
          }
        }
        for (int j = 0; j < vectors(); ++j) {
          put(output[i] + c + j * N, best[j]);
          for (int k = 0; winners && k < lanes_for<T>(table.cols - c - j * N); ++k)
            winners[i * table.cols + c + j * N + k] = winner[j][k];
        }
      });
    }
  });
}

}  // namespace boxconv::BOXCONV_ISA
