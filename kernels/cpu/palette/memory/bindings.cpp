// The memory's part of the Python module. Whatever its kernels assume is checked here.
#include "palette/memory/places.h"
#include "palette/memory/problem.h"
#include "palette/operands.h"
#include "shared/buffer.h"

namespace boxconv::palette {
namespace {

// The table, the grid, the shape, the statistics and the tolerance.
using GivenMap = std::tuple<Tensor, Optional, GivenShape, Optional, double>;

const Memory& memory_kernels(const std::string& isa) {
  [[maybe_unused]] const int bytes = instruction_set(isa).vector_bytes;
#ifdef BOXCONV_X86
  if (bytes > 16) return bytes == 64 ? avx512_memory : avx2_memory;
#endif
  return portable_memory;
}

Index count_regions(GivenShape shape) {
  return shape[0] * Regions{shape[1], shape[2]}.per_sample();
}

Table<double> statistics_of(const Optional& given, GivenShape shape, Index channels) {
  const Index regions = count_regions(shape);
  return given ? output_of<double>(*given, regions, 2 * channels + kStatistics) : Table<double>{};
}

template <class T>
KeptMap<T> kept_map(const GivenMap& given) {
  const auto& [entries, grid, shape, statistics, tolerance] = given;
  const Table<T> table = table_of<T>(entries);
  return {table,
          const_cast<Id*>(ids_of(grid, positions_of(shape), 0, table.rows)),
          shape[0],
          {shape[1], shape[2]},
          statistics_of(statistics, shape, table.cols),
          tolerance};
}

Table<const Id> places_of(const Tensor& given, Index positions) {
  const Table<const Id> places = flat<const Id>(given);
  Id disorder = 0;
  for (Index i = 1; i < places.rows; ++i) disorder |= places.data[i] <= places.data[i - 1];
  require(!disorder && places.data[0] >= 0 && places.data[places.rows - 1] < positions,
          "places must rise, and lie in the map");
  return places;
}

// Gives the places that were replaced, and those whose limit has fallen, if any.
std::tuple<Ids, std::optional<Ids>> update(const std::string& isa, Index threads,
                                           const GivenMap& given, const GivenRows& rows,
                                           Optional places, Index free_row, bool tolerates) {
  std::vector<Id> stale;
  auto changed =
      dispatch(memory_kernels(isa), std::get<0>(given), [&](const auto& kernels, auto zero) {
        using T = decltype(zero);
        const KeptMap<T> map = kept_map<T>(given);
        const Index positions = map.samples * map.area();
        const Table<const Id> where =
            places ? places_of(*places, positions) : Table<const Id>{nullptr, positions};
        const Update<T> update{rows_of<T>(rows, where.rows), where.data, where.rows, free_row,
                               tolerates};
        require(update.rows.table.cols == map.table.cols &&
                    (!map.grid || (free_row >= 0 && free_row + where.rows <= map.table.rows)),
                "the new vectors do not fit in the table");
        Buffer<uint8_t> replaced;
        const std::vector<Index> fallen =
            kernels.update(map, update, replaced.reserve(where.rows), threads_of(threads));
        stale = places_in(fallen, map.regions, map.samples);
        return flagged(replaced.data(), where.rows, where.data);
      });
  if (stale.empty()) return {to_numpy(std::move(changed)), std::nullopt};
  return {to_numpy(std::move(changed)), to_numpy(std::move(stale))};
}

void measure(const std::string& isa, Index threads, const GivenMap& given) {
  dispatch(memory_kernels(isa), std::get<0>(given), [&](const auto& kernels, auto zero) {
    const auto map = kept_map<decltype(zero)>(given);
    require(map.statistics.data, "there are no statistics to fill");
    kernels.measure(map, threads_of(threads));
  });
}

Ids refresh(const std::string& isa, Index threads, Tensor input, Tensor kept, Index box,
            Optional statistics) {
  return to_numpy(dispatch(memory_kernels(isa), input, [&](const auto& kernels, auto zero) {
    using T = decltype(zero);
    const Array<const T> from = view<const T>(input);
    const Array<T> to = view<T>(kept);
    require_same_shape(from, to);
    require(
        is_contiguous(from) ? is_contiguous(to) : is_channels_last(from) && is_channels_last(to),
        "both tensors must be contiguous, or both channels_last");
    require(box >= 1 && box <= kLongestSide, "the box is out of range");
    const GivenShape shape{from.size[0], from.size[2], from.size[3]};
    const Index positions = positions_of(shape);
    const Table<double> known = statistics_of(statistics, shape, from.size[1]);
    Buffer<uint8_t> replaced;
    kernels.refresh(from, to, box, known.data ? known.data + 2 * from.size[1] + kLimit : nullptr,
                    known.cols, replaced.reserve(positions), threads_of(threads));
    return flagged(replaced.data(), positions);
  }));
}

// Each input has its places, its shape, and its reach unless it is read position by position.
Ids reached(const std::vector<std::tuple<Tensor, GivenShape, Optional>>& inputs, GivenShape shape) {
  const Index positions = positions_of(shape);
  Buffer<uint8_t> room;
  uint8_t* const flags = room.zeros(positions);
  for (const auto& [given, from, spans] : inputs) {
    const Table<const Id> places = places_of(given, positions_of(from));
    if (!spans) {
      require(from == shape, "an input of another shape needs a reach");
      for (Index i = 0; i < places.rows; ++i) flags[places.data[i]] = 1;
      continue;
    }
    const Id* const reach = flat<const Id>(*spans, 2 * (from[0] + from[1] + from[2]));
    for (Index axis = 0, first = 0; axis < 3; first += 2 * from[axis++])
      require_ids(reach + first, 2 * from[axis], 0, shape[axis] + 1);
    flag_reached(places.data, places.rows, from, reinterpret_cast<Reach>(reach), shape, flags);
  }
  return to_numpy(flagged(flags, positions));
}

}  // namespace

void bind_memory(nb::module_ m) {
  m.attr("STATISTICS") = int(kStatistics);
  m.def("count_regions", &count_regions);
  m.def("update", &update);
  m.def("measure", &measure);
  m.def("refresh", &refresh);
  m.def("reached", &reached);
}

}  // namespace boxconv::palette
