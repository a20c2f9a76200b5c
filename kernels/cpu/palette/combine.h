// Combines entries channel by channel: max pooling, and joining tables.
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

// Of one window, whose ids count from `origin`. As in torch, the first of equal values wins, and
// the last NaN. `winners` gets their ids, each in the bits of a T.
template <bool WithWinners, class T>
BOXCONV_INLINE void max_window(Table<const T> table, Index origin, const Id* window, Index taps,
                               T* to, T* winners) {
  constexpr int N = kLanes<T>;
  using Lanes = decltype(Vec<T>{} < Vec<T>{});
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
        const Vec<T> value = get(table[*id - origin] + c + j * N);
        if (WithWinners)
          winner[j] = (value > best[j]) | (value != value) ? Lanes{} + *id : winner[j];
        best[j] = value != value ? value : vmax(value, best[j]);
      }
    }
    for (int j = 0; j < kCount; ++j) {
      put(to + c + j * N, best[j]);
      if (WithWinners) put(winners + c + j * N, Vec<T>(winner[j]));
    }
  });
}

// Of the outputs in [begin, end), whose windows are listed. `winners` may be null.
template <class T>
void max_listed(Table<const T> table, Index origin, const Id* window, Index taps,
                const palette::Output<T>& output, Index begin, Index end, T* winners) {
  for (Index i = begin; i < end; ++i, window += taps) {
    if (winners) max_window<true>(table, origin, window, taps, output[i], winners + i * table.cols);
    else max_window<false, T>(table, origin, window, taps, output[i], nullptr);
    if (!output.stages.empty()) finish<T>(output, i, 1, 0, table.cols, output[i], 0);
  }
}

template <class T>
void max_windows(Table<const T> table, const palette::Reading& reading,
                 const palette::Output<T>& output, T* winners, Threads threads) {
  share_windows(threads, reading, [&](const Id* windows, Index begin, Index end) {
    max_listed(table, 0, windows, reading.taps(), output, begin, end, winners);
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
      if (part.index)
        finish<T>(output, begin, end - begin, first, cols, part.table.data, part.pitch(),
                  part.index + begin);
      else finish<T>(output, begin, end - begin, first, cols, part[begin], part.pitch());
      first += cols;
    }
  });
}

}  // namespace boxconv::BOXCONV_ISA
