// Multiplies by entry: each entry meets each tap once, and the windows add up what they share.
#pragma once

#include "palette/finish.h"
#include "palette/panels.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class ByEntry {
  static constexpr int N = kLanes<T>;
  static constexpr Index kCacheBytes = 256 << 10, kWidth = 256 / sizeof(T);  // outputs at a time
  // In vector multiply-adds: finding a window's product for one tap, and adding a vector of it.
  static constexpr double kLookupCost = 12, kAdditionCost = 3;

 public:
  explicit ByEntry(const palette::Product<T>& product) : p_(product), taps_(p_.reading.taps()) {}

  Index pairs() const { return starts_.back(); }

  // Whether these windows share enough. If so, `run` may follow.
  bool pays(const Id* windows, Index begin, Index end, Index width) {
    const double product = double(p_.inputs()) * width / N;
    const double shared = kLookupCost + kAdditionCost * width / N;
    if (taps_ == 1 || product <= shared) return false;
    if (begin != begin_) list_pairs(windows, begin, end);
    const Index all = (end - begin) * taps_;
    return pairs() * product + all * (shared - kLookupCost / 2) < all * product;
  }

  // `entry(id)` points to an entry's inputs.
  template <class Entry>
  void run(Entry entry, const Panels<const T>& panels, Index first, Index outputs) {
    for (Index column = 0; column < panels.width; column += kWidth) {
      const Index width = std::min(kWidth, panels.width - column);
      const Index room = std::max<Index>(end_ - begin_, kCacheBytes / sizeof(T) / width);
      T* const products = products_.reserve((room + kBlockRows) * width);
      for (Index tap = 0, next = 0; tap < taps_; tap = next) {
        for (; next < taps_ && starts_[next + 1] - starts_[tap] <= room; ++next)
          multiply_entries(entry, panels, column, width, next,
                           products + (starts_[next] - starts_[tap]) * width);
        with_constant<kWidth / N>(width / N, [&](auto vectors) {
          add_products<vectors()>(tap, next, first + column, std::min(width, outputs - column));
        });
      }
    }
  }

 private:
  // Lists each tap's distinct entries, and where in that list each window finds its own.
  void list_pairs(const Id* windows, Index begin, Index end) {
    const Index count = end - begin;
    if (begin_ < 0) place_of_.zeros(p_.table.rows + 1);
    begin_ = begin, end_ = end;
    Id* const place_of = place_of_.data() + 1;
    Id* const entries = entries_.reserve(checked_product(count, taps_));
    Id* const places = pair_places_.reserve(count * taps_);
    starts_.assign(1, 0);
    Id found = 0;
    for (Index t = 0; t < taps_; ++t) {
      const Id start = found;
      for (Index i = 0; i < count; ++i) {
        // What earlier taps and chunks left in `place_of` fails this test, so it is never cleared.
        const Id id = windows[i * taps_ + t], place = place_of[id];
        entries[found] = id;
        const bool known =
            (place >= start) & (entries[std::min(place, found)] == id) & (place < found);
        places[i * taps_ + t] = place_of[id] = known ? place : found;
        found += !known;
      }
      starts_.push_back(found);
    }
  }

  template <class Entry>
  void multiply_entries(Entry entry, const Panels<const T>& panels, Index first, Index width,
                        Index tap, T* to) const {
    const Id* entries = entries_.data();
    const Index end = starts_[tap + 1], inputs = panels.inputs;
    for (Index i = starts_[tap]; i < end; i += kBlockRows, to += kBlockRows * width) {
      const T *rows[kBlockRows], *next[kBlockRows];
      for (Index r = 0; r < kBlockRows; ++r) {
        rows[r] = entry(entries[std::min(i + r, end - 1)]);
        next[r] = entry(entries[std::min(i + kBlockRows + r, end - 1)]);
        prefetch(next[r], 0, std::min<Index>(inputs, 32));
      }
      for (Index column = 0; column < width; column += kPanel<T>)
        multiply_block<T>({rows, 0, panels.at(first + column, tap, 0), 1, inputs, inputs, next},
                          panels.cols(first + column), false, to + column, width);
    }
  }

  template <int Vectors>
  void add_products(Index first_tap, Index end_tap, Index first, Index outputs) const {
    constexpr Index kAhead = 6;
    const Id* places = pair_places_.data();
    const T* const products = products_.data();
    const Index start = starts_[first_tap];
    const int last_lanes = lanes_for<T>(outputs - (Vectors - 1) * N);
    for (Index i = begin_; i < end_; ++i, places += taps_) {
      T* const to = p_.output[i] + first;
      prefetch(to, kAhead * p_.output.table.cols, Vectors * N);
      Vec<T> sums[Vectors] = {};
      BOXCONV_UNROLL
      for (int j = 0; j < Vectors; ++j)
        if (first_tap)
          sums[j] = j + 1 < Vectors ? load(to + j * N) : load_first(to + j * N, last_lanes);
      for (Index t = first_tap; t < end_tap; ++t) {
        const T* product = products + (places[t] - start) * Vectors * N;
        BOXCONV_UNROLL
        for (int j = 0; j < Vectors; ++j) sums[j] += load(product + j * N);
      }
      BOXCONV_UNROLL
      for (int j = 0; j < Vectors; ++j)
        store_first(to + j * N, sums[j], j + 1 < Vectors ? N : last_lanes);
      if (end_tap == taps_) finish<T>(p_.output, i, 1, first, outputs, to, 0);
    }
  }

  const palette::Product<T>& p_;
  const Index taps_;
  Index begin_ = -1, end_ = 0;  // the windows whose pairs are listed
  std::vector<Index> starts_;
  Buffer<T> products_;
  Buffer<Id> place_of_, entries_, pair_places_;
};

}  // namespace boxconv::BOXCONV_ISA
