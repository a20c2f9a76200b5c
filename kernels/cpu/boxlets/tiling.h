// Tiles of the output. Each is one task for a thread.
#pragma once

#include <mutex>

#include "shared/problem.h"

namespace boxconv::BOXCONV_ISA {

// Outputs first, first + out_step, and so on.
struct Span {
  Index first, count;
};

struct Tile {
  Index sample, group;
  Span y, x;
};

// Depends on the shapes alone, so results do not depend on the number of threads.
template <class T>
class Tiling {
 public:
  explicit Tiling(const Convolution<T>& conv)
      : y_(conv.y, conv.tile_rows),
        x_(conv.x, conv.tile_cols),
        groups_(conv.groups),
        count_(conv.input.size[0] * groups_ * y_.count() * x_.count()) {}

  Index count() const { return count_; }

  // May be empty: the last subgrids of a dilated convolution are shorter.
  Tile operator[](Index i) const {
    const Index plane = i / x_.count() / y_.count();
    return {plane / groups_, plane % groups_, y_[i / x_.count() % y_.count()], x_[i % x_.count()]};
  }

 private:
  struct Cuts {
    Index outputs, step, subgrids, pieces, length;

    Cuts(const Axis& axis, Index longest)
        : outputs(axis.out_size),
          step(axis.out_step),
          subgrids(std::min(step, outputs)),
          pieces(ceil_div(ceil_div(outputs, step), longest)),
          length(longest) {}
    Index count() const { return subgrids * pieces; }
    Span operator[](Index i) const {
      const Index first = i % subgrids + i / subgrids * length * step;
      return {first, std::clamp<Index>(ceil_div(outputs - first, step), 0, length)};
    }
  };
  Cuts y_, x_;
  Index groups_, count_;
};

// Each thread makes a Worker from `shared`, and has it convolve that thread's tiles.
template <class Worker, class T, class... Shared>
Tally for_each_tile(const Convolution<T>& conv, Threads threads, Shared&... shared) {
  const Tiling<T> tiles(conv);
  Tally total;
  std::mutex mutex;
  share_tasks(threads, tiles.count(), [&](auto for_each_task) {
    Worker worker(shared...);
    for_each_task([&](Index task) { worker.convolve(tiles[task]); });
    const std::lock_guard<std::mutex> lock(mutex);
    total.impulses += worker.tally.impulses;
    total.boxlet_outputs += worker.tally.boxlet_outputs;
    total.direct_outputs += worker.tally.direct_outputs;
  });
  return total;
}

}  // namespace boxconv::BOXCONV_ISA
