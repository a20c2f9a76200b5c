// Turns what Python hands to the palette's bindings into checked operands.
#pragma once

#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <utility>

#include "palette/problem.h"
#include "palette/tensor.h"

namespace boxconv::palette {

using Optional = std::optional<Tensor>;
using Ids = nb::ndarray<nb::numpy, Id>;
using GivenShape = std::array<Index, 3>;  // samples, height, width
using GivenSlide = std::array<Index, 5>;  // outputs, taps, stride, dilation, leading padding
// The grid, its shape, the two slides, and the places.
using GivenReading = std::tuple<Optional, GivenShape, GivenSlide, GivenSlide, Optional>;
using GivenRows = std::tuple<Tensor, Optional>;  // a table and an index
using GivenStages = std::vector<std::tuple<int, nb::bytes, std::optional<GivenRows>>>;

inline const Kernels& kernels_of(const std::string& isa) {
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

// A contiguous tensor of any shape.
template <class T>
Table<T> flat(const Tensor& tensor) {
  require(tensor.dtype() == nb::dtype<std::remove_const_t<T>>(), "a tensor has the wrong dtype");
  Index size = 1;
  for (size_t d = tensor.ndim(); d--; size *= tensor.shape(d))
    require(tensor.shape(d) == 1 || tensor.stride(d) == size, "a tensor must be contiguous");
  require(size && tensor.data() && reinterpret_cast<uintptr_t>(tensor.data()) % alignof(T) == 0,
          "a tensor has no data, or misaligned data");
  return {static_cast<T*>(tensor.data()), size, 1};
}

template <class T>
T* flat(const Tensor& tensor, Index size) {
  const Table<T> found = flat<T>(tensor);
  require(found.rows == size, "a tensor has the wrong size");
  return found.data;
}

inline void require_ids(const Id* ids, Index count, Id least, Index entries) {
  require(entries <= kLongestSide, "a table must have fewer than 2^31 entries");
  const uint32_t span = entries - least;
  Id stray = 0;
  for (Index i = 0; i < count; ++i) stray |= uint32_t(ids[i]) - least >= span;
  require(!stray, "an id is not in the table");
}

inline Table<const Id> ids_of(const Tensor& tensor, Id least, Index entries) {
  const Table<const Id> ids = table_of<const Id>(tensor);
  require_ids(ids.data, ids.rows * ids.cols, least, entries);
  return ids;
}

// Null stands for the ids 0, 1, 2 and so on.
inline const Id* ids_of(const Optional& tensor, Index count, Id least, Index entries) {
  require(tensor || count == entries, "without ids, each position needs an entry");
  const Id* const ids = tensor ? flat<const Id>(*tensor, count) : nullptr;
  if (ids) require_ids(ids, count, least, entries);
  return ids;
}

template <class T>
Pixels<T> pixels_of(const Tensor& tensor, const Optional& ids, Id least, Index entries,
                    Index channels) {
  const Array<T> values = view<T>(tensor);
  require(values.size[1] == channels && values.size[2] == 1, "the pixels do not match the table");
  return {values, ids_of(ids, values.size[0] * values.size[3], least, entries)};
}

inline Slide slide_of(GivenSlide given) {
  const auto [outputs, taps, stride, dilation, pad] = given;
  for (const Index value : {outputs, taps, stride, dilation, pad + 1})
    require(value >= 1 && value <= kLongestSide, "a window's geometry is out of range");
  require(double(outputs) * stride + double(taps) * dilation < 1e15, "the padded map is too large");
  return {outputs, taps, stride, dilation, pad};
}

inline Index positions_of(GivenShape shape) {
  require(*std::min_element(shape.begin(), shape.end()) >= 1 &&
              double(shape[0]) * shape[1] * shape[2] <= kLongestSide,
          "a map must have from 1 to 2^31 - 1 positions");
  return shape[0] * shape[1] * shape[2];
}

inline Reading reading_of(const GivenReading& given, Index entries) {
  const auto& [grid, shape, y, x, places] = given;
  Reading r{ids_of(grid, positions_of(shape), kPadding, entries),
            shape[0],
            shape[1],
            shape[2],
            slide_of(y),
            slide_of(x),
            nullptr,
            positions_of({shape[0], y[0], x[0]})};
  require(double(r.y.taps) * r.x.taps <= kLongestSide &&
              (double(r.y.taps + 1) * r.y.dilation + r.y.pad + double(r.y.outputs) * r.y.stride) *
                      r.width <
                  1e18,
          "a window is too large");
  if (places) {
    const Table<const Id> wanted = flat<const Id>(*places);
    require_ids(wanted.data, wanted.rows, 0, r.count);
    r.places = wanted.data, r.count = wanted.rows;
  }
  return r;
}

template <class T>
Rows<T> rows_of(const GivenRows& given, Index count) {
  const Table<const T> table = table_of<const T>(std::get<0>(given));
  if (table.rows == 1 && !std::get<1>(given)) return {table, nullptr};
  return {table, ids_of(std::get<1>(given), count, 0, table.rows)};
}

// Reading the constants needs no lock: the caller holds them, and they cannot change.
template <class T>
Output<T> output_of(Table<T> table, const GivenStages& stages) {
  Output<T> output{table, {}};
  const Index cols = output.table.cols;
  auto end = stages.end();
  if (!stages.empty() && Operation(std::get<0>(stages.back())) == Operation::place) {
    const std::optional<GivenRows>& rows = std::get<2>(*--end);
    require(rows && std::get<1>(*rows), "a stage does not match the table");
    const Table<const Id> index = flat<const Id>(*std::get<1>(*rows));
    require_ids(index.data, index.rows, 0, std::exchange(output.table.rows, index.rows));
    output.index = index.data;
  }
  for (auto stage = stages.begin(); stage != end; ++stage) {
    const auto& [code, constants, other] = *stage;
    const auto operation = Operation(code);
    const bool has_other = operation == Operation::add || operation == Operation::multiply;
    const Index count = operation == Operation::scale_shift ? 2 * cols
                        : operation == Operation::clamp     ? 2
                        : operation < Operation::clamp      ? cols
                                                            : 0;
    require(code >= 0 && operation < Operation::place && has_other == bool(other) &&
                constants.size() == count * sizeof(T),
            "a stage does not match the table");
    const Rows<T> rows = other ? rows_of<T>(*other, output.table.rows) : Rows<T>{};
    require(!other || rows.table.cols == cols, "a stage does not match the table");
    output.stages.push_back({operation, static_cast<const T*>(constants.data()), rows});
  }
  return output;
}

template <class T>
Output<T> output_of(const Tensor& tensor, const GivenStages& stages) {
  prefer_huge_pages(view<T>(tensor, 2));
  return output_of(table_of<T>(tensor), stages);
}

// The columns that so many outputs take in a packed weight: a whole number of vectors.
template <class T>
Index packed_width(const std::string& isa, Index outputs) {
  return round_up(outputs, instruction_set(isa).vector_bytes / sizeof(T));
}

template <class T>
Product<T> product_of(const std::string& isa, const Tensor& entries, const GivenReading& given,
                      const Tensor& weight, Index groups, Output<T> output, bool by_tile = false) {
  const Table<const T> table = table_of<const T>(entries), packed = table_of<const T>(weight);
  Product<T> p{table, reading_of(given, table.rows), packed.data, groups, std::move(output)};
  const Index outputs = p.output.table.cols;
  const Index products = by_tile ? tile_products(p.reading.y, p.reading.x) : p.reading.taps();
  require(groups >= 1 && outputs % groups == 0 && table.cols % groups == 0 &&
              packed.rows == products * p.inputs() &&
              packed.cols == groups * packed_width<T>(isa, outputs / groups),
          "the packed weight does not match the tables and the windows");
  return p;
}

// Hands a vector's memory to NumPy, as ids or as rows of them.
template <class Row>
Ids to_numpy(std::vector<Row> rows) {
  rows.reserve(1);  // NumPy wants an address even for none
  auto* const kept = new std::vector<Row>(std::move(rows));
  const nb::capsule owner(kept, [](void* p) noexcept { delete static_cast<std::vector<Row>*>(p); });
  if constexpr (std::is_same_v<Row, Id>) return Ids(kept->data(), {kept->size()}, owner);
  else return Ids(kept->data(), {kept->size(), sizeof(Row) / sizeof(Id)}, owner);
}

}  // namespace boxconv::palette
