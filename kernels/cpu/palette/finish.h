// The stages that follow a product: norms, activations and residual sums, while it is in the cache.
#pragma once

#include <cmath>

#include "palette/rows.h"

namespace boxconv::BOXCONV_ISA {

// To about an ulp. It overflows to infinity, but does not go below 4e-38.
template <class V>
BOXCONV_INLINE V exponential(V x) {
  if constexpr (kIsFloat<V>) {
    constexpr float kRounder = 12582912 + 126;  // leaves n + 126 in the lowest bits
    x = vmax(splat(-86.f), vmin(splat(89.f), x));
    const V shifted = multiply_add(x, splat(1.44269504f), splat(kRounder)), n = shifted - kRounder;
    const V r = multiply_add(n, splat(2.12194440e-4f), multiply_add(n, splat(-0.693359375f), x));
    V twice = splat(2.f / 5040);  // e^r, by its series
    for (const float term : {2.f / 720, 2.f / 120, 2.f / 24, 2.f / 6, 1.f, 2.f, 2.f})
      twice = multiply_add(twice, r, splat(term));
    return twice * V(Vec<uint32_t>(shifted) << 23);
  } else {
    return tabulate<V>([&](int i) { return std::exp(x[i]); });
  }
}

// Keeps a NaN.
template <class V>
BOXCONV_INLINE V clamped(V x, V least, V most) {
  return vmin(most, vmax(least, x));
}

// Takes a block of outputs through the stages: `Rows` rows, and `Count` vectors from channel `c`
// on.
template <int Rows, int Count, class T, class Get>
BOXCONV_INLINE void apply_stages(const palette::Output<T>& output, Index row, Index c, Get get,
                                 Vec<T> (&values)[Rows][Count]) {
  using V = Vec<T>;
  using palette::Operation;
  for (const palette::Stage<T>& stage : output.stages) {
    auto each_row = [&](auto change_for) BOXCONV_INLINED {
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i) {
        const auto change = change_for(row + i);
        BOXCONV_UNROLL
        for (int j = 0; j < Count; ++j) values[i][j] = change(values[i][j], c + j * kLanes<T>);
      }
    };
    auto each = [&](auto change)
                    BOXCONV_INLINED { each_row([&](Index) BOXCONV_INLINED { return change; }); };
    const T* const constants = stage.constants;
    auto ramp = [](V x) BOXCONV_INLINED { return clamped(x + T(3), V{}, splat(T(6))) * T(1. / 6); };
    switch (stage.operation) {
      case Operation::scale:
        each([&](V x, Index at) { return x * get(constants + at); });
        break;
      case Operation::shift:
        each([&](V x, Index at) { return x + get(constants + at); });
        break;
      case Operation::divide:
        each([&](V x, Index at) { return x / get(constants + at); });
        break;
      case Operation::scale_shift:
        each([&, shifts = constants + output.table.cols](V x, Index at) {
          return multiply_add(x, get(constants + at), get(shifts + at));
        });
        break;
      case Operation::leaky:
        each([&](V x, Index at) { return x > 0 ? x : x * get(constants + at); });
        break;
      case Operation::clamp:
        each([&](V x, Index) { return clamped(x, splat(constants[0]), splat(constants[1])); });
        break;
      case Operation::add:
        each_row([&](Index i) {
          return [&, other = stage.other[i]](V x, Index at) { return x + get(other + at); };
        });
        break;
      case Operation::multiply:
        each_row([&](Index i) {
          return [&, other = stage.other[i]](V x, Index at) { return x * get(other + at); };
        });
        break;
      case Operation::sigmoid:
        each([](V x, Index) BOXCONV_INLINED { return T(1) / (T(1) + exponential(-x)); });
        break;
      case Operation::silu:
        each([](V x, Index) BOXCONV_INLINED { return x / (T(1) + exponential(-x)); });
        break;
      case Operation::hardsigmoid:
        each([&](V x, Index) { return ramp(x); });
        break;
      case Operation::place:
        break;
      case Operation::hardswish:
        each([&](V x, Index) { return x * ramp(x); });
        break;
    }
  }
}

// Fills `cols` channels, from `first` on, of `count` rows. Their sums lie `pitch` apart.
template <class T>
__attribute__((noinline)) void finish(const palette::Output<T>& output, Index row, Index count,
                                      Index first, Index cols, const T* sums, Index pitch) {
  constexpr int N = kLanes<T>;
  for_each_vectors<T>(cols, [&](Index c, auto vectors, auto get, auto put) BOXCONV_INLINED {
    constexpr int kCount = decltype(vectors)::value;
    auto block = [&](Index r, auto rows) BOXCONV_INLINED {
      constexpr int kRows = decltype(rows)::value;
      Vec<T> values[kRows][kCount];
      BOXCONV_UNROLL
      for (int k = 0; k < kRows * kCount; ++k)
        values[k / kCount][k % kCount] = get(sums + (r + k / kCount) * pitch + c + k % kCount * N);
      apply_stages(output, row + r, first + c, get, values);
      BOXCONV_UNROLL
      for (int k = 0; k < kRows * kCount; ++k)
        put(output[row + r + k / kCount] + first + c + k % kCount * N,
            values[k / kCount][k % kCount]);
    };
    // Several rows at once share the choice of each stage's code, and hide its latency.
    constexpr int kRows = kCount == 4 ? 1 + (kVectorBytes == 64) : 4 / kCount;
    Index r = 0;
    for (; r + kRows <= count; r += kRows) block(r, std::integral_constant<int, kRows>{});
    for (; kRows > 1 && r < count; ++r) block(r, std::integral_constant<int, 1>{});
  });
}

// Asks for what `finish` will touch.
template <class T>
BOXCONV_INLINE void prefetch_output(const palette::Output<T>& output, Index row, Index first,
                                    Index cols) {
  prefetch(output[row], first, cols);
  for (const palette::Stage<T>& stage : output.stages)
    if (stage.other.table.data) prefetch(stage.other[row], first, cols);
}

}  // namespace boxconv::BOXCONV_ISA
