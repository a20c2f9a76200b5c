// What the memory's bindings hand to its kernels. Nothing here depends on the instruction set.
#pragma once

#include "palette/problem.h"

namespace boxconv::palette {

// What is known of each sample of a kept map, in a row of doubles: the sums and the sums of squares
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
  Id* grid;                  // or null, if each position is its own entry
  Index samples, area;       // positions of a sample
  Table<double> statistics;  // or no data, without a tolerance
  double tolerance;

  T* at(Index position) const { return table[grid ? grid[position] : position]; }
  double& statistic(Index sample, Statistic which) const {
    return statistics[sample][2 * table.cols + which];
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
  // `replaced` gets a flag for each place. True if a limit has fallen, so that what was kept under
  // the old one has to be looked at again.
  bool (*update)(const KeptMap<T>&, const Update<T>&, uint8_t* replaced, Threads);
  void (*measure)(const KeptMap<T>&, Threads);
  // `limits` has kLimit for each sample, `limit_step` apart, or is null.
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
