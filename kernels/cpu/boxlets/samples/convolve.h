// The plain sum of products for batches of small maps, and its gradients. Few channels and short
// rows would leave most of a vector idle, so here its lanes are samples.
#pragma once

#include <functional>

#include "boxlets/samples/packing.h"
#include "boxlets/samples/products.h"
#include "shared/range.h"

namespace boxconv::BOXCONV_ISA {

// Where everything lies in a block's packed input and packed output. The input is packed whole,
// with its padding, and the output a stretch of positions at a time.
template <class T>
struct SampleLayout {
  static constexpr Index N = kLanes<T>, kLongestStretch = 128;

  const Convolution<T>& conv;
  // A band's rows and a stretch's positions are multiples of these, as whole windows of a pooling
  // need.
  const Index band_unit = 1, stretch_unit = N;
  const Axis &y = conv.y, &x = conv.x;
  const Index band_rows =
      round_up(std::clamp(conv.tile_rows, ceil_div(y.out_size, N), y.out_size), band_unit);
  const Index bands = ceil_div(y.out_size, band_rows), block_samples = N / bands;
  const Index blocks = ceil_div(conv.input.size[0], block_samples);
  const Index positions = checked_product(band_rows, x.out_size);
  const Index stretch = round_up(ceil_div(positions, ceil_div(positions, kLongestStretch)),
                                 std::min(stretch_unit, positions));
  const Index input_rows = (band_rows - 1) * y.stride + (y.kernel - 1) * y.dilation + 1;
  const Index row_pitch =
      std::max((x.out_size - 1) * x.stride + (x.kernel - 1) * x.dilation + 1, x.pad + x.in_size);
  // Odd, so that the planes do not share cache sets.
  const Index input_pitch = checked_product(input_rows, row_pitch) | 1, output_pitch = stretch | 1;
  const Index input_size = checked_product(conv.input.size[1], input_pitch);
  const Index output_size = checked_product(conv.weight.size[0], output_pitch);
  const Index depth = conv.group_inputs() * y.kernel * x.kernel;

  const std::vector<Index> taps = tap_places();
  const std::vector<Index> windows = grid(band_rows, x.out_size, y.stride* row_pitch, x.stride);
  const std::vector<Index> channels = grid(conv.group_outputs(), 1, output_pitch, 0);
  const std::vector<Index> in_stretch = grid(1, stretch, 0, 1);

  SampleBlock block(Index i) const {
    const Index first = i * block_samples;
    return {first, std::min(block_samples, conv.input.size[0] - first), bands};
  }

  Packing<T> input_packing(const Array<const T>& tensor) const {
    return {tensor, -y.pad * x.in_size, band_rows * y.stride * x.in_size,
            grid(input_rows, x.in_size, row_pitch, 1, x.pad), input_pitch};
  }
  Packing<T> output_packing(const Array<const T>& tensor) const {
    return {tensor, 0, positions, in_stretch, output_pitch};
  }

  Matrix<const T> weights_of(Index group) const {
    const Index rows = conv.group_outputs();
    return {conv.weight.data + group * rows * depth, rows, depth, depth, 1};
  }
  PixelMatrix<T> windows_of(Vec<T>* input, Index group, Index first) const {
    return {input + group * conv.group_inputs() * input_pitch, taps.data(), &windows[first]};
  }
  PixelMatrix<T> outputs_of(Vec<T>* output, Index group) const {
    return {output + group * conv.group_outputs() * output_pitch, channels.data(),
            in_stretch.data()};
  }

  // In the order in which the weight lies in memory, so that it needs no packing.
  std::vector<Index> tap_places() const {
    std::vector<Index> places(depth);
    for (Index c = 0; c < conv.group_inputs(); ++c)
      for (Index i = 0; i < y.kernel; ++i)
        for (Index j = 0; j < x.kernel; ++j)
          places[conv.weight.at(0, c, i, j) - conv.weight.data] =
              c * input_pitch + i * y.dilation * row_pitch + j * x.dilation;
    return places;
  }
};

// One thread's sums of products.
template <class T>
class SampleSums {
 public:
  explicit SampleSums(const SampleLayout<T>& layout)
      : layout_(layout),
        inputs_(layout.input_packing(layout.conv.input)),
        input_(zero_vectors(input_room_, layout.input_size)),
        output_(output_room_.reserve(layout.output_size)) {}

  // Calls body(packed output, first position, count of positions).
  template <class Body>
  void for_each_stretch(SampleBlock block, Body&& body) {
    const Convolution<T>& conv = layout_.conv;
    inputs_.pack(conv.input.data, block, 0, layout_.input_rows * conv.x.in_size, input_);
    for (Index first = 0; first < layout_.positions; first += layout_.stretch) {
      const Index count = std::min(layout_.stretch, layout_.positions - first);
      for (Index group = 0; group < conv.groups; ++group)
        multiply(layout_.weights_of(group), layout_.windows_of(input_, group, first),
                 layout_.outputs_of(output_, group), count, false,
                 conv.bias.data ? conv.bias.at(0, group * conv.group_outputs(), 0, 0) : nullptr);
      body(output_, first, count);
    }
  }

 private:
  const SampleLayout<T>& layout_;
  const Packing<T> inputs_;
  Buffer<T> input_room_;
  Buffer<Vec<T>> output_room_;
  Vec<T>*const input_, *const output_;
};

template <class T>
void convolve_samples(const Convolution<T>& conv, Threads threads) {
  const SampleLayout<T> layout{conv};
  const Packing<T> outputs = layout.output_packing(conv.output);
  share_tasks(threads, layout.blocks, [&](auto for_each_task) {
    SampleSums<T> sums(layout);
    for_each_task([&](Index task) {
      const SampleBlock block = layout.block(task);
      sums.for_each_stretch(block, [&](const Vec<T>* output, Index first, Index count) {
        outputs.template unpack<false>(output, block, first, count, conv.output.data);
      });
    });
  });
}

// Adds each block's share to the weight's and the bias's gradients, and writes the input's.
template <class T>
class SampleGradients {
  using V = Vec<T>;

 public:
  SampleGradients(const SampleLayout<T>& layout, const Gradients<T>& gradients)
      : layout_(layout),
        conv_(layout.conv),
        gradients_(gradients),
        inputs_(layout.input_packing(conv_.input)),
        outputs_(layout.output_packing(gradients.output)),
        input_(gradients.weight.data ? zero_vectors(input_room_, layout.input_size) : nullptr),
        to_output_(output_room_.reserve(layout.output_size)) {}

  // `totals` has the weight's gradient, and then the bias's.
  void add(Index number, double* totals) {
    const SampleBlock block = layout_.block(number);
    const Index pixels = layout_.input_rows * conv_.x.in_size, rows = conv_.group_outputs();
    const Index depth = layout_.depth;
    V* const to_input =
        gradients_.input.data ? zero_vectors(to_input_room_, layout_.input_size) : nullptr;
    if (input_) inputs_.pack(conv_.input.data, block, 0, pixels, input_);
    for (Index first = 0; first < layout_.positions; first += layout_.stretch) {
      const Index count = std::min(layout_.stretch, layout_.positions - first);
      outputs_.pack(gradients_.output.data, block, first, count, to_output_);
      for (Index group = 0; group < conv_.groups; ++group) {
        const PixelMatrix<T> outputs = layout_.outputs_of(to_output_, group);
        if (input_)
          correlate(outputs, layout_.windows_of(input_, group, first), count,
                    {totals + group * rows * depth, rows, depth, depth, 1});
        if (to_input)
          multiply({layout_.weights_of(group).data, depth, rows, 1, depth}, outputs,
                   layout_.windows_of(to_input, group, first), count, true);
      }
      if (gradients_.bias.data) sum_channels(count, totals + conv_.weight.size[0] * depth);
    }
    if (!to_input) return;
    // Bands overlap by the kernel's margin, so their gradients add up.
    const Index* const size = conv_.input.size;
    for (Index n = block.first; n < block.first + block.samples; ++n)
      std::fill_n(gradients_.input.at(n, 0, 0, 0), size[1] * size[2] * size[3], T(0));
    inputs_.template unpack<true>(to_input, block, 0, pixels, gradients_.input.data);
  }

 private:
  void sum_channels(Index count, double* totals) const {
    for (Index c = 0; c < conv_.weight.size[0]; ++c) {
      V sum{};
      for (Index p = 0; p < count; ++p) sum += to_output_[c * layout_.output_pitch + p];
      totals[c] += reduce(sum, std::plus<T>());
    }
  }

  const SampleLayout<T>& layout_;
  const Convolution<T>& conv_;
  const Gradients<T>& gradients_;
  const Packing<T> inputs_, outputs_;
  Buffer<T> input_room_, to_input_room_;
  Buffer<V> output_room_;
  V *const input_, *const to_output_;
};

// The `size` totals to which make_worker().add(block, totals) adds each block. A fixed number of
// partial sums, added in order, repeats bit for bit at any thread count.
template <class MakeWorker>
const double* sum_blocks(Threads threads, Index blocks, Index size, Buffer<double>& buffer,
                         MakeWorker make_worker) {
  const Index shares = std::min(blocks, std::clamp<Index>((1 << 17) / size, 4, 32));
  double* const totals = buffer.reserve(checked_product(shares, size));
  share_tasks(threads, shares, [&](auto for_each_task) {
    auto worker = make_worker();
    for_each_task([&](Index share) {
      std::fill_n(totals + share * size, size, 0.0);
      for (Index i = share; i < blocks; i += shares) worker.add(i, totals + share * size);
    });
  });
  for (Index share = 1; share < shares; ++share)
    for (Index i = 0; i < size; ++i) totals[i] += totals[share * size + i];
  return totals;
}

// False if a weight or its gradient is not finite. The zeros that fill up the last band would then
// have made NaNs of their own.
template <class T>
bool sample_gradients(const Convolution<T>& conv, const Gradients<T>& gradients, Threads threads) {
  const SampleLayout<T> layout{conv};
  const Index outputs = conv.weight.size[0], weights = outputs * layout.depth;
  if (!all_finite(conv.weight.data, weights)) return false;
  Buffer<double> buffer;
  const double* const totals = sum_blocks(threads, layout.blocks, weights + outputs, buffer,
                                          [&] { return SampleGradients<T>(layout, gradients); });
  if (gradients.weight.data) std::copy_n(totals, weights, gradients.weight.data);
  for (Index c = 0; gradients.bias.data && c < outputs; ++c)
    *gradients.bias.at(0, c, 0, 0) = totals[weights + c];
  return all_finite(totals, weights);
}

}  // namespace boxconv::BOXCONV_ISA
