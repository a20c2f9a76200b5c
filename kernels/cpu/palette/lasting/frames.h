// One call's grid against what is kept: which windows changed, and which rows a table lacks.
#pragma once

#include "palette/lasting/numbering.h"

namespace boxconv::palette {

// The last call's words, which have the same shape, and the rows that their windows got.
struct Previous {
  Array<const Id> words;
  const Id* grid;
};

// A flag for each row of windows in the batch. Both calls' words are contiguous.
inline std::vector<bool> changed_rows(const Windows& w, Array<const Id> before) {
  const auto [samples, channels, height, width] = w.words.size;
  std::vector<bool> changed(samples * w.y.outputs), input(height);
  for (Index n = 0; n < samples; ++n) {
    for (Index y = 0; y < height; ++y) {
      input[y] = false;
      for (Index c = 0; c < channels && !input[y]; ++c)
        input[y] = std::memcmp(w.words.at(n, c, y, 0), before.at(n, c, y, 0), width * sizeof(Id));
    }
    for (Index y = 0; y < w.y.outputs; ++y)
      for (Index tap = 0; tap < w.y.taps; ++tap) {
        const Index row = w.y.input(y, tap);
        if (row >= 0 && row < height && input[row]) changed[n * w.y.outputs + y] = true;
      }
  }
  return changed;
}

// Gives each window its row. False if more than `limit` would have to be looked up at once.
inline bool number_frame(Numbering& numbering, const Kernels& kernels, const Windows& w,
                         const Previous* previous, Id* grid, Index limit, Threads threads) {
  constexpr Index kWorthThreads = 4096;  // positions
  const Index height = w.y.outputs, width = w.x.outputs, rows = w.words.size[0] * height;
  auto number = [&](const Windows& part, Id* ids) {
    const Index positions = part.words.size[0] * part.y.outputs * width;
    const Threads own{threads.parallel_for, positions < kWorthThreads ? 1 : threads.count};
    const Distinct distinct = kernels.number(part, ids, limit, own);
    if (!distinct.keys) return false;
    std::vector<Id> found(distinct.count);
    numbering.find_or_add({distinct.keys.get(), distinct.count, w.key_size()}, found.data(), own);
    for (Index i = 0; i < positions; ++i) ids[i] = found[ids[i]];
    return true;
  };
  if (!previous) return number(w, grid);
  const std::vector<bool> changed = changed_rows(w, previous->words);
  if (4 * std::count(changed.begin(), changed.end(), true) > 3 * rows) return number(w, grid);
  for (Index row = 0, end; row < rows; row = end) {
    for (end = row + 1; end % height && changed[end] == changed[row];) ++end;
    Windows band = w;
    band.words.data = w.words.at(row / height, 0, 0, 0), band.words.size[0] = 1;
    band.y.outputs = end - row, band.y.pad -= row % height * w.y.stride;
    if (!changed[row]) std::copy_n(previous->grid + row * width, (end - row) * width, grid + row * width);
    else if (!number(band, grid + row * width)) return false;
  }
  return true;
}

// Numbers the rows that a table lacks, in the order of their first appearance, and gives that
// position and the row for each. `held` has the name whose values each row holds. `local` gets each
// position's number, or -1.
inline std::vector<std::array<Id, 2>> missing_rows(const Numbering& numbering, const Id* grid,
                                                   Index positions, Id* held, Id* local) {
  std::vector<std::array<Id, 2>> missing;
  for_each_run(grid, positions, [&](Index begin, Index end, Id row) {
    Id number = kPadding;
    if (held[row] != numbering.name(row)) {
      // A row that is being filled holds no name, but its number. An interrupted call may leave one.
      number = ~held[row];
      if (size_t(number) >= missing.size() || missing[number][1] != row) {
        held[row] = ~(number = missing.size());
        missing.push_back({Id(begin), row});
      }
    }
    std::fill(local + begin, local + end, number);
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
