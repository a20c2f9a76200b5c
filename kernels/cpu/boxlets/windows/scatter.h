// Step 3, scatter: each output adds an integrated tap once per impulse of its own window. This is
// the innermost loop.
#pragma once

#include "boxlets/windows/differentiate.h"

namespace boxconv::BOXCONV_ISA::windows {

// What an output has for one block of channels: their sums, and then the sum of its impulses'
// squares in every lane, for the error bound. Loads set the pace, so that product comes free.
template <class T, int Vectors>
struct Sums {
  Vec<T> channels[Vectors], squares;

  BOXCONV_INLINE void add(T impulse, const Vec<T>* taps) {
    const Vec<T> value = splat(impulse);
    BOXCONV_UNROLL
    for (int k = 0; k < Vectors; ++k) channels[k] = multiply_add(value, taps[k], channels[k]);
    squares = multiply_add(value, value, squares);
  }
  BOXCONV_INLINE void operator+=(const Sums& other) {
    BOXCONV_UNROLL
    for (int k = 0; k < Vectors; ++k) channels[k] += other.channels[k];
    squares += other.squares;
  }
};

// Memory that is needed after the passes, which fetch it bit by bit, behind their arithmetic.
struct Lookahead {
  uintptr_t next = 0, end = 0;

  BOXCONV_INLINE void fetch_a_line() {
    if (next >= end) return;
    __builtin_prefetch(reinterpret_cast<const void*>(next), 0, 2);
    next += 64;
  }
};

// One pass over a tile's outputs.
template <class T, int Vectors>
__attribute__((noinline)) void scatter(const Impulses<T>& impulses, const Runs runs,
                                       const Layout<T>& layout, const Pixels<T>& pixels,
                                       const Vec<T>* integrated, Sums<T, Vectors>* sums,
                                       std::array<Lookahead, 2>& lookaheads) {
  auto ahead = lookaheads;
  // With few vectors, each multiply-add would wait for the last, so two sets of sums take turns.
  constexpr bool kInTurns = Vectors < 6;
  constexpr Index kTapBytes = Vectors * kVectorBytes;
  const T* const values = impulses.values();
  const int32_t* const indices = impulses.indices();
  const Index rows = pixels.y.outputs, cols = pixels.x.outputs;
  const Index down = layout.index(pixels.y.step, 0) * kTapBytes;
  const Index across = layout.index(0, pixels.x.step) * kTapBytes;
  for (Index y = 0; y < rows; ++y) {
    const int32_t* start = runs.starts + y * runs.row_step;
    uintptr_t origin = reinterpret_cast<uintptr_t>(integrated) - y * down;
    for (Index x = 0; x < cols; ++x, ++sums, start += runs.col_step, origin -= across) {
      for (Lookahead& each : ahead) each.fetch_a_line();
      Index i = start[0];
      const Index end = start[runs.length];
      if (i == end) continue;
      auto add = [&](Sums<T, Vectors>& to, Index k) BOXCONV_INLINED {
        to.add(values[k],
               in_register(reinterpret_cast<const Vec<T>*>(origin + indices[k] * kTapBytes)));
      };
      Sums<T, Vectors> run{}, other{};
      if constexpr (kInTurns) {
        for (; i + 1 < end; i += 2) add(run, i), add(other, i + 1);
        if (i < end) add(run, i);
        run += other;
      } else {
        _Pragma("GCC unroll 1")
        for (; i < end; ++i) add(run, i);
      }
      *sums += run;
    }
  }
  lookaheads = ahead;
}

}  // namespace boxconv::BOXCONV_ISA::windows
