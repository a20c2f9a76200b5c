// The plain sum over samples, which pools each stretch while it is in the cache. Only the pooled
// map is transposed and written.
#pragma once

#include <optional>

#include "boxlets/pooling/pool.h"
#include "boxlets/samples/convolve.h"

namespace boxconv::BOXCONV_ISA::pooling {

// The axes of `conv` end with the last whole window, and its output is the pooled map.
template <class T>
void convolve_and_pool(const Convolution<T>& conv, Pooling pooling, Array<T> saved,
                       Threads threads) {
  using V = Vec<T>;
  const SampleLayout<T> layout{conv, pooling.rows, pooling.rows * conv.x.out_size};
  const Index channels = conv.weight.size[0], taps = pooling.taps(), width = conv.output.size[3];
  const Index windows = layout.positions / taps, pitch = windows | 1;
  const std::vector<Index> in_band = grid(1, windows, 0, 1);
  const Packing<T> outputs(conv.output, 0, windows, in_band, pitch);
  std::optional<Packing<T>> slopes, winners;
  if (saved.data && pooling.average) slopes = layout.output_packing(saved);
  if (saved.data && !pooling.average) winners.emplace(saved, 0, windows, in_band, pitch);
  share_tasks(threads, layout.blocks, [&](auto for_each_task) {
    SampleSums<T> sums(layout);
    Buffer<V> room;
    V* const pooled = room.reserve(checked_product(2, channels, pitch));
    V* const won = pooled + channels * pitch;
    for_each_task([&](Index task) {
      const SampleBlock block = layout.block(task);
      sums.for_each_stretch(block, [&](V* map, Index first, Index count) {
        const Index rows = count / taps / width, done = first / taps;
        for (Index c = 0; c < channels; ++c)
          pool_windows(pooling, {map + c * layout.output_pitch, rows, width, conv.x.out_size},
                       saved.data, pooled + c * pitch + done, won + c * pitch + done);
        if (slopes) slopes->template unpack<false>(map, block, first, count, saved.data);
      });
      outputs.template unpack<false>(pooled, block, 0, windows, conv.output.data);
      if (winners) winners->template unpack<false>(won, block, 0, windows, saved.data);
    });
  });
}

}  // namespace boxconv::BOXCONV_ISA::pooling
