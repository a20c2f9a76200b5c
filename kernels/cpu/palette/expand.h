// From a table to pixels, and back.
#pragma once

#include <numeric>

#include "palette/rows.h"

namespace boxconv::BOXCONV_ISA {

// Up to this many channels, as a picture has, the compiler's own shuffles beat a transposition.
constexpr int kFewChannels = 4;

// Between `count` rows and planes that lie `pitch` apart.
template <class T>
void interleave(const T* __restrict planes, Index pitch, Index channels, Index count,
                T* __restrict rows) {
  with_constant<kFewChannels>(channels, [&](auto few) BOXCONV_INLINED {
    for (Index i = 0; i < count; ++i)
      for (int c = 0; c < few(); ++c) rows[i * few() + c] = planes[c * pitch + i];
  });
}

template <class T>
void deinterleave(const T* __restrict rows, Index channels, Index count, T* __restrict planes,
                  Index pitch) {
  with_constant<kFewChannels>(channels, [&](auto few) BOXCONV_INLINED {
    for (int c = 0; c < few(); ++c)
      for (Index i = 0; i < count; ++i) planes[c * pitch + i] = rows[i * few() + c];
  });
}

// Up to a vector of channels, from `first` on, into planes `pitch` apart.
template <class T>
void expand_planes(Table<const T> table, Index first, const Id* ids, Index count, T* to,
                   Index pitch) {
  constexpr int N = kLanes<T>, kRun = 2 * kLanes<Id>;
  const int channels = lanes_for<T>(table.cols - first);
  Index x = 0;
  for (; x + kRun <= count; x += kRun) {
    if (x + kRun < count && same_bits<kRun>(ids + x, ids + x + 1)) {
      for (int c = 0; c < channels; ++c)
        std::fill_n(to + c * pitch + x, kRun, T(table[ids[x]][first + c]));
    } else if (2 * channels <= N) {
      for (int c = 0; c < channels; ++c)
        for (Index i = x; i < x + kRun; ++i) to[c * pitch + i] = table[ids[i]][first + c];
    } else {
      for (Index i = x; i < x + kRun; i += N) {
        Vec<T> block[N];
        BOXCONV_UNROLL
        for (int j = 0; j < N; ++j) {
          block[j] = load_first(table[ids[i + j]] + first, channels);
          prefetch(table[ids[i + j]], first + 2 * N);
        }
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

// Takes pixels without gaps, whose positions or whose channels are adjacent.
template <class T>
void expand(Table<const T> table, palette::Pixels<T> pixels, Threads threads) {
  const Array<T> out = pixels.values;
  const bool planar = out.stride[3] == 1;
  // A user's tensor often has fresh pages, and all threads would fault on each of them.
  share_range(
      threads, out.size[0] * out.size[1] * out.size[3], kHugePage / 2 / sizeof(T),
      [=](Index begin, Index end) { ask_for_pages(out.data + begin, (end - begin) * sizeof(T)); });
  // A piece's rows stay in the cache while one vector of their channels after another is read.
  const Index piece = std::clamp<Index>(round_up(32768 / table.cols, 128), 128, 8192);
  const Index positions = out.size[3], pieces = ceil_div(positions, piece);
  share_range(threads, out.size[0] * pieces, 1, [=](Index task, Index) {
    const Index n = task / pieces, begin = task % pieces * piece, start = n * positions + begin;
    const Index count = std::min(piece, positions - begin);
    T* const to = out.at(n, 0, 0, begin);
    if (planar && !pixels.ids && table.cols <= kFewChannels)
      return deinterleave(table[start], table.cols, count, to, out.stride[1]);
    Buffer<Id> own;
    if (!pixels.ids) own.reserve(count), std::iota(own.data(), own.data() + count, Id(start));
    const Id* const ids = pixels.ids ? pixels.ids + start : own.data();
    for (Index first = 0; planar && first < table.cols; first += kLanes<T>)
      expand_planes(table, first, ids, count, to + first * out.stride[1], out.stride[1]);
    for (Index x = 0; !planar && x < count; ++x)
      for_each_vectors<T>(table.cols, [&](Index c, auto vectors, auto get, auto put) {
        for (Index j = c; j < c + vectors() * kLanes<T>; j += kLanes<T>)
          put(to + x * out.stride[3] + j, get(table[ids[x]] + j));
      });
  });
}

// Gives each position of (sample, channel, 0, position) planes a row of its own, or only those
// at `places`.
template <class T>
void collect(Array<const T> planes, const Id* places, Table<T> table, Threads threads) {
  constexpr int N = kLanes<T>;
  constexpr Index kPiece = 1024;
  const Index positions = planes.size[3], pieces = ceil_div(positions, kPiece), cols = table.cols;
  if (places)
    return share_range(threads, table.rows, kPiece, [=](Index i, Index end) {
      for (; i < end; ++i) {
        const uint32_t n = uint32_t(places[i]) / uint32_t(positions);
        const T* const from = planes.at(n, 0, 0, places[i] - n * positions);
        for (Index c = 0; c < cols; ++c) table[i][c] = from[c * planes.stride[1]];
      }
    });
  share_range(threads, planes.size[0] * pieces, 1, [=](Index task, Index) {
    const Index n = task / pieces, begin = task % pieces * kPiece;
    const Index end = std::min(begin + kPiece, positions), pitch = planes.stride[1];
    if (cols <= kFewChannels)
      return interleave(planes.at(n, 0, 0, begin), pitch, cols, end - begin,
                        table[n * positions + begin]);
    for (Index first = 0; first < cols; first += N) {
      const int channels = lanes_for<T>(cols - first);
      const T* const from = planes.at(n, first, 0, 0);
      T* const to = table[n * positions] + first;
      Index x = begin;
      for (; 4 * channels > N && x + N <= end; x += N) {
        Vec<T> block[N];
        BOXCONV_UNROLL
        for (int c = 0; c < N; ++c) block[c] = load(from + std::min(c, channels - 1) * pitch + x);
        transpose(block);
        BOXCONV_UNROLL
        for (int i = 0; i < N; ++i) store_first(to + (x + i) * cols, block[i], channels);
      }
      for (int c = 0; c < channels; ++c)
        for (Index i = x; i < end; ++i) to[i * cols + c] = from[c * pitch + i];
    }
  });
}

}  // namespace boxconv::BOXCONV_ISA
