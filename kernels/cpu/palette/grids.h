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

// The tiles that hold some positions. A position's entry is its place in that list.
inline std::vector<Tile> cover_places(const Id* places, Index count, Index height, Index width,
                                      Index down, Index across) {
  std::vector<Tile> tiles;
  // The latest tile that begins in each column, for each of the rows that tiles interleave in.
  std::vector<Id> latest(std::min(down, height) * width, kPadding);
  for (Index i = 0; i < count;) {
    const Index line = places[i] / width, y = line % height, lower = y / down % 2;
    const Index start = line * width, end = start + width;
    Id* const of_row = &latest[y % down * width];
    for (; i < count && places[i] >= start && places[i] < end; ++i) {
      const Index x = places[i] - start, right = (across == 1 ? x : x / across) % 2;
      const Id position = places[i] - lower * down * width - right * across;
      Id& tile = of_row[x - right * across];
      if (tile < 0 || tiles[tile].position != position) {
        tile = tiles.size();
        tiles.push_back({position, {kPadding, kPadding, kPadding, kPadding}});
      }
      tiles[tile].entries[2 * lower + right] = i;
    }
  }
  return tiles;
}

// Copies ids about. Each input position is first enlarged to a block of `steps` positions, whose
// ids are id * (the block's area) + (the place in the block).
struct Movement {
  const Id* grid;                 // or null, if each position is its own entry
  std::array<Index, 3> from, to;  // samples, height and width
  std::array<Index, 2> steps;
  const Id* sources;  // of each of the result's samples, then rows, then columns; -1 for `border`
  Id border;

  // `places` has the result's positions that are wanted, or is null for all.
  void fill(const Id* places, Index count, Id* ids) const {
    const Id *const rows = sources + to[0], *const cols = rows + to[1];
    const Id area = steps[0] * steps[1];
    std::vector<std::array<Id, 2>> across(to[2]);  // the input's column, and the block's
    for (Index x = 0; x < to[2]; ++x)
      across[x] = {cols[x] < 0 ? kPadding : Id(cols[x] / steps[1]), Id(cols[x] % steps[1])};
    auto place = [&](Index i) { return places ? places[i] : i; };
    for (Index i = 0; i < count;) {
      const Index line = place(i) / to[2], start = line * to[2], y = rows[line % to[1]];
      const Index first = (sources[line / to[1]] * from[1] + y / steps[0]) * from[2];
      const Id above = y % steps[0] * steps[1];
      for (; i < count && place(i) >= start && place(i) < start + to[2]; ++i) {
        const auto [x, within] = across[place(i) - start];
        ids[i] =
            y < 0 || x < 0 ? border : (grid ? grid[first + x] : first + x) * area + above + within;
      }
    }
  }
};

}  // namespace boxconv::palette
