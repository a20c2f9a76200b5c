// Questions about grids of ids, which no instruction set answers faster than another.
#pragma once

#include <functional>

#include "palette/problem.h"

namespace boxconv::palette {

// For each id of `fine`, the id that `coarse` has at its positions. False if that is not one id.
inline bool refines(const Id* fine, const Id* coarse, Index positions, Id* index, Index entries) {
  std::fill_n(index, entries, kPadding);
  constexpr Index kRun = 16;
  for (Index x = 0; x < positions; x += kRun) {
    const Index end = std::min(x + kRun, positions);
    Id changes = x == 0 || end < x + kRun;
    if (!changes)
      for (Index i = x; i < x + kRun; ++i)
        changes |= (fine[i] ^ fine[i - 1]) | (coarse[i] ^ coarse[i - 1]);
    for (Index i = x; changes && i < end; ++i) {
      Id& known = index[fine[i]];
      if (known >= 0 && known != coarse[i]) return false;
      known = coarse[i];
    }
  }
  return true;
}

// The tiles that it takes to hold each entry once. Without a grid, each position is an entry. A
// negative id is not wanted.
inline std::vector<Tile> cover(const Id* grid, Index samples, Index height, Index width,
                               Index entries, Index down, Index across) {
  std::vector<Tile> tiles;
  tiles.reserve(entries / 3);
  std::vector<uint8_t> wanted(grid ? entries + 1 : 0, 1);
  if (grid) wanted[0] = 0;
  std::vector<Index> lefts;
  for (Index x = 0; x < width; ++x)
    if (x / across % 2 == 0) lefts.push_back(x);
  for (Index row = 0; row < samples * height; ++row) {
    const Index y = row % height;
    if (y / down % 2) continue;
    const bool has_below = y + down < height;
    auto has_none = [&](Index line) {
      return std::accumulate(grid + line * width, grid + (line + 1) * width, kPadding,
                             std::bit_and<Id>()) < 0;
    };
    if (grid && grid[row * width] < 0 && has_none(row) && (!has_below || has_none(row + down)))
      continue;
    for (const Index x : lefts) {
      const Index first = row * width + x;
      const bool has_right = x + across < width;
      auto claim = [&](bool exists, Index position) -> Id {
        if (!exists || !grid) return exists ? position : kPadding;
        uint8_t& flag = wanted[grid[position] + 1];
        return flag ? (flag = 0, grid[position]) : kPadding;
      };
      const Tile tile{Id(first),
                      {claim(true, first), claim(has_right, first + across),
                       claim(has_below, first + down * width),
                       claim(has_right && has_below, first + down * width + across)}};
      if ((tile.entries[0] & tile.entries[1] & tile.entries[2] & tile.entries[3]) >= 0)
        tiles.push_back(tile);
    }
  }
  return tiles;
}

}  // namespace boxconv::palette
