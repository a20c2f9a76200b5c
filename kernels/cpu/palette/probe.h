// Estimates the share of distinct windows from a sample, so that a photo is never hashed whole.
#pragma once

#include <cmath>

#include "palette/changes.h"

namespace boxconv::BOXCONV_ISA {

// Takes windows without padding or dilation.
inline double probe(const palette::Windows& w, bool patterns) {
  constexpr Index kGlance = 64, kFramesBack = 32, kLongestHashedKey = 512;
  // A sample this small sees few of a pattern's repeats, so each stands for several.
  constexpr double kWeightOfRepeats = 5;
  const Array<const Id>& words = w.words;

  auto equals = [&](Index n, Index y, Index x, Index back) {
    for (Index i = 0; i < w.y.taps; ++i)
      for (Index j = 0; j < w.x.taps; ++j) {
        const Id* pixel = words.at(n, 0, w.y.input(y, i), w.x.input(x, j));
        if (!same_pixel(words, pixel, pixel - back)) return false;
      }
    return true;
  };
  // Frames of one scene, and copies of one picture, repeat at the same place.
  auto repeats = [&](Index n, Index y, Index x) {
    for (const Index back : {1, 2}) {  // tiles round a flat area in a pattern of two
      if (x >= back && equals(n, y, x, back * w.x.stride * words.stride[3])) return true;
      if (y >= back && equals(n, y, x, back * w.y.stride * words.stride[2])) return true;
    }
    for (Index back = 1; back <= std::min(n, kFramesBack); ++back)
      if (equals(n, y, x, back * words.stride[0])) return true;
    return false;
  };
  // Calls visit(n, y, x) for the samples that equal no neighbour.
  auto sample = [&](Index begin, Index end, auto&& visit) {
    for (Index i = begin; i < end; ++i) {
      const Index n = spread_evenly(i, 0.8191725134, words.size[0]);
      const Index y = spread_evenly(i, 0.6710436067, w.y.outputs);
      const Index x = spread_evenly(i, 0.5497004779, w.x.outputs);
      if (!repeats(n, y, x)) visit(n, y, x);
    }
  };

  Index busy = 0;
  sample(0, kGlance, [&](auto...) { ++busy; });
  if (!patterns || 8 * busy <= kGlance || w.key_size() > kLongestHashedKey)
    return double(busy) / kGlance;

  // Text and textures repeat without being flat. The birthday bound says how many to look at.
  const Index all = 3 * std::sqrt(double(words.size[0]) * w.y.outputs * w.x.outputs) + 6;
  const KeyReader reader(w);
  std::vector<std::pair<uint32_t, Index>> seen;
  Id key[kLongestHashedKey];
  Index taken = 0, repeated = 0;
  for (const Index end : {all / 6, all}) {
    sample(std::exchange(taken, end), end, [&](Index n, Index y, Index x) {
      seen.emplace_back(reader.read(n, y, x, key), (n * w.y.outputs + y) * w.x.outputs + x);
    });
    std::sort(seen.begin(), seen.end());
    repeated = 0;
    for (size_t i = 1; i < seen.size(); ++i)
      repeated += 2 * (seen[i].first == seen[i - 1].first && seen[i] != seen[i - 1]);
    if (repeated == 0 && 2 * Index(seen.size()) > taken) break;
  }
  return std::max(seen.size() - kWeightOfRepeats * repeated, 0.0) / taken;
}

}  // namespace boxconv::BOXCONV_ISA
