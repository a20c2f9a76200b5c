// Step 3 for many input channels and a small kernel, where impulses crowd on the same positions.
//
// Stamping costs a store per multiply-add. Here the impulses of all channels are sorted by
// position, and a kernel's worth of accumulators slides along each row in registers.
#pragma once

#include "differentiate.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class ImpulsesByPosition {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;
  static constexpr int kRegisters = kVectorBytes == 64 ? 32 : 16;
  static constexpr Index kWeightBytes = 28 << 10;  // of a batch of planes, for the first cache

 public:
  // Returns false, having done nothing, where stamping is faster.
  bool sort(const Impulses<T>& impulses, Index rows, Index taps_y, Index taps_x) {
    const Index area = taps_y * taps_x, planes = impulses.planes.size();
    if (taps_y != taps_x || (taps_x != 3 && taps_x != 5) || area + 2 > kRegisters || planes < 2)
      return false;
    side_ = taps_x;
    pitch_ = impulses.pitch;
    cells_ = rows * pitch_;
    batches_ = ceil_div(planes * area * kVectorBytes, kWeightBytes);
    if (2 * impulses.count < batches_ * cells_ || impulses.count >> 31) return false;

    // A counting sort. Filling moves each start up to the next, hence the offset of two.
    int32_t* const starts = starts_.zeros(batches_ * cells_ + 2);
    Entry* const entries = entries_.reserve(impulses.count);
    auto for_each_impulse = [&](auto&& visit) {
      for (Index i = 0; i < planes; ++i) {
        const Run<T> run = impulses.in_rows(impulses.planes[i], 0, rows);
        int32_t* const batch = starts + i * batches_ / planes * cells_;
        const Index weights = impulses.planes[i] * area * N;
        for (Index k = 0; k < run.count; ++k)
          visit(batch + run.positions[k], Entry{run.values[k], weights});
      }
    };
    for_each_impulse([](int32_t* start, Entry) { ++start[2]; });
    std::partial_sum(starts, starts + batches_ * cells_ + 2, starts);
    for_each_impulse([=](int32_t* start, Entry entry) { entries[start[1]++] = entry; });
    return true;
  }

  // Scatters rows [top, bottom). `weights` are those of plane 0.
  void scatter(Index top, Index bottom, T* sums, const T* weights) const {
    for (Index batch = 0; batch < batches_; ++batch)
      for (Index r = top; r < bottom; ++r) {
        const int32_t* starts = starts_.data() + batch * cells_ + r * pitch_;
        if (starts[0] == starts[pitch_]) continue;
        if (side_ == 3) slide<0, 1, 2>(starts, sums + r * pitch_ * N, weights);
        else if constexpr (kRegisters > 25)
          slide<0, 1, 2, 3, 4>(starts, sums + r * pitch_ * N, weights);
      }
  }

 private:
  struct Entry {
    T value;
    Index weights;
  };

  template <int... Turn>
  __attribute__((noinline)) void slide(const int32_t* starts, T* sums, const T* weights) const {
    constexpr int K = sizeof...(Turn);
    const Entry *const entries = entries_.data(), *entry = entries + starts[0];
    const Entry* const last = entries + starts[pitch_];
    const Index row_step = pitch_ * N;
    Index x = 0;
    while (starts[x + 1] == starts[0]) ++x;
    V held[K][K] = {};
    auto retire = [&](Index col, int slot) __attribute__((always_inline)) {
      BOXCONV_UNROLL
      for (int i = 0; i < K; ++i) {
        T* cell = sums + i * row_step + col * N;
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
        for (int tap = 0; tap < K * K; ++tap) {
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

  Index side_ = 0, pitch_ = 0, cells_ = 0, batches_ = 0;
  Buffer<int32_t> starts_;
  Buffer<Entry> entries_;
};

}  // namespace boxconv::BOXCONV_ISA
