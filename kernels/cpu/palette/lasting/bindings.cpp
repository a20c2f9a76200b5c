// The part of the Python module for what lasts between calls. Python holds a lock around each use.
#include <map>

#include "palette/lasting/frames.h"
#include "palette/operands.h"

namespace boxconv::palette {
namespace {

Table<const Id> rows_in(const Numbering& numbering, const Tensor& tensor) {
  const Table<const Id> rows = flat<const Id>(tensor);
  require_ids(rows.data, rows.rows, 0, numbering.rows());
  return rows;
}

Id* names_for(const Numbering& numbering, const Tensor& held) {
  const Table<Id> names = flat<Id>(held);
  require(names.rows >= numbering.rows(), "a table is shorter than its numbering");
  return names.data;
}

using GivenBoxes = std::optional<std::vector<std::array<Id, 4>>>;  // none for the whole grid

Region region_of(const Tensor& grid, const GivenBoxes& given) {
  const Array<const Id> ids = view<const Id>(grid, 3);
  const Id height = positions_of({ids.size[0], ids.size[1], ids.size[2]}) / ids.size[2],
           width = ids.size[2];
  if (!given) return {{{0, height, 0, width}}, width};
  Region region{{}, width};
  for (const auto [top, bottom, left, right] : *given) {
    require(
        0 <= top && top < bottom && bottom <= height && 0 <= left && left < right && right <= width,
        "a box is not in the grid");
    region.boxes.push_back({top, bottom, left, right});
  }
  return region;
}

Table<const Id> rows_in(const Numbering& numbering, const Tensor& tensor, const Region& region) {
  const Table<const Id> grid = flat<const Id>(tensor);
  for (const Box box : region.boxes)
    for (Index y = box.top; y < box.bottom; ++y)
      require_ids(grid.data + y * region.width + box.left, box.right - box.left, 0,
                  numbering.rows());
  return grid;
}

// With the words of an earlier call, `grid` has that call's rows. If it `refreshes` those words,
// they become a copy of the new ones. Gives whether the windows were few enough, and the boxes that
// it has numbered.
std::tuple<bool, GivenBoxes> number(Numbering& numbering, const std::string& isa, Index threads,
                                    Tensor words, Tensor grid, GivenSlide y, GivenSlide x,
                                    Index limit, Optional before, bool refreshes) {
  const nb::gil_scoped_release release;
  Windows windows{view<const Id>(words), slide_of(y), slide_of(x)};
  const Index positions = positions_of({windows.words.size[0], y[0], x[0]});
  require(double(y[1]) * x[1] * windows.words.size[1] == numbering.key_size(),
          "the windows do not match the numbering");
  Region region{{{0, Id(positions / x[0]), 0, Id(x[0])}}, x[0]};
  GivenBoxes boxes;
  if (before) {
    require_same_shape(windows.words, view<const Id>(*before));
    flat<const Id>(*before, flat<const Id>(words).rows);
    const Region changed = changed_windows(
        windows, changed_columns(windows.words, view<Id>(*before), refreshes, threads_of(threads)));
    if (refreshes) windows.words = view<const Id>(*before);
    Index cost = 0;  // in positions
    for (const Box box : changed.boxes)
      cost += Index(box.bottom - box.top) * (box.right - box.left) + 64;
    if (4 * cost < 3 * positions || !cost) {
      region = changed, boxes.emplace();
      for (const Box box : region.boxes)
        boxes->push_back({box.top, box.bottom, box.left, box.right});
    }
  }
  return {number_region(numbering, kernels_of(isa), windows, region, flat<Id>(grid, positions),
                        limit, threads_of(threads)),
          boxes};
}

void find_or_add(Numbering& numbering, Index threads, Tensor given, Tensor rows) {
  const nb::gil_scoped_release release;
  const Table<const Id> keys = table_of<const Id>(given);
  require(keys.cols == numbering.key_size(), "the keys do not match the numbering");
  numbering.find_or_add(keys, flat<Id>(rows, keys.rows), threads_of(threads));
}

Index touch_rows(Numbering& numbering, Tensor given, GivenBoxes boxes, int64_t time, Tensor names) {
  const Region region = region_of(given, boxes);
  const Table<const Id> grid = rows_in(numbering, given, region);
  return touch(numbering, region, grid.data, time, flat<Id>(names, grid.rows));
}

void keys_at(const Numbering& numbering, Tensor given, Tensor keys) {
  const Table<const Id> rows = rows_in(numbering, given);
  const Table<Id> to = output_of<Id>(keys, rows.rows, numbering.key_size());
  for (Index i = 0; i < rows.rows; ++i) std::copy_n(numbering.key(rows.data[i]), to.cols, to[i]);
}

std::optional<Ids> missing(const Numbering& numbering, Tensor given, GivenBoxes boxes, Tensor names,
                           Tensor held, Tensor local) {
  const Region region = region_of(given, boxes);
  const Table<const Id> grid = rows_in(numbering, given, region);
  Id* const numbers = flat<Id>(local, grid.rows);
  if (boxes) std::fill_n(numbers, grid.rows, kPadding);
  auto found = missing_rows(region, grid.data, flat<const Id>(names, grid.rows),
                            names_for(numbering, held), numbers);
  if (found.empty()) return {};
  return to_numpy(std::move(found));
}

void mark_filled(const Numbering& numbering, Tensor given, Tensor held) {
  const Table<const Id> rows = rows_in(numbering, given);
  Id* const names = names_for(numbering, held);
  for (Index i = 0; i < rows.rows; ++i) names[rows.data[i]] = numbering.name(rows.data[i]);
}

// For each time, the number of entries that were last used then.
std::vector<std::array<int64_t, 2>> ages(const Numbering& numbering) {
  std::map<int64_t, int64_t> counts;
  auto last = counts.end();
  for (Id row = 0; row < numbering.rows(); ++row) {
    if (numbering.name(row) == kNoName) continue;
    if (last == counts.end() || last->first != numbering.last_use(row))
      last = counts.try_emplace(numbering.last_use(row)).first;
    ++last->second;
  }
  std::vector<std::array<int64_t, 2>> found;
  for (const auto [time, count] : counts) found.push_back({time, count});
  return found;
}

Index room_in(const Numbering& numbering, Index rows) {
  require(rows >= numbering.living() && rows <= numbering.rows(), "the entries do not fit");
  return rows;
}

std::optional<Ids> moves_into(const Numbering& numbering, Index rows) {
  auto moves = numbering.moves_into(room_in(numbering, rows));
  if (moves.empty()) return {};
  return to_numpy(std::move(moves));
}

// A few, by which to tell most weights apart.
nb::bytes sample_words(Tensor given) {
  const Table<const Id> words = flat<const Id>(given);
  std::vector<Id> sample;
  for (Index i = 0; i < words.rows; i += words.rows / 32 | 1) sample.push_back(words.data[i]);
  return nb::bytes(sample.data(), sample.size() * sizeof(Id));
}

bool same_words(Index threads, Tensor first, Tensor second) {
  constexpr Index kPiece = 1 << 16;
  const nb::gil_scoped_release release;
  const Table<const Id> a = flat<const Id>(first);
  const Id* const b = flat<const Id>(second, a.rows);
  std::atomic<bool> same = true;
  share_tasks(threads_of(threads), ceil_div(a.rows, kPiece), [&](auto for_each_task) {
    for_each_task([&](Index task) {
      const Index begin = task * kPiece, count = std::min(kPiece, a.rows - begin);
      if (same && std::memcmp(a.data + begin, b + begin, count * sizeof(Id))) same = false;
    });
  });
  return same;
}

}  // namespace

void bind_lasting(nb::module_ m) {
  nb::class_<Numbering>(m, "Numbering")
      .def("__init__",
           [](Numbering* self, Index key_size) {
             require(key_size >= 1 && key_size <= kLongestSide, "a key's size is out of range");
             new (self) Numbering(key_size);
           })
      .def("__deepcopy__", [](const Numbering& self, nb::handle) { return self; })
      .def_prop_ro("key_size", &Numbering::key_size)
      .def_prop_ro("rows", &Numbering::rows)
      .def_prop_ro("living", &Numbering::living)
      .def_prop_ro("last_name", &Numbering::last_name)
      .def_prop_ro("bytes", &Numbering::bytes)
      .def("number", &number)
      .def("find_or_add", &find_or_add)
      .def("touch", &touch_rows)
      .def("keys_at", &keys_at)
      .def("missing", &missing)
      .def("mark_filled", &mark_filled)
      .def("ages", &ages)
      .def("forget_before", &Numbering::forget_before)
      .def("moves_into", &moves_into)
      .def("shrink", [](Numbering& self, Index rows) { self.shrink(room_in(self, rows)); });
  m.def("sample_words", &sample_words);
  m.def("same_words", &same_words);
  m.def("sketch", [](Tensor words) { return sketch(view<const Id>(words)); });
  nb::set_leak_warnings(false);  // a model that remembers may well live until Python exits
}

}  // namespace boxconv::palette
