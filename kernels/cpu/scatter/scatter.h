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
  struct Entry {
    A value;  // in fixed point, where it is 1 or -1, only the sign: 0 or all ones
    Index offset;
  };
  struct Entries {
    const Entry *first, *last;
    bool empty() const { return first == last; }
  };

  template <class T>
  void begin(const Impulses<T>& impulses, const Window<T>& window, const Layout layout) {
    cols_ = window.cols;
    first_ = last_ = 0;
    counts_.zeros(cols_ + 2 * kLanes<int32_t>);
    starts_.reserve(cols_ + 2 * kLanes<int32_t>);
    // In fixed point an impulse is up to four times the pixels' one size, and is listed as often.
    const double per_unit = kFixedPoint<A> ? 1 / impulses.range.largest : 0;
    const Index room = impulses.count * (kFixedPoint<A> ? 4 : 1);
    if (room >> 31) throw std::bad_alloc();
    Entry* const entries = by_row_.reserve(room);
    int32_t* const cols = columns_.reserve(room);
    Index* const rows = rows_.reserve(window.rows + 1);
    Index count = rows[0] = 0;
    for (Index r = 0; r < window.rows; rows[++r] = count)
      for (const Impulse& impulse : impulses.in_rows(r, r + 1)) {
        const Entry entry{kFixedPoint<A> ? -A(impulse.value < 0) : A(impulse.value),
                          layout.offset(impulse.plane, r, impulse.col)};
        double left = std::abs(impulse.value) * per_unit;
        do entries[count] = entry, cols[count++] = impulse.col;
        while (kFixedPoint<A> && --left > 0.5);
      }
  }

  bool empty() const { return first_ == last_; }

  // A counting sort of rows [begin, end). Each band must begin and end no earlier than the last.
  void sort(Index begin, Index end) {
    const Index first = rows_.data()[begin], last = rows_.data()[end];
    const int32_t* const cols = columns_.data();
    // Filling moves each start up to the next, hence the offset of two.
    int32_t *const counts = counts_.data(), *const starts = starts_.data();
    for (Index i = std::exchange(last_, last); i < last; ++i) ++(counts + 2)[cols[i]];
    for (Index i = std::exchange(first_, first); i < first; ++i) --(counts + 2)[cols[i]];
    if (empty()) return;
    Vec<int32_t> carry{};
    for (Index x = 0, stop = cols_ + 2; x < stop; x += kLanes<int32_t>) {
      const Vec<int32_t> partial = prefix_sum(load(counts + x));
      store(starts + x, partial + carry);
      carry += shuffle<LastLane>(partial, partial);
    }
    Entry* const entries = entries_.reserve(last - first);
    const Entry* const by_row = by_row_.data();
    for (Index i = first; i < last; ++i) entries[(starts + 1)[cols[i]]++] = by_row[i];
  }

  BOXCONV_INLINE Entries in_columns(Index begin, Index end) const {
    if (empty()) return {};
    return {entries_.data() + starts_.data()[std::max<Index>(begin, 0)],
            entries_.data() + starts_.data()[std::min(end, cols_)]};
  }

 private:
  Index cols_ = 0, first_ = 0, last_ = 0;
  Buffer<Index> rows_;
  Buffer<int32_t> columns_, counts_, starts_;
  Buffer<Entry> by_row_, entries_;
};

// Adds to a block of sums. `origin` is where in the table an impulse at (0, 0) of plane 0 would
// find the block's first tap, and the block's rows are `pitch` apart there.
template <int Rows, int Vectors, class A>
BOXCONV_INLINE void scatter(typename Band<A>::Entries entries, const A* table, Index origin,
                            Index pitch, Vec<A> (&sums)[Rows][Vectors]) {
  Vec<A> negated{};  // -w is ~w + 1, and these ones are added at the end
  const uintptr_t base = reinterpret_cast<uintptr_t>(table) + origin * sizeof(A);
  for (auto* entry = entries.first; entry != entries.last; ++entry) {
    const Vec<A> value = splat(entry->value);
    const A* taps = reinterpret_cast<const A*>(base + entry->offset * sizeof(A));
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
