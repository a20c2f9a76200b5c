// The taps as scatter() wants them: in the type of the sums, with zeros around each kernel for the
// blocks that overhang it.
#pragma once

#include <mutex>

#include "boxlets/differentiate/differentiate.h"
#include "boxlets/scatter/weights.h"

namespace boxconv::BOXCONV_ISA {

// Sums are double, or for a binary tile integers that may wrap around on the way.
template <class T>
using FixedPoint = std::conditional_t<sizeof(T) == 4, uint32_t, uint64_t>;
template <class A>
constexpr bool kFixedPoint = std::is_integral_v<A>;

// Taps that stay in the first-level cache.
constexpr Index kCachedBytes = 24 << 10;

// A block of sums that fits in registers. An impulse skips a half of it that it does not reach.
struct Block {
  Index rows, cols, channels;

  // Lanes along x. One row is for signals, and for kernels of a row or two.
  static constexpr int kRows = 6, kVectors = 2, kVectorsInOneRow = 8;
  // Lanes along channels.
  static constexpr int kMostPerColumn = 4;  // vectors
  static constexpr int cols_for(int vectors) { return vectors < kMostPerColumn ? 6 : 2; }

  template <class A, class T>
  static Block of(const Convolution<T>& conv, Method method) {
    if (method != Method::channels) {
      if (std::min(conv.y.taps, conv.y.out_size) < 3) return {1, kVectorsInOneRow * kLanes<A>, 1};
      return {kRows, kVectors * kLanes<A>, 1};
    }
    Block best{};
    double least = kInfinity;
    for (Index channels = kLanes<T>; channels <= kMostPerColumn * kLanes<A>; channels *= 2) {
      const Block block{1, cols_for(channels / kLanes<A>), channels};
      const bool cached = conv.y.taps * block.reach(conv) * channels * sizeof(A) <= kCachedBytes;
      const double cost = block.products<A>(conv) * (cached ? 1 : 1.3) + 3.0 * block.visits(conv);
      if (cost < least) least = cost, best = block;
    }
    return best;
  }

  // The columns that an impulse adds to, on average.
  template <class T>
  Index reach(const Convolution<T>& conv) const {
    return conv.x.taps + cols / 2 - 1;
  }
  // How many blocks an impulse reaches, and the vector operations that takes.
  template <class T>
  double visits(const Convolution<T>& conv) const {
    return double(conv.y.taps + rows - 1) / rows * (conv.x.taps + cols - 1) / cols *
           ceil_div(conv.group_outputs(), channels);
  }
  template <class A, class T>
  double products(const Convolution<T>& conv) const {
    return double(conv.y.taps + rows - 1) * reach(conv) * round_up(conv.group_outputs(), channels) /
           kLanes<A>;
  }
};

struct Layout {
  Index plane_pitch, row_pitch, col_pitch;
  // With lanes along x, loads are aligned for one column in every vector. A small table comes in
  // copies, each shifted by one more lane, so that they are aligned for all. Each vector of those
  // is already summed across.
  Index aligned_col = 0, copies = 1, copy_pitch = 0;
  // Only the total of the rows above a tile matters, so one band can stand for all of theirs. Its
  // taps are the sums of those a band apart, and lie this much further on. 0 if there are none.
  Index folded = 0;

  bool summed() const { return copies > 1; }

  Index at(Index plane, Index row, Index col) const {
    return plane * plane_pitch + row * row_pitch + col * col_pitch;
  }

  // No offset is larger.
  Index extent(Index planes, Index rows, Index cols) const {
    return at(planes, rows, cols) + copies * copy_pitch;
  }

  // How much further on an impulse finds its taps than one at (0, 0) of plane 0.
  Index offset(Index plane, Index row, Index col) const {
    return at(plane, -row, -col) + ((col - aligned_col) & (copies - 1)) * copy_pitch;
  }
};

// The power of two that scales a kernel's sum of |tap| to just below 2^bits.
inline double scale_for(double sum, int bits) {
  return sum > 0 ? std::ldexp(1.0, bits - 1 - std::ilogb(sum * 1.001)) : 1;
}

template <class T>
double fixed_point_scale(const KernelMeasures& kernel) {
  return scale_for(kernel.sum, 8 * sizeof(T) - 1);
}

// Filled when a tile first needs it.
template <class T, class A>
class Table {
 public:
  // The bits of a kernel's sum of |tap| that Part::high keeps.
  static constexpr int kHighBits = 26;

  const Block block;
  const Layout layout;

  Table(const Convolution<T>& conv, const Weights<T>& weights, Method method,
        Part::Kind part = Part::whole)
      : block(Block::of<A>(conv, method)),
        layout(lay_out(conv, block)),
        conv_(conv),
        weights_(weights),
        part_(part),
        blocks_(ceil_div(conv.group_outputs(), block.channels)),
        lead_(round_up(-layout.at(0, 1 - block.rows, -block.cols), kLanes<A>) +
              (block.channels > 1 ? 0 : (layout.aligned_col - conv.x.taps + 1) & (kLanes<A> - 1))) {
  }

  // The taps for the i-th block of a group's output channels.
  const A* taps(Index group, Index i) const {
    return data_.data() + lead_ + layout.at((group * blocks_ + i) * conv_.planes(), 0, 0);
  }

  const Table& filled() {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (data_.data()) return *this;
    const Index kernels = checked_product(conv_.groups * blocks_, conv_.planes());
    const Index size = lead_ + checked_product(kernels, layout.plane_pitch) + layout.folded;
    const Index all = round_up(size + (layout.copies - 1) * layout.copy_pitch, kLanes<A>);
    A* const data = data_.zeros(all);
    for (Index output = 0; output < conv_.weight.size[0]; ++output) {
      const KernelMeasures& kernel = weights_.measures[output];
      if constexpr (kFixedPoint<A>) {
        fill(output, [scale = fixed_point_scale<T>(kernel)](double tap) {
          return A(std::make_signed_t<A>(tap * scale + std::copysign(0.5, tap)));
        });
      } else {
        const Part part{part_, 1 / scale_for(kernel.sum, kHighBits)};
        fill(output, [part](double tap) { return sizeof(T) == 8 ? part.of(tap) : tap; });
      }
    }
    for (Index i = 0; layout.folded && i < kernels; ++i) fold(data + lead_ + layout.at(i, 0, 0));
    for (Index i = 1; i < layout.copies; ++i)
      std::copy(data + lead_, data + size, data + lead_ + i * layout.copy_pitch);
    for (Index i = 0; layout.summed() && i < all; i += kLanes<A>)
      store(data + i, prefix_sum(load(data + i)));
    return *this;
  }

 private:
  static Layout lay_out(const Convolution<T>& conv, Block block) {
    const Index row = round_up(block.reach(conv) * block.channels, kLanes<A>);
    Layout layout{checked_product(conv.y.taps + block.rows - 1, row), row, block.channels};
    const Index size = checked_product(conv.groups, ceil_div(conv.group_outputs(), block.channels),
                                       conv.planes(), layout.plane_pitch);
    const double outputs = double(conv.input.size[0]) * conv.y.out_size * conv.x.out_size;
    if (conv.y.taps - 1 > block.rows && outputs > 64.0 * conv.y.taps * conv.x.taps)
      layout.folded = size;
    if (block.channels > 1) return layout;
    layout.aligned_col = conv.x.pad;  // where large boxes have their corners
    if (size <= kCachedBytes / kVectorBytes) {
      layout.copies = kLanes<A>;
      layout.copy_pitch = size + layout.folded + kLanes<A> + 1;
    }
    return layout;
  }

  void fold(A* kernel) {
    A* const sums = kernel + layout.folded;
    const Index band = layout.at(0, block.rows, 0), end = layout.at(0, conv_.y.taps, 0);
    std::copy_n(kernel, band, sums);
    for (Index i = band; i < end; ++i) sums[i] = kernel[i] + sums[i - band];
  }

  template <class Convert>
  void fill(Index output, Convert convert) {
    const Index within = output % conv_.group_outputs(), cols = conv_.x.taps, step = block.channels;
    A* const to =
        const_cast<A*>(taps(output / conv_.group_outputs(), within / step)) + within % step;
    const T* from = weights_.taps(output, 0);
    for (Index plane = 0; plane < conv_.planes(); ++plane)
      for (Index i = 0; i < conv_.y.taps; ++i, from += cols) {
        A* const row = to + layout.at(plane, i, 0);
        for (Index j = 0; j < cols; ++j) row[j * step] = convert(from[j]);
      }
  }

  const Convolution<T>& conv_;
  const Weights<T>& weights_;
  const Part::Kind part_;
  const Index blocks_, lead_;
  std::mutex mutex_;
  Buffer<A> data_;
};

}  // namespace boxconv::BOXCONV_ISA
