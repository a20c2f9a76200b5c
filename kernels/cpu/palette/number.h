// Numbers the distinct windows in the order of their first appearance.
//
// Each thread numbers a band of rows in a table of its own. The bands are then joined, so that the
// ids do not depend on the number of threads.
#pragma once

#include "palette/changes.h"

namespace boxconv::BOXCONV_ISA {

struct alignas(64) Band {
  Index first_row, end_row;  // counted through the batch
  KeyTable table;
  // Per key: the first band that has it, its id there, and its id in the end.
  std::vector<Id> home, id_at_home, final_id;
};

inline void number_band(const palette::Windows& windows, Period period, const KeyReader& reader,
                        Band& band, Id* ids, Index limit, std::atomic<bool>& too_many) {
  const Index width = windows.x.outputs, key_size = windows.key_size();
  Changes changes(windows, period);
  Buffer<Id> buffer;
  Id* const keys = buffer.reserve(checked_product(std::min<Index>(64, width), key_size));
  uint32_t hashes[64];
  for (Index row = band.first_row; row < band.end_row && !too_many; ++row) {
    const Index n = row / windows.y.outputs, y = row % windows.y.outputs;
    const bool first = std::min(y, row - band.first_row) < period.y;
    changes.compare(n, y, first);
    if (!first) std::copy_n(ids + (row - period.y) * width, width, ids + row * width);
    for (Index x = 0; x < width; x += 64) {
      const uint64_t real = ~uint64_t(0) >> std::max<Index>(x + 64 - width, 0);
      const uint64_t changed = changes.above()[x / 64] & real, left = changes.left()[x / 64];
      if (!changed) continue;
      Id* const out = ids + row * width + x;
      for_each_bit(changed & left, [&](int i) {
        band.table.prefetch(hashes[i] = reader.read(n, y, x + i, keys + i * key_size));
      });
      for_each_bit(changed & left,
                   [&](int i) { out[i] = band.table.find_or_add(keys + i * key_size, hashes[i]); });
      if (period.x == 1 && !(~changed | left)) std::fill_n(out, 64, Id(out[-1]));
      else for_each_bit(changed & ~left, [&](int i) { out[i] = out[i - period.x]; });
    }
    if (band.table.size() > limit) too_many = true;
  }
}

// Looks each band's keys up in the bands before it, on all threads.
inline void find_homes(std::vector<Band>& bands, Threads threads) {
  constexpr Index kAhead = 8;
  const Index pieces = bands.size();
  for (Band& band : bands) {
    band.home.assign(band.table.size(), &band - bands.data());
    band.id_at_home.resize(band.table.size());
  }
  share_tasks(threads, (bands.size() - 1) * pieces, [&](auto for_each_task) {
    for_each_task([&](Index task) {
      const Index own = 1 + task / pieces, size = bands[own].table.size();
      const Index begin = size * (task % pieces) / pieces,
                  end = size * (task % pieces + 1) / pieces;
      Band& band = bands[own];
      for (Index earlier = 0; earlier < own; ++earlier)
        for (Index i = begin; i < end; ++i) {
          if (band.home[i] != own) continue;
          const KeyTable& table = bands[earlier].table;
          table.prefetch(band.table.hash(std::min(i + kAhead, end - 1)));
          band.id_at_home[i] = table.find(band.table.key(i), band.table.hash(i));
          if (band.id_at_home[i] >= 0) band.home[i] = earlier;
        }
    });
  });
}

inline palette::Distinct number(const palette::Windows& windows, Id* ids, Index limit,
                                Threads threads) {
  constexpr Index kMostBands = 16;  // joining costs their square
  const Index rows = windows.words.size[0] * windows.y.outputs, width = windows.x.outputs;
  const Index key_size = windows.key_size(), parts = std::min({threads.count, rows, kMostBands});
  const KeyReader reader(windows);
  const Period period(windows);
  std::vector<Band> bands;
  for (Index i = 0; i < parts; ++i)
    bands.push_back({rows * i / parts, rows * (i + 1) / parts, KeyTable(key_size), {}, {}, {}});
  std::atomic<bool> too_many = false;
  share_tasks(threads, parts, [&](auto for_each_task) {
    for_each_task(
        [&](Index i) { number_band(windows, period, reader, bands[i], ids, limit, too_many); });
  });
  if (too_many) return {};

  find_homes(bands, threads);
  Index count = 0;
  for (Band& band : bands) {
    band.final_id.resize(band.table.size());
    for (Index i = 0; i < band.table.size(); ++i) {
      const Band& home = bands[band.home[i]];
      band.final_id[i] = &home == &band ? count++ : home.final_id[band.id_at_home[i]];
    }
  }
  if (count > limit) return {};

  std::unique_ptr<Id[]> keys(new Id[checked_product(count, key_size)]);
  share_tasks(threads, parts * parts, [&](auto for_each_task) {
    for_each_task([&](Index task) {
      const Index own = task % parts, piece = task / parts;
      const Band& band = bands[own];
      const Index size = band.table.size(), pixels = (band.end_row - band.first_row) * width;
      for (Index i = size * piece / parts; i < size * (piece + 1) / parts; ++i)
        if (band.home[i] == own)
          std::copy_n(band.table.key(i), key_size, keys.get() + band.final_id[i] * key_size);
      if (own == 0) return;
      constexpr int N = kLanes<Id>;
      const Id* final_id = band.final_id.data();
      Id* id = ids + band.first_row * width + pixels * piece / parts;
      Id* const end = ids + band.first_row * width + pixels * (piece + 1) / parts;
      for (; end - id > 2 * N; id += 2 * N) {
        if (same_bits<2 * N>(id, id + 1)) std::fill_n(id, 2 * N, Id(final_id[*id]));
        else std::transform(id, id + 2 * N, id, [&](Id local) { return final_id[local]; });
      }
      for (; id < end; ++id) *id = final_id[*id];
    });
  });
  return {std::move(keys), count};
}

}  // namespace boxconv::BOXCONV_ISA
