// Step 3 for many input channels and a small kernel, where impulses crowd on the same positions.
//
// Stamping costs a store per multiply-add. Here the impulses of all channels are sorted by
// position, and a kernel's worth of accumulators slides along each row in registers.
#pragma once

#include "differentiate/differentiate.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class ImpulsesByPosition {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;
  // Weights are loaded at each use, so those in frequent use have to stay near the first cache.
  static constexpr Index kWeightBytes = 64 << 10;

 public:
  static constexpr int kLargestSide = kVectorBytes == 64 ? 5 : 3;  // that fits in registers

  // Returns false, having done nothing, where stamping is faster.
  bool sort(const Impulses<T>& impulses, Index rows, Index taps_y, Index taps_x) {
    const Index area = taps_y * taps_x, cells = rows * impulses.pitch;
    if (taps_y != taps_x || (taps_x != 3 && taps_x != kLargestSide)) return false;
    if (2 * impulses.count < cells || impulses.count >> 31) return false;
    Index busy = 0;
    for (const Index plane : impulses.planes) busy += impulses.in_rows(plane, 0, rows).count > 4;
    if (busy < 2 || busy * area * kVectorBytes > kWeightBytes) return false;
    side_ = taps_x;
    pitch_ = impulses.pitch;

    // A counting sort. Filling moves each start up to the next, hence the offset of two.
    int32_t* const starts = starts_.zeros(cells + 2);
    Entry* const entries = entries_.reserve(impulses.count);
    const Run<T> all = impulses.all();
    for (Index k = 0; k < all.count; ++k) ++starts[all.positions[k] + 2];
    std::partial_sum(starts, starts + cells + 2, starts);
    for (const Index plane : impulses.planes) {
      const Run<T> run = impulses.in_rows(plane, 0, rows);
      for (Index k = 0; k < run.count; ++k)
        entries[starts[run.positions[k] + 1]++] = {run.values[k], plane * area * N};
    }
    return true;
  }

  // Scatters row r into the `count` accumulator rows `below`. `weights` are those of plane 0.
  void scatter(Index r, T* const* below, Index count, const T* weights) const {
    const int32_t* starts = starts_.data() + r * pitch_;
    if (starts[0] == starts[pitch_]) return;
    if (side_ == 3) {
      with_constant<3>(count, [&](auto rows) { slide<rows(), 0, 1, 2>(starts, below, weights); });
    } else if constexpr (kLargestSide == 5) {
      with_constant<5>(count,
                       [&](auto rows) { slide<rows(), 0, 1, 2, 3, 4>(starts, below, weights); });
    }
  }

 private:
  struct Entry {
    T value;
    Index weights;
  };

  template <int Rows, int... Turn>
  __attribute__((noinline)) void slide(const int32_t* starts, T* const* below,
                                       const T* weights) const {
    constexpr int K = sizeof...(Turn);
    const Entry *const entries = entries_.data(), *entry = entries + starts[0];
    const Entry* const last = entries + starts[pitch_];
    T* rows[Rows];
    std::copy_n(below, Rows, rows);
    Index x = 0;
    while (starts[x + 1] == starts[0]) ++x;
    V held[Rows][K] = {};
    auto retire = [&](Index col, int slot) __attribute__((always_inline)) {
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i) {
        T* cell = rows[i] + col * N;
        store(cell, load(cell) + held[i][slot]);
        held[i][slot] = V{};
      }
    };
    auto step = [&](auto turn) __attribute__((always_inline)) {
      for (const Entry* end = entries + starts[x + 1]; entry != end; ++entry) {
        const V value = splat(entry->value);
        const T* w = weights + entry->weights;
        asm("" : "+r"(w));
        BOXCONV_UNROLL
        for (int tap = 0; tap < Rows * K; ++tap) {
          V& sum = held[tap / K][(turn + tap) % K];
          sum = multiply_add(value, load(w + tap * N), sum);
        }
      }
      retire(x++, turn);
      if (entry != last) return true;
      BOXCONV_UNROLL
      for (int j = 1; j < K; ++j) retire(x++, (turn + j) % K);
      return false;
    };
    // K steps are written out, so that the columns rotate through the registers by name.
    while ((step(std::integral_constant<int, Turn>{}) && ...)) continue;
  }

  Index side_ = 0, pitch_ = 0;
  Buffer<int32_t> starts_;
  Buffer<Entry> entries_;
};

}  // namespace boxconv::BOXCONV_ISA
