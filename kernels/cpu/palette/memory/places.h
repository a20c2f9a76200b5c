// Lists of changed positions, called places, and how far a change reaches in a step's result.
#pragma once

#include <cstring>

#include "palette/memory/problem.h"

namespace boxconv::palette {

// The i for which flags[i] is 1, or places[i] for those. All flags are 0 or 1.
inline std::vector<Id> flagged(const uint8_t* flags, Index count, const Id* places = nullptr) {
  std::vector<Id> found(std::accumulate(flags, flags + count, uint32_t(0)) + 1);
  Id* to = found.data();
  for (Index first = 0; first < count; first += 8) {
    uint64_t any = 1;
    if (first + 8 <= count) std::memcpy(&any, flags + first, 8);
    if (any == 0x0101010101010101) {
      for (Index i = first; i < first + 8; ++i) *to++ = places ? places[i] : i;
      continue;
    }
    for (Index i = first; any && i < std::min(first + 8, count); to += flags[i++])
      *to = places ? places[i] : i;
  }
  found.pop_back();
  return found;
}

// The places of some regions, which are given in rising order.
inline std::vector<Id> places_in(const std::vector<Index>& chosen, Regions regions, Index samples) {
  std::vector<Id> found;
  for (Index i = 0; !chosen.empty() && i < samples * regions.height * regions.width;) {
    const auto [region, next] = regions.stretch_at(i);
    if (!std::binary_search(chosen.begin(), chosen.end(), region)) i = next;
    while (i < next) found.push_back(i++);
  }
  return found;
}

// For each sample, then each row, then each column of an input: the first output along that axis
// that reads it, and the one after the last.
using Reach = const std::array<Id, 2>*;

// Flags the outputs that read one of an input's places. Shapes are samples, height and width.
inline void flag_reached(const Id* places, Index count, std::array<Index, 3> from, Reach reach,
                         std::array<Index, 3> to, uint8_t* flags) {
  const Reach rows = reach + from[0], cols = rows + from[1];
  for (Index i = 0; i < count;) {
    const Index line = places[i] / from[2], start = line * from[2];
    const auto samples = reach[line / from[1]], down = rows[line % from[1]];
    auto is_in_line = [&] {
      return i < count && places[i] >= start && places[i] < start + from[2];
    };
    while (is_in_line()) {
      // Neighbours whose outputs touch are flagged together.
      auto [left, right] = cols[places[i++] - start];
      for (; is_in_line(); ++i) {
        const auto [first, end] = cols[places[i] - start];
        if (first > right || first < left) break;
        right = std::max(right, end);
      }
      for (Index n = samples[0]; left < right && n < samples[1]; ++n)
        for (Index y = down[0]; y < down[1]; ++y)
          std::memset(flags + (n * to[1] + y) * to[2] + left, 1, right - left);
    }
  }
}

}  // namespace boxconv::palette
