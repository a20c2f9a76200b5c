// What the memory's bindings hand to its kernels. Nothing here depends on the instruction set.
#pragma once

#include "palette/problem.h"

namespace boxconv::palette {

// A still, bright area would set a whole sample's spread, and hide what moves in the dark beside
// it. So a sample is cut into regions, which each have a spread of their own too.
struct Regions {
  // Along an axis: so many, unless a region would be less than that long.
  static constexpr Index kMost = 4, kShortest = 4;

  Index height, width;
  Index down = along(height), across = along(width);

  static Index along(Index side) { return std::clamp<Index>(side / kShortest, 1, kMost); }
  Index per_sample() const { return down * across; }
  // Regions are numbered through all samples.
  Index of(Index sample, Index y, Index x) const {
    return (sample * down + y * down / height) * across + x * across / width;
  }
  // The region of a position, and the next position that lies in another region or row.
  std::pair<Index, Index> stretch_at(Index position) const {
    const Index line = uint32_t(position) / uint32_t(width), x = position - line * width;
    const Index sample = uint32_t(line) / uint32_t(height);
    const Index region = of(sample, line - sample * height, x);
    return {region, line * width + ceil_div((region % across + 1) * width, across)};
  }
};

// What is known of each region of a kept map, in a row of doubles: the sums and the sums of squares
// of each channel, and then these. Vectors that are not finite are left out.
enum Statistic {
  kCounted,  // vectors
  kPeak,     // the largest total of squares since all were last added up
  kLimit,    // the squared distance below which a new vector does not replace the kept one
  kStatistics
};

// A step's last result, which is overwritten in place.
template <class T>
struct KeptMap {
  Table<T> table;
  Id* grid;  // or null, if each position is its own entry
  Index samples;
  Regions regions;
  Table<double> statistics;  // or no data, without a tolerance
  double tolerance;

  T* at(Index position) const { return table[grid ? grid[position] : position]; }
  Index area() const { return regions.height * regions.width; }
  double& statistic(Index region, Statistic which) const {
    return statistics[region][2 * table.cols + which];
  }
};

// New vectors for some of a kept map's positions.
template <class T>
struct Update {
  Rows<T> rows;
  const Id* places;  // in rising order, or null for all
  Index count;
  Index free_row;  // with a grid: from here on, the table has room for `count` new entries
  bool tolerates;  // or else any change counts

  Index place(Index i) const { return places ? places[i] : i; }
};

template <class T>
struct MemoryKernels {
  // `replaced` gets a flag for each place. Gives the regions whose limit has fallen, in rising
  // order: what was kept under the old one has to be looked at again.
  std::vector<Index> (*update)(const KeptMap<T>&, const Update<T>&, uint8_t* replaced, Threads);
  void (*measure)(const KeptMap<T>&, Threads);
  // `limits` has kLimit for each region, `limit_step` apart, or is null.
  void (*refresh)(Array<const T> input, Array<T> kept, Index box, const double* limits,
                  Index limit_step, uint8_t* replaced, Threads);
};

struct Memory {
  MemoryKernels<float> float32;
  MemoryKernels<double> float64;
};

}  // namespace boxconv::palette

namespace boxconv {
extern const palette::Memory portable_memory, avx2_memory, avx512_memory;
}
