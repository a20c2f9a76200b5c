// One call's grid against what is kept: which windows changed, and which rows a table lacks.
#pragma once

#include "palette/lasting/numbering.h"
#include "shared/buffer.h"

namespace boxconv::palette {

// Of a grid whose rows are counted through the batch.
struct Box {
  Id top, bottom, left, right;
};

// Some boxes of a grid.
struct Region {
  std::vector<Box> boxes;
  Index width;

  // Sets to[i] = value_of(i, grid[i]). In a flat stretch only the first position is asked.
  template <class Value>
  void map(const Id* grid, Id* to, Value value_of) const {
    constexpr Index kStretch = 16;
    for (const Box box : boxes)
      for (Index row = box.top; row < box.bottom; ++row) {
        Index x = row * width + box.left;
        const Index end = row * width + box.right;
        for (; x + kStretch <= end; x += kStretch) {
          Id differs = 0;
          for (Index i = x; i < x + kStretch; ++i) differs |= grid[i] ^ grid[x];
          if (!differs) std::fill_n(to + x, kStretch, value_of(x, grid[x]));
          else
            for (Index i = x; i < x + kStretch; ++i) to[i] = value_of(i, grid[i]);
        }
        for (; x < end; ++x) to[x] = value_of(x, grid[x]);
      }
  }
};

// Notes that the region holds these rows at that time, gives its names, and counts the rows.
inline Index touch(Numbering& numbering, const Region& region, const Id* grid, int64_t time,
                   Id* names) {
  std::vector<uint8_t> flags(numbering.rows(), 1);
  Index count = 0;
  region.map(grid, names, [&, time, unseen = flags.data()](Index, Id row) {
    count += std::exchange(unseen[row], 0);
    numbering.note_use(row, time);
    return numbering.name(row);
  });
  return count;
}

struct Columns {
  Index begin, end;
};

// For each line of the batch, where the words differ from those before. Both are contiguous. If it
// `refreshes` those, it compares a copy, so that a write by another thread cannot slip between.
inline std::vector<Columns> changed_columns(Array<const Id> words, Array<Id> before, bool refreshes,
                                            Threads threads) {
  const Index channels = words.size[1], height = words.size[2], width = words.size[3];
  const Index lines = words.size[0] * height, piece = ceil_div(1 << 16, channels * width);
  std::vector<Columns> changes(lines, {width, 0});
  share_tasks(threads, ceil_div(lines, piece), [&](auto for_each_task) {
    std::vector<Id> copy;
    for_each_task([&](Index task) {
      for (Index c = 0; c < channels; ++c)
        for (Index line = task * piece; line < std::min((task + 1) * piece, lines); ++line) {
          const Id* now = words.at(line / height, c, line % height, 0);
          Id* const then = before.at(line / height, c, line % height, 0);
          if (!std::memcmp(now, then, width * sizeof(Id))) continue;
          if (refreshes) copy.assign(now, now + width), now = copy.data();
          auto& [begin, end] = changes[line];
          begin = std::mismatch(now, now + begin, then).first - now;
          Index last = width;
          while (last > end && now[last - 1] == then[last - 1]) --last;
          end = last;
          if (refreshes) std::copy_n(now, width, then);
        }
    });
  });
  return changes;
}

// Boxes that hold all windows that read such columns, each within one sample.
inline Region changed_windows(const Windows& w, const std::vector<Columns>& lines) {
  const Index samples = w.words.size[0], height = w.words.size[2], width = w.words.size[3];
  Region region{{}, w.x.outputs};
  for (Index n = 0; n < samples; ++n) {
    const Columns* const changes = lines.data() + n * height;
    bool is_open = false;
    for (Index y = 0; y < w.y.outputs; ++y) {
      Columns columns{width, 0};
      for (Index tap = 0; tap < w.y.taps; ++tap)
        if (const Index row = w.y.input(y, tap); row >= 0 && row < height)
          columns = {std::min(columns.begin, changes[row].begin),
                     std::max(columns.end, changes[row].end)};
      const Index reach = (w.x.taps - 1) * w.x.dilation;
      Index left = std::max<Index>(ceil_div(columns.begin + w.x.pad - reach, w.x.stride), 0);
      const Index right = std::min(ceil_div(columns.end + w.x.pad, w.x.stride), w.x.outputs);
      if (w.x.input(left, 0) < 0) left = 0;  // a box has all of the padding, or none
      const Id row = n * w.y.outputs + y;
      if (columns.end == 0 || left >= right) {
        is_open = false;
      } else if (std::exchange(is_open, true)) {
        Box& box = region.boxes.back();
        box = {box.top, row + 1, std::min<Id>(box.left, left), std::max<Id>(box.right, right)};
      } else {
        region.boxes.push_back({row, row + 1, Id(left), Id(right)});
      }
    }
  }
  return region;
}

// The windows of a box that is the whole grid, or that `changed_windows` gave.
inline Windows windows_in(Windows w, Box box) {
  if (box.bottom - box.top < w.words.size[0] * w.y.outputs) {
    w.words.data = w.words.at(box.top / w.y.outputs, 0, 0, 0), w.words.size[0] = 1;
    w.y.pad -= box.top % w.y.outputs * w.y.stride, w.y.outputs = box.bottom - box.top;
  }
  if (box.left) {
    const Index skipped = w.x.input(box.left, 0);
    w.words.data += skipped * w.words.stride[3], w.words.size[3] -= skipped, w.x.pad = 0;
  }
  w.x.outputs = box.right - box.left;
  w.words.size[3] =
      std::clamp<Index>(w.x.input(w.x.outputs - 1, w.x.taps - 1) + 1, 1, w.words.size[3]);
  return w;
}

// Gives each window of the region its row. False if a box has more than `limit` distinct ones.
inline bool number_region(Numbering& numbering, const Kernels& kernels, const Windows& w,
                          const Region& region, Id* grid, Index limit, Threads threads) {
  constexpr Index kWorthThreads = 4096;  // positions
  for (const Box box : region.boxes) {
    const Index width = box.right - box.left, positions = (box.bottom - box.top) * width;
    const Threads own{threads.parallel_for, positions < kWorthThreads ? 1 : threads.count};
    Buffer<Id> local;
    const Distinct distinct =
        kernels.number(windows_in(w, box), local.reserve(positions), limit, own);
    if (!distinct.keys) return false;
    std::vector<Id> rows(distinct.count);
    numbering.find_or_add({distinct.keys.get(), distinct.count, w.key_size()}, rows.data(), own);
    const Id* from = local.data();
    for (Index y = box.top; y < box.bottom; ++y, from += width)
      std::transform(from, from + width, grid + y * region.width + box.left,
                     [&](Id id) { return rows[id]; });
  }
  return true;
}

// Numbers the rows that a table lacks, in the order of their first appearance, and gives that
// position and the row for each. `held` has the name whose values each row holds. `local` gets each
// position's number, or -1.
inline std::vector<std::array<Id, 2>> missing_rows(const Region& region, const Id* grid,
                                                   const Id* names, Id* held, Id* local) {
  std::vector<std::array<Id, 2>> missing;
  region.map(grid, local, [&missing, names, held](Index position, Id row) {
    if (held[row] == names[position]) return kPadding;
    // A row that is being filled holds no name, but its number. An interrupted call may leave one.
    const size_t number = ~held[row];
    if (number >= missing.size() || missing[number][1] != row) {
      held[row] = ~Id(missing.size());
      missing.push_back({Id(position), row});
    }
    return ~held[row];
  });
  return missing;
}

// Hashes of a few patches, by which to tell a familiar input without keeping it.
inline std::vector<uint32_t> sketch(Array<const Id> words) {
  constexpr Index kPatches = 32, kSide = 8, kChannels = 4;
  std::vector<uint32_t> hashes;
  const Index rows = std::min(kSide, words.size[2]), cols = std::min(kSide, words.size[3]);
  for (Index i = 0; i < kPatches; ++i) {
    const Index n = spread_evenly(i, 0.8191725134, words.size[0]);
    const Index top = spread_evenly(i, 0.6710436067, words.size[2] - rows + 1);
    const Index left = spread_evenly(i, 0.5497004779, words.size[3] - cols + 1);
    Id patch[kChannels * kSide * kSide], *end = patch;
    for (Index c = 0; c < std::min(kChannels, words.size[1]); ++c)
      for (Index y = 0; y < rows; ++y)
        for (Index x = 0; x < cols; ++x) *end++ = *words.at(n, c, top + y, left + x);
    hashes.push_back(hash_words(patch, end - patch));
  }
  return hashes;
}

}  // namespace boxconv::palette
