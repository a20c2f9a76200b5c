// Step 3, scatter: add the kernel once per impulse. This is the innermost loop.
//
// Kernels are flipped, so an impulse at (r, c) reaches the sums from (r, c) on, and the tile's
// first output is sum (taps_y - 1, taps_x - 1). A store per product would take twice as long as
// the product. So a block of sums stays in registers while all impulses that reach it go by.
#pragma once

#include "differentiate/differentiate.h"
#include "scatter/tables.h"

namespace boxconv::BOXCONV_ISA {

// The impulses that reach a band of rows, sorted by column. A is the type of the sums.
template <class A>
class Band {
 public:
  // In fixed point, `unit` is the one size that the pixels have.
  void begin(const Layout& layout, Index cols, double unit) {
    layout_ = layout;
    cols_ = cols;
    per_unit_ = 1 / unit;
    counted_ = {};
    counts_.zeros(cols + 2 * kLanes<int32_t>);
    starts_.reserve(cols + 2 * kLanes<int32_t>);
  }

  bool empty() const { return counted_.size() == 0; }

  // A counting sort. Each band must begin and end no earlier than the last.
  void sort(Run run) {
    if (!counted_.first) counted_ = {run.first, run.first};
    // Filling moves each start up to the next, hence the offset of two.
    int32_t *const counts = counts_.data(), *const starts = starts_.data();
    for (const Impulse& added : Run{counted_.last, run.last})
      counts[added.col + 2] += copies(added);
    for (const Impulse& gone : Run{counted_.first, run.first}) counts[gone.col + 2] -= copies(gone);
    counted_ = run;
    if (empty()) return;
    Vec<int32_t> carry{};
    for (Index x = 0; x < cols_ + 2; x += kLanes<int32_t>) {
      const Vec<int32_t> partial = prefix_sum(load(counts + x));
      store(starts + x, partial + carry);
      carry += shuffle<LastLane>(partial, partial);
    }
    Entry* const entries = entries_.reserve(carry[0]);
    const Layout layout = layout_;
    for (const Impulse& impulse : run) {
      const Entry entry{kFixedPoint<A> ? -A(impulse.value < 0) : A(impulse.value),
                        layout.at(impulse.plane, -impulse.row, -impulse.col)};
      int left = copies(impulse);
      do entries[starts[impulse.col + 1]++] = entry;
      while (--left);
    }
  }

  struct Entry {
    A value;  // in fixed point, where it is 1 or -1, only the sign: 0 or all ones
    Index offset;
  };
  struct Entries {
    const Entry *first, *last;
    bool empty() const { return first == last; }
  };

  BOXCONV_INLINE Entries in_columns(Index begin, Index end) const {
    if (empty()) return {};
    return {entries_.data() + starts_.data()[std::max<Index>(begin, 0)],
            entries_.data() + starts_.data()[std::min(end, cols_)]};
  }

 private:
  int copies(const Impulse& impulse) const {
    return kFixedPoint<A> ? int(std::abs(impulse.value) * per_unit_ + 0.5) : 1;
  }

  Layout layout_;
  Index cols_ = 0;
  double per_unit_ = 0;
  Run counted_{};
  Buffer<int32_t> counts_, starts_;
  Buffer<Entry> entries_;
};

// Adds to a block of sums. `origin` is where in the table an impulse at (0, 0) of plane 0 would
// find the block's first tap, and the block's rows are `pitch` apart there.
template <int Rows, int Vectors, class A>
BOXCONV_INLINE void scatter(typename Band<A>::Entries entries, const A* table, Index origin,
                            Index pitch, Vec<A> (&sums)[Rows][Vectors]) {
  Vec<A> negated{};  // -w is ~w + 1, and these ones are added at the end
  for (auto* entry = entries.first; entry != entries.last; ++entry) {
    const Vec<A> value = splat(entry->value);
    const A* taps = table + (origin + entry->offset);
    if constexpr (kFixedPoint<A>) negated -= value;
    BOXCONV_UNROLL
    for (int i = 0; i < Rows; ++i, taps += pitch) {
      asm("" : "+r"(taps));  // plain base + constant addresses issue faster than indexed ones
      BOXCONV_UNROLL
      for (int j = 0; j < Vectors; ++j) {
        const Vec<A> tap = load(taps + j * kLanes<A>);
        if constexpr (kFixedPoint<A>) sums[i][j] += tap ^ value;
        else sums[i][j] = multiply_add(value, tap, sums[i][j]);
      }
    }
  }
  if constexpr (kFixedPoint<A>) {
    BOXCONV_UNROLL
    for (int k = 0; k < Rows * Vectors; ++k) sums[k / Vectors][k % Vectors] += negated;
  }
}

}  // namespace boxconv::BOXCONV_ISA
