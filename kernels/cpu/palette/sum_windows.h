// Sums each window channel by channel: average pooling, and depthwise convolution.
#pragma once

#include "palette/finish.h"

namespace boxconv::BOXCONV_ISA {

// Where the entries of a stretch of windows lie. Neighbours share the columns that they both read.
template <class T>
class WindowPointers {
 public:
  WindowPointers(Table<const T> table, const palette::Reading& reading)
      : table_(table),
        r_(reading),
        lister_(reading),
        reach_((r_.x.taps - 1) * r_.x.dilation + 1),
        slides_(!r_.places && !lister_.is_listed() && reach_ <= 64 && r_.x.stride <= r_.x.taps) {
    zeros_.zeros(table.cols);
    for (Index i = 0; i < r_.y.taps; ++i)
      for (Index j = 0; j < r_.x.taps; ++j)
        offsets.push_back(slides_ ? j * r_.x.dilation * r_.y.taps + i : i * r_.x.taps + j);
  }

  std::vector<Index> offsets;  // of each tap's pointer, in a window

  // Gives each window's pointers. They last until the next call.
  const T* const* const* point(Index begin, Index end) {
    const T* const** const windows = windows_.reserve(end - begin);
    if (!slides_) {
      const Index taps = r_.taps();
      const Id* const ids = lister_.list(begin, end);
      const T** const to = pointers_.reserve((end - begin) * taps);
      for (Index i = 0; i < (end - begin) * taps; ++i) to[i] = entry(ids[i]);
      for (Index i = 0; i < end - begin; ++i) windows[i] = to + i * taps;
      return windows;
    }
    const Index width = r_.x.outputs, step = r_.x.stride * r_.y.taps;
    const Index lines = (end - 1) / width - begin / width + 1;
    const T** to = pointers_.reserve((end - begin) * step + lines * reach_ * r_.y.taps);
    for (Index i = begin, line = begin / width; i < end; ++line) {
      const Index x = i - line * width, count = std::min(width - x, end - i);
      const Index columns = (count - 1) * r_.x.stride + reach_;
      point_to_columns(line, r_.x.input(x, 0), columns, to);
      for (Index k = 0; k < count; ++k) windows[i++ - begin] = to + k * step;
      to += columns * r_.y.taps;
    }
    return windows;
  }

 private:
  const T* entry(Id id) const { return id < 0 ? zeros_.data() : table_[id]; }

  // As [column][row of taps], for that line of outputs.
  void point_to_columns(Index line, Index left, Index columns, const T** to) const {
    const Index sample = line / r_.y.outputs, taps = r_.y.taps, cols = table_.cols;
    for (Index tap = 0; tap < taps; ++tap) {
      const Index y = r_.y.input(line - sample * r_.y.outputs, tap);
      const Index start = (sample * r_.height + y) * r_.width + left;
      const Index first = std::clamp<Index>(-left, 0, columns);
      const Index last =
          y < 0 || y >= r_.height ? first : std::clamp(r_.width - left, first, columns);
      for (Index x = 0; x < first; ++x) to[x * taps + tap] = zeros_.data();
      if (r_.grid)
        for (Index x = first; x < last; ++x) to[x * taps + tap] = entry(r_.grid[start + x]);
      else
        for (Index x = first; x < last; ++x) to[x * taps + tap] = table_.data + (start + x) * cols;
      for (Index x = last; x < columns; ++x) to[x * taps + tap] = zeros_.data();
    }
  }

  const Table<const T> table_;
  const palette::Reading r_;
  WindowLister lister_;
  const Index reach_;
  const bool slides_;
  Buffer<T> zeros_;
  Buffer<const T*> pointers_;
  Buffer<const T* const*> windows_;
};

// A factor for each tap and channel. The taps' rows lie `pitch` apart.
template <class T>
struct Factors {
  const T* data;
  Index pitch;
};

constexpr int kWindowsAtOnce = 4;  // which share each load of a factor

// Fills `Count` vectors of channels at a time, from `first` to `last`, of the outputs in [row,
// end).
template <class T, int Count, bool IsWhole>
__attribute__((noinline)) void sum_channels(const T* const* const* windows,
                                            const std::vector<Index>& offsets, Factors<T> factors,
                                            const palette::Output<T>& output, Index row, Index end,
                                            Index first, Index last) {
  constexpr int N = kLanes<T>;
  const int lanes = IsWhole ? N : last - first;
  const Index cols = output.table.cols;
  for (; row < end; row += kWindowsAtOnce, windows += kWindowsAtOnce) {
    const T* const* own[kWindowsAtOnce];
    for (Index r = 0; r < kWindowsAtOnce; ++r) own[r] = windows[std::min(r, end - row - 1)];
    for (Index c = first; c < last; c += Count * N) {
      Vec<T> sums[kWindowsAtOnce][Count] = {};
      const T* of_tap = factors.data + c;
      for (const Index offset : offsets) {
        BOXCONV_UNROLL
        for (int j = 0; j < Count; ++j) {
          const Vec<T> factor = IsWhole ? load(of_tap + j * N) : load_first(of_tap + j * N, lanes);
          BOXCONV_UNROLL
          for (int r = 0; r < kWindowsAtOnce; ++r) {
            const T* const from = own[r][offset] + c + j * N;
            sums[r][j] =
                multiply_add(IsWhole ? load(from) : load_first(from, lanes), factor, sums[r][j]);
          }
        }
        of_tap += factors.pitch;
      }
      BOXCONV_UNROLL
      for (int r = 0; r < kWindowsAtOnce; ++r) {
        // The last tap is the one that no earlier window has read.
        prefetch(own[r][offsets.back()], 2 * kWindowsAtOnce * cols + c, Count * N);
        prefetch(output[row], (kWindowsAtOnce + r) * cols + c, Count * N);
      }
      finish_block(output, consecutive(row, end), c, lanes, sums);
    }
  }
}

// `weights` is [tap][channel], or null for a plain sum.
template <class T>
void sum_windows(Table<const T> table, const palette::Reading& reading, const T* weights,
                 const palette::Output<T>& output, Threads threads) {
  constexpr int N = kLanes<T>, kMost = kVectorBytes == 64 ? 4 : 2;
  const Index taps = reading.taps(), cols = table.cols;
  const std::vector<T> ones(weights ? 0 : cols, 1);
  const Factors<T> factors{weights ? weights : ones.data(), weights ? cols : 0};
  const Index piece = std::clamp<Index>(std::min(4096 / taps, 16384 / cols), 4, 128) / 4 * 4;
  const Index in_blocks = cols / (kMost * N) * (kMost * N), in_vectors = cols / N * N;
  share_tasks(threads, ceil_div(reading.count, piece), [&](auto for_each_task) {
    WindowPointers<T> pointers(table, reading);
    for_each_task([&](Index task) {
      const Index begin = task * piece, end = std::min(begin + piece, reading.count);
      const T* const* const* const windows = pointers.point(begin, end);
      auto fill = [&](auto sum, Index first, Index last) {
        if (first < last) sum(windows, pointers.offsets, factors, output, begin, end, first, last);
      };
      fill(sum_channels<T, kMost, true>, 0, in_blocks);
      if (in_blocks < in_vectors)
        with_constant<kMost - 1>((in_vectors - in_blocks) / N, [&](auto count) {
          fill(sum_channels<T, count(), true>, in_blocks, in_vectors);
        });
      fill(sum_channels<T, 1, false>, in_vectors, cols);
    });
  });
}

}  // namespace boxconv::BOXCONV_ISA
