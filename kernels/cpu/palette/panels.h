// Weights as the registers want them.
#pragma once

#include "palette/registers.h"

namespace boxconv::BOXCONV_ISA {

// As [panel][tap][input][lane].
template <class T>
struct Panels {
  T* data;
  Index taps, inputs, width;  // the width is a whole number of vectors

  Index cols(Index column) const { return std::min(kPanel<T>, width - column); }
  T* at(Index column, Index tap, Index input) const {
    return data + column * taps * inputs + (tap * inputs + input) * cols(column);
  }
};

// Of a packed weight whose groups have that many outputs each: `count` of them from `first` on,
// which is a whole number of panels into the group.
template <class T>
Panels<T> panels_in(T* packed, Index taps, Index inputs, Index group_outputs, Index group,
                    Index first, Index count) {
  constexpr int N = kLanes<T>;
  return {packed + (group * round_up(group_outputs, N) + first) * taps * inputs, taps, inputs,
          round_up(count, N)};
}

// Packs `outputs` outputs from `first` on, and as many inputs as `to` has from `first_input` on.
template <class T>
void pack(const palette::Weight<T>& w, Index first, Index outputs, Index first_input,
          const Panels<T>& to) {
  constexpr int N = kLanes<T>;
  const Index taps = to.taps, depth = taps * w.inputs;
  // A run is a stretch of one output's weights that is dense in memory.
  const Index runs = w.taps_last ? 1 : taps, length = to.inputs * taps / runs;
  const Index period = w.taps_last ? taps : 1;
  for (Index output = 0; output < to.width; output += N) {
    const int real = lanes_for<T>(outputs - output);
    const Index column = output / kPanel<T> * kPanel<T>, cols = to.cols(column);
    for (Index run = 0; run < runs; ++run) {
      const T* from = w.data + (first + output) * depth + run * w.inputs + first_input * period;
      T* input = to.at(column, run, 0) + output - column;
      for (Index k = 0, tap = 0; k < length; k += N, from += N) {
        const int count = lanes_for<T>(length - k);
        Vec<T> block[N];
        if (real == N && count == N) {
          BOXCONV_UNROLL
          for (int i = 0; i < N; ++i) {
            block[i] = load(from + i * depth);
            prefetch(from + i * depth, 64);
          }
        } else {
          BOXCONV_UNROLL
          for (int i = 0; i < N; ++i)
            block[i] = i < real ? load_first(from + i * depth, count) : Vec<T>{};
        }
        transpose(block);
        BOXCONV_UNROLL
        for (int i = 0; i < N; ++i) {
          if (i >= count) break;
          store(input + tap * to.inputs * cols, block[i]);
          if (++tap == period) tap = 0, input += cols;
        }
      }
    }
  }
}

template <class T>
void pack_weight(const palette::Weight<T>& w, Index groups, T* packed, Threads threads) {
  const Index outputs = w.outputs / groups, panels = ceil_div(outputs, kPanel<T>);
  share_range(threads, groups * panels, 1, [&](Index task, Index) {
    const Index group = task / panels, first = task % panels * kPanel<T>;
    const Index count = std::min(kPanel<T>, outputs - first);
    pack(w, group * outputs + first, count, 0,
         panels_in(packed, w.taps, w.inputs, outputs, group, first, count));
  });
}

}  // namespace boxconv::BOXCONV_ISA
