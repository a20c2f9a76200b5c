// How the boxlet algorithm by windows cuts up a layer. docs/algorithm.md describes the method.
#pragma once

#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA::windows {

// A window counts as zero below and to the right of itself. So its last row is not differentiated
// downwards, nor its last column across, and there are four kinds of impulse.
struct Kind {
  bool down, across;
};
constexpr Kind kKinds[] = {{true, true}, {true, false}, {false, true}, {false, false}};

// One line of a window's taps that are all of one kind, over one chunk of the input channels. The
// impulses on it are a run of one list. A pass adds such a run to every output of a tile, so that
// only a few of the taps need to be in the cache.
struct Pass {
  Index chunk;
  int kind;
  Index row, col, length;  // in the kernel. The line runs across, but for the last column's

  bool runs_down() const { return kKinds[kind].down && !kKinds[kind].across; }
};

template <class T>
struct Layout {
  static constexpr Index N = kLanes<T>;
  static constexpr int kMostVectors = 8;         // of sums in registers
  static constexpr Index kPassBytes = 32 << 10;  // of taps, for the first-level cache

  const Convolution<T>& conv;
  const Index rows = conv.y.kernel, cols = conv.x.kernel, inputs = conv.group_inputs();
  const Index taps = rows * cols * inputs;
  // A group's output channels are summed a block at a time, with one in each lane.
  const Index blocks = ceil_div(conv.group_outputs(), kMostVectors* N);
  const Index block_vectors = ceil_div(conv.group_outputs(), blocks* N);
  const Index input_vectors = ceil_div(inputs, N);
  // The input channels come in chunks, of whole vectors, whose passes each fit in the cache.
  const Index line_bytes = std::max<Index>({rows - 1, cols - 1, 1}) * block_vectors * kVectorBytes;
  const Index chunks = ceil_div(input_vectors, std::max<Index>(kPassBytes / (line_bytes * N), 1));
  const Index chunk_vectors = ceil_div(input_vectors, chunks);
  const std::vector<Pass> passes = list_passes();

  // A tap's number. An impulse has that of its place in the tile, less that of the window's corner.
  Index index(Index row, Index col, Index channel = 0) const {
    return (row * cols + col) * inputs + channel;
  }
  Index first_input(Index chunk) const { return std::min(chunk * chunk_vectors * N, inputs); }

 private:
  // Integrated taps grow downwards and to the right. The small ones go first, and so the large ones
  // meet the fewest roundings.
  std::vector<Pass> list_passes() const {
    std::vector<Pass> found;
    auto add = [&](int kind, Index row, Index col, Index length) {
      for (Index chunk = 0; length > 0 && chunk < chunks; ++chunk)
        found.push_back({chunk, kind, row, col, length});
    };
    for (Index row = 0; row < rows - 1; ++row) add(0, row, 0, cols - 1);
    add(1, 0, cols - 1, rows - 1);
    add(2, rows - 1, 0, cols - 1);
    add(3, rows - 1, cols - 1, 1);
    return found;
  }
};

}  // namespace boxconv::BOXCONV_ISA::windows
