// The part of the Python module that holds things from call to call: fingerprints, packed weights
// and the arena of tables.
#include <nanobind/stl/shared_ptr.h>

#include "palette/operands.h"
#include "shared/arena.h"

namespace boxconv::palette {
namespace {

// Of the bytes from each tensor's first element to its last.
nb::bytes fingerprint(const std::string& isa, Index threads,
                      const std::vector<boxconv::Tensor>& tensors) {
  std::vector<std::string_view> operands;
  size_t bytes = 0;
  for (const boxconv::Tensor& tensor : tensors) {
    Index span = tensor.size() > 0;
    for (size_t d = 0; span && d < tensor.ndim(); ++d) {
      require(tensor.stride(d) >= 0, "a stride is negative");
      span += (tensor.shape(d) - 1) * tensor.stride(d);
    }
    require(!span || tensor.data(), "a tensor has no data");
    operands.emplace_back(static_cast<const char*>(tensor.data()), span * tensor.itemsize());
    bytes += operands.back().size();
  }
  std::optional<nb::gil_scoped_release> release;
  if (bytes > 1 << 20) release.emplace();
  const Fingerprint total = kernels_of(isa).fingerprint(operands, threads_of(threads));
  release.reset();
  return nb::bytes(total.data(), sizeof total);
}

// `weight` is (outputs, inputs of a group, rows, columns).
template <class T>
Weight<T> weight_of(const Tensor& weight) {
  const Array<const T> w = view<const T>(weight);
  require(is_contiguous(w) || is_channels_last(w),
          "the weight must be contiguous or channels_last");
  return {w.data, w.size[0], w.size[1], w.size[2] * w.size[3], is_contiguous(w)};
}

void pack(const std::string& isa, Index threads, Tensor given, Index groups, Tensor packed) {
  dispatch(kernels_of(isa), given, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const Weight<T> w = weight_of<T>(given);
    require(groups >= 1 && w.outputs % groups == 0, "the groups do not divide the outputs");
    const Index width = groups * packed_width<T>(isa, w.outputs / groups);
    kernels.pack(w, groups, output_of<T>(packed, w.taps * w.inputs, width).data,
                 threads_of(threads));
  });
}

void pack_for_tiles(const std::string& isa, Index threads, Tensor given,
                    std::array<Index, 2> stride, Tensor packed) {
  dispatch(kernels_of(isa), given, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const Weight<T> w = weight_of<T>(given);
    const Slide y = slide_of({1, Index(given.shape(2)), stride[0], 1, 0});
    const Slide x = slide_of({1, Index(given.shape(3)), stride[1], 1, 0});
    T* const to =
        output_of<T>(packed, tile_products(y, x) * w.inputs, packed_width<T>(isa, w.outputs)).data;
    kernels.pack_for_tiles(w, y, x, to, threads_of(threads));
  });
}

// Its room goes back to the arena once nothing holds the array.
nb::ndarray<nb::numpy> new_table(std::shared_ptr<Arena> arena, size_t rows, size_t cols,
                                 bool wide) {
  struct Room {
    std::shared_ptr<Arena> arena;
    size_t bytes;
    char* data = arena->take(bytes);
    ~Room() { arena->give(data, bytes); }
  };
  require(rows && cols && double(rows) * cols < 1e16, "the table's size is out of range");
  auto* const room = new Room{std::move(arena), rows * cols * (wide ? 8 : 4)};
  const nb::capsule owner(room, [](void* p) noexcept { delete static_cast<Room*>(p); });
  return nb::ndarray<nb::numpy>(room->data, {rows, cols}, owner, {},
                                wide ? nb::dtype<double>() : nb::dtype<float>());
}

}  // namespace

void bind_workspace(nb::module_ m) {
  m.def("fingerprint", &fingerprint);
  m.def("pack", &pack);
  m.def("pack_for_tiles", &pack_for_tiles);
  nb::class_<Arena>(m, "Arena")
      .def(nb::init<>())
      .def("new_table", &new_table)
      .def("trim", &Arena::trim)
      .def("bytes", &Arena::bytes);
}

}  // namespace boxconv::palette
