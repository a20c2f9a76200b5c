// Run-length matching (section 5 of the paper).
#pragma once

#include <cstring>
#include <vector>

#include "shared/problem.h"

namespace boxconv {

// The impulses of one plane of a binary image, along x only: where each run starts and ends.
class RunLengths {
 public:
  struct Run {
    Index start, end;
  };
  Index ones = 0;

  void encode(Array<const bool> image, Index n) {
    const Index width = image.size[3];
    runs_.clear();
    starts_.assign(1, 0);
    ones = 0;
    for (Index y = 0; y < image.size[2]; ++y) {
      const auto* row = reinterpret_cast<const uint8_t*>(image.at(n, 0, y, 0));
      Index start = -1;
      // A word at a time, so that the work follows the runs.
      for (Index x = 0; x <= width; x += 64) {
        const uint64_t bits =
            pack(row + x * image.stride[3], std::min<Index>(64, width - x), image.stride[3]);
        for (uint64_t edges = bits ^ (bits << 1 | (start >= 0)); edges; edges &= edges - 1) {
          const Index edge = x + __builtin_ctzll(edges);
          if (start >= 0) {
            runs_.push_back({start, edge});
            ones += edge - start;
          }
          start = start >= 0 ? -1 : edge;
        }
      }
      starts_.push_back(runs_.size());
    }
  }

  const Run* row(Index y) const { return runs_.data() + starts_[y]; }

 private:
  static uint64_t pack(const uint8_t* bytes, Index count, Index stride) {
    constexpr uint64_t kLowBits = 0x7f7f7f7f7f7f7f7f, kCollect = 0x0102040810204080;
    uint64_t bits = 0;
    Index i = 0;
    for (; __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ && stride == 1 && i + 8 <= count; i += 8) {
      uint64_t word;
      std::memcpy(&word, bytes + i, 8);
      const uint64_t nonzero = ((word | ((word & kLowBits) + kLowBits)) & ~kLowBits) >> 7;
      bits |= (nonzero * kCollect >> 56) << i;
    }
    for (; i < count; ++i) bits |= uint64_t(bytes[i * stride] != 0) << i;
    return bits;
  }

  std::vector<Run> runs_;
  std::vector<Index> starts_;
};

// The number of differing pixels between the pattern, at each place, and the rows of the image that
// it lies on. Both are 0 outside themselves. A batch of one is shared by all.
inline void match_runs(Array<const bool> image, Array<const bool> pattern, Array<int32_t> distance,
                       Threads threads) {
  constexpr Index kRowsPerTask = 256;
  const Index height = pattern.size[2], width = pattern.size[3], shifts = distance.size[3];
  const Index bands = ceil_div(distance.size[2], kRowsPerTask);
  share_tasks(threads, distance.size[0] * bands, [&](auto for_each_task) {
    RunLengths image_runs, pattern_runs;
    std::vector<int32_t> impulses(shifts + 2);
    Index encoded_pattern = -1;
    for_each_task([&](Index task) {
      const Index n = task / bands, top = task % bands * kRowsPerTask;
      const Index rows = std::min(kRowsPerTask, distance.size[2] - top);
      Array<const bool> band = image;
      band.data = image.at(0, 0, top, 0);
      band.size[2] = rows + height - 1;
      image_runs.encode(band, image.size[0] > 1 ? n : 0);
      if (const Index wanted = pattern.size[0] > 1 ? n : 0; wanted != encoded_pattern)
        pattern_runs.encode(pattern, encoded_pattern = wanted);
      for (Index y = 0; y < rows; ++y) {
        std::fill(impulses.begin(), impulses.end(), 0);
        int32_t* const at = impulses.data() + width;
        Index ones = pattern_runs.ones;
        for (Index i = 0; i < height; ++i)
          for (auto a = image_runs.row(y + i); a != image_runs.row(y + i + 1); ++a) {
            ones += a->end - a->start;
            for (auto b = pattern_runs.row(i); b != pattern_runs.row(i + 1); ++b) {
              ++at[a->start - b->end];
              --at[a->start - b->start];
              --at[a->end - b->end];
              ++at[a->end - b->start];
            }
          }
        Index slope = 0, overlap = 0;
        for (Index shift = 0; shift < shifts; ++shift) {
          overlap += slope += impulses[shift];
          *distance.at(n, 0, top + y, shift) = int32_t(ones - 2 * overlap);
        }
      }
    });
  });
}

}  // namespace boxconv
