// Step 4, integrate: cumulative sums along both axes, taken of the kernel in place of the output.
// No output then builds on another, so nothing drifts.
//
// The taps are packed at every call, because fused optimizers and `.data` change them without a
// trace.
#pragma once

#include <cmath>

#include "boxlets/windows/layout.h"

namespace boxconv::BOXCONV_ISA::windows {

// What the error bound needs to know of one output channel's kernel.
struct Measures {
  double sum = 0;  // of the absolute values
  // The Euclidean norm of the integrated taps, each times the most roundings that it meets, over
  // `sum`. Not finite if a tap is not.
  double gain = 0;
  bool negative = false;
  bool whole = true;  // whether all taps are whole numbers
};

template <class T>
class Taps {
  using V = Vec<T>;
  static constexpr Index N = kLanes<T>;

 public:
  Taps(const Layout<T>& layout, Threads threads)
      : layout_(layout),
        vectors_(checked_product(layout.conv.groups, layout.blocks, layout.block_vectors)),
        roundings_(count_roundings()),
        measures_(vectors_ * N) {
    const Index size = checked_product(vectors_, layout.taps);
    plain_.reserve(size);
    integrated_.reserve(size);
    bias_.zeros(vectors_);
    if (size * N < 16384) threads.count = 1;
    share_tasks(threads, vectors_, [&](auto for_each_task) {
      for_each_task([&](Index vector) { pack(vector), integrate(vector); });
    });
  }

  // Blocks are numbered through all groups. Taps are [Layout::index][vector of outputs].
  const V* plain(Index block) const { return plain_.data() + first_of(block); }
  const V* integrated(Index block) const { return integrated_.data() + first_of(block); }
  const V* bias(Index block) const { return bias_.data() + block * layout_.block_vectors; }
  const Measures* measures(Index block) const {
    return &measures_[block * layout_.block_vectors * N];
  }

 private:
  Index first_of(Index block) const { return block * layout_.taps * layout_.block_vectors; }
  Index place_of(Index vector) const {
    return first_of(vector / layout_.block_vectors) + vector % layout_.block_vectors;
  }

  // For each tap, as if every pixel held an impulse: the additions until the end of its run, and
  // then of the passes. Four more are of the impulse, the tap, their product, and of joining sums
  // that took turns.
  std::vector<double> count_roundings() const {
    std::vector<double> found(layout_.taps);
    Index passes = layout_.passes.size();
    for (const Pass& pass : layout_.passes) {
      const Index first = layout_.first_input(pass.chunk);
      const Index channels = layout_.first_input(pass.chunk + 1) - first;
      for (Index i = 0, left = pass.length * channels; i < pass.length; ++i) {
        const Index row = pass.row + i * pass.runs_down(), col = pass.col + i * !pass.runs_down();
        for (Index c = first; c < first + channels; ++c)
          found[layout_.index(row, col, c)] = left-- + passes + 4;
      }
      --passes;
    }
    return found;
  }

  void pack(Index vector) {
    const Convolution<T>& conv = layout_.conv;
    const Index per_group = layout_.blocks * layout_.block_vectors, within = vector % per_group * N;
    const Index first = vector / per_group * conv.group_outputs() + within;
    const int lanes = lanes_for<T>(conv.group_outputs() - within);
    const Index step = conv.weight.stride[0];
    V* to = plain_.data() + place_of(vector);
    for (Index row = 0; row < layout_.rows; ++row)
      for (Index col = 0; col < layout_.cols; ++col)
        for (Index c = 0; c < layout_.inputs; ++c, to += layout_.block_vectors) {
          const T* const from = conv.weight.at(0, c, row, col);
          *to = tabulate<V>([&](int i) { return i < lanes ? from[(first + i) * step] : T(0); });
        }
    for (int i = 0; conv.bias.data && i < lanes; ++i)
      bias_.data()[vector][i] = *conv.bias.at(0, first + i, 0, 0);
  }

  // In double, half a vector of float at a time.
  void integrate(Index vector) {
    using D = Vec<double>;
    constexpr int kParts = N / kLanes<double>;
    const V* const plain = plain_.data() + place_of(vector);
    V* const integrated = integrated_.data() + place_of(vector);
    D sum[kParts] = {}, squares[kParts] = {};
    V lowest{};
    for (Index c = 0; c < layout_.inputs; ++c) {
      D above[kLongestWindow][kParts];
      std::fill_n(above[0], layout_.cols * kParts, D{});
      for (Index row = 0; row < layout_.rows; ++row) {
        D before[kParts] = {};
        for (Index col = 0; col < layout_.cols; ++col) {
          const Index tap = layout_.index(row, col, c), at = tap * layout_.block_vectors;
          BOXCONV_UNROLL
          for (int k = 0; k < kParts; ++k) {
            const D w = load_as_double(reinterpret_cast<const T*>(plain + at) + k * kLanes<double>);
            const D weighted = (above[col][k] += before[k] += w) * roundings_[tap];
            sum[k] += vabs(w);
            squares[k] += weighted * weighted;
          }
          lowest = vmin(plain[at], lowest);
          if constexpr (kParts == 2) integrated[at] = to_floats(above[col][0], above[col][1]);
          else integrated[at] = above[col][0];
        }
      }
    }
    for (int i = 0; i < N; ++i) {
      const double total = sum[i / kLanes<double>][i % kLanes<double>];
      const double norm = std::sqrt(squares[i / kLanes<double>][i % kLanes<double>]);
      // Beyond this range, the squares or the integrated taps may have left theirs.
      const bool in_range = total > 1e-140 && total < std::numeric_limits<T>::max() / 2;
      measures_[vector * N + i] = {total,
                                   total == 0 ? 0
                                   : in_range ? norm / total
                                              : INFINITY,
                                   lowest[i] < 0};
      bool& whole = measures_[vector * N + i].whole;
      for (Index tap = 0; whole && tap < layout_.taps; ++tap) {
        const T w = plain[tap * layout_.block_vectors][i];
        whole = w == std::trunc(w);
      }
    }
  }

  const Layout<T>& layout_;
  const Index vectors_;
  const std::vector<double> roundings_;
  std::vector<Measures> measures_;
  Buffer<V> plain_, integrated_, bias_;
};

}  // namespace boxconv::BOXCONV_ISA::windows
