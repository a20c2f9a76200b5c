// From a table to pixels, and its transpose: from pixels to the sum for each entry.
#pragma once

#include "palette/combine.h"
#include "shared/buffer.h"

namespace boxconv::BOXCONV_ISA {

// Up to a vector of channels, from `first` on, into planes `pitch` apart.
template <class T>
void expand_planes(Table<const T> table, Index first, const Id* ids, Index count, T* to,
                   Index pitch) {
  constexpr int N = kLanes<T>, kRun = 2 * kLanes<Id>;
  const int channels = lanes_for<T>(table.cols - first);
  Index x = 0;
  for (; x + kRun < count; x += kRun) {
    if (same_bits<kRun>(ids + x, ids + x + 1)) {
      for (int c = 0; c < channels; ++c)
        std::fill_n(to + c * pitch + x, kRun, T(table[ids[x]][first + c]));
    } else if (2 * channels <= N) {
      for (int c = 0; c < channels; ++c)
        for (Index i = x; i < x + kRun; ++i) to[c * pitch + i] = table[ids[i]][first + c];
    } else {
      for (Index i = x; i < x + kRun; i += N) {
        Vec<T> block[N];
        BOXCONV_UNROLL
        for (int j = 0; j < N; ++j) block[j] = load_first(table[ids[i + j]] + first, channels);
        transpose(block);
        BOXCONV_UNROLL
        for (int c = 0; c < N; ++c)
          if (c < channels) store(to + c * pitch + i, block[c]);
      }
    }
  }
  for (; x < count; ++x)
    for (int c = 0; c < channels; ++c) to[c * pitch + x] = table[ids[x]][first + c];
}

// Takes pixels whose positions or whose channels are adjacent.
template <class T>
void expand(Table<const T> table, palette::Pixels<T> pixels, Threads threads) {
  constexpr Index kPiece = 8192;
  const Array<T> out = pixels.values;
  const bool planar = out.stride[3] == 1;
  const Index positions = out.size[3], pieces = ceil_div(positions, kPiece);
  const Index blocks = planar ? ceil_div(table.cols, kLanes<T>) : 1;
  share_range(threads, out.size[0] * blocks * pieces, 1, [=](Index task, Index) {
    const Index n = task / pieces / blocks, first = task / pieces % blocks * kLanes<T>;
    const Index begin = task % pieces * kPiece, count = std::min(kPiece, positions - begin);
    const Id* ids = pixels.ids + n * positions + begin;
    T* const to = out.at(n, first, 0, begin);
    if (planar) return expand_planes(table, first, ids, count, to, out.stride[1]);
    for (Index x = 0; x < count; ++x)
      for_each_vectors<T>(table.cols, [&](Index c, auto vectors, auto get, auto put) {
        for (Index j = c; j < c + vectors() * kLanes<T>; j += kLanes<T>)
          put(to + x * out.stride[3] + j, get(table[ids[x]] + j));
      });
  });
}

// One channel at a time, a run of equal ids at a time.
template <class T>
void sum_planes(palette::Pixels<const T> pixels, Table<T> sums, Threads threads) {
  constexpr int kRun = 2 * kLanes<Id>;
  const Array<const T> values = pixels.values;
  const Index positions = values.size[3], step = values.stride[3];
  share_range(threads, sums.cols, 1, [=](Index c, Index) {
    Buffer<double> buffer;
    double* const totals = buffer.zeros(sums.rows + 1) + 1;
    for (Index n = 0; n < values.size[0]; ++n) {
      const Id* ids = pixels.ids + n * positions;
      const T* plane = values.at(n, c, 0, 0);
      for (Index x = 0; x < positions; x += kRun) {
        if (x + kRun < positions && same_bits<kRun>(ids + x, ids + x + 1)) {
          double partial[4] = {};
          BOXCONV_UNROLL
          for (int i = 0; i < kRun; ++i) partial[i % 4] += plane[(x + i) * step];
          totals[ids[x]] += (partial[0] + partial[1]) + (partial[2] + partial[3]);
        } else {
          for (Index i = x; i < std::min(x + kRun, positions); ++i)
            totals[ids[i]] += plane[i * step];
        }
      }
    }
    for (Index id = 0; id < sums.rows; ++id) sums[id][c] = totals[id];
  });
}

// Adjacent channels: the positions are sorted by id, and each entry sums its own.
template <class T>
void sum_rows(palette::Pixels<const T> pixels, Table<T> sums, Threads threads) {
  constexpr Index kShortRun = 32;  // rows that are summed in T before they join a total in double
  const Array<const T> values = pixels.values;
  const Index positions = values.size[3];
  Buffer<Id> starts_buffer, order_buffer;
  // A counting sort. Filling moves each start up to the next, and padding comes first.
  Id* const starts = starts_buffer.zeros(sums.rows + 3) + 1;
  Id* const order = order_buffer.reserve(positions);
  for (Index x = 0; x < positions; ++x) ++starts[pixels.ids[x] + 2];
  std::partial_sum(starts, starts + sums.rows + 2, starts);
  for (Index x = 0; x < positions; ++x) order[starts[pixels.ids[x] + 1]++] = x;

  auto sum = [=](Index begin, Index end, T * to) __attribute__((always_inline)) {
    for_each_vectors<T>(sums.cols, [&](Index c, auto vectors, auto get, auto put) {
      Vec<T> partial[vectors()] = {};
      for (Index i = begin; i < end; ++i) {
        const T* row = values.data + order[i] * values.stride[3] + c;
        BOXCONV_UNROLL
        for (int j = 0; j < vectors(); ++j) partial[j] += get(row + j * kLanes<T>);
      }
      for (int j = 0; j < vectors(); ++j) put(to + c + j * kLanes<T>, partial[j]);
    });
  };
  share_range(threads, sums.rows, 256, [=](Index first, Index last) {
    Buffer<double> buffer;
    for (Index id = first; id < last; ++id) {
      const Index begin = starts[id], end = starts[id + 1];
      if (end - begin <= kShortRun) {
        sum(begin, end, sums[id]);
        continue;
      }
      double* const totals = buffer.zeros(sums.cols);
      for (Index i = begin; i < end; i += kShortRun) {
        sum(i, std::min(i + kShortRun, end), sums[id]);
        for (Index c = 0; c < sums.cols; ++c) totals[c] += sums[id][c];
      }
      std::copy_n(totals, sums.cols, sums[id]);
    }
  });
}

// In double, as a background's entry sums millions of pixels. Padding is left out.
template <class T>
void sum_by_id(palette::Pixels<const T> pixels, Table<T> sums, Threads threads) {
  const bool rows = pixels.values.size[0] == 1 && pixels.values.stride[1] == 1 && sums.cols > 2;
  (rows ? sum_rows<T> : sum_planes<T>)(pixels, sums, threads);
}

}  // namespace boxconv::BOXCONV_ISA
