// What the bindings hand to the kernels. Nothing here depends on the instruction set.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>

#include "shared/threads.h"

namespace boxconv {

using Index = int64_t;

constexpr Index ceil_div(Index a, Index b) { return a > 0 ? (a + b - 1) / b : a / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// Sample i of an even spread over [0, count). Steps of an irrational `ratio` do not fall in with
// the period of a pattern.
inline Index spread_evenly(Index i, double ratio, Index count) {
  const double turns = 0.5 + i * ratio;
  return Index((turns - Index(turns)) * count);
}

// A strided (batch, channel, row, column) view. Strides count elements.
template <class T>
struct Array {
  T* data = nullptr;
  Index size[4] = {};
  Index stride[4] = {};

  T* at(Index n, Index c, Index y, Index x) const {
    return data + n * stride[0] + c * stride[1] + y * stride[2] + x * stride[3];
  }
  operator Array<const T>() const {
    return {
        data, {size[0], size[1], size[2], size[3]}, {stride[0], stride[1], stride[2], stride[3]}};
  }
};

// Whether the elements lie without gaps, with these axes from the innermost to the outermost.
template <class T>
bool is_dense(const Array<T>& array, std::initializer_list<int> axes) {
  Index step = 1;
  for (const int axis : axes) {
    if (array.size[axis] > 1 && array.stride[axis] != step) return false;
    step *= array.size[axis];
  }
  return true;
}
template <class T>
bool is_contiguous(const Array<T>& array) {
  return is_dense(array, {3, 2, 1, 0});
}
template <class T>
bool is_channels_last(const Array<T>& array) {
  return is_dense(array, {1, 3, 2, 0});
}

// One axis of a convolution. Any stride and dilation reduce to plain convolutions between
// subgrids: every out_step-th output reads every in_step-th input through every tap_step-th tap.
// The subgrids of the taps are called phases, and act as extra input channels.
struct Axis {
  Index in_size, out_size, kernel, stride, dilation, pad;
  Index out_step = dilation / std::gcd(stride, dilation);
  Index tap_step = stride / std::gcd(stride, dilation);
  Index in_step = stride * out_step;
  Index phases = std::min(kernel, tap_step);
  Index taps = ceil_div(kernel, tap_step);  // of the longest phase

  Index taps_in(Index phase) const { return ceil_div(kernel - phase, tap_step); }
};

// How kernels are added to the sums. Each has a sweep in tiles/.
enum class Method { pixels, channels, separable, sparse, heckbert };

// Which tiles take a plain sum of products. The error bound can always need it.
enum class PlainSum { where_needed, where_cheaper, everywhere };

struct Quadtree {
  double threshold;  // 0 leaves the input as it is
  Index max_size;
};

template <class T>
struct Convolution {
  Array<const T> input, weight;
  Array<const T> bias;  // (1, channels, 1, 1), or no data
  // Method::separable: each kernel's column factor, then its row factor, along the last axis.
  // Method::sparse and Method::heckbert: each kernel flipped and differentiated.
  Array<const double> kernel_form;
  Array<T> output;  // or, for the weight's gradient, that
  Axis y, x;
  Index groups;
  Quadtree quadtree;
  Method method;
  int input_order, kernel_order;  // times each is differentiated along both axes
  Index tile_rows, tile_cols;
  double tolerance;  // of the error, relative to max|input| * sum|weight|
  PlainSum plain_sum = PlainSum::where_cheaper;
  Index outputs_per_group = weight.size[0] / groups;  // a division per row shows in a profile

  Index group_inputs() const { return weight.size[1]; }
  Index group_outputs() const { return outputs_per_group; }
  // Of an output's error, relative to its own window.
  double local_tolerance() const { return 100 * tolerance; }
  Index planes() const { return group_inputs() * y.phases * x.phases; }
};

// The plain sums in samples/ and windows/ add their products in chains, and then the chains. In
// float32, the roundings of both together stay within the tolerance.
constexpr Index kLongestChain = 96, kMostChains = 64;

// The longest side of a kernel that the boxlet algorithm by windows takes.
constexpr Index kLongestWindow = 16;

// The output's is given. Of the others, those that have data are computed.
template <class T>
struct Gradients {
  Array<const T> output;
  Array<T> input, weight, bias;
};

enum class Activation { none, relu, tanh, sigmoid };

// An activation, and then a pooling whose windows lie side by side. For the backward pass, a max
// pooling saves the number of each window's winning tap, and an average each tap's slope.
struct Pooling {
  Activation activation;
  bool average;
  Index rows, cols;  // of a window

  Index taps() const { return rows * cols; }
};

// How the outputs were computed. The tests read this to know which path they cover.
struct Tally {
  Index impulses = 0, boxlet_outputs = 0, direct_outputs = 0;
};

template <class T>
struct Kernels {
  void (*quantize)(Array<const T> input, Array<T> output, Quadtree, Threads);
  double (*survey)(Array<const T> input, Quadtree, int order, Index patches);
  Tally (*convolve)(const Convolution<T>&, Threads);
  bool (*weight_gradient)(const Convolution<double>&, Array<const T> output_gradient, Threads);
  Tally (*convolve_windows)(const Convolution<T>&, Threads);
  void (*convolve_samples)(const Convolution<T>&, Threads);
  bool (*sample_gradients)(const Convolution<T>&, const Gradients<T>&, Threads);
  void (*convolve_and_pool)(const Convolution<T>&, Pooling, Array<T> saved, Threads);
  void (*pool)(Array<const T> input, Pooling, Array<T> output, Array<T> saved, Threads);
  bool (*sparse_gradients)(const Convolution<T>&, Pooling, Array<const T> winners,
                           const Gradients<T>&, Threads);
  bool (*unpool)(Array<const T> to_output, Pooling, Array<const T> slopes, Array<T> to_input,
                 Threads);
};

struct InstructionSet {
  int vector_bytes;
  Kernels<float> float32;
  Kernels<double> float64;
};

extern const InstructionSet portable_kernels, avx2_kernels, avx512_kernels;

}  // namespace boxconv
