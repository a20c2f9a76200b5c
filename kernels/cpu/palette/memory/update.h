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
  return squared != 0 && !(squared < limit);
}

template <class T>
bool update(const palette::KeptMap<T>& map, const palette::Update<T>& update, uint8_t* replaced,
            Threads threads) {
  constexpr int N = kLanes<T>, kAhead = 8;
  const Index cols = map.table.cols, whole = cols / N * N;
  const bool counts = map.statistics.data;
  share_vectors(map, update.count, threads, [&](Moments<T>& moments, Index i, Index end) {
    auto place = [&](Index k) BOXCONV_INLINED { return update.places ? update.places[k] : k; };
    double limit = 0;
    for (Index sample_end = 0; i < end; ++i) {
      const Index position = place(i);
      if (counts && position >= sample_end) {
        const Index sample = position / map.area;
        moments.turn_to(sample);
        sample_end = (sample + 1) * map.area;
        limit = update.tolerates ? map.statistic(sample, palette::kLimit) : 0;
      }
      if (i + kAhead < end) prefetch(map.at(place(i + kAhead)), 0, std::min<Index>(cols, 128));
      const T* const fresh = update.rows[i];
      T* const old = map.at(position);
      Vec<T> squares{}, zeros{};  // `zeros` stays so while both vectors are finite
      auto compare = [&](Vec<T> a, Vec<T> b) BOXCONV_INLINED {
        squares += squared_change(a, b);
        zeros = multiply_add(a - b, Vec<T>{}, zeros);
      };
      for (Index c = 0; c < whole; c += N) compare(load(fresh + c), load(old + c));
      if (whole < cols)
        compare(load_first(fresh + whole, cols - whole), load_first(old + whole, cols - whole));
      const T squared = sum_of_lanes(squares);
      if (!(replaced[i] = is_change(squared, limit))) continue;
      if (counts) moments.replace(old, fresh, !differing_lanes(zeros));
      // An entry may be held by other positions too, so it is never overwritten.
      T* const to = map.grid ? map.table[map.grid[position] = update.free_row + i] : old;
      for (Index c = 0; c < whole; c += N) store(to + c, load(fresh + c));
      for (Index c = whole; c < cols; ++c) to[c] = fresh[c];
    }
  });
  return counts && set_limits(map, threads);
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
      const double limit = limits ? limits[n * limit_step] * rows : 0;
      for (Index x = 0; x < width; x += box) {
        const Index cols = std::min(box, width - x);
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
