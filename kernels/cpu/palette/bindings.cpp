// The palette's part of the Python module. Whatever its kernels assume is checked here.
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>

#include "palette/problem.h"
#include "shared/binding.h"

namespace boxconv::palette {
namespace {

using Keys = nb::ndarray<nb::numpy, Id>;
using Steps = std::array<Index, 4>;  // taps, stride, dilation, leading padding

const Kernels& kernels_of(const std::string& isa) {
  [[maybe_unused]] const int bytes = instruction_set(isa).vector_bytes;
#ifdef BOXCONV_X86
  if (bytes > 16) return bytes == 64 ? avx512_palette : avx2_palette;
#endif
  return portable_palette;
}

template <class T>
Table<T> table_of(const Tensor& tensor) {
  const Array<T> array = view<T>(tensor, 2);
  require((array.size[1] == 1 || array.stride[1] == 1) &&
              (array.size[0] == 1 || array.stride[0] == array.size[1]),
          "a table must be contiguous");
  return {array.data, array.size[0], array.size[1]};
}

template <class T>
Table<T> output_of(const Tensor& tensor, Index rows, Index cols) {
  const Table<T> table = table_of<T>(tensor);
  require(table.rows == rows && table.cols == cols, "a table has the wrong shape");
  prefer_huge_pages(view<T>(tensor, 2));
  return table;
}

Table<const Id> ids_of(const Tensor& tensor, Id least, Index entries) {
  const Table<const Id> ids = table_of<const Id>(tensor);
  require(entries <= kLongestSide, "a table must have fewer than 2^31 entries");
  const uint32_t span = entries - least;
  Id stray = 0;
  for (Index i = 0; i < ids.rows * ids.cols; ++i) stray |= uint32_t(ids.data[i]) - least >= span;
  require(!stray, "an id is not in the table");
  return ids;
}

template <class T>
Pixels<T> pixels_of(const Tensor& tensor, const Tensor& ids, Id least, Index entries,
                    Index channels) {
  const Array<T> values = view<T>(tensor);
  const Table<const Id> table = ids_of(ids, least, entries);
  require(values.size[0] == table.rows && values.size[1] == channels && values.size[2] == 1 &&
              values.size[3] == table.cols,
          "the pixels do not match the ids and the table");
  return {values, table.data};
}

Slide slide_of(Index outputs, Steps steps) {
  const auto [taps, stride, dilation, pad] = steps;
  for (const Index value : {outputs, taps, stride, dilation, pad + 1})
    require(value >= 1 && value <= kLongestSide, "a window's geometry is out of range");
  require(double(outputs) * stride + double(taps) * dilation < 1e15, "the padded map is too large");
  return {outputs, taps, stride, dilation, pad};
}

std::optional<Keys> number(const std::string& isa, Index threads, Tensor words, Tensor ids, Steps y,
                           Steps x, Index limit) {
  const Table<Id> out = table_of<Id>(ids);
  const Array<const Id> source = view<const Id>(words);
  require(out.rows % source.size[0] == 0 && out.rows * out.cols <= kLongestSide,
          "the ids must be (samples * rows, columns), and fewer than 2^31");
  const Windows windows{source, slide_of(out.rows / source.size[0], y), slide_of(out.cols, x)};
  require(double(y[0]) * x[0] * source.size[1] <= kLongestSide, "a window is too large");
  const Kernels& kernels = kernels_of(isa);
  Distinct found;
  {
    const nb::gil_scoped_release release;
    prefer_huge_pages(view<Id>(ids, 2));
    found = kernels.number(windows, out.data, limit, threads_of(threads));
  }
  if (!found.keys) return {};
  const nb::capsule owner(found.keys.get(), [](void* p) noexcept { delete[] static_cast<Id*>(p); });
  return Keys(found.keys.release(), {size_t(found.count), size_t(windows.key_size())}, owner);
}

double probe(const std::string& isa, Tensor words, Index side, std::array<Index, 2> stride,
             bool patterns) {
  const Array<const Id> source = view<const Id>(words);
  auto slide = [&](Index size, Index step) {
    require(side >= 1 && step >= 1, "the side and the stride must be positive");
    const Index taps = std::min(side, size);
    return slide_of((size - taps) / step + 1, {taps, step, 1, 0});
  };
  return kernels_of(isa).probe(
      {source, slide(source.size[2], stride[0]), slide(source.size[3], stride[1])}, patterns);
}

// `weight` is (outputs, inputs of a group * taps), with the taps last or first.
Index multiply(const std::string& isa, Index threads, Tensor entries, Tensor windows, Tensor weight,
               bool taps_last, std::optional<Tensor> bias, Index groups, Tensor output) {
  return dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto table = table_of<const T>(entries), weights = table_of<const T>(weight);
    const auto ids = ids_of(windows, kPadding, table.rows);
    require(groups >= 1 && table.cols % groups == 0 && weights.rows % groups == 0 &&
                weights.cols == table.cols / groups * ids.cols,
            "the weight does not match the table and the windows");
    const T* start = bias ? output_of<const T>(*bias, 1, weights.rows).data : nullptr;
    return kernels.multiply({table, ids, weights.data, taps_last, start, groups,
                             output_of<T>(output, ids.rows, weights.rows)},
                            threads_of(threads));
  });
}

void multiply_gradient(const std::string& isa, Index threads, Tensor entries, Tensor windows,
                       Tensor weight, Index groups, Tensor upstream, std::optional<Tensor> to_table,
                       std::optional<Tensor> to_weight) {
  dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto table = table_of<const T>(entries);
    const auto ids = ids_of(windows, kPadding, table.rows);
    const auto weights = view<const T>(weight, 3);
    require(groups >= 1 && weights.size[0] % groups == 0 &&
                weights.size[1] * groups == table.cols && weights.size[2] == ids.cols,
            "the weight does not match the table and the windows");
    if (to_weight) require_same_shape(weights, view<T>(to_weight, 3));
    kernels.multiply_gradient(
        {table, ids, weights, groups, output_of<const T>(upstream, ids.rows, weights.size[0]),
         to_table ? output_of<T>(*to_table, table.rows, table.cols) : Table<T>{},
         view<T>(to_weight, 3)},
        threads_of(threads));
  });
}

void sum_windows(const std::string& isa, Index threads, Tensor entries, Tensor windows,
                 std::optional<Tensor> weights, Tensor output) {
  dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto table = table_of<const T>(entries);
    const auto ids = ids_of(windows, kPadding, table.rows);
    kernels.sum_windows(table, ids,
                        weights ? output_of<const T>(*weights, ids.cols, table.cols).data : nullptr,
                        output_of<T>(output, ids.rows, table.cols), threads_of(threads));
  });
}

void max_windows(const std::string& isa, Index threads, Tensor entries, Tensor windows,
                 Tensor output, std::optional<Tensor> winners) {
  dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto table = table_of<const T>(entries);
    const auto ids = ids_of(windows, kPadding, table.rows);
    kernels.max_windows(table, ids, output_of<T>(output, ids.rows, table.cols),
                        winners ? output_of<int64_t>(*winners, ids.rows, table.cols).data : nullptr,
                        threads_of(threads));
  });
}

void expand(const std::string& isa, Index threads, Tensor entries, Tensor ids, Tensor output) {
  dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto table = table_of<const T>(entries);
    const auto pixels = pixels_of<T>(output, ids, 0, table.rows, table.cols);
    require(pixels.values.stride[3] == 1 || pixels.values.stride[1] == 1 || table.cols == 1,
            "positions or channels must be adjacent");
    prefer_huge_pages(pixels.values);
    kernels.expand(table, pixels, threads_of(threads));
  });
}

void sum_by_id(const std::string& isa, Index threads, Tensor values, Tensor ids, Tensor output) {
  dispatch(kernels_of(isa), values, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto sums = table_of<T>(output);
    prefer_huge_pages(view<T>(output, 2));
    kernels.sum_by_id(pixels_of<const T>(values, ids, kPadding, sums.rows, sums.cols), sums,
                      threads_of(threads));
  });
}

}  // namespace

void bind(nb::module_ m) {
  m.def("number", &number);
  m.def("probe", &probe);
  m.def("multiply", &multiply);
  m.def("multiply_gradient", &multiply_gradient);
  m.def("sum_windows", &sum_windows);
  m.def("max_windows", &max_windows);
  m.def("expand", &expand);
  m.def("sum_by_id", &sum_by_id);
}

}  // namespace boxconv::palette
