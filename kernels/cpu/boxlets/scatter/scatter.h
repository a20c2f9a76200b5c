// Step 3, scatter: add the kernel once per impulse. This is the innermost loop.
//
// Kernels are flipped, so an impulse at (r, c) reaches the sums from (r, c) on, and the tile's
// first output is sum (taps_y - 1, taps_x - 1). A store per product would take twice as long as
// the product. So a block of sums stays in registers while all impulses that reach it go by.
#pragma once

#include "boxlets/scatter/band.h"

namespace boxconv::BOXCONV_ISA {

// Adds to a block of sums. `origin` is where in the table an impulse at (0, 0) of plane 0 would
// find the block's first tap, and the block's rows are `pitch` apart there.
template <int Rows, int Vectors, class A>
BOXCONV_INLINE void scatter(typename Band<A>::Entries entries, const A* table, Index origin,
                            Index pitch, Vec<A> (&sums)[Rows][Vectors]) {
  constexpr int kHalf = Vectors / 2;
  const uintptr_t base = reinterpret_cast<uintptr_t>(table) + origin * sizeof(A);
  auto add = [&](auto* entry, auto* last, int from, int to) BOXCONV_INLINED {
    Vec<A> negated{};  // -w is ~w + 1, and these ones are added at the end
    for (; entry != last; ++entry) {
      const Vec<A> value =
          splat(kFixedPoint<A> ? A(entry->impulse) : A(entries.impulses[entry->impulse].value));
      const A* taps = reinterpret_cast<const A*>(base + Index(entry->offset) * sizeof(A));
      if constexpr (kFixedPoint<A>) negated -= value;
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i, taps += pitch) {
        taps = in_register(taps);
        BOXCONV_UNROLL
        for (int j = from; j < to; ++j) {
          const Vec<A> tap = load(taps + j * kLanes<A>);
          if constexpr (kFixedPoint<A>) sums[i][j] += tap ^ value;
          else sums[i][j] = multiply_add(value, tap, sums[i][j]);
        }
      }
    }
    return negated;
  };
  const Vec<A> left = add(entries.first, entries.both, 0, kHalf);
  const Vec<A> both = add(entries.both, entries.right, 0, Vectors);
  const Vec<A> right = add(entries.right, entries.last, kHalf, Vectors);
  if constexpr (kFixedPoint<A>) {
    BOXCONV_UNROLL
    for (int k = 0; k < Rows * Vectors; ++k)
      sums[k / Vectors][k % Vectors] += both + (k % Vectors < kHalf ? left : right);
  }
}

}  // namespace boxconv::BOXCONV_ISA
