// Step 1 in general: either partition with either fit. quantize.h has the fast, common case.
#pragma once

#include "boxlets/quantize/fit.h"

namespace boxconv {

template <class Fit, class T, class Out>
class Partition {
 public:
  // `sizes`, if it has data, gets the height and width of each box at its top left pixel, in
  // channels 2c and 2c + 1.
  Partition(Array<const T> input, Array<Out> output, Array<int16_t> sizes, Quadtree limits)
      : input_(input),
        output_(output),
        sizes_(sizes),
        limits_(limits),
        sides_(Side::up_to(limits.max_size)) {}

  void recursive(Index sample, Index channel, Index top) {
    n_ = sample;
    c_ = channel;
    for (Index left = 0; left < input_.size[3]; left += limits_.max_size)
      split(top, left, limits_.max_size);
  }

  // Takes the free corners in reading order. All below a free pixel is then free too, so one
  // number per column says what is covered.
  void greedy(Index sample, Index channel) {
    n_ = sample;
    c_ = channel;
    const Index height = input_.size[2], width = input_.size[3];
    std::vector<Index> covered(width);
    table_.resize(limits_.max_size);
    for (Index y = 0; y < height; ++y)
      for (Index x = 0, free_until = 0; x < width;) {
        if (covered[x] > y) {
          ++x;
          continue;
        }
        free_until = std::max(free_until, x);
        while (free_until < width && covered[free_until] <= y) ++free_until;
        const Box box = largest(y, x, std::min(limits_.max_size, height - y),
                                std::min(limits_.max_size, free_until - x));
        emit(y, x, box);
        for (const Index end = x + box.cols; x < end; ++x) covered[x] = y + box.rows;
      }
  }

 private:
  struct Box {
    Index rows, cols;
    Fit fit;
  };

  void split(Index y, Index x, Index size) {
    if (y >= input_.size[2] || x >= input_.size[3]) return;
    Box box{std::min(size, input_.size[2] - y), std::min(size, input_.size[3] - x), {}};
    const double corner = *input_.at(n_, c_, y, x);
    for (Index i = 0; i < box.rows; ++i) {
      Fit row;
      for (Index j = 0; j < box.cols; ++j)
        row.add_pixel(*input_.at(n_, c_, y + i, x + j) - corner, j);
      box.fit.add_row(row, i);
    }
    if (size == 1 || fits(box.fit, sides_[box.rows], sides_[box.cols], limits_.threshold))
      return emit(y, x, box);
    for (const Index dy : {Index(0), size / 2})
      for (const Index dx : {Index(0), size / 2}) split(y + dy, x + dx, size / 2);
  }

  // A box's error grows with the box, so those that fit form a staircase. The table of summed
  // moments is built just as far as that reaches. Of equal areas the widest wins.
  Box largest(Index y, Index x, Index rows, Index cols) {
    const T* pixels = input_.at(n_, c_, y, x);
    const double corner = *pixels;
    Box best{1, 1, {}};
    for (Index i = 0; i < rows && cols * rows > best.rows * best.cols;
         ++i, pixels += input_.stride[2]) {
      Fit row;
      Index j = 0;
      for (; j < cols; ++j) {
        row.add_pixel(pixels[j * input_.stride[3]] - corner, j);
        Fit fit = i ? table_[j] : Fit{};
        fit.add_row(row, i);
        if (!fits(fit, sides_[i + 1], sides_[j + 1], limits_.threshold)) break;
        table_[j] = fit;
      }
      cols = j;
      if ((i + 1) * cols > best.rows * best.cols) best = {i + 1, cols, table_[cols - 1]};
    }
    return best;
  }

  void emit(Index y, Index x, const Box& box) {
    Array<const T> pixels = input_;
    pixels.data = input_.at(n_, c_, y, x);
    Out* const to = output_.at(n_, c_, y, x);
    box.fit.paint(sides_[box.rows], sides_[box.cols], pixels, [&](Index i, Index j, double value) {
      to[i * output_.stride[2] + j * output_.stride[3]] = Out(value);
    });
    if (!sizes_.data) return;
    *sizes_.at(n_, 2 * c_, y, x) = int16_t(box.rows);
    *sizes_.at(n_, 2 * c_ + 1, y, x) = int16_t(box.cols);
  }

  Array<const T> input_;
  Array<Out> output_;
  Array<int16_t> sizes_;
  Quadtree limits_;
  std::vector<Side> sides_;
  std::vector<Fit> table_;
  Index n_ = 0, c_ = 0;
};

template <class Fit, class T, class Out>
void partition(Array<const T> input, Array<Out> output, Array<int16_t> sizes, Quadtree limits,
               bool greedy, Threads threads) {
  const Index channels = input.size[1],
              strips = greedy ? 1 : ceil_div(input.size[2], limits.max_size);
  share_tasks(threads, input.size[0] * channels * strips, [&](auto for_each_task) {
    Partition<Fit, T, Out> worker(input, output, sizes, limits);
    for_each_task([&](Index task) {
      const Index plane = task / strips;
      if (greedy) worker.greedy(plane / channels, plane % channels);
      else worker.recursive(plane / channels, plane % channels, task % strips * limits.max_size);
    });
  });
}

}  // namespace boxconv
