// Sorts the impulses that reach a band of rows, so that each block of sums finds its own in a run.
#pragma once

#include "boxlets/differentiate/differentiate.h"
#include "boxlets/scatter/tables.h"

namespace boxconv::BOXCONV_ISA {

// A is the type of the sums.
template <class A>
class Band {
  static constexpr int N = kLanes<int32_t>;

 public:
  struct Entry {
    int32_t offset;   // in the table
    int32_t impulse;  // its index. In fixed point, where it is 1 or -1, its sign: 0 or -1
  };
  // Those that reach a block. From `both` on they reach its right half, and until `right` its left.
  struct Entries {
    const Entry *first, *both, *right, *last;
    const Impulse* impulses;

    bool empty() const { return first == last; }
  };

  // The first block starts `lead` columns left of the window.
  template <class T>
  void begin(const Impulses<T>& impulses, const Window<T>& window, const Layout& layout, Index halo,
             Index block_width, Index lead = 0) {
    const Index width = block_width / 2;
    first_ = last_ = next_row_ = 0;
    // Each half of a block is reached from a range of columns. A column's key counts the starts and
    // ends of such ranges up to it, so half i has `span_` keys from 2i on.
    span_ = 2 + halo / width + ceil_div(halo, width);
    keys_ = round_up(4 * ceil_div(lead + window.cols, block_width) + span_, N);
    counts_.zeros(2 * keys_);
    starts_.reserve(2 * keys_);
    if (window.cols != cols_ || &layout != layout_) {
      cols_ = window.cols;
      layout_ = &layout;
      Column* const column = columns_.reserve(cols_);
      for (Index col = 0; col < cols_; ++col) {
        column[col].offset = layout.offset(0, 0, col);
        column[col].key = col >= width ? column[col - width].key + 2
                                       : (col + lead + halo) / width + (col + lead) / width +
                                             ceil_div(halo, width);
      }
    }
    // In fixed point an impulse is up to four times the pixels' one size, and is listed as often.
    const Index room = impulses.count * (kFixedPoint<A> ? 4 : 1);
    if ((room | layout.extent(impulses.planes(), window.rows, window.cols)) >> 31)
      throw std::bad_alloc();
    by_row_.reserve(room);
    places_.reserve(room);
    *rows_.reserve(window.rows + 1) = 0;
    impulses_ = impulses.in_rows(0, 0).first;
  }

  bool empty() const { return first_ == last_; }

  // A counting sort of rows [begin, end). Each band must begin and end no earlier than the last.
  template <class T>
  __attribute__((noinline)) void sort(const Impulses<T>& impulses, Index begin, Index end) {
    for (; next_row_ < end; rows_.data()[++next_row_] = last_)
      enter(impulses.in_rows(next_row_, next_row_ + 1), impulses.range.largest);
    const Place* const places = places_.data();
    int32_t *const entered = counts_.data(), *const left = entered + keys_;
    const Index first = rows_.data()[begin], last = last_, keys = keys_;
    for (Index i = std::exchange(first_, first); i < first; ++i) ++left[places[i].key];
    if (empty()) return;
    int32_t *const starts = starts_.data(), *const origins = starts + keys;
    Vec<int32_t> carry{};
    for (Index key = 0; key < keys; key += N) {
      const Vec<int32_t> count = load(entered + key) - load(left + key);
      const Vec<int32_t> partial = prefix_sum(count), start = partial + carry - count;
      store(starts + key, start);
      store(origins + key, start - load(left + key));
      carry += shuffle<LastLane>(partial, partial);
    }
    Entry* const entries = entries_.reserve(last - first);
    const Entry* const by_row = by_row_.data();
    _Pragma("GCC unroll 4")
    for (Index i = first; i < last; ++i)
      entries[uint32_t(origins[places[i].key] + places[i].rank)] = by_row[i];
  }

  BOXCONV_INLINE Entries of_block(Index block) const {
    if (empty()) return {};
    const int32_t* const starts = starts_.data() + 4 * block;
    auto at = [&](Index key) { return entries_.data() + starts[key]; };
    return {at(0), at(2), at(span_), at(span_ + 2), impulses_};
  }

 private:
  struct Column {
    int32_t key, offset;
  };
  // Counted once, so that placing an entry in each of its bands waits for no other.
  struct Place {
    int32_t key, rank;  // among all of the tile's entries with that key
  };

  BOXCONV_INLINE void enter(Run run, double unit) {
    const Column* const columns = columns_.data();
    const int32_t plane_pitch = layout_->plane_pitch, origin = layout_->at(0, -next_row_, 0);
    int32_t* const entered = counts_.data();
    Entry* entry = by_row_.data() + last_;
    Place* place = places_.data() + last_;
    int32_t index = run.first - impulses_;
    for (const Impulse& impulse : run) {
      const auto [key, offset] = columns[impulse.col];
      const Entry made{origin + offset + impulse.plane * plane_pitch,
                       kFixedPoint<A> ? -(impulse.value < 0) : index++};
      for (double size = std::abs(impulse.value);; size -= unit) {
        *entry++ = made;
        *place++ = {key, entered[key]++};
        if (!kFixedPoint<A> || size < 1.5 * unit) break;
      }
    }
    last_ = entry - by_row_.data();
  }

  const Layout* layout_ = nullptr;
  const Impulse* impulses_ = nullptr;
  Index cols_ = 0, span_ = 0, keys_ = 0, first_ = 0, last_ = 0, next_row_ = 0;
  Buffer<Index> rows_;
  Buffer<int32_t> counts_, starts_;
  Buffer<Column> columns_;
  Buffer<Place> places_;
  Buffer<Entry> by_row_, entries_;
};

}  // namespace boxconv::BOXCONV_ISA
