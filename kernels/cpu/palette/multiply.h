// Convolves windows: the sum over taps of an entry of the table times that tap's weights.
//
// A thread takes a slab of the packed weights, which stays in its cache, and runs chunks of
// windows past it. A chunk goes by window, with all taps summed in registers, or by entry.
#pragma once

#include "palette/by_entry.h"

namespace boxconv::BOXCONV_ISA {

// Fills `cols` channels from `first` on, of the outputs in [row, end), whose sums never leave the
// registers. Each block's pointers are those ahead of the one before. `earlier` is null, or has a
// single block's sums so far, `pitch` apart.
template <class T, int Vectors>
__attribute__((noinline)) void fill_blocks(Block<T> b, const T* earlier, Index pitch,
                                           const palette::Output<T>& output, Index row, Index end,
                                           Index first, Index cols) {
  constexpr int N = kLanes<T>;
  for (const Index step = b.taps * kBlockRows; row < end;
       row += kBlockRows, b.rows += step, b.ahead += step) {
    prefetch_output(output, row, std::min(row + kBlockRows, end), first, Vectors * N);
    Sums<T, kBlockRows, Vectors> block;
    if constexpr (kVectorBytes == 64 || Vectors == 1) {
      add_block(b, block);
    } else {  // GCC would spill a sum in the inner loop, to have registers for the stages
      alignas(64) T sums[kBlockRows * Vectors * N];
      multiply_block<T, Vectors>(b, false, sums, Vectors * N);
      BOXCONV_UNROLL
      for (int k = 0; k < kBlockRows * Vectors; ++k)
        block.sums[k / Vectors][k % Vectors] = load(sums + k * N);
    }
    if (earlier) {
      BOXCONV_UNROLL
      for (int k = 0; k < kBlockRows * Vectors; ++k)
        block.sums[k / Vectors][k % Vectors] +=
            load(earlier + k / Vectors * pitch + k % Vectors * N);
    }
    finish_block(output, consecutive(row, end), first, cols - (Vectors - 1) * N, block.sums);
  }
}

template <class T>
class Multiplier {
  static constexpr int N = kLanes<T>;
  static constexpr Index kLongestSum = 512;       // of one run in registers, which bounds its error
  static constexpr Index kLongestRunInputs = 32;  // past which a tap alone repays its pointers
  static constexpr Index kShallow = 160;          // inputs of a window

 public:
  explicit Multiplier(const palette::Product<T>& product)
      : p_(product),
        inputs_(p_.inputs()),
        taps_(p_.reading.taps()),
        gathers_(taps_ > 1 && inputs_ <= std::min(N, 6)),
        in_runs_(taps_ > 1 && inputs_ <= kLongestRunInputs && !p_.reading.grid &&
                 p_.reading.x.dilation == 1 && p_.groups == 1),
        lister_(p_.reading),
        by_entry_(p_) {
    zeros_.zeros(inputs_);
  }

  Index shared_pairs = 0;

  void run(Index begin, Index end, Index group, Index first, Index outputs) {
    table_ = p_.table.data + group * inputs_;
    const Index group_outputs = p_.output.table.cols / p_.groups;
    first_ = first, outputs_ = outputs;
    panels_ = panels_in(p_.packed, taps_, inputs_, group_outputs, group,
                        first - group * group_outputs, outputs);
    if (lister_.is_listed() && !gathers_ &&
        by_entry_.pays(lister_.list(begin, end), begin, end, panels_.width)) {
      shared_pairs += by_entry_.pairs();
      return by_entry_.run([&](Id id) { return entry(id); }, panels_, first, outputs);
    }
    // Weights that outgrow the cache are read in parts, and each part serves many windows.
    const Index depth = taps_ * inputs_;
    const Index stretch = kBlockRows * (depth > kLongestSum && !gathers_ ? 16
                                        : depth * panels_.width <= 4096  ? 8
                                                                         : 4);
    for (Index i = begin; i < end; i += stretch)
      by_window(i, std::min(i + stretch, end), i == begin && is_large_);
  }

 private:
  const T* entry(Id id) const { return id < 0 ? zeros_.data() : table_ + id * p_.table.cols; }

  // Few inputs make too short a loop for each tap, so a window is copied into one row.
  void gather(const Id* window, T* to) const {
    if (inputs_ == 1)
      for (Index t = 0; t < taps_; ++t) to[t] = *entry(window[t]);
    else
      for (Index t = 0; t < taps_; ++t)
        for (Index c = 0; c < inputs_; c += N)
          store(to + t * inputs_ + c, load_first(entry(window[t]) + c, lanes_for<T>(inputs_ - c)));
  }

  // As [block][tap][row], with one more block that says what to prefetch.
  const T** point_to_rows(Index begin, Index end, Index taps) {
    const Index listed = std::min(end + 1, p_.reading.count) - begin;
    const Index blocks = ceil_div(end - begin, kBlockRows), pitch = taps_ * inputs_ + N;
    const T** const rows = rows_.reserve((blocks + 1) * taps * kBlockRows);
    if (lister_.is_each_entry()) {
      for (Index i = 0; i <= blocks * kBlockRows; ++i)
        rows[i] = table_ + lister_.position_of(begin + std::min(i, listed - 1)) * p_.table.cols;
      return rows;
    }
    const Id* const windows = lister_.list(begin, begin + listed);
    T* const gathered = gathered_.reserve(gathers_ ? (blocks * kBlockRows + 1) * pitch : 0);
    for (Index i = 0; i <= blocks * kBlockRows; ++i) {
      const Id* const window = windows + std::min(i, listed - 1) * taps_;
      const T** const own = rows + i / kBlockRows * taps * kBlockRows + i % kBlockRows;
      if (gathers_) {
        if (i < blocks * kBlockRows) gather(window, gathered + i * pitch);
        *own = gathered + i * pitch;
      } else {
        for (Index t = 0; t < taps; ++t) own[t * kBlockRows] = entry(window[t]);
      }
    }
    return rows;
  }

  // Likewise, for an unnumbered map: each row of a window is a run in it, and counts as one tap.
  const T** point_to_runs(Index begin, Index end) {
    const palette::Reading& r = p_.reading;
    const Index taps = r.y.taps, blocks = ceil_div(end - begin, kBlockRows),
                pitch = taps_ * inputs_ + N;
    const T** const rows = rows_.reserve((blocks + 1) * taps * kBlockRows);
    T* const gathered = gathered_.reserve((blocks * kBlockRows + 1) * pitch);
    const Index down = r.y.dilation * r.width * inputs_, across = r.x.stride * inputs_;
    for (Index i = 0; i <= blocks * kBlockRows; ++i) {
      const Index output = std::min(begin + i, r.count - 1), position = lister_.position_of(output);
      const Index corner = lister_.corner_of(position);
      if (i % kBlockRows == 0 && corner >= 0 && lister_.are_neighbours(output, kBlockRows) &&
          lister_.stays_inside(position, kBlockRows)) {
        const T** to = rows + i * taps;
        for (const T* run = table_ + corner * inputs_; to < rows + (i + kBlockRows) * taps;
             run += down)
          for (int k = 0; k < kBlockRows; ++k) *to++ = in_register(run + k * across);
        i += kBlockRows - 1;
        continue;
      }
      if (corner < 0) gather(lister_.list(output, output + 1), gathered + i * pitch);
      const T* const run = corner < 0 ? gathered + i * pitch : entry(corner);
      const Index step = corner < 0 ? r.x.taps * inputs_ : down;
      const T** const own = rows + i / kBlockRows * taps * kBlockRows + i % kBlockRows;
      for (Index t = 0; t < taps; ++t) own[t * kBlockRows] = run + t * step;
    }
    return rows;
  }

  // If it `fetches_weights`, its first blocks share the work of fetching those that are read next.
  void by_window(Index begin, Index end, bool fetches_weights) {
    const Index taps = in_runs_ ? p_.reading.y.taps : gathers_ ? 1 : taps_;
    const Index inputs = taps_ * inputs_ / taps, width = panels_.width;
    const Panels<const T> panels{panels_.data, taps, inputs, width};
    const bool in_parts = taps * inputs > kLongestSum;
    const Index depth = in_parts ? ceil_div(inputs, ceil_div(inputs, kLongestSum)) : inputs;
    const Index taps_at_once = in_parts ? std::max<Index>(kLongestSum / inputs, 1) : taps;
    const T** const rows = in_runs_ ? point_to_runs(begin, end) : point_to_rows(begin, end, taps);
    T* const sums = sums_.reserve(in_parts ? round_up(end - begin, kBlockRows) * width : 0);
    // A deep block's rows fill the first cache, so it goes through all panels before the next.
    const Index at_once = taps * inputs > kShallow ? kBlockRows : end - begin;
    for (Index tap = 0; tap < taps; tap += taps_at_once)
      for (Index input = 0; input < inputs; input += depth) {
        const bool is_last = tap + taps_at_once >= taps && input + depth >= inputs;
        for (Index i = begin; i < end; i += at_once)
          for (Index column = 0; column < width; column += kPanel<T>) {
            const T** const own = rows + (i - begin) * taps + tap * kBlockRows;
            Block<T> block{own,
                           input,
                           panels.at(column, tap, input),
                           std::min(taps_at_once, taps - tap),
                           inputs,
                           std::min(depth, inputs - input),
                           own + taps * kBlockRows};
            T* const earlier = in_parts ? sums + (i - begin) * width + column : nullptr;
            const Index cols = panels.cols(column);
            if (const Index turn = (i - begin) / kBlockRows;
                fetches_weights && at_once == kBlockRows && turn < 8) {
              const T* const next = is_last ? panels.at(column, 0, 0) + taps * inputs * width
                                            : block.panel + block.taps * block.depth * cols;
              const T** const ahead = weights_ahead_.reserve(block.taps * kBlockRows);
              for (Index t = 0; t < block.taps; ++t)
                ahead[t * kBlockRows] = next + (turn * block.taps + t) * block.depth * cols / 8;
              block.ahead = ahead;
            }
            if (!is_last) multiply_block<T>(block, cols, tap || input, earlier, width);
            else
              with_constant<kPanelVectors>(cols / N, [&](auto vectors) BOXCONV_INLINED {
                fill_blocks<T, vectors()>(block, earlier, width, p_.output, i,
                                          std::min(i + at_once, end), first_ + column,
                                          std::min(cols, outputs_ - column));
              });
          }
      }
  }

  const palette::Product<T>& p_;
  const Index inputs_, taps_;
  const bool gathers_, in_runs_;
  // Whether the weight is unlikely to have stayed in the cache since the last call.
  const bool is_large_ = taps_ * inputs_ * p_.output.table.cols * sizeof(T) >= 256 << 10;
  WindowLister lister_;
  ByEntry<T> by_entry_;
  const T* table_ = nullptr;
  Index first_ = 0, outputs_ = 0;  // of the slab
  Panels<const T> panels_{};
  Buffer<T> zeros_, gathered_, sums_;
  Buffer<const T*> rows_, weights_ahead_;
};

template <class T>
Index multiply(const palette::Product<T>& product, Threads threads) {
  // Processors with AVX-512 have a second cache of a megabyte or more, and others half of that.
  constexpr Index kSlabBytes = (kVectorBytes == 64 ? 512 : 256) << 10, kNarrowest = 256 / sizeof(T);
  // A longer chunk shares more products, and a shorter one stays in the cache.
  constexpr Index kLongestChunk = 3072, kShortestChunk = 48, kMostPairs = 1 << 20;
  constexpr Index kFewWindows = 1024;  // for which reading a slab on each thread would show
  const Index windows = product.reading.count, taps = product.reading.taps();
  const Index group_outputs = product.output.table.cols / product.groups;
  const Index units = ceil_div(group_outputs, kNarrowest);
  const Index fit = kSlabBytes / (taps * product.inputs() * kNarrowest * Index(sizeof(T)));
  Index group_slabs = ceil_div(units, std::max<Index>(fit, 1));
  if (windows < kFewWindows) group_slabs = std::min(units, round_up(group_slabs, threads.count));
  const Index slabs = product.groups * group_slabs;
  const Index longest = std::clamp<Index>(kMostPairs / taps, 1, kLongestChunk);
  const Index for_balance =
      windows < kFewWindows && slabs % threads.count == 0 ? 1 : ceil_div(8 * threads.count, slabs);
  const Index shortest =
      WindowLister(product.reading).is_listed() && taps > 1 ? 256 : kShortestChunk;
  const Index chunks =
      std::max(ceil_div(windows, longest), std::min(for_balance, ceil_div(windows, shortest)));
  const Index blocks = ceil_div(windows, kBlockRows);
  std::atomic<Index> shared_pairs = 0;
  share_tasks(threads, slabs * chunks, [&](auto for_each_task) {
    Multiplier<T> multiplier(product);
    for_each_task([&](Index task) {
      const Index chunk = task % chunks, group = task / chunks / group_slabs;
      const Index slab = task / chunks % group_slabs;
      auto row = [&](Index i) { return std::min(blocks * i / chunks * kBlockRows, windows); };
      auto column = [&](Index i) {
        return std::min(units * i / group_slabs * kNarrowest, group_outputs);
      };
      if (row(chunk) < row(chunk + 1))
        multiplier.run(row(chunk), row(chunk + 1), group, group * group_outputs + column(slab),
                       column(slab + 1) - column(slab));
    });
    shared_pairs += multiplier.shared_pairs;
  });
  return shared_pairs;
}

}  // namespace boxconv::BOXCONV_ISA
