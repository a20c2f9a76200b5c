// The weights as the inner loops want them. They are packed at every call, because fused
// optimizers and `.data` change them without a trace.
#pragma once

#include <cmath>
#include <functional>
#include <limits>
#include <vector>

#include "shared/buffer.h"
#include "shared/gather.h"

namespace boxconv::BOXCONV_ISA {

// Calls visit(tap, channel, ky, kx) for the taps of one output channel. They are numbered by
// plane, row and column of the flipped kernel; a shorter phase leaves gaps.
template <class T, class Visit>
void for_each_tap(const Convolution<T>& conv, Visit&& visit) {
  const Axis y = conv.y, x = conv.x;
  const Index channels = conv.group_inputs();
  Index last = y.taps * x.taps - 1;
  for (Index py = 0; py < y.phases; ++py)
    for (Index px = 0; px < x.phases; ++px) {
      const Index rows = y.taps_in(py), cols = x.taps_in(px);
      for (Index channel = 0; channel < channels; ++channel, last += y.taps * x.taps)
        for (Index i = 0; i < rows; ++i)
          for (Index j = 0; j < cols; ++j)
            visit(last - i * x.taps - j, channel, py + i * y.tap_step, px + j * x.tap_step);
    }
}

// Input rows that the second pass of a separable kernel takes at once.
constexpr int kSeparableRows = 8;

inline bool lanes_are_channels(Method method) {
  return method == Method::channel_rows || method == Method::channel_blocks;
}

template <class T>
class Weights {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  struct Tap {
    Index row, col;
    T value;
  };

  // Per output channel, with a vector of slack.
  std::vector<T> bias, absolute_sum;
  std::vector<T> floor;  // of the output for a non-negative input: 0 or -inf
  T largest_sum = 0;
  T concentration = 0;  // the largest 2-norm / 1-norm
  bool finite = true;
  // Enough whole vectors for a kernel's row or column to start at any lane.
  const Index padded_width, padded_height;

  Weights(const Convolution<T>& conv, Threads threads)
      : padded_width(round_up(conv.x.taps + N - 1, N)),
        padded_height(round_up(conv.y.taps + N - 1, N)),
        conv_(conv),
        area_(conv.y.taps * conv.x.taps),
        pitch_(round_up(checked_product(conv.planes(), area_), N)),
        blocks_(ceil_div(conv.group_outputs(), N)) {
    const Index outputs = conv.weight.size[0];
    for (auto* list : {&bias, &absolute_sum, &floor, &concentrations_}) list->resize(outputs + N);
    taps_.reserve(checked_product(outputs, pitch_));
    if (lanes_are_channels(conv.method))
      packed_.reserve(checked_product(conv.groups, blocks_, pitch_, N));
    if (conv.method == Method::channel_blocks) summed_.reserve(conv.groups * blocks_ * pitch_ * N);
    if (outputs * pitch_ < 16384) threads.count = 1;
    share_tasks(threads, conv.groups * blocks_, [&](auto for_each_task) {
      for_each_task([&](Index block) { pack_block(block); });
    });
    for (Index output = 0; output < outputs; ++output) {
      finite &= std::isfinite(absolute_sum[output]);
      largest_sum = std::max(largest_sum, absolute_sum[output]);
      concentration = std::max(concentration, concentrations_[output]);
    }
    if (conv.method == Method::pixels) pad_rows();
    if (conv.method == Method::columns) pad_columns();
    if (conv.method == Method::separable) pad_factors();
    if (conv.method == Method::sparse || conv.method == Method::heckbert) list_impulses();
  }

  // [row][column] of the flipped kernel.
  const T* taps(Index output, Index plane) const {
    return taps_.data() + output * pitch_ + plane * area_;
  }

  // [row][column][lane], for a vector's worth of a group's output channels.
  const T* lanes(Index group, Index block, Index plane) const {
    return packed_.data() + ((group * blocks_ + block) * pitch_ + plane * area_) * N;
  }

  // For Method::channel_blocks: as lanes(), with the sum of all rows in place of the first.
  const T* summed_rows(Index group, Index block, Index plane) const {
    return summed_.data() + (lanes(group, block, plane) - packed_.data());
  }

  // Rows padded_width apart, with at least N - 1 zeros before each.
  const T* padded_rows(Index output, Index plane) const {
    return packed_.data() + N + (output * conv_.planes() + plane) * conv_.y.taps * padded_width;
  }

  // Columns padded_height apart, with at least N - 1 zeros before each.
  const T* padded_columns(Index output, Index plane) const {
    return packed_.data() + N + (output * conv_.planes() + plane) * conv_.x.taps * padded_height;
  }

  // The padded row factor.
  const T* row_factor(Index output, Index plane) const {
    return packed_.data() + N + (output * conv_.planes() + plane) * factors_pitch();
  }

  // With kSeparableRows zeros on both sides.
  const T* column_factor(Index output, Index plane) const {
    return row_factor(output, plane) + padded_width + kSeparableRows;
  }

  const std::vector<Tap>& impulses(Index output, Index plane) const {
    return impulses_[output * conv_.planes() + plane];
  }

 private:
  Index factors_pitch() const { return N + padded_width + conv_.y.taps + 2 * kSeparableRows; }

  void pack_block(Index block) {
    const Index within = block % blocks_ * N,
                first = block / blocks_ * conv_.group_outputs() + within;
    const int outputs = lanes_for<T>(conv_.group_outputs() - within);
    for (Index output = first; output < first + outputs; ++output) {
      T* taps = taps_.data() + output * pitch_;
      std::fill_n(taps, pitch_, T(0));
      const Array<const T> weight = conv_.weight;
      for_each_tap(conv_, [=](Index tap, Index channel, Index ky, Index kx) {
        taps[tap] = *weight.at(output, channel, ky, kx);
      });
      measure(output, taps);
    }
    if (lanes_are_channels(conv_.method))
      gather<T>({taps(first, 0), pitch_, outputs, 1, pitch_}, packed_.data() + block * pitch_ * N,
                N, N);
    if (conv_.method == Method::channel_blocks) sum_rows(block);
  }

  void sum_rows(Index block) {
    for (Index plane = 0; plane < conv_.planes(); ++plane)
      for (Index j = 0; j < conv_.x.taps; ++j) {
        const Index at = (block * pitch_ + plane * area_ + j) * N;
        V sum{};
        for (Index i = 0; i < conv_.y.taps; ++i)
          sum += load(packed_.data() + at + i * conv_.x.taps * N);
        store(summed_.data() + at, sum);
      }
  }

  void measure(Index output, const T* taps) {
    V sum{}, low{}, squares{};
    for (Index i = 0; i < pitch_; i += N) {
      sum += vmax(-load(taps + i), load(taps + i));
      low = vmin(low, load(taps + i));
    }
    const T total = absolute_sum[output] = reduce(sum, std::plus<T>());
    const V scale = splat(1 / std::max(total, std::numeric_limits<T>::min()));
    for (Index i = 0; i < pitch_; i += N)
      squares += (load(taps + i) * scale) * (load(taps + i) * scale);
    concentrations_[output] = std::sqrt(reduce(squares, std::plus<T>()));
    floor[output] = differing_lanes(low) ? -std::numeric_limits<T>::infinity() : 0;
    if (conv_.bias.data) bias[output] = *conv_.bias.at(0, output, 0, 0);
  }

  template <class Visit>
  void for_each_kernel(Visit&& visit) const {
    for (Index output = 0; output < conv_.weight.size[0]; ++output)
      for (Index plane = 0; plane < conv_.planes(); ++plane) visit(output, plane);
  }

  void pad_rows() {
    packed_.zeros(
        N + checked_product(conv_.weight.size[0], conv_.planes(), conv_.y.taps, padded_width));
    for_each_kernel([&](Index output, Index plane) {
      gather<T>({taps(output, plane), conv_.y.taps, conv_.x.taps, conv_.x.taps, 1},
                const_cast<T*>(padded_rows(output, plane)), padded_width, padded_width);
    });
  }

  void pad_columns() {
    packed_.zeros(
        N + checked_product(conv_.weight.size[0], conv_.planes(), conv_.x.taps, padded_height));
    for_each_kernel([&](Index output, Index plane) {
      gather<T>({taps(output, plane), conv_.x.taps, conv_.y.taps, 1, conv_.x.taps},
                const_cast<T*>(padded_columns(output, plane)), padded_height, padded_height);
    });
  }

  void pad_factors() {
    const Index rows = conv_.y.taps, cols = conv_.x.taps;
    packed_.zeros(checked_product(conv_.weight.size[0], conv_.planes(), factors_pitch()));
    for_each_kernel([&](Index output, Index plane) {
      T* to = const_cast<T*>(row_factor(output, plane));
      for (Index j = 0; j < cols; ++j)
        to[j] = *conv_.kernel_form.at(output, plane, 0, rows + cols - 1 - j);
      for (Index i = 0; i < rows; ++i)
        to[padded_width + kSeparableRows + i] =
            *conv_.kernel_form.at(output, plane, 0, rows - 1 - i);
    });
  }

  void list_impulses() {
    const Array<const T> form = conv_.kernel_form;
    for_each_kernel([&](Index output, Index plane) {
      auto& list = impulses_.emplace_back();
      for (Index i = 0; i < form.size[2]; ++i)
        for (Index j = 0; j < form.size[3]; ++j)
          if (const T value = *form.at(output, plane, i, j); value != 0)
            list.push_back({i, j, value});
    });
  }

  const Convolution<T>& conv_;
  const Index area_, pitch_, blocks_;
  Buffer<T> taps_, packed_, summed_;
  std::vector<T> concentrations_;
  std::vector<std::vector<Tap>> impulses_;
};

}  // namespace boxconv::BOXCONV_ISA
