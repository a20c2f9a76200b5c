// NaNs, infinities and pixels that dwarf the rest. A tile is convolved without them, and the
// outputs that see one are then computed directly.
#pragma once

#include "boxlets/guard/reach.h"
#include "shared/range.h"

namespace boxconv::BOXCONV_ISA {

// Any ratio gives right results. Up to this one, sums in double can afford to keep the pixel.
constexpr double kOutlierRatio = 1 << 20;

// That ratio times the median size of a sample of the pixels, zeros aside.
template <class T>
T outlier_ceiling(const Window<T>& window) {
  std::vector<T> sizes;
  Index x = 0;
  window.for_each_row([&](const Phase<T>& phase, Index channel, Index r) {
    for (const T* pixels = phase.row(channel, r); x < phase.x.size(); x += 61)
      if (pixels[x] != 0 && std::isfinite(pixels[x])) sizes.push_back(std::abs(pixels[x]));
    x -= phase.x.size();
  });
  constexpr T kLargest = std::numeric_limits<T>::max();
  if (sizes.empty()) return kLargest;
  const auto median = sizes.begin() + (sizes.size() - 1) / 2;
  std::nth_element(sizes.begin(), median, sizes.end());
  return std::min<double>(*median * kOutlierRatio, kLargest);
}

// Small tiles, which do not overlap, around the outputs that `reach` has found.
template <class T>
std::vector<Tile> patches(const Convolution<T>& conv, const Tile& tile, const Reach& reach) {
  constexpr Index kRows = 16;
  std::vector<Tile> found;
  for (Index top = 0; top < tile.y.count; top += kRows)
    for (Index left = 0; left < tile.x.count; left += 64) {
      const uint64_t inside = ~uint64_t(0) >> (64 - std::min<Index>(tile.x.count - left, 64));
      uint64_t columns = 0;
      Index first = 0, last = 0;
      for (Index y = top; y < std::min(top + kRows, tile.y.count); ++y)
        if (const uint64_t bits = reach.row(y)[left / 64] & inside) {
          if (!columns) first = y;
          last = y;
          columns |= bits;
        }
      if (!columns) continue;
      const Index x = left + __builtin_ctzll(columns), end = left + 64 - __builtin_clzll(columns);
      found.push_back({tile.sample,
                       tile.group,
                       {tile.y.first + first * conv.y.out_step, last + 1 - first},
                       {tile.x.first + x * conv.x.out_step, end - x}});
    }
  return found;
}

}  // namespace boxconv::BOXCONV_ISA
