// What every kernel on tables does: share rows among threads, walk a row, and list windows.
#pragma once

#include "palette/problem.h"
#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA {

using palette::Id;
using palette::Table;

// One to one, and each bit of the result depends on all of h.
inline uint64_t mix_bits(uint64_t h) {
  h = (h ^ h >> 32) * 0xd6e8feb86659fd93;
  h = (h ^ h >> 32) * 0xd6e8feb86659fd93;
  return h ^ h >> 32;
}

template <class Body>
BOXCONV_INLINE void for_each_bit(uint64_t bits, Body&& body) {
  for (; bits; bits &= bits - 1) body(__builtin_ctzll(bits));
}

// Calls body(begin, end) on pieces of [0, count), on all threads.
template <class Body>
void share_range(Threads threads, Index count, Index piece, Body&& body) {
  share_tasks(threads, ceil_div(count, piece), [&](auto for_each_task) {
    for_each_task([&](Index task) { body(task * piece, std::min(count, (task + 1) * piece)); });
  });
}

// Calls body(first channel, constant count of vectors, load, store) until all are covered.
template <class T, int Most = 4, class Body>
BOXCONV_INLINE void for_each_vectors(Index channels, Body&& body) {
  constexpr int N = kLanes<T>;
  auto get = [](const T* from) BOXCONV_INLINED { return load(from); };
  auto put = [](T* to, Vec<T> v) BOXCONV_INLINED { store(to, v); };
  Index c = 0;
  for (; c + Most * N <= channels; c += Most * N)
    body(c, std::integral_constant<int, Most>{}, get, put);
  if (Most > 2 && c + 2 * N <= channels) {
    body(c, std::integral_constant<int, 2>{}, get, put);
    c += 2 * N;
  }
  for (; c < channels; c += N) {
    const int lanes = lanes_for<T>(channels - c);
    body(
        c, std::integral_constant<int, 1>{}, [=](const T* from) { return load_first(from, lanes); },
        [=](T* to, Vec<T> v) { store_first(to, v, lanes); });
  }
}

// Spells out the entries that a stretch of outputs reads.
class WindowLister {
 public:
  explicit WindowLister(const palette::Reading& reading) : r_(reading) {
    for (Index i = 0; i < r_.y.taps; ++i)
      for (Index j = 0; j < r_.x.taps; ++j)
        offsets_.push_back(Id(i * r_.y.dilation * r_.width + j * r_.x.dilation));
  }

  // Whether the grid is such a list already, with a row for each output.
  bool is_listed() const {
    return r_.grid && !r_.places && r_.samples == 1 && r_.y.outputs == r_.height &&
           r_.y.taps == 1 && r_.y.stride == 1 && r_.y.pad == 0 && r_.x.outputs == 1 &&
           r_.x.taps == r_.width && r_.x.dilation == 1 && r_.x.pad == 0;
  }

  Index position_of(Index output) const { return r_.places ? r_.places[output] : output; }

  // Whether each position reads just the entry of that number.
  bool is_each_entry() const {
    return !r_.grid && r_.taps() == 1 && r_.y.outputs == r_.height && r_.x.outputs == r_.width &&
           r_.y.stride * r_.x.stride == 1 && r_.y.pad + r_.x.pad == 0;
  }

  // A row of taps for each output. It lasts until the next call.
  const Id* list(Index begin, Index end) {
    const Index taps = r_.taps();
    if (is_listed()) return r_.grid + begin * taps;
    Id* to = ids_.reserve(checked_product(end - begin, taps));
    if (is_each_entry())
      for (Index i = begin; i < end; ++i) *to++ = position_of(i);
    else
      for (Index i = begin; i < end; ++i, to += taps) read(position_of(i), to);
    return ids_.data();
  }

  // The input position of a window's first tap, or -1 if the window holds padding.
  BOXCONV_INLINE Index corner_of(Index position) {
    if (position < row_start_ || position >= row_start_ + r_.x.outputs) seek(position);
    const Index left = r_.x.input(position - row_start_, 0);
    const bool inside =
        rows_inside_ && left >= 0 && left + (r_.x.taps - 1) * r_.x.dilation < r_.width;
    return inside ? (sample_ * r_.height + top_) * r_.width + left : -1;
  }

  // Whether so many outputs from that one on are at consecutive positions.
  BOXCONV_INLINE bool are_neighbours(Index output, Index count) const {
    if (!r_.places) return true;
    bool all = output + count <= r_.count;
    for (Index i = 1; all && i < count; ++i) all = r_.places[output + i] == r_.places[output] + i;
    return all;
  }

  // After `corner_of` has found one: whether so many windows from there on have one, in that row.
  BOXCONV_INLINE bool stays_inside(Index position, Index count) const {
    const Index last = position - row_start_ + count - 1;
    return last < r_.x.outputs && r_.x.input(last, r_.x.taps - 1) < r_.width;
  }

  BOXCONV_INLINE void read(Index position, Id* __restrict to) {
    const Index corner = corner_of(position), taps = r_.taps();
    const Index left = r_.x.input(position - row_start_, 0);
    const Id* const offsets = offsets_.data();
    if (corner >= 0) {
      if (const Id* grid = r_.grid)
        for (Index t = 0; t < taps; ++t) to[t] = grid[corner + offsets[t]];
      else
        for (Index t = 0; t < taps; ++t) to[t] = Id(corner) + offsets[t];
      return;
    }
    for (Index i = 0; i < r_.y.taps; ++i)
      for (Index j = 0; j < r_.x.taps; ++j) {
        const Index y = top_ + i * r_.y.dilation, x = left + j * r_.x.dilation;
        const Index place = (sample_ * r_.height + y) * r_.width + x;
        const bool real = y >= 0 && y < r_.height && x >= 0 && x < r_.width;
        *to++ = !real ? palette::kPadding : r_.grid ? r_.grid[place] : Id(place);
      }
  }

 private:
  void seek(Index position) {
    const uint32_t row = uint32_t(position) / uint32_t(r_.x.outputs);
    row_start_ = row * r_.x.outputs;
    sample_ = row / uint32_t(r_.y.outputs);
    top_ = r_.y.input(row - sample_ * r_.y.outputs, 0);
    rows_inside_ = top_ >= 0 && top_ + (r_.y.taps - 1) * r_.y.dilation < r_.height;
  }

  const palette::Reading r_;
  std::vector<Id> offsets_;
  Buffer<Id> ids_;
  Index row_start_ = INT32_MAX, sample_ = 0, top_ = 0;
  bool rows_inside_ = false;
};

}  // namespace boxconv::BOXCONV_ISA
