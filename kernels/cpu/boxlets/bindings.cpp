// The Python module. Whatever the kernels assume of their arguments is checked here.
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "boxlets/differentiate/probe.h"
#include "boxlets/quantize/partition.h"
#include "boxlets/runs/runs.h"
#include "shared/binding.h"

namespace boxconv {
namespace {

using Geometry = std::array<Index, 7>;  // stride, leading padding, dilation (y, x each), groups

constexpr Index kLargestBox = 4096;

Quadtree box_limits(double threshold, Index max_size, bool halved = true) {
  require(threshold >= 0, "the threshold must not be negative");
  require(max_size >= 1 && max_size <= kLargestBox && !(halved && max_size & (max_size - 1)),
          "max_size is out of range");
  return {threshold, max_size};
}

template <class T>
Convolution<T> describe(Array<const T> input, Array<const T> weight, const Index (&output)[4],
                        const Geometry& g, Quadtree quadtree, std::array<Index, 2> tile) {
  const auto [stride_y, stride_x, pad_y, pad_x, dilation_y, dilation_x, groups] = g;
  for (const Index value : {stride_y, stride_x, dilation_y, dilation_x, groups, tile[0], tile[1]})
    require(value >= 1 && value <= kLongestSide,
            "stride, dilation, groups and tile must be from 1 to 2^31 - 1");
  for (const Index value : {pad_y, pad_x})
    require(value >= 0 && value <= kLongestSide, "padding must be from 0 to 2^31 - 1");
  require(input.size[1] == weight.size[1] * groups && weight.size[0] % groups == 0 &&
              output[0] == input.size[0] && output[1] == weight.size[0],
          "the channels or the batch do not match");
  const Axis y{input.size[2], output[2], weight.size[2], stride_y, dilation_y, pad_y};
  const Axis x{input.size[3], output[3], weight.size[3], stride_x, dilation_x, pad_x};
  for (const Axis& axis : {y, x})
    require(double(axis.out_size) * axis.stride + double(axis.kernel) * axis.dilation < 1e15,
            "the padded input is too large");
  require(double(tile[0] + 2 * y.taps + 4) * (tile[1] + 2 * x.taps + 64) <= kLongestSide,
          "the kernel is too large: a tile with its margins must have fewer than 2^31 pixels");
  require(double(weight.size[1]) * y.phases * x.phases <= kLongestSide,
          "the kernel is too large: its channels times its strides must be below 2^31");
  return {input,    weight,         {}, {}, {},      y,       x, groups,
          quadtree, Method::pixels, 1,  0,  tile[0], tile[1], 0};
}

template <class T>
void bind_output(Convolution<T>& conv, const Tensor& output, const std::optional<Tensor>& bias) {
  conv.output = view<T>(output);
  conv.bias = view<const T>(bias, 1);
  require(!bias || conv.bias.size[1] == conv.weight.size[0], "the bias does not match the weight");
  prefer_huge_pages(conv.output);
}

// Calls body(the kernels, the convolution) for a method by impulses, and returns its tally.
template <class Body>
std::tuple<Index, Index, Index> by_impulses(const std::string& isa, const Tensor& input,
                                            const Tensor& weight, const std::optional<Tensor>& bias,
                                            const Tensor& output, const Geometry& geometry,
                                            Quadtree quadtree, std::array<Index, 2> tile,
                                            double tolerance, Body&& body) {
  const Tally tally = dispatch(instruction_set(isa), input, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    auto conv = describe(view<const T>(input), view<const T>(weight), view<T>(output).size,
                         geometry, quadtree, tile);
    bind_output(conv, output, bias);
    conv.tolerance = tolerance;
    return body(kernels, conv);
  });
  return {tally.impulses, tally.boxlet_outputs, tally.direct_outputs};
}

template <class T>
void require_short_chains(const Convolution<T>& conv) {
  require(
      double(conv.group_inputs()) * conv.y.kernel * conv.x.kernel <= kLongestChain * kMostChains,
      "the kernel has too many taps for this method");
}

template <class T>
void check_method(const Convolution<T>& conv) {
  require(conv.quadtree.threshold == 0 || (conv.y.in_step == 1 && conv.x.in_step == 1),
          "quantize before a strided or dilated convolution");
  const Method m = conv.method;
  const bool kernel_impulses = m == Method::sparse || m == Method::heckbert;
  const int highest_order = m == Method::heckbert ? 0 : m == Method::channels ? 1 : 2;
  require(conv.input_order >= std::min(1, highest_order) && conv.input_order <= highest_order &&
              conv.kernel_order >= kernel_impulses && conv.kernel_order <= 2 * kernel_impulses,
          "this method does not take these orders");
  if (!kernel_impulses && m != Method::separable) return;
  require(conv.y.tap_step == 1 && conv.x.tap_step == 1, "this method takes no stride");
  Array<const T> expected = conv.weight;
  expected.size[2] = kernel_impulses ? conv.y.kernel + conv.kernel_order : 1;
  expected.size[3] = conv.x.kernel + (kernel_impulses ? conv.kernel_order : conv.y.kernel);
  require_same_shape(conv.kernel_form, expected);
}

std::tuple<Index, Index, Index> convolve(const std::string& isa, Index threads, Tensor input,
                                         Tensor weight, std::optional<Tensor> bias,
                                         std::optional<Tensor> kernel_form, Tensor output,
                                         Geometry geometry, double threshold, Index max_size,
                                         Method method, int input_order, int kernel_order,
                                         std::array<Index, 2> tile, double tolerance,
                                         PlainSum plain_sum) {
  auto run = [&](const auto& kernels, auto& conv) {
    conv.kernel_form = view<const double>(kernel_form);
    conv.method = method;
    conv.input_order = input_order;
    conv.kernel_order = kernel_order;
    conv.plain_sum = plain_sum;
    check_method(conv);
    return kernels.convolve(conv, threads_of(threads));
  };
  return by_impulses(isa, input, weight, bias, output, geometry, box_limits(threshold, max_size),
                     tile, tolerance, run);
}

template <class T>
void check_windows(const Convolution<T>& conv) {
  require_short_chains(conv);
  double pixels = 1;  // that a tile may hold
  for (const auto& [axis, tile] : {std::pair{conv.y, conv.tile_rows}, {conv.x, conv.tile_cols}}) {
    require(axis.kernel <= kLongestWindow, "the kernel is too long for this method");
    const Index side = (tile + 1) * axis.tap_step + kLongestWindow;
    require(conv.quadtree.threshold == 0 ||
                (axis.dilation == 1 && tile >= axis.out_size && axis.pad + axis.in_size <= side),
            "quantize first, unless one tile reads the whole map");
    pixels *= side;
  }
  require(4 * pixels * round_up(conv.group_inputs(), 16) <= kLongestSide,
          "a tile must have fewer than 2^31 impulses");
}

std::tuple<Index, Index, Index> convolve_windows(const std::string& isa, Index threads,
                                                 Tensor input, Tensor weight,
                                                 std::optional<Tensor> bias, Tensor output,
                                                 Geometry geometry, double threshold,
                                                 Index max_size, std::array<Index, 2> tile,
                                                 double tolerance) {
  auto run = [&](const auto& kernels, const auto& conv) {
    check_windows(conv);
    return kernels.convolve_windows(conv, threads_of(threads));
  };
  return by_impulses(isa, input, weight, bias, output, geometry, box_limits(threshold, max_size),
                     tile, tolerance, run);
}

bool weight_gradient(const std::string& isa, Index threads, Tensor input, Tensor output_gradient,
                     Tensor gradient, Geometry geometry, std::array<Index, 2> tile) {
  return dispatch(instruction_set(isa), output_gradient, [&](const auto& kernels, auto zero) {
    const auto upstream = view<const decltype(zero)>(output_gradient);
    auto conv = describe(view<const double>(input), view<const double>(gradient), upstream.size,
                         geometry, {0, 1}, tile);
    conv.output = view<double>(gradient);
    return kernels.weight_gradient(conv, upstream, threads_of(threads));
  });
}

template <class T>
void require_packable(const Array<T>& array) {
  require(is_contiguous(array) || is_channels_last(array),
          "a tensor must be contiguous or channels_last");
}

// Before a pooling, `output` is the pooled map, and the convolution ends with its last window.
template <class T>
Convolution<T> describe_samples(const Tensor& input, const Tensor& weight, Array<const T> output,
                                const Geometry& geometry, Index band_rows,
                                std::array<Index, 2> window = {1, 1}) {
  const Index* const size = output.size;
  const auto conv = describe(view<const T>(input), view<const T>(weight),
                             {size[0], size[1], size[2] * window[0], size[3] * window[1]}, geometry,
                             {0, 1}, {band_rows, 1});
  for (const auto& array : {conv.input, conv.weight, output}) require_packable(array);
  require_short_chains(conv);
  return conv;
}

void convolve_samples(const std::string& isa, Index threads, Tensor input, Tensor weight,
                      std::optional<Tensor> bias, Tensor output, Geometry geometry,
                      Index band_rows) {
  dispatch(instruction_set(isa), input, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    auto conv = describe_samples(input, weight, view<const T>(output), geometry, band_rows);
    bind_output(conv, output, bias);
    require(!bias || is_contiguous(conv.bias), "the bias must be contiguous");
    kernels.convolve_samples(conv, threads_of(threads));
  });
}

template <class T>
void require_same_layout(const Array<T>& gradient, const Array<const T>& operand) {
  if (!gradient.data) return;
  require_same_shape(gradient, operand);
  require(is_contiguous(operand) ? is_contiguous(gradient) : is_channels_last(gradient),
          "a gradient must have its operand's layout");
}

template <class T>
void check_gradients(const Gradients<T>& gradients, const Convolution<T>& conv) {
  require_same_layout(gradients.input, conv.input);
  require_same_layout(gradients.weight, conv.weight);
  require(!gradients.bias.data || gradients.bias.size[1] == conv.weight.size[0],
          "the bias does not match the weight");
}

bool sample_gradients(const std::string& isa, Index threads, Tensor input, Tensor weight,
                      Tensor to_output, std::optional<Tensor> to_input,
                      std::optional<Tensor> to_weight, std::optional<Tensor> to_bias,
                      Geometry geometry, Index band_rows) {
  return dispatch(instruction_set(isa), input, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const Gradients<T> gradients{view<const T>(to_output), view<T>(to_input), view<T>(to_weight),
                                 view<T>(to_bias, 1)};
    const auto conv = describe_samples(input, weight, gradients.output, geometry, band_rows);
    check_gradients(gradients, conv);
    return kernels.sample_gradients(conv, gradients, threads_of(threads));
  });
}

Pooling describe_pooling(Activation activation, bool average, std::array<Index, 2> window) {
  const auto [rows, cols] = window;
  // A winning tap's number is saved as a float, and divided as one.
  require(rows >= 1 && cols >= 1 && double(rows) * cols <= 1 << 20,
          "a window must have from 1 to 2^20 taps");
  return {activation, average, rows, cols};
}

template <class A, class B>
void check_saved(const Array<A>& saved, Array<B> pooled, Pooling pooling) {
  if (!saved.data) return;
  if (pooling.average) {
    pooled.size[2] *= pooling.rows;
    pooled.size[3] *= pooling.cols;
  }
  require_same_shape(saved, pooled);
  require_packable(saved);
  require(pooling.average || is_contiguous(saved), "the winners must be contiguous");
}

template <class A, class B>
void check_pooled(const Array<A>& pooled, Array<B> map, Pooling pooling) {
  require_packable(pooled);
  require_packable(map);
  map.size[2] /= pooling.rows;
  map.size[3] /= pooling.cols;
  require_same_shape(pooled, map);
}

void convolve_and_pool(const std::string& isa, Index threads, Tensor input, Tensor weight,
                       std::optional<Tensor> bias, Tensor output, std::optional<Tensor> saved,
                       Geometry geometry, Index band_rows, Activation activation, bool average,
                       std::array<Index, 2> window) {
  const Pooling pooling = describe_pooling(activation, average, window);
  dispatch(instruction_set(isa), input, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    auto conv = describe_samples(input, weight, view<const T>(output), geometry, band_rows, window);
    bind_output(conv, output, bias);
    require(!bias || is_contiguous(conv.bias), "the bias must be contiguous");
    check_saved(view<T>(saved), conv.output, pooling);
    kernels.convolve_and_pool(conv, pooling, view<T>(saved), threads_of(threads));
  });
}

void pool(const std::string& isa, Index threads, Tensor input, Tensor output,
          std::optional<Tensor> saved, Activation activation, bool average,
          std::array<Index, 2> window) {
  const Pooling pooling = describe_pooling(activation, average, window);
  dispatch(instruction_set(isa), input, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    check_pooled(view<T>(output), view<T>(input), pooling);
    check_saved(view<T>(saved), view<T>(output), pooling);
    kernels.pool(view<T>(input), pooling, view<T>(output), view<T>(saved), threads_of(threads));
  });
}

bool sparse_gradients(const std::string& isa, Index threads, Tensor input, Tensor weight,
                      Tensor to_output, std::optional<Tensor> to_input,
                      std::optional<Tensor> to_weight, std::optional<Tensor> to_bias,
                      Tensor winners, Geometry geometry, std::array<Index, 2> window) {
  const Pooling pooling = describe_pooling(Activation::none, false, window);
  return dispatch(instruction_set(isa), input, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const Gradients<T> gradients{view<const T>(to_output), view<T>(to_input), view<T>(to_weight),
                                 view<T>(to_bias, 1)};
    const auto conv = describe_samples(input, weight, gradients.output, geometry, 1, window);
    check_gradients(gradients, conv);
    check_saved(view<T>(winners), gradients.output, pooling);
    return kernels.sparse_gradients(conv, pooling, view<T>(winners), gradients,
                                    threads_of(threads));
  });
}

bool unpool(const std::string& isa, Index threads, Tensor to_output, Tensor slopes, Tensor to_input,
            std::array<Index, 2> window) {
  const Pooling pooling = describe_pooling(Activation::none, true, window);
  return dispatch(instruction_set(isa), to_output, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    check_pooled(view<T>(to_output), view<T>(to_input), pooling);
    check_saved(view<T>(slopes), view<T>(to_output), pooling);
    require(is_contiguous(view<T>(to_input)) ? is_contiguous(view<T>(slopes))
                                             : is_channels_last(view<T>(slopes)),
            "the slopes must have their gradient's layout");
    return kernels.unpool(view<T>(to_output), pooling, view<T>(slopes), view<T>(to_input),
                          threads_of(threads));
  });
}

void quantize(const std::string& isa, Index threads, Tensor input, Tensor output, double threshold,
              Index max_size) {
  dispatch(instruction_set(isa), input, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    require_same_shape(view<const T>(input), view<T>(output));
    prefer_huge_pages(view<T>(output));
    kernels.quantize(view<const T>(input), view<T>(output), box_limits(threshold, max_size),
                     threads_of(threads));
  });
}

double survey(const std::string& isa, Tensor input, double threshold, Index max_size, int order,
              Index patches) {
  require((order == 1 || order == 2) && patches >= 1, "order or patches is out of range");
  return dispatch(instruction_set(isa), input, [&](const auto& kernels, auto zero) {
    return kernels.survey(view<const decltype(zero)>(input), box_limits(threshold, max_size), order,
                          patches);
  });
}

int count_impulses(Tensor input, int samples) {
  return input.dtype() == nb::dtype<float>() ? probe_input(view<const float>(input), samples)
                                             : probe_input(view<const double>(input), samples);
}

std::tuple<bool, bool, bool> probe(Tensor weight) {
  const KernelHints hints = weight.dtype() == nb::dtype<float>()
                                ? probe_kernel(view<const float>(weight))
                                : probe_kernel(view<const double>(weight));
  return {hints.constant, hints.bilinear, hints.rank_one};
}

void partition_boxes(Index threads, Tensor input, Tensor output, std::optional<Tensor> sizes,
                     double threshold, Index max_size, int degree, bool greedy) {
  dispatch(portable_kernels, input, [&](const auto&, auto zero) {
    using T = decltype(zero);
    auto run = [&](auto fit, auto to) {
      const auto from = view<const T>(input);
      require_same_shape(from, to);
      auto two_per_channel = from;
      two_per_channel.size[1] *= 2;
      if (sizes) require_same_shape(two_per_channel, view<int16_t>(sizes));
      partition<decltype(fit)>(from, to, view<int16_t>(sizes),
                               box_limits(threshold, max_size, !greedy), greedy,
                               threads_of(threads));
    };
    if (degree == 0) run(Constant{}, view<T>(output));
    else run(Bilinear{}, view<double>(output));
  });
}

void match(Index threads, Tensor image, Tensor pattern, Tensor distance) {
  const auto a = view<const bool>(image), b = view<const bool>(pattern);
  const auto out = view<int32_t>(distance);
  require((a.size[0] == 1 || a.size[0] == out.size[0]) &&
              (b.size[0] == 1 || b.size[0] == out.size[0]) &&
              out.size[2] == a.size[2] - b.size[2] + 1 && out.size[3] == a.size[3] + b.size[3] - 1,
          "the distances' shape does not match");
  require(b.size[2] * (a.size[3] + b.size[3]) <= kLongestSide / 2,
          "the images are too large for 32-bit distances");
  const nb::gil_scoped_release release;
  match_runs(a, b, out, threads_of(threads));
}

}  // namespace

namespace palette {
void bind(nb::module_);
}

}  // namespace boxconv

NB_MODULE(_core, m) {
  using namespace boxconv;
  nb::set_leak_warnings(false);  // a model that lives until Python exits still holds its arena
  nb::enum_<Method>(m, "Method")
      .value("pixels", Method::pixels)
      .value("channels", Method::channels)
      .value("separable", Method::separable)
      .value("sparse", Method::sparse)
      .value("heckbert", Method::heckbert);
  nb::enum_<PlainSum>(m, "PlainSum")
      .value("where_needed", PlainSum::where_needed)
      .value("where_cheaper", PlainSum::where_cheaper)
      .value("everywhere", PlainSum::everywhere);
  nb::enum_<Activation>(m, "Activation")
      .value("none", Activation::none)
      .value("relu", Activation::relu)
      .value("tanh", Activation::tanh)
      .value("sigmoid", Activation::sigmoid);
  m.def("vector_bytes", [](const std::string& isa) {
    const InstructionSet* found = find_instruction_set(isa);
    return found ? found->vector_bytes : 0;
  });
  m.def("use_parallel_for",
        [](uintptr_t address) { parallel_for = reinterpret_cast<Threads::ParallelFor>(address); });
  m.def("quantize", &quantize);
  m.def("partition", &partition_boxes);
  m.def("survey", &survey);
  m.def("probe_input", &count_impulses);
  m.def("probe_kernel", &probe);
  m.def("convolve", &convolve);
  m.def("convolve_windows", &convolve_windows);
  m.def("weight_gradient", &weight_gradient);
  m.def("convolve_samples", &convolve_samples);
  m.def("sample_gradients", &sample_gradients);
  m.def("convolve_and_pool", &convolve_and_pool);
  m.def("pool", &pool);
  m.def("sparse_gradients", &sparse_gradients);
  m.def("unpool", &unpool);
  m.def("match_runs", &match);
  palette::bind(m.def_submodule("palette"));
}
