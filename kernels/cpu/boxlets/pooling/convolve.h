// The plain sum over samples, which pools each stretch while it is in the cache. Only the pooled
// map is transposed and written.
#pragma once

#include "boxlets/pooling/pool.h"
#include "boxlets/samples/convolve.h"

namespace boxconv::BOXCONV_ISA::pooling {

// The axes of `conv` end with the last whole window, and its output is the pooled map.
template <class T>
void convolve_and_pool(const Convolution<T>& conv, Pooling pooling, Array<T> saved,
                       Threads threads) {
  using V = Vec<T>;
  const SampleLayout<T> layout{conv, pooling};
  const Index channels = conv.weight.size[0], taps = pooling.taps(), each = pooling.saved();
  const Index windows = layout.positions / taps, most = layout.stretch / taps;
  const Index pooled_pitch = most | 1, saved_pitch = most * each | 1;
  const Packing<T> outputs(conv.output, 0, windows, grid(1, most, 0, 1), pooled_pitch);
  const Packing<T> saves(saved.data ? saved : conv.output, 0, windows * each,
                         grid(1, most * each, 0, 1), saved_pitch);
  share_tasks(threads, layout.blocks, [&](auto for_each_task) {
    SampleSums<T> sums(layout);
    Buffer<V> pooled_room, saved_room;
    V* const pooled = pooled_room.reserve(channels * pooled_pitch);
    V* const to_save = saved.data ? saved_room.reserve(channels * saved_pitch) : nullptr;
    for_each_task([&](Index task) {
      const SampleBlock block = layout.block(task);
      sums.for_each_stretch(block, [&](const V* map, Index position, Index positions) {
        const Index first = position / taps, count = positions / taps;
        for (Index c = 0; c < channels; ++c)
          pool_windows(pooling,
                       {map + c * layout.output_pitch, count, taps, layout.in_stretch.data()},
                       pooled + c * pooled_pitch, to_save ? to_save + c * saved_pitch : nullptr);
        outputs.template unpack<false>(pooled, block, first, count, conv.output.data);
        if (to_save)
          saves.template unpack<false>(to_save, block, first * each, count * each, saved.data);
      });
    });
  });
}

}  // namespace boxconv::BOXCONV_ISA::pooling
