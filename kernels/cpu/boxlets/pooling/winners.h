// Lists the winners of a max pooling's windows whose gradients are not zero.
#pragma once

#include <functional>

#include "boxlets/pooling/patches.h"

namespace boxconv::BOXCONV_ISA::pooling {

// The winners of one output channel: their gradients, and where their patches start.
template <class T>
struct Winners {
  const T* values;
  const uint32_t* places;
  Index count;
};

// As list_nonzero, but each lane brings its own label.
template <class T, class Labels>
BOXCONV_INLINE int list_nonzero_with(Vec<T> v, Labels labels, T* values, uint32_t* listed) {
  int32_t lanes[kLanes<T>] = {};
  const int count = list_nonzero<T>(v, 0, values, lanes);
#if BOXCONV_VECTOR_BYTES >= 32 && !defined(__clang__)
  if constexpr (sizeof(T) == 4) {
    store(listed, __builtin_shuffle(Vec<uint32_t>(labels), load(lanes)));
    return count;
  }
#endif
  for (int i = 0; i < kLanes<T>; ++i) listed[i] = labels[lanes[i]];
  return count;
}

// A list for each output channel, over a block of samples that are packed one after the other.
template <class T>
class WinnerLists {
  using V = Vec<T>;
  static constexpr Index N = kLanes<T>;
  typedef uint32_t Places __attribute__((vector_size(4 * N), aligned(4)));

 public:
  WinnerLists(const Array<const T>& winners, Pooling pooling, const Patches<T>& patches,
              Index block_samples)
      : winners_(winners),
        pooling_(pooling),
        patches_(patches),
        windows_(winners.size[2] * winners.size[3]),
        pitch_(block_samples * windows_ + N),
        counts_(winners.size[1]) {
    for (const Index corner :
         grid(winners.size[2], winners.size[3], pooling.rows * patches.row_step,
              pooling.cols * patches.col_step))
      corners_.push_back(corner);
    corners_.resize(round_up(windows_, N));
    values_.reserve(checked_product(counts_.size(), pitch_));
    places_.reserve(checked_product(counts_.size(), pitch_));
  }

  Winners<T> operator[](Index o) const {
    return {values_.data() + o * pitch_, places_.data() + o * pitch_, counts_[o]};
  }

  void list(const Array<const T>& to_output, Index first, Index samples) {
    std::fill(counts_.begin(), counts_.end(), 0);
    for (Index n = 0; n < samples; ++n) {
      Matrix<const T> rows = channels_of(to_output, first + n);
      if (rows.col_stride != 1) {
        const Index pitch = corners_.size();
        gather(rows, planar_.reserve(rows.rows * pitch), pitch, pitch);
        rows = {planar_.data(), rows.rows, rows.cols, pitch, 1};
      }
      for (Index o = 0; o < rows.rows; ++o)
        append(o, rows.data + o * rows.row_stride, winners_.at(first + n, o, 0, 0),
               n * patches_.sample_size);
    }
  }

  double sum(Index o) const {
    T* const values = values_.data() + o * pitch_;
    store(values + counts_[o], V{});
    Vec<double> sum{};
    for (Index k = 0; k < counts_[o]; k += kLanes<double>) sum += load_as_double(values + k);
    return reduce(sum, std::plus<double>());
  }

 private:
  static BOXCONV_INLINE Places truncated(V v) {
    typedef int32_t Signed __attribute__((vector_size(4 * N)));
    return Places(__builtin_convertvector(v, Signed));
  }

  // One channel of a sample that is packed at `start`. A number that is no tap's has no gradient.
  BOXCONV_INLINE void append(Index o, const T* to_output, const T* winners, uint32_t start) {
    const T taps = pooling_.taps(), per_col = T(1) / pooling_.cols;
    const uint32_t col_step = patches_.col_step;
    const uint32_t row_wrap = patches_.row_step - pooling_.cols * patches_.col_step;
    const uint32_t* const corners = corners_.data();
    const Index windows = windows_;
    T* values = values_.data() + o * pitch_ + counts_[o];
    uint32_t* places = places_.data() + o * pitch_ + counts_[o];
    for (Index i = 0; i < windows; i += N) {
      const V winner = load_padded(winners, i, windows);
      const auto is_tap = (winner >= 0) & (winner < taps);
      const Places tap = truncated(is_tap ? winner : V{});
      const Places row = truncated(is_tap ? (winner + T(0.5)) * per_col : V{});
      const Places place =
          *reinterpret_cast<const Places*>(corners + i) + start + tap * col_step + row * row_wrap;
      const int count = list_nonzero_with<T>(is_tap ? load_padded(to_output, i, windows) : V{},
                                             place, values, places);
      values += count;
      places += count;
    }
    counts_[o] = values - (values_.data() + o * pitch_);
  }

  const Array<const T> winners_;
  const Pooling pooling_;
  const Patches<T>& patches_;
  const Index windows_, pitch_;
  std::vector<Index> counts_;
  std::vector<uint32_t> corners_;  // where each window's first patch starts in a sample
  Buffer<T> planar_, values_;
  Buffer<uint32_t> places_;
};

}  // namespace boxconv::BOXCONV_ISA::pooling
