// Convolves distinct windows: the sum over taps of an entry of the table times that tap's weights.
//
// Entries are read where they lie, so nothing is gathered. A chunk of windows goes one of two ways:
// by window, with all taps summed in registers; or by entry, where each entry meets each tap once
// and the windows add up the products that they share.
#pragma once

#include <vector>

#include "palette/tile.h"
#include "shared/buffer.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class Multiplier {
  using V = Vec<T>;
  using Id = palette::Id;
  static constexpr int N = kLanes<T>;
  static constexpr Index kCacheBytes = 256 << 10;
  // In vector multiply-adds: finding a window's product for one tap, and adding a vector of it.
  static constexpr double kLookupCost = 12, kAdditionCost = 3;

 public:
  static constexpr Index kBlock = 256 / sizeof(T);  // outputs of one task

  explicit Multiplier(const palette::Product<T>& product)
      : p_(product), inputs_(p_.table.cols / p_.groups), taps_(p_.windows.cols) {
    zeros_.zeros(inputs_);
  }

  Index shared_pairs = 0;

  void run(Index begin, Index end, Index group, Index first, Index outputs) {
    table_ = p_.table.data + group * inputs_;
    if (first != first_) pack(first, outputs);
    const double product = double(inputs_) * width_ / N;
    const double shared = kLookupCost + kAdditionCost * width_ / N;
    if (taps_ > 1 && product > shared) {
      const Index pairs = list_pairs(begin, end), all = (end - begin) * taps_;
      const bool weights_spill = taps_ * inputs_ * width_ * Index(sizeof(T)) > kCacheBytes;
      if (weights_spill || pairs * product + all * (shared - kLookupCost / 2) < all * product) {
        shared_pairs += pairs;
        return by_entry(begin, end);
      }
    }
    by_window(begin, end);
  }

 private:
  // Writes kTileRows rows of one panel, each the sum over `taps` of an entry times the weights.
  static __attribute__((noinline)) void multiply_tile(const T* const* rows, Index taps,
                                                      const T* weights, Index inputs,
                                                      const T* start, T* to, Index pitch) {
    ProductTile<T> tile;
    if (start) tile.read([&](int) { return start; });
    for (Index t = 0; t < taps; ++t)
      tile.add(rows + t * kTileRows, 1, weights + t * inputs * kPanel<T>, inputs);
    tile.write([&](int i) { return to + i * pitch; });
  }

  const T* entry(Id id) const { return id < 0 ? zeros_.data() : table_ + id * p_.table.cols; }

  const T* panel(Index column, Index tap) const {
    return packed_.data() + (column * taps_ + tap * kPanel<T>)*inputs_;
  }

  // As [panel][tap][input][lane]. At every call, because weights change without a trace.
  void pack(Index first, Index outputs) {
    first_ = first;
    outputs_ = outputs;
    width_ = round_up(outputs, kPanel<T>);
    T* const bias = bias_.zeros(width_);
    if (p_.bias) std::copy_n(p_.bias + first, outputs, bias);
    const Index depth = taps_ * inputs_;
    T* const packed = packed_.reserve(checked_product(depth, width_));
    if (places_.empty())
      for (Index k = 0; k < depth; ++k)
        places_.push_back(kPanel<T> * (p_.taps_last ? k % taps_ * inputs_ + k / taps_ : k));
    for (Index column = 0; column < width_; column += kPanel<T>)
      for (Index k = 0; k < depth; k += N)
        for (Index half = 0; half < kPanel<T>; half += N) {
          const int real = lanes_for<T>(outputs - column - half), count = lanes_for<T>(depth - k);
          const Index corner = (first + column + half) * depth + k;
          V block[N];
          if (real == N && count == N) {
            BOXCONV_UNROLL
            for (int i = 0; i < N; ++i) block[i] = load(p_.weight + corner + i * depth);
          } else {
            BOXCONV_UNROLL
            for (int i = 0; i < N; ++i)
              block[i] = i < real ? load_first(p_.weight + corner + i * depth, count) : V{};
          }
          transpose(block);
          BOXCONV_UNROLL
          for (int i = 0; i < N; ++i)
            if (i < count) store(packed + column * depth + places_[k + i] + half, block[i]);
        }
  }

  void by_window(Index begin, Index end) {
    const T** const rows = rows_.reserve(taps_ * kTileRows);
    T* const spare = products_.reserve(kTileRows * width_);
    for (Index i = begin; i < end; i += kTileRows) {
      for (Index r = 0; r < kTileRows; ++r) {
        const Id* window = p_.windows[std::min(i + r, end - 1)];
        for (Index t = 0; t < taps_; ++t) rows[t * kTileRows + r] = entry(window[t]);
      }
      const bool whole = i + kTileRows <= end && outputs_ == width_;
      T* const to = whole ? p_.output[i] + first_ : spare;
      for (Index column = 0; column < width_; column += kPanel<T>)
        multiply_tile(rows, taps_, panel(column, 0), inputs_, bias_.data() + column, to + column,
                      whole ? p_.output.cols : width_);
      for (Index r = 0; !whole && r < std::min<Index>(kTileRows, end - i); ++r)
        std::copy_n(spare + r * width_, outputs_, p_.output[i + r] + first_);
    }
  }

  // Lists each tap's distinct entries, and where in that list each window finds its own.
  Index list_pairs(Index begin, Index end) {
    if (begin == listed_) return starts_.back();
    const Index count = end - begin;
    if (listed_ < 0) place_of_.zeros(p_.table.rows + 1);
    listed_ = begin;
    Id* const place_of = place_of_.data() + 1;
    Id* const entries = entries_.reserve(checked_product(count, taps_));
    Id* const places = pair_places_.reserve(count * taps_);
    starts_.assign(1, 0);
    Id found = 0;
    for (Index t = 0; t < taps_; ++t) {
      const Id start = found;
      for (Index i = 0; i < count; ++i) {
        // What earlier taps and chunks left in `place_of` fails this test, so it is never cleared.
        const Id id = p_.windows[begin + i][t], place = place_of[id];
        entries[found] = id;
        const bool known =
            (place >= start) & (entries[std::min(place, found)] == id) & (place < found);
        places[i * taps_ + t] = place_of[id] = known ? place : found;
        found += !known;
      }
      starts_.push_back(found);
    }
    return found;
  }

  void by_entry(Index begin, Index end) {
    const Index room = std::max<Index>(end - begin, kCacheBytes / sizeof(T) / width_);
    T* const products = products_.reserve((room + kTileRows) * width_);
    for (Index tap = 0, next = 0; tap < taps_; tap = next) {
      for (; next < taps_ && starts_[next + 1] - starts_[tap] <= room; ++next)
        multiply_entries(next, products + (starts_[next] - starts_[tap]) * width_);
      with_constant<kBlock / kPanel<T>>(width_ / kPanel<T>, [&](auto panels) {
        add_products<2 * panels()>(begin, end, tap, next);
      });
    }
  }

  void multiply_entries(Index tap, T* to) const {
    const Id* entries = entries_.data();
    const Index end = starts_[tap + 1];
    for (Index i = starts_[tap]; i < end; i += kTileRows, to += kTileRows * width_) {
      const T* rows[kTileRows];
      for (Index r = 0; r < kTileRows; ++r) {
        rows[r] = entry(entries[std::min(i + r, end - 1)]);
        prefetch(entry(entries[std::min(i + kTileRows + r, end - 1)]), 0,
                 std::min<Index>(inputs_, 32));
      }
      for (Index column = 0; column < width_; column += kPanel<T>)
        multiply_tile(rows, 1, panel(column, tap), inputs_, nullptr, to + column, width_);
    }
  }

  template <int Vectors>
  void add_products(Index begin, Index end, Index first_tap, Index end_tap) const {
    constexpr Index kAhead = 6;
    const Id* places = pair_places_.data();
    const T* const products = products_.data();
    const Index start = starts_[first_tap], outputs = outputs_;
    for (Index i = begin; i < end; ++i, places += taps_) {
      T* const to = p_.output[i] + first_;
      const T* from = first_tap ? to : bias_.data();
      prefetch(to, kAhead * p_.output.cols, Vectors * N);
      const bool whole = outputs == Vectors * N;
      V sums[Vectors];
      BOXCONV_UNROLL
      for (int j = 0; j < Vectors; ++j)
        sums[j] =
            whole ? load(from + j * N) : load_first(from + j * N, lanes_for<T>(outputs - j * N));
      for (Index t = first_tap; t < end_tap; ++t) {
        const T* product = products + (places[t] - start) * Vectors * N;
        BOXCONV_UNROLL
        for (int j = 0; j < Vectors; ++j) sums[j] += load(product + j * N);
      }
      BOXCONV_UNROLL
      for (int j = 0; j < Vectors; ++j) {
        if (whole) store(to + j * N, sums[j]);
        else store_first(to + j * N, sums[j], lanes_for<T>(outputs - j * N));
      }
    }
  }

  const palette::Product<T> p_;
  const Index inputs_, taps_;
  const T* table_ = nullptr;
  Index first_ = -1, outputs_ = 0, width_ = 0;  // of the outputs whose weights are packed
  Index listed_ = -1;                           // the chunk whose pairs are listed
  std::vector<Index> places_, starts_;
  Buffer<T> zeros_, bias_, packed_, products_;
  Buffer<const T*> rows_;
  Buffer<Id> place_of_, entries_, pair_places_;
};

template <class T>
Index multiply(const palette::Product<T>& product, Threads threads) {
  // A longer chunk shares more products, and a shorter one stays in the cache.
  constexpr Index kLongestChunk = 3072, kShortestChunk = 256, kMostPairs = 1 << 20;
  constexpr Index kBlock = Multiplier<T>::kBlock;
  const Index windows = product.windows.rows, group_outputs = product.output.cols / product.groups;
  const Index group_blocks = ceil_div(group_outputs, kBlock),
              blocks = product.groups * group_blocks;
  const Index longest = std::clamp<Index>(kMostPairs / product.windows.cols, 1, kLongestChunk);
  const Index chunks =
      std::max(ceil_div(windows, longest),
               std::min(ceil_div(2 * threads.count, blocks), ceil_div(windows, kShortestChunk)));
  std::atomic<Index> shared_pairs = 0;
  share_tasks(threads, chunks * blocks, [&](auto for_each_task) {
    Multiplier<T> multiplier(product);
    for_each_task([&](Index task) {
      const Index chunk = task / blocks, group = task % blocks / group_blocks;
      const Index within = task % group_blocks * kBlock;
      multiplier.run(windows * chunk / chunks, windows * (chunk + 1) / chunks, group,
                     group * group_outputs + within, std::min(kBlock, group_outputs - within));
    });
    shared_pairs += multiplier.shared_pairs;
  });
  return shared_pairs;
}

}  // namespace boxconv::BOXCONV_ISA
