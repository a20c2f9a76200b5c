// The weights, flipped and measured. They are packed at every call, because fused
// optimizers and `.data` change them without a trace.
#pragma once

#include <cmath>
#include <functional>
#include <limits>
#include <vector>

#include "shared/buffer.h"
#include "shared/range.h"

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

// What the error bound needs to know of one output channel's kernel.
struct KernelMeasures {
  double sum = 0;  // of the absolute values
  // The smallest tap that is not zero, over `sum`. 1 if a tap is negative: such a kernel's outputs
  // are not held to their own values.
  double tail = 1;
  bool negative = false;
};

template <class T>
class Weights {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  std::vector<T> bias;  // with a vector of slack
  std::vector<KernelMeasures> measures;
  double smallest_sum = kInfinity, largest_sum = 0, tail = 1;  // of the kernels that are not zero
  bool finite = true;
  const Index area, pitch;  // from plane to plane, and from output to output

  Weights(const Convolution<T>& conv, Threads threads)
      : bias(conv.weight.size[0] + N),
        measures(conv.weight.size[0]),
        area(conv.y.taps * conv.x.taps),
        pitch(round_up(checked_product(conv.planes(), area), N)) {
    const Index outputs = conv.weight.size[0];
    taps_.reserve(checked_product(outputs, pitch));
    if (outputs * pitch < 16384) threads.count = 1;
    share_tasks(threads, outputs, [&](auto for_each_task) {
      for_each_task([&](Index output) { pack(conv, output); });
    });
    for (const KernelMeasures& kernel : measures) {
      finite &= std::isfinite(kernel.sum);
      if (kernel.sum > 0) smallest_sum = std::min(smallest_sum, kernel.sum);
      largest_sum = std::max(largest_sum, kernel.sum);
      tail = std::min(tail, kernel.tail);
    }
  }

  // [row][column] of the flipped kernel.
  const T* taps(Index output, Index plane) const {
    return taps_.data() + output * pitch + plane * area;
  }

 private:
  void pack(const Convolution<T>& conv, Index output) {
    T* taps = taps_.data() + output * pitch;
    std::fill_n(taps, pitch, T(0));
    const Array<const T> weight = conv.weight;
    for_each_tap(conv, [=](Index tap, Index channel, Index ky, Index kx) {
      taps[tap] = *weight.at(output, channel, ky, kx);
    });
    if (conv.bias.data) bias[output] = *conv.bias.at(0, output, 0, 0);
    Vec<double> sum{};
    for (Index i = 0; i < pitch; i += kLanes<double>) sum += vabs(load_as_double(taps + i));
    KernelMeasures& kernel = measures[output];
    kernel.sum = reduce(sum, std::plus<double>());
    Range range;
    range.include(taps, pitch);
    kernel.negative = range.negative;
    if (!range.negative && kernel.sum > 0) kernel.tail = range.smallest / kernel.sum;
  }

  Buffer<T> taps_;
};

}  // namespace boxconv::BOXCONV_ISA
