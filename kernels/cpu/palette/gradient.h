// The gradients of multiply.h's product. The windows that have the same entry at the same tap sum
// their gradients first, so each such pair is multiplied once for the table and once for the
// weight.
#pragma once

#include "palette/registers.h"
#include "palette/sum_by_id.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class GradientOfProduct {
  static constexpr int kRows = kVectorBytes == 64 ? 8 : 6;  // of the sums in registers
  static constexpr Index kColumns = 2 * kLanes<T>;
  static constexpr Index kChunk = 192;  // entries at a time
  static constexpr Index kMostPartialBytes = 256 << 20;

 public:
  GradientOfProduct(const palette::ProductGradient<T>& problem, Threads threads)
      : p_(problem),
        threads_(threads),
        taps_(p_.windows.cols),
        outputs_(p_.upstream.cols),
        group_outputs_(outputs_ / p_.groups),
        inputs_(p_.table.cols / p_.groups),
        width_(round_up(inputs_, kColumns)),
        weights_(checked_product(taps_, outputs_, width_)),
        sorted_(taps_) {}

  void run() {
    share_range(threads_, taps_, 1, [&](Index tap, Index) {
      sorted_[tap].sort(p_.windows.data + tap, taps_, p_.windows.rows, p_.table.rows);
    });
    if (p_.to_table.data) pack();
    // Each part has a fixed share and its own sums for the weight, so that results repeat.
    const Index chunks = ceil_div(p_.table.rows, kChunk);
    const Index room = std::max<Index>(kMostPartialBytes / sizeof(T) / weights_, 1);
    const Index parts = std::min({threads_.count, chunks, room});
    const Index length = ceil_div(p_.table.rows, round_up(chunks, parts));
    if (p_.to_weight.data) partials_.reserve(parts * weights_);
    share_range(threads_, parts, 1, [&](Index part, Index) {
      Scratch scratch;
      T* const partial = p_.to_weight.data ? partials_.data() + part * weights_ : nullptr;
      if (partial) std::fill_n(partial, weights_, T(0));
      for (Index first = part * length; first < p_.table.rows; first += parts * length)
        chunk(first, std::min(first + length, p_.table.rows), partial, scratch);
    });
    if (p_.to_weight.data) unpack(parts);
  }

 private:
  struct Scratch {
    Buffer<T> summed, panels, to_table, unused;
  };

  // The rows of a tile that lie past the end of a matrix repeat its last, and go to `unused`.
  template <class Left, class To>
  static void accumulate(Index rows, Left left_row, Index step, const T* panels, Index depth,
                         Index width, To to_row, T* unused) {
    for (Index i = 0; i < rows; i += kRows) {
      const T* left[kRows];
      T* to[kRows];
      for (Index r = 0; r < kRows; ++r) {
        left[r] = left_row(std::min(i + r, rows - 1));
        to[r] = i + r < rows ? to_row(i + r) : unused;
      }
      for (Index column = 0; column < width; column += kColumns)
        add_tile(left, step, panels + column * depth, depth, to, column);
    }
  }

  static __attribute__((noinline)) void add_tile(const T* const* left, Index step, const T* panel,
                                                 Index depth, T* const* to, Index column) {
    Sums<T, kRows, 2> tile;
    tile.add(left, 0, step, panel, depth);
    BOXCONV_UNROLL
    for (int i = 0; i < 2 * kRows; ++i) {
      T* const sum = to[i / 2] + column + i % 2 * kLanes<T>;
      store(sum, load(sum) + tile.sums[i / 2][i % 2]);
    }
  }

  void chunk(Index begin, Index end, T* partial, Scratch& scratch) const {
    constexpr int N = kLanes<T>;
    const Index pitch = round_up(outputs_, kColumns) + kColumns;  // seldom a power of two
    const Index table_pitch = p_.groups * width_;
    T* const summed = scratch.summed.reserve(kChunk * pitch);
    T* const panels = scratch.panels.reserve(kChunk * width_);
    T* const to_table = scratch.to_table.zeros(p_.to_table.data ? (end - begin) * table_pitch : 0);
    T* const unused = scratch.unused.zeros(width_);
    for (Index tap = 0; tap < taps_; ++tap) {
      Index used[kChunk], count = 0;
      for (Index id = begin; id < end; ++id)
        if (sorted_[tap].count(id)) {
          sorted_[tap].sum(id, p_.upstream.data, outputs_, outputs_, summed + count * pitch);
          used[count++] = id;
        }
      for (Index group = 0; count && group < p_.groups; ++group) {
        const T* const upstream = summed + group * group_outputs_;
        const Index block = (tap * outputs_ + group * group_outputs_) * width_;
        if (p_.to_table.data)
          accumulate(
              count, [&](Index i) { return upstream + i * pitch; }, 1, packed_.data() + block,
              group_outputs_, width_,
              [&](Index i) { return to_table + (used[i] - begin) * table_pitch + group * width_; },
              unused);
        if (!partial) continue;
        for (Index i = 0; i < count; ++i)
          for (Index c = 0; c < width_; c += N) {
            const T* from = p_.table[used[i]] + group * inputs_ + std::min(c, inputs_);
            store(panels + place(i, c, count),
                  c + N <= inputs_ ? load(from) : load_first(from, lanes_for<T>(inputs_ - c)));
          }
        accumulate(
            group_outputs_, [&](Index o) { return upstream + o; }, pitch, panels, count, width_,
            [&](Index o) { return partial + block + o * width_; }, unused);
      }
    }
    for (Index id = begin; p_.to_table.data && id < end; ++id)
      for (Index group = 0; group < p_.groups; ++group)
        std::copy_n(to_table + (id - begin) * table_pitch + group * width_, inputs_,
                    p_.to_table[id] + group * inputs_);
  }

  // Of an element in panels of `depth` rows.
  static Index place(Index row, size_t column, Index depth) {
    return (column / kColumns * depth + row) * kColumns + column % kColumns;
  }

  // As [tap][group][panel][output][lane].
  void pack() {
    T* const packed = packed_.reserve(weights_);
    share_range(threads_, outputs_, 16, [&](Index begin, Index end) {
      for (Index output = begin; output < end; ++output)
        for (Index tap = 0; tap < taps_; ++tap) {
          const Index within = output % group_outputs_, step = p_.weight.stride[1];
          const T* from = p_.weight.at(output, 0, tap, 0);
          T* const block = packed + (tap * outputs_ + output - within) * width_;
          for (Index c = 0; c < width_; ++c)
            block[place(within, c, group_outputs_)] = c < inputs_ ? from[c * step] : 0;
        }
    });
  }

  void unpack(Index parts) {
    share_range(threads_, outputs_, 16, [&](Index begin, Index end) {
      for (Index output = begin; output < end; ++output)
        for (Index tap = 0; tap < taps_; ++tap) {
          T* const sums = partials_.data() + (tap * outputs_ + output) * width_;
          for (Index part = 1; part < parts; ++part)
            for (Index c = 0; c < inputs_; ++c) sums[c] += sums[part * weights_ + c];
          T* const to = p_.to_weight.at(output, 0, tap, 0);
          for (Index c = 0; c < inputs_; ++c) to[c * p_.to_weight.stride[1]] = sums[c];
        }
    });
  }

  const palette::ProductGradient<T> p_;
  const Threads threads_;
  const Index taps_, outputs_, group_outputs_, inputs_, width_, weights_;
  std::vector<SortedById> sorted_;
  Buffer<T> packed_, partials_;
};

template <class T>
void multiply_gradient(const palette::ProductGradient<T>& problem, Threads threads) {
  GradientOfProduct<T>(problem, threads).run();
}

}  // namespace boxconv::BOXCONV_ISA
