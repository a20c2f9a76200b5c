// Weights as the registers want them. They are packed at every call, as they change without a
// trace.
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

// Packs `outputs` outputs from `first` on, and as many inputs as `to` has from `first_input` on.
template <class T>
void pack(const palette::Product<T>& p, Index first, Index outputs, Index first_input,
          const Panels<T>& to) {
  constexpr int N = kLanes<T>;
  const Index taps = to.taps, depth = taps * p.inputs();
  // A run is a stretch of one output's weights that is dense in memory.
  const Index runs = p.taps_last ? 1 : taps, length = to.inputs * taps / runs;
  const Index period = p.taps_last ? taps : 1;
  for (Index output = 0; output < to.width; output += N) {
    const int real = lanes_for<T>(outputs - output);
    const Index column = output / kPanel<T> * kPanel<T>, cols = to.cols(column);
    for (Index run = 0; run < runs; ++run) {
      const T* from = p.weight + (first + output) * depth + run * p.inputs() + first_input * period;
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

}  // namespace boxconv::BOXCONV_ISA
