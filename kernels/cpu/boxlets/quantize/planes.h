// Step 1, quantize, for small maps: the recursive partition at degree 0, with another plane in each
// lane of a vector. No lane then reads another, where quantize.h has to shuffle at every level.
#pragma once

#include "boxlets/quantize/merge.h"
#include "shared/gather.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class PlaneQuantizer {
  using V = Vec<T>;

 public:
  PlaneQuantizer(Index height, Index width, Quadtree quadtree)
      : threshold_(threshold_in<T>(quadtree)) {
    Index boxes = 0;
    for (int level = 0; level < depth_of(quadtree, height, width); ++level) {
      levels_.push_back({pairs(height, level), pairs(width, level), boxes});
      boxes += checked_product(levels_.back().rows.size(), levels_.back().cols.size());
    }
    if (boxes) means_.reserve(boxes), errors_.reserve(boxes);
  }

  // In place. The pitches count vectors.
  void quantize(V* pixels, Index row_pitch, Index col_pitch) {
    if (levels_.empty()) return;
    const Grid finest{pixels, nullptr, row_pitch, col_pitch};
    merge<true>(finest, levels_[0]);
    for (size_t i = 1; i < levels_.size(); ++i) merge<false>(grid(levels_[i - 1]), levels_[i]);
    for (size_t i = levels_.size(); i-- > 0;) paint(levels_[i], i ? grid(levels_[i - 1]) : finest);
  }

 private:
  // A box's two children along one axis. At the border, the second may have no pixels.
  struct Pair {
    T first, second, share, spread;
  };
  // The boxes of one size, from 2x2 up.
  struct Level {
    std::vector<Pair> rows, cols;
    Index first_box;
  };
  struct Grid {
    V *mean, *error;
    Index row_pitch, col_pitch;
  };

  static std::vector<Pair> pairs(Index extent, int level) {
    std::vector<Pair> found;
    for (Index child = 0; child << level < extent; child += 2) {
      const Index a = clipped(extent, child, level), b = clipped(extent, child + 1, level);
      found.push_back({T(a), T(b), share_of<T>(a, b), spread_of<T>(a, b)});
    }
    return found;
  }

  Grid grid(const Level& level) const {
    return {means_.data() + level.first_box, errors_.data() + level.first_box,
            Index(level.cols.size()), 1};
  }

  // Down the columns first, then along the rows.
  template <bool Pixels>
  void merge(const Grid children, const Level& level) {
    Grid to = grid(level);
    Index top = 0;
    for (const Pair row : level.rows) {
      const V share = splat(row.share);
      auto column = [&](Index at, T width) BOXCONV_INLINED {
        auto child = [&](Index i) {
          return Box<V>{children.mean[i], Pixels ? V{} : children.error[i]};
        };
        if (!row.second) return child(at);
        const V spread = splat(Pixels ? row.spread : row.spread * width);
        return merged<Pixels>(child(at), child(at + children.row_pitch), share, spread);
      };
      Index at = top;
      for (const Pair col : level.cols) {
        Box<V> box = column(at, col.first);
        if (col.second)
          box = merged(box, column(at + children.col_pitch, col.second), splat(col.share),
                       splat(col.spread * (row.first + row.second)));
        *to.mean++ = box.mean;
        *to.error++ = box.error;
        at += 2 * children.col_pitch;
      }
      top += 2 * children.row_pitch;
    }
  }

  // Gives the mean of each box that stays whole to its children. Their errors are no larger, so
  // they pass it on.
  void paint(const Level& level, const Grid children) {
    Grid from = grid(level);
    const V threshold = splat(threshold_);
    V* top = children.mean;
    for (const Pair row : level.rows) {
      const Index down = row.second ? children.row_pitch : 0;
      V* child = top;
      for (const Pair col : level.cols) {
        const Index across = col.second ? children.col_pitch : 0;
        const auto whole = *from.error++ <= threshold;
        const V mean = *from.mean++;
        BOXCONV_UNROLL
        for (const Index i : {Index(0), across, down, down + across})
          child[i] = whole ? mean : child[i];
        child += 2 * children.col_pitch;
      }
      top += 2 * children.row_pitch;
    }
  }

  const T threshold_;
  std::vector<Level> levels_;
  Buffer<V> means_, errors_;
};

// For contiguous tensors, whose planes lie evenly spaced through the whole batch.
template <class T>
void quantize_planes(Array<const T> input, Array<T> output, Quadtree quadtree, Threads threads) {
  constexpr Index N = kLanes<T>;
  const Index height = input.size[2], width = input.size[3];
  const Index planes = input.size[0] * input.size[1], area = height * width;
  share_tasks(threads, ceil_div(planes, N), [&](auto for_each_task) {
    PlaneQuantizer<T> quantizer(height, width, quadtree);
    Buffer<Vec<T>> buffer;
    T* const pixels = reinterpret_cast<T*>(buffer.reserve(area));
    for_each_task([&](Index task) {
      const Index lanes = lanes_for<T>(planes - task * N), first = task * N * area;
      gather<T>({input.data + first, area, lanes, 1, area}, pixels, N, N);
      quantizer.quantize(buffer.data(), width, 1);
      spread<T>(pixels, N, {output.data + first, area, lanes, 1, area});
    });
  });
}

}  // namespace boxconv::BOXCONV_ISA
