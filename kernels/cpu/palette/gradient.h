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
    if (!p_.to_table.data && p_.groups == 1 && inputs_ <= 4 && inputs_ * taps_ <= 4 * outputs_)
      return by_window();
    is_sparse_ = can_skip_zeros();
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

  // For the weight alone: so few inputs would leave most of a vector idle, so the taps fill it.
  void by_window() {
    const Index width = round_up(inputs_ * taps_, kColumns), size = outputs_ * width;
    const Index count = p_.windows.rows, parts = std::min(threads_.count, ceil_div(count, kChunk));
    T* const partials = partials_.zeros(checked_product(std::max<Index>(parts, 1), size));
    share_range(threads_, parts, 1, [&](Index part, Index) {
      Scratch scratch;
      T* const panels = scratch.panels.zeros(kChunk * width);
      T* const unused = scratch.unused.zeros(width);
      for (Index first = part * kChunk; first < count; first += parts * kChunk) {
        const Index rows = std::min(kChunk, count - first);
        for (Index tap = 0; tap < taps_; ++tap)
          for (Index c = 0; c < inputs_; ++c) {
            T* const to = panels + place(0, tap * inputs_ + c, rows);
            const Id* const ids = p_.windows[first] + tap;
            for (Index i = 0; i < rows; ++i) {
              const Id id = ids[i * taps_];
              to[i * kColumns] = id < 0 ? 0 : p_.table[id][c];
            }
          }
        accumulate(
            outputs_, [&](Index o) { return p_.upstream[first] + o; }, outputs_, panels, rows,
            width, [&](Index o) { return partials + part * size + o * width; }, unused);
      }
    });
    for (Index part = 1; part < parts; ++part)
      for (Index i = 0; i < size; ++i) partials[i] += partials[part * size + i];
    for (Index output = 0; p_.to_weight.data && output < outputs_; ++output)
      for (Index i = 0; i < inputs_ * taps_; ++i)
        *p_.to_weight.at(output, i % inputs_, i / inputs_, 0) = partials[output * width + i];
  }

  // Behind a ReLU and max pooling, most of a gradient is zero. But zero times infinity is not.
  bool can_skip_zeros() const {
    constexpr Index kSample = 64;  // rows
    if (p_.groups > 1 || !p_.to_table.data || !p_.to_weight.data || p_.upstream.rows < kSample)
      return false;
    Index others = 0;
    for (Index i = 0; i < kSample; ++i) {
      const T* const row = p_.upstream[spread_evenly(i, 0.6180339887, p_.upstream.rows)];
      others += outputs_ - std::count(row, row + outputs_, T(0));
    }
    if (5 * others > kSample * outputs_) return false;
    Index wild = 0;
    for (Index i = 0; i < p_.table.rows * inputs_; ++i) wild += p_.table.data[i] * 0 != 0;
    for (Index output = 0; output < outputs_; ++output)
      for (Index c = 0; c < inputs_; ++c)
        for (Index tap = 0; tap < taps_; ++tap) wild += *p_.weight.at(output, c, tap, 0) * 0 != 0;
    return !wild;
  }

  // Both products of one entry at one tap, for the outputs whose `upstream` is not zero.
  BOXCONV_INLINE void add_sparse(const T* upstream, const T* entry, const T* packed, T* to_table,
                                 T* partial) const {
    constexpr int N = kLanes<T>;
    for (Index first = 0; first < outputs_; first += 64) {
      uint64_t outputs = 0;
      for_each_vectors<T, 1>(std::min<Index>(64, outputs_ - first),
                             [&](Index c, auto, auto get, auto) BOXCONV_INLINED {
                               outputs |= uint64_t(differing_lanes(get(upstream + first + c))) << c;
                             });
      for (Index column = 0; outputs && column < width_; column += kColumns) {
        Vec<T> values[2], sums[2];
        for (int j = 0; j < 2; ++j) {
          const Index c = column + j * N;
          values[j] = c + N <= inputs_
                          ? load(entry + c)
                          : load_first(entry + std::min(c, inputs_), lanes_for<T>(inputs_ - c));
          sums[j] = load(to_table + c);
        }
        const T* const weights = packed + column * outputs_ + first * kColumns;
        T* const to = partial + first * width_ + column;
        for (uint64_t rest = outputs; rest; rest &= rest - 1) {
          const Index o = __builtin_ctzll(rest);
          const Vec<T> factor = splat(upstream[first + o]);
          for (int j = 0; j < 2; ++j) {
            sums[j] = multiply_add(factor, load(weights + o * kColumns + j * N), sums[j]);
            T* const sum = to + o * width_ + j * N;
            store(sum, multiply_add(factor, values[j], load(sum)));
          }
        }
        for (int j = 0; j < 2; ++j) store(to_table + column + j * N, sums[j]);
      }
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
      if (is_sparse_) {
        const Index size = outputs_ * width_;
        T* const sums = scratch.panels.zeros(size);  // short sums round less
        for (Index i = 0; i < count; ++i)
          add_sparse(summed + i * pitch, p_.table[used[i]], packed_.data() + tap * size,
                     to_table + (used[i] - begin) * table_pitch, sums);
        for (Index i = 0; i < size; ++i) partial[tap * size + i] += sums[i];
        continue;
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
  bool is_sparse_ = false;
};

template <class T>
void multiply_gradient(const palette::ProductGradient<T>& problem, Threads threads) {
  GradientOfProduct<T>(problem, threads).run();
}

}  // namespace boxconv::BOXCONV_ISA
