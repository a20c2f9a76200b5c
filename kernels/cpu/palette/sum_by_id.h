// The transpose of a look-up: for each entry, the sum of the values at the positions that hold it.
#pragma once

#include "palette/rows.h"
#include "shared/buffer.h"

namespace boxconv::BOXCONV_ISA {

// The positions of each id, by a counting sort. Padding is id -1.
class SortedById {
 public:
  // Each `taps` ids in a row count as one position.
  void sort(const Id* ids, Index step, Index positions, Index entries, Index taps = 1) {
    starts_.assign(entries + 3, 0);
    order_.resize(positions);
    Id* const starts = starts_.data() + 2;
    for (Index x = 0; x < positions; ++x) ++starts[ids[x * step] + 1];
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    // Filling moves each start up to the next.
    for (Index x = 0, position = 0; x < positions; ++position)
      for (Index t = 0; t < taps; ++t, ++x) order_[starts[ids[x * step]]++] = position;
  }

  Index count(Index id) const { return starts_[id + 2] - starts_[id + 1]; }

  // Sums the rows at the positions of `id`, which lie `pitch` apart.
  template <class T>
  BOXCONV_INLINE void sum(Index id, const T* rows, Index pitch, Index cols, T* to) const {
    sum_terms(id, cols, to, [=](const Id* position, Index c, auto get) BOXCONV_INLINED {
      return get(rows + *position * pitch + c);
    });
  }

  // Likewise, but each position counts once, and only in the channels where `winners` has that id.
  template <class T>
  BOXCONV_INLINE void sum_won(Index id, const T* rows, const T* winners, Index cols, T* to) const {
    using Lanes = decltype(Vec<T>{} < Vec<T>{});
    const Id* const first = order_.data() + starts_[id + 1];
    sum_terms(id, cols, to, [=](const Id* position, Index c, auto get) BOXCONV_INLINED {
      const Id wanted = position != first && position[-1] == *position ? palette::kPadding : id;
      const Index place = *position * cols + c;
      return Lanes(get(winners + place)) == wanted ? get(rows + place) : Vec<T>{};
    });
  }

 private:
  template <class T, class Term>
  BOXCONV_INLINE void sum_terms(Index id, Index cols, T* to, Term term) const {
    constexpr Index kShortRun = 32;  // rows that are summed in T before they join a total in double
    const Id *const begin = order_.data() + starts_[id + 1], *const end = begin + count(id);
    if (count(id) <= kShortRun) return sum_run(begin, end, cols, to, term);
    Buffer<double> buffer;
    double* const totals = buffer.zeros(cols);
    for (Index done = 0; done < count(id); done += kShortRun) {
      sum_run(begin + done, begin + std::min(done + kShortRun, count(id)), cols, to, term);
      for (Index c = 0; c < cols; ++c) totals[c] += to[c];
    }
    std::copy_n(totals, cols, to);
  }

  template <class T, class Term>
  static BOXCONV_INLINE void sum_run(const Id* begin, const Id* end, Index cols, T* to, Term term) {
    for_each_vectors<T>(cols, [&](Index c, auto vectors, auto get, auto put) {
      Vec<T> sums[vectors()] = {};
      for (const Id* position = begin; position != end; ++position)
        for (int j = 0; j < vectors(); ++j) sums[j] += term(position, c + j * kLanes<T>, get);
      for (int j = 0; j < vectors(); ++j) put(to + c + j * kLanes<T>, sums[j]);
    });
  }

  std::vector<Id> starts_, order_;
};

// One channel at a time, a run of equal ids at a time.
template <class T>
void sum_planes(palette::Pixels<const T> pixels, Table<T> sums, Threads threads) {
  constexpr int kRun = 2 * kLanes<Id>;
  const Array<const T> values = pixels.values;
  const Index positions = values.size[3], step = values.stride[3];
  share_range(threads, sums.cols, 1, [=](Index c, Index) {
    Buffer<double> buffer;
    double* const totals = buffer.zeros(sums.rows + 1) + 1;
    for (Index n = 0; n < values.size[0]; ++n) {
      const Id* ids = pixels.ids + n * positions;
      const T* plane = values.at(n, c, 0, 0);
      for (Index x = 0; x < positions; x += kRun) {
        if (x + kRun < positions && same_bits<kRun>(ids + x, ids + x + 1)) {
          double partial[4] = {};
          BOXCONV_UNROLL
          for (int i = 0; i < kRun; ++i) partial[i % 4] += plane[(x + i) * step];
          totals[ids[x]] += (partial[0] + partial[1]) + (partial[2] + partial[3]);
        } else {
          for (Index i = x; i < std::min(x + kRun, positions); ++i)
            totals[ids[i]] += plane[i * step];
        }
      }
    }
    for (Index id = 0; id < sums.rows; ++id) sums[id][c] = totals[id];
  });
}

// `winners` is null, or as max pooling gave them.
template <class T>
void sum_by_window(Table<const T> rows, Table<const Id> windows, const T* winners, Table<T> sums,
                   Threads threads) {
  SortedById sorted;
  sorted.sort(windows.data, 1, windows.rows * windows.cols, sums.rows, windows.cols);
  share_range(threads, sums.rows, 256, [&](Index begin, Index end) {
    for (Index id = begin; id < end; ++id)
      if (winners) sorted.sum_won(id, rows.data, winners, sums.cols, sums[id]);
      else sorted.sum(id, rows.data, rows.cols, sums.cols, sums[id]);
  });
}

// In double, as a background's entry sums millions of pixels. Padding is left out.
template <class T>
void sum_by_id(palette::Pixels<const T> pixels, Table<T> sums, Threads threads) {
  const Array<const T> values = pixels.values;
  if (values.size[0] > 1 || values.stride[1] != 1 || sums.cols <= 2)
    return sum_planes(pixels, sums, threads);
  SortedById sorted;
  sorted.sort(pixels.ids, 1, values.size[3], sums.rows);
  share_range(threads, sums.rows, 256, [&](Index begin, Index end) {
    for (Index id = begin; id < end; ++id)
      sorted.sum(id, values.data, values.stride[3], sums.cols, sums[id]);
  });
}

// For each sample, the sum of the rows that its positions hold. With `centres`, a row for
// each sample, it is the sum of their squared distances from that.
template <class T>
void sum_positions(palette::Rows<T> rows, Index positions, const T* centres, Table<double> sums,
                   Threads threads) {
  constexpr Index kPiece = 2048, kShortRun = 16;  // summed in T before they join a total in double
  const Index pieces = ceil_div(positions, kPiece), cols = sums.cols;
  Buffer<double> partials;
  partials.zeros(checked_product(sums.rows, pieces, cols));
  share_range(threads, sums.rows * pieces, 1, [&](Index task, Index) {
    Index x = task / pieces * positions + task % pieces * kPiece;
    const Index end = std::min(x + kPiece, (task / pieces + 1) * positions);
    double* const totals = partials.data() + task * cols;
    const T* const centre = centres ? centres + task / pieces * cols : nullptr;
    Buffer<T> buffer;
    T* const run = buffer.reserve(cols);
    while (x < end) {
      const T* from[kShortRun];
      T times[kShortRun];
      Index count = 0;
      for (; count < kShortRun && x < end; ++count) {
        const Index start = x++;
        while (rows.index && x < end && rows.index[x] == rows.index[start]) ++x;
        from[count] = rows[start];
        times[count] = x - start;
      }
      for_each_vectors<T>(cols, [&](Index c, auto vectors, auto get, auto put) {
        Vec<T> sum[vectors()] = {};
        for (Index i = 0; i < count; ++i)
          for (int j = 0; j < vectors(); ++j) {
            Vec<T> value = get(from[i] + c + j * kLanes<T>);
            if (centre) value -= get(centre + c + j * kLanes<T>), value *= value;
            sum[j] = multiply_add(splat(times[i]), value, sum[j]);
          }
        for (int j = 0; j < vectors(); ++j) put(run + c + j * kLanes<T>, sum[j]);
      });
      for (Index c = 0; c < cols; ++c) totals[c] += run[c];
    }
  });
  std::fill_n(sums.data, sums.rows * cols, 0.0);
  for (Index task = 0; task < sums.rows * pieces; ++task)
    for (Index c = 0; c < cols; ++c) sums[task / pieces][c] += partials.data()[task * cols + c];
}

}  // namespace boxconv::BOXCONV_ISA
