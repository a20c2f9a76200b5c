// The palette's part of the Python module. Whatever its kernels assume is checked here.
#include <cmath>

#include "palette/grids.h"
#include "palette/operands.h"

namespace boxconv::palette {
namespace {

std::optional<Ids> number(const std::string& isa, Index threads, Tensor words, Tensor ids,
                          GivenSlide y, GivenSlide x, Index limit) {
  const Array<const Id> source = view<const Id>(words);
  const Windows windows{source, slide_of(y), slide_of(x)};
  Id* const out = flat<Id>(ids, positions_of({source.size[0], y[0], x[0]}));
  require(double(y[1]) * x[1] * source.size[1] <= kLongestSide, "a window is too large");
  const Kernels& kernels = kernels_of(isa);
  Distinct found;
  {
    const nb::gil_scoped_release release;
    prefer_huge_pages(view<Id>(ids, 3));
    found = kernels.number(windows, out, limit, threads_of(threads));
  }
  if (!found.keys) return {};
  const nb::capsule owner(found.keys.get(), [](void* p) noexcept { delete[] static_cast<Id*>(p); });
  return Ids(found.keys.release(), {size_t(found.count), size_t(windows.key_size())}, owner);
}

double probe(const std::string& isa, Tensor words, Index side, std::array<Index, 2> stride,
             bool patterns) {
  const Array<const Id> source = view<const Id>(words);
  auto slide = [&](Index size, Index step) {
    require(side >= 1 && step >= 1, "the side and the stride must be positive");
    const Index taps = std::min(side, size);
    return slide_of({(size - taps) / step + 1, taps, step, 1, 0});
  };
  return kernels_of(isa).probe(
      {source, slide(source.size[2], stride[0]), slide(source.size[3], stride[1])}, patterns);
}

void list_windows(const std::string& isa, Index threads, const GivenReading& given,
                  Tensor windows) {
  const nb::gil_scoped_release release;
  const auto& [grid, shape, y, x, places] = given;
  const Reading reading = reading_of(given, grid ? kLongestSide : positions_of(shape));
  kernels_of(isa).list_windows(reading, flat<Id>(windows, reading.count * reading.taps()),
                               threads_of(threads));
}

bool refine(Tensor fine, Tensor coarse, Tensor index) {
  const nb::gil_scoped_release release;
  const Table<const Id> ids = flat<const Id>(fine);
  const Table<Id> to = flat<Id>(index);
  require_ids(ids.data, ids.rows, 0, to.rows);
  return refines(ids.data, flat<const Id>(coarse, ids.rows), ids.rows, to.data, to.rows);
}

Ids cover_by_tiles(Optional grid, GivenShape shape, Index entries, Index down, Index across) {
  require(down >= 1 && across >= 1 && std::max(down, across) <= kLongestSide,
          "a dilation is out of range");
  const Id* const ids = ids_of(grid, positions_of(shape), kPadding, entries);
  return to_numpy(cover(ids, shape[0], shape[1], shape[2], entries, down, across));
}

Ids cover_places_by_tiles(Tensor given, GivenShape shape, Index down, Index across) {
  require(down >= 1 && across >= 1 && std::max(down, across) <= kLongestSide,
          "a dilation is out of range");
  const Table<const Id> places = flat<const Id>(given);
  require_ids(places.data, places.rows, 0, positions_of(shape));
  return to_numpy(cover_places(places.data, places.rows, shape[1], shape[2], down, across));
}

// The border's id is the one after those of all blocks.
void move_ids(Optional grid, GivenShape from, Index entries, std::array<Index, 2> steps,
              Tensor sources, GivenShape to, Optional places, Tensor moved) {
  const nb::gil_scoped_release release;
  require(steps[0] >= 1 && steps[1] >= 1 && double(entries) * steps[0] * steps[1] < kLongestSide,
          "the blocks are too large for 32-bit ids");
  const Table<Id> ids = flat<Id>(moved);
  const Id* const wanted = ids_of(places, ids.rows, 0, positions_of(to));
  const Movement movement{ids_of(grid, positions_of(from), 0, entries),
                          from,
                          to,
                          steps,
                          flat<const Id>(sources, to[0] + to[1] + to[2]),
                          Id(entries * steps[0] * steps[1])};
  require_ids(movement.sources, to[0], 0, from[0]);
  require_ids(movement.sources + to[0], to[1], kPadding, from[1] * steps[0]);
  require_ids(movement.sources + to[0] + to[1], to[2], kPadding, from[2] * steps[1]);
  movement.fill(wanted, ids.rows, ids.data);
}

nb::bytes constants(Tensor values) {
  auto copy = [](auto table) { return nb::bytes(table.data, table.rows * sizeof *table.data); };
  return values.dtype() == nb::dtype<float>() ? copy(flat<const float>(values))
                                              : copy(flat<const double>(values));
}

// The scales and then the shifts of a batch norm with fixed statistics.
nb::bytes fold_norm(Tensor mean, Tensor variance, Optional weight, Optional bias, double eps) {
  auto fold = [&](auto zero) {
    using T = decltype(zero);
    const Index count = view<const T>(mean, 1).size[1];
    auto copy = [&](const Optional& tensor, T otherwise) {
      std::vector<T> values(count, otherwise);
      const Array<const T> given = view<const T>(tensor, 1);
      require(!tensor || given.size[1] == count, "a tensor has the wrong size");
      for (Index c = 0; tensor && c < count; ++c) values[c] = *given.at(0, c, 0, 0);
      return values;
    };
    const auto means = copy(mean, 0), variances = copy(variance, 1), weights = copy(weight, 1),
               biases = copy(bias, 0);
    std::vector<T> folded(2 * count);
    for (Index c = 0; c < count; ++c) folded[c] = 1 / std::sqrt(variances[c] + T(eps)) * weights[c];
    for (Index c = 0; c < count; ++c) folded[count + c] = biases[c] - double(means[c]) * folded[c];
    return nb::bytes(folded.data(), folded.size() * sizeof(T));
  };
  return mean.dtype() == nb::dtype<float>() ? fold(0.f) : fold(0.0);
}

Index multiply(const std::string& isa, Index threads, Tensor entries, const GivenReading& reading,
               Tensor weight, Index groups, const GivenStages& stages, Tensor output) {
  return dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    const auto product = product_of<decltype(zero)>(isa, entries, reading, weight, groups,
                                                    output_of<decltype(zero)>(output, stages));
    require(product.reading.count == product.output.table.rows, "a table has the wrong shape");
    return kernels.multiply(product, threads_of(threads));
  });
}

std::optional<Ids> multiply_tiles(const std::string& isa, Index threads, Tensor entries,
                                  const GivenReading& reading, Tensor tiles, Tensor weight,
                                  const GivenStages& stages, Tensor output) {
  auto redo = dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    const auto product = product_of<decltype(zero)>(
        isa, entries, reading, weight, 1, output_of<decltype(zero)>(output, stages), true);
    const Reading& r = product.reading;
    for (const Slide& s : {r.y, r.x})
      require(s.taps <= 64 && (s.stride == 1 || (s.stride == 2 && s.dilation == 1)) && !r.places,
              "tiles take small windows, at stride 1 or at stride 2 without dilation");
    const Table<const Id> list = table_of<const Id>(tiles);
    require(list.cols == sizeof(Tile) / sizeof(Id), "a tile is a position and four entries");
    Id stray = 0;
    for (Index i = 0; i < list.rows; ++i)
      for (Index j = 0; j < list.cols; ++j)
        stray |= list[i][j] < -(j > 0) || list[i][j] >= (j ? product.output.table.rows : r.count);
    require(!stray, "a tile is not in the map");
    return kernels.multiply_tiles(product, reinterpret_cast<const Tile*>(list.data), list.rows,
                                  threads_of(threads));
  });
  if (redo.empty()) return {};
  return to_numpy(std::move(redo));
}

// `between` are the stages before the pooling.
void multiply_and_pool(const std::string& isa, Index threads, Tensor entries,
                       const GivenReading& reading, Tensor weight, const GivenStages& between,
                       const GivenReading& windows, const GivenStages& stages, Tensor maxima) {
  dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const Index positions = positions_of(std::get<1>(windows));
    const Reading pooling = reading_of(windows, positions);
    const auto output = output_of<T>(maxima, stages);
    const auto product =
        product_of<T>(isa, entries, reading, weight, 1,
                      output_of<T>(Table<T>{nullptr, positions, output.table.cols}, between));
    require(product.reading.count == positions && !product.reading.places &&
                !product.output.index && !pooling.grid && !pooling.places &&
                output.table.rows == pooling.count,
            "a table has the wrong shape");
    kernels.multiply_and_pool(product, pooling, output, threads_of(threads));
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

template <class T>
Reading channelwise(Table<const T> table, const GivenReading& given, const Output<T>& output) {
  const Reading reading = reading_of(given, table.rows);
  require(output.table.rows == reading.count && output.table.cols == table.cols,
          "a table has the wrong shape");
  return reading;
}

void sum_windows(const std::string& isa, Index threads, Tensor entries, const GivenReading& given,
                 Optional weights, const GivenStages& stages, Tensor sums) {
  dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto table = table_of<const T>(entries);
    const auto output = output_of<T>(sums, stages);
    const Reading reading = channelwise(table, given, output);
    const T* factors = weights ? flat<const T>(*weights, table.cols * reading.taps()) : nullptr;
    kernels.sum_windows(table, reading, factors, output, threads_of(threads));
  });
}

void max_windows(const std::string& isa, Index threads, Tensor entries, const GivenReading& given,
                 Optional winners, const GivenStages& stages, Tensor maxima) {
  dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto table = table_of<const T>(entries);
    const auto output = output_of<T>(maxima, stages);
    const Reading reading = channelwise(table, given, output);
    kernels.max_windows(table, reading, output,
                        winners ? output_of<T>(*winners, reading.count, table.cols).data : nullptr,
                        threads_of(threads));
  });
}

void join(const std::string& isa, Index threads, const std::vector<GivenRows>& given,
          const GivenStages& stages, Tensor joined) {
  dispatch(kernels_of(isa), joined, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto output = output_of<T>(joined, stages);
    std::vector<Rows<T>> parts;
    Index cols = 0;
    for (const GivenRows& part : given)
      cols += parts.emplace_back(rows_of<T>(part, output.table.rows)).table.cols;
    require(cols == output.table.cols, "a table has the wrong shape");
    kernels.join(parts, output, threads_of(threads));
  });
}

// The sums are taken in float64, and divided before they are rounded.
void sum_positions(const std::string& isa, Index threads, const GivenRows& given, GivenShape shape,
                   Optional centres, double divisor, Tensor results) {
  dispatch(kernels_of(isa), std::get<0>(given), [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto rows = rows_of<T>(given, positions_of(shape));
    const T* const from = centres ? flat<const T>(*centres, shape[0] * rows.table.cols) : nullptr;
    T* const to = output_of<T>(results, shape[0], rows.table.cols).data;
    std::vector<double> sums(shape[0] * rows.table.cols);
    kernels.sum_positions(rows, shape[1] * shape[2], from, {sums.data(), shape[0], rows.table.cols},
                          threads_of(threads));
    std::transform(sums.begin(), sums.end(), to, [&](double sum) { return T(sum / divisor); });
  });
}

// Each axis has its sources and its weights.
void blend(const std::string& isa, Index threads, const GivenRows& given, GivenShape from,
           GivenShape to, std::array<std::array<Tensor, 2>, 2> axes, Optional places,
           const GivenStages& stages, Tensor resized) {
  dispatch(kernels_of(isa), resized, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto rows = rows_of<T>(given, positions_of(from));
    const auto output = output_of<T>(resized, stages);
    require(from[0] == to[0] && output.table.cols == rows.table.cols,
            "a table has the wrong shape");
    auto axis = [&](int d) {
      const auto& [sources, weights] = axes[d - 1];
      return Resizing<T>{from[d], to[d], ids_of(sources, 2 * to[d], 0, from[d]),
                         flat<const T>(weights, to[d])};
    };
    kernels.blend(rows, axis(1), axis(2), ids_of(places, output.table.rows, 0, positions_of(to)),
                  output, threads_of(threads));
  });
}

void collect(const std::string& isa, Index threads, Tensor pixels, Optional places, Tensor output) {
  dispatch(kernels_of(isa), pixels, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto planes = view<const T>(pixels);
    require(planes.size[2] == 1 && (places || planes.size[3] == 1 || planes.stride[3] == 1),
            "positions must be adjacent");
    const auto table = output_of<T>(output, output.ndim() ? output.shape(0) : 0, planes.size[1]);
    kernels.collect(planes, ids_of(places, table.rows, 0, planes.size[0] * planes.size[3]), table,
                    threads_of(threads));
  });
}

void expand(const std::string& isa, Index threads, Tensor entries, Optional ids, Tensor output) {
  dispatch(kernels_of(isa), entries, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto table = table_of<const T>(entries);
    const auto pixels = pixels_of<T>(output, ids, 0, table.rows, table.cols);
    require(is_contiguous(pixels.values) || is_channels_last(pixels.values),
            "the pixels must be contiguous or channels_last");
    prefer_huge_pages(pixels.values);
    kernels.expand(table, pixels, threads_of(threads));
  });
}

void sum_by_window(const std::string& isa, Index threads, Tensor values, Tensor windows,
                   Optional winners, Tensor output) {
  dispatch(kernels_of(isa), values, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const auto rows = table_of<const T>(values);
    const auto sums = table_of<T>(output);
    const auto ids = ids_of(windows, kPadding, sums.rows);
    require(ids.rows == rows.rows && sums.cols == rows.cols && ids.rows * ids.cols <= kLongestSide,
            "a table has the wrong shape");
    kernels.sum_by_window(rows, ids,
                          winners ? flat<const T>(*winners, rows.rows * rows.cols) : nullptr, sums,
                          threads_of(threads));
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

void bind_memory(nb::module_ m);
void bind_signature(nb::module_ m);
void bind_workspace(nb::module_ m);

void bind(nb::module_ m) {
  bind_memory(m);
  bind_signature(m);
  bind_workspace(m);
  m.def("number", &number);
  m.def("probe", &probe);
  m.def("list_windows", &list_windows);
  m.def("refine", &refine);
  m.def("cover", &cover_by_tiles);
  m.def("cover_places", &cover_places_by_tiles);
  m.def("move_ids", &move_ids);
  m.def("constants", &constants);
  m.def("fold_norm", &fold_norm);
  m.def("multiply", &multiply);
  m.def("multiply_tiles", &multiply_tiles);
  m.def("multiply_and_pool", &multiply_and_pool);
  m.def("join", &join);
  m.def("sum_positions", &sum_positions);
  m.def("blend", &blend);
  m.def("collect", &collect);
  m.def("multiply_gradient", &multiply_gradient);
  m.def("sum_windows", &sum_windows);
  m.def("max_windows", &max_windows);
  m.def("expand", &expand);
  m.def("sum_by_window", &sum_by_window);
  m.def("sum_by_id", &sum_by_id);
}

}  // namespace boxconv::palette
