// Step 1, quantize: the recursive partition at degree 0, with the lanes of a vector along a row.
#pragma once

#include "boxlets/quantize/planes.h"
#include "shared/buffer.h"
#include "shared/gather.h"

namespace boxconv::BOXCONV_ISA {

struct Region {
  Index sample, first_channel, channels;
  Index top, rows, left, cols;
};

// Works on strips one root box high. Channels lie side by side in a strip, so small maps fill the
// vectors as well as large ones do.
template <class T>
class Quantizer {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  Quantizer(Array<const T> input, Quadtree quadtree)
      : input_(input),
        threshold_(threshold_in<T>(quadtree)),
        depth_(depth_of(quadtree, input.size[2], input.size[3])) {}

  Index size() const { return Index(1) << depth_; }
  Index channel_pitch() const { return channel_pitch_; }
  Index row_pitch() const { return row_pitch_; }

  // The region grown to whole root boxes.
  Region aligned(Region r) const {
    const Index bottom = std::min(round_up(r.top + r.rows, size()), input_.size[2]);
    const Index right = std::min(round_up(r.left + r.cols, size()), input_.size[3]);
    r.top -= r.top % size();
    r.left -= r.left % size();
    r.rows = bottom - r.top;
    r.cols = right - r.left;
    return r;
  }

  // Quantizes an aligned region. The result is laid out as [row][channel][column].
  const T* quantize(Region r) {
    if (r.channels != channels_ || r.cols != cols_) lay_out(r.channels, r.cols);
    const Index reused = reuse_rows(r);
    T* pixels = pixels_.reserve(checked_product(r.rows, row_pitch_), reused * row_pitch_);
    for (Index top = reused; top < r.rows; top += size()) {
      const Index rows = std::min(size(), r.rows - top);
      for (Index y = top; y < top + rows; ++y) {
        const T* from = input_.at(r.sample, r.first_channel, r.top + y, r.left);
        gather<T>({from, r.channels, r.cols, input_.stride[1], input_.stride[3]},
                  pixels + y * row_pitch_, channel_pitch_, channel_pitch_);
        for (Index x = r.channels * channel_pitch_; x < row_pitch_; x += N)
          store(pixels + y * row_pitch_ + x, V{});
      }
      levels_[0].mean = pixels + top * row_pitch_;
      const bool streams = r.channels == 1 && input_.stride[3] == 1;
      strip_ = streams ? input_.at(r.sample, r.first_channel, r.top + top, r.left) : nullptr;
      if (depth_ > 0) merge<true>(0, rows);
      for (int level = 1; level < depth_; ++level) merge<false>(level, rows);
      for (int level = depth_; level > 0; --level) paint(level, rows);
    }
    return pixels;
  }

 private:
  struct Level {
    Index cells, pitch;
    T *mean, *error;
    T *width, *share, *spread;  // per column: its pixels, and how its right child is merged in
  };

  // A tile's window overlaps that of the tile above. Moves the rows they share to the top.
  Index reuse_rows(Region r) {
    const Region last = std::exchange(last_, r);
    const Index rows = std::min(last.top + last.rows - r.top, r.rows);
    if (r.sample != last.sample || r.first_channel != last.first_channel ||
        r.channels != last.channels || r.left != last.left || r.cols != last.cols ||
        r.top < last.top || rows <= 0)
      return 0;
    std::memmove(pixels_.data(), pixels_.data() + (r.top - last.top) * row_pitch_,
                 rows * row_pitch_ * sizeof(T));
    return rows;
  }

  void lay_out(Index channels, Index cols) {
    channels_ = channels;
    cols_ = cols;
    channel_pitch_ = round_up(cols, std::max<Index>(size(), N));
    // An odd number of vector pairs, so that a strip's rows do not share cache sets.
    auto pitch_for = [](Index cells) { return (ceil_div(cells, 2 * N) | 1) * 2 * N; };
    row_pitch_ = pitch_for(checked_product(channels, channel_pitch_));
    const Index rows = std::min(size(), input_.size[2]);
    auto stored_rows = [&](int level) { return level ? ceil_div(rows, Index(1) << level) : 0; };
    Index total = 0;
    for (int l = 0; l <= depth_; ++l) {
      levels_[l].cells = channels * channel_pitch_ >> l;
      levels_[l].pitch = pitch_for(levels_[l].cells);
      total += checked_product(2 * stored_rows(l) + 3, levels_[l].pitch);
    }
    if (depth_ == 0) return;
    T* next = pyramid_.zeros(total);
    for (int l = 0; l <= depth_; ++l) {
      Level& level = levels_[l];
      for (T** rows_of : {&level.mean, &level.error})
        *rows_of = std::exchange(next, next + stored_rows(l) * level.pitch);
      for (T** row : {&level.width, &level.share, &level.spread})
        *row = std::exchange(next, next + level.pitch);
      const Index period = channel_pitch_ >> l, whole = cols >> l;
      auto describe = [&](Index first, Index end) {
        const Index a = l ? clipped(cols, 2 * first, l - 1) : 0;
        const Index b = l ? clipped(cols, 2 * first + 1, l - 1) : 0;
        for (Index channel = 0; channel < level.cells; channel += period) {
          std::fill_n(level.width + channel + first, end - first, T(clipped(cols, first, l)));
          std::fill_n(level.share + channel + first, end - first, share_of<T>(a, b));
          std::fill_n(level.spread + channel + first, end - first, spread_of<T>(a, b));
        }
      };
      describe(0, whole);
      if (whole < period) describe(whole, whole + 1);
    }
  }

  // Builds level + 1 from level: down the columns first, then along the rows.
  template <bool Pixels>
  void merge(int level, Index rows) {
    const Level from = levels_[level], to = levels_[level + 1];
    const T* const strip = strip_;
    const Index strip_pitch = input_.stride[2];
    for (Index y = 0; y << (level + 1) < rows; ++y) {
      const Index upper = clipped(rows, 2 * y, level), lower = clipped(rows, 2 * y + 1, level);
      const V lower_share = splat(share_of<T>(upper, lower));
      const V lower_spread = splat(spread_of<T>(upper, lower));
      const V height = splat(T(upper + lower));
      // The left and the right children of the boxes from x on.
      auto children = [&](Index row, Index x) {
        const Index at = row * from.pitch + 2 * x;
        const auto mean = load_alternately(from.mean + at);
        const auto error = Pixels ? std::array<V, 2>{} : load_alternately(from.error + at);
        return std::array<Box<V>, 2>{{{mean[0], error[0]}, {mean[1], error[1]}}};
      };
      for (Index x = 0; x < to.cells; x += N) {
        // The next strip is fetched bit by bit, behind the arithmetic: its odd rows in paint().
        if (Pixels && strip) prefetch(strip, (16 + 2 * y) * strip_pitch + 2 * x, 2 * N);
        auto [left, right] = children(2 * y, x);
        if (lower) {
          const auto below = children(2 * y + 1, x);
          const auto width =
              Pixels ? std::array{splat(T(1)), splat(T(1))} : load_alternately(from.width + 2 * x);
          left = merged<Pixels>(left, below[0], lower_share, lower_spread * width[0]);
          right = merged<Pixels>(right, below[1], lower_share, lower_spread * width[1]);
        }
        const Box<V> whole = merged(left, right, load(to.share + x), load(to.spread + x) * height);
        store(to.mean + y * to.pitch + x, whole.mean);
        store(to.error + y * to.pitch + x, whole.error);
      }
    }
  }

  // Gives the mean of each box that stays whole to its children. Their errors are no larger, so
  // they pass it on.
  void paint(int level, Index rows) {
    const Level from = levels_[level], to = levels_[level - 1];
    const T* const strip = level == 1 ? strip_ : nullptr;
    const Index strip_pitch = input_.stride[2];
    const V threshold = splat(threshold_), split = splat(std::numeric_limits<T>::quiet_NaN());
    for (Index y = 0; y << level < rows; ++y) {
      T* upper = to.mean + 2 * y * to.pitch;
      T* lower = clipped(rows, 2 * y + 1, level - 1) ? upper + to.pitch : upper;
      auto paint_children = [&](Index x, V mean) {
        const V a = load(upper + x), b = load(lower + x);
        store(upper + x, mean == mean ? mean : a);
        store(lower + x, mean == mean ? mean : b);
      };
      for (Index x = 0; x < from.cells; x += N) {
        const Index at = y * from.pitch + x;
        const V mean = load(from.error + at) <= threshold ? load(from.mean + at) : split;
        if (strip) prefetch(strip, (17 + 2 * y) * strip_pitch + 2 * x, 2 * N);
        const auto halves = doubled(mean);
        paint_children(2 * x, halves[0]);
        paint_children(2 * x + N, halves[1]);
      }
    }
  }

  Array<const T> input_;
  const T* strip_ = nullptr;  // in the input, if its rows are worth prefetching
  T threshold_;
  int depth_;
  Index channels_ = -1, cols_ = -1, channel_pitch_ = 0, row_pitch_ = 0;
  Region last_{};
  Level levels_[32] = {};
  Buffer<T> pixels_, pyramid_;
};

template <class T>
void quantize(Array<const T> input, Array<T> output, Quadtree quadtree, Threads threads) {
  const Index samples = input.size[0], channels = input.size[1];
  const Index height = input.size[2], width = input.size[3];
  const bool many_small = height * width <= 1024 && 2 * samples * channels > kLanes<T>;
  if (many_small && is_contiguous(input) && is_contiguous(output))
    return quantize_planes(input, output, quadtree, threads);
  const Index size = Quantizer<T>(input, quadtree).size();
  // A strip of about 512 columns stays in the first-level cache.
  const bool interleaved = input.stride[1] == 1 && channels > 1;
  const Index cols = std::min(width, std::max<Index>(size, interleaved ? 32 : 512));
  const Index batch = std::max<Index>(interleaved ? kLanes<T> : 1, 512 / round_up(cols, kLanes<T>));
  const Index rows = std::max<Index>(size, 16);
  const Index batches = ceil_div(channels, batch), down = ceil_div(height, rows);
  share_tasks(threads, samples * batches * down, [&](auto for_each_task) {
    Quantizer<T> quantizer(input, quadtree);
    for_each_task([&](Index task) {
      const Index top = task % down * rows, first = task / down % batches * batch;
      for (Index left = 0; left < width; left += cols) {
        const Region r{task / down / batches,        first, std::min(batch, channels - first), top,
                       std::min(rows, height - top), left,  std::min(cols, width - left)};
        const T* pixels = quantizer.quantize(r);
        for (Index y = 0; y < r.rows; ++y)
          spread<T>(pixels + y * quantizer.row_pitch(), quantizer.channel_pitch(),
                    {output.at(r.sample, first, top + y, left), r.channels, r.cols,
                     output.stride[1], output.stride[3]});
      }
    });
  });
}

}  // namespace boxconv::BOXCONV_ISA
