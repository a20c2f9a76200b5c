// The one test of a memory: a kept vector is replaced, and counts as changed, only if the new one
// differs from it, and by at least the limit that the tolerance sets.
#pragma once

#include <limits>

#include "palette/memory/spread.h"

namespace boxconv::BOXCONV_ISA {

template <int Step>
struct Across {
  static constexpr int lane(int i, int) { return i ^ Step; }
};

template <int Step = 1, class V>
BOXCONV_INLINE Scalar<V> sum_of_lanes(V v) {
  if constexpr (Step == kLanes<Scalar<V>>) return v[0];
  else return sum_of_lanes<2 * Step>(v + shuffle<Across<Step>>(v, v));
}

// In each lane, 0 if the bits agree, and otherwise the squared difference, which is never 0. So a
// NaN equals itself, and -0 differs from 0.
template <class V>
BOXCONV_INLINE V squared_change(V a, V b) {
  using Bits = decltype(a < b);
  const V square = (a - b) * (a - b), least = splat(std::numeric_limits<Scalar<V>>::min());
  return Bits(a) == Bits(b) ? V{} : square < least ? least : square;
}

// A NaN is never below the limit.
BOXCONV_INLINE bool is_change(double squared, double limit) {
  return (squared != 0) & !(squared < limit);
}

// The sum of square(a, b) over the vectors of two rows.
template <class T, class Square>
BOXCONV_INLINE T sum_over_rows(const T* a, const T* b, Index cols, Square square) {
  constexpr int N = kLanes<T>;
  Vec<T> sum{};
  Index c = 0;
  for (; c + N <= cols; c += N) sum += square(load(a + c), load(b + c));
  if (c < cols) sum += square(load_first(a + c, cols - c), load_first(b + c, cols - c));
  return sum_of_lanes(sum);
}

constexpr int kUpdatedAtOnce = 32;

// For up to that many of one region's vectors, from `begin` on. Which of them change is hard to
// predict, so each loop ends before the next one goes by its results.
template <class T>
void update_some(const palette::KeptMap<T> map, const palette::Update<T> update, Index begin,
                 int count, double limit, uint8_t* replaced, Moments<T>* moments) {
  using V = Vec<T>;
  constexpr int N = kLanes<T>;
  const Index cols = map.table.cols, ahead = std::max<Index>(1024 / cols, 2);
  T *olds[kUpdatedAtOnce], squares[kUpdatedAtOnce];
  const T* news[kUpdatedAtOnce];
  for (int k = 0; k < count; ++k) {
    const Index later = std::min(begin + k + ahead, update.count - 1);
    prefetch(map.at(update.place(later)), 0, std::min<Index>(cols, 512));
    olds[k] = map.at(update.place(begin + k)), news[k] = update.rows[begin + k];
    squares[k] =
        sum_over_rows<T>(news[k], olds[k], cols, [](V a, V b) { return (a - b) * (a - b); });
  }
  uint32_t changed = 0, spoiled = 0;  // a bit for each vector; the second where one is not finite
  for (int k = 0; k < count; ++k) {
    T squared = squares[k];
    if (!(squared > 0 && squared <= std::numeric_limits<T>::max())) {
      spoiled |= uint32_t(squared != 0) << k;
      squared =
          sum_over_rows<T>(news[k], olds[k], cols, [](V a, V b) { return squared_change(a, b); });
    }
    replaced[begin + k] = is_change(squared, limit);
    changed |= uint32_t(is_change(squared, limit)) << k;
  }
  if (moments) {
    moments->replace(olds, news, changed & ~spoiled);
    for_each_bit(changed & spoiled,
                 [&](int k) { moments->add(olds[k], -1), moments->add(news[k], 1); });
  }
  for_each_bit(changed, [&](int k) BOXCONV_INLINED {
    T* to = olds[k];
    // An entry may be held by other positions too, so it is never overwritten.
    if (map.grid) to = map.table[map.grid[update.place(begin + k)] = update.free_row + begin + k];
    Index c = 0;
    for (; c + N <= cols; c += N) store(to + c, in_register(load(news[k] + c)));
    if (c < cols) store_first(to + c, load_first(news[k] + c, cols - c), cols - c);
  });
}

template <class T>
std::vector<Index> update(const palette::KeptMap<T>& map, const palette::Update<T>& update,
                          uint8_t* replaced, Threads threads) {
  const bool counts = map.statistics.data;
  share_vectors(map, update.count, threads, [&](Moments<T>& moments, Index begin, Index last) {
    for (Index end; begin < last; begin = end) {
      end = std::min(begin + kUpdatedAtOnce, last);
      double limit = 0;
      if (counts) {
        const auto [region, next] = map.regions.stretch_at(update.place(begin));
        while (update.place(end - 1) >= next) --end;
        moments.turn_to(region);
        if (update.tolerates) limit = map.statistic(region, palette::kLimit);
      }
      update_some(map, update, begin, end - begin, limit, replaced, counts ? &moments : nullptr);
    }
  });
  return counts ? set_limits(map, threads) : std::vector<Index>();
}

// The same test for an input, whose vectors are square boxes of pixels. Both tensors are
// contiguous, or both channels_last. `replaced` gets a flag for each pixel.
template <class T>
void refresh(Array<const T> input, Array<T> kept, Index box, const double* limits, Index limit_step,
             uint8_t* replaced, Threads threads) {
  constexpr int N = kLanes<T>;
  const Index height = input.size[2], width = input.size[3], bands = ceil_div(height, box);
  const Index interleaved = is_contiguous(input) ? 1 : input.size[1];
  const Index planes = input.size[1] / interleaved, line = width * interleaved;
  share_tasks(threads, input.size[0] * bands, [&](auto for_each_task) {
    Buffer<T> room;
    for_each_task([&](Index task) {
      const Index n = task / bands, top = task % bands * box, rows = std::min(box, height - top);
      auto for_each_line = [&](auto body) BOXCONV_INLINED {
        for (Index plane = 0; plane < planes; ++plane)
          for (Index y = top; y < top + rows; ++y) {
            const Index at = ((n * planes + plane) * height + y) * line;
            body(input.data + at, kept.data + at);
          }
      };
      T* const squares = room.zeros(round_up(line, N));
      for_each_line([&](const T* fresh, const T* old) BOXCONV_INLINED {
        for (Index i = 0; i < line; i += N)
          store(squares + i, load(squares + i) + squared_change(load_padded(fresh, i, line),
                                                                load_padded(old, i, line)));
      });
      uint8_t* const flags = replaced + (n * height + top) * width;
      double limit = 0;
      for (Index x = 0, next = 0; x < width; x += box) {
        const Index cols = std::min(box, width - x);
        if (limits && x >= next) {  // a box counts as in the region of its first pixel
          const Index line = (n * height + top) * width;
          const auto [region, end] = palette::Regions{height, width}.stretch_at(line + x);
          limit = limits[region * limit_step] * rows, next = end - line;
        }
        const T* const own = squares + x * interleaved;
        const bool changed =
            is_change(std::accumulate(own, own + cols * interleaved, T(0)), limit * cols);
        for (Index j = 0; j < cols; ++j) flags[x + j] = changed;
      }
      for (Index y = 1; y < rows; ++y) std::copy_n(flags, width, flags + y * width);
      for (uint8_t *first = flags, *const end = flags + width;
           (first = std::find(first, end, 1)) < end;) {
        const Index x = first - flags, count = (first = std::find(first, end, 0)) - flags - x;
        for_each_line([&](const T* fresh, T* old) BOXCONV_INLINED {
          std::copy_n(fresh + x * interleaved, count * interleaved, old + x * interleaved);
        });
      }
    });
  });
}

}  // namespace boxconv::BOXCONV_ISA
