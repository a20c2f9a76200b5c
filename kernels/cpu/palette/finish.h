// The stages that follow a product: norms, activations and residual sums, while it is in the cache.
#pragma once

#include <cmath>

#include "palette/rows.h"

namespace boxconv::BOXCONV_ISA {

// Sets each x to numerator(x) / (1 + e^-x). The power is good to about two ulps, and overflows to
// infinity. Each step is taken for all before the next, as a single x would wait for every result.
template <int Count, class V, class Numerator>
BOXCONV_INLINE void divide_by_logistic(V* values, Numerator numerator) {
  auto each = [](auto step) BOXCONV_INLINED {
    BOXCONV_UNROLL
    for (int i = 0; i < Count; ++i) step(i);
  };
  V powers[Count];
  if constexpr (kIsFloat<V>) {
    constexpr float kRounder = 12582912 + 126;  // leaves n + 126 in the lowest bits
    V rests[Count], twice[Count];
    each([&](int i) { rests[i] = vmax(splat(-89.f), vmin(splat(86.f), values[i])); });
    each([&](int i) { powers[i] = multiply_add(rests[i], splat(-1.44269504f), splat(kRounder)); });
    each([&](int i) {
      const V n = powers[i] - kRounder;
      rests[i] =
          multiply_add(n, splat(-2.12194440e-4f), multiply_add(n, splat(0.693359375f), rests[i]));
      twice[i] = splat(-0.0165805668f);  // e^-rest, by the polynomial whose largest error is least
    });
    BOXCONV_UNROLL
    for (const float term : {0.0837961957f, -0.333352745f, 0.999982953f, -1.9999994f, 2.f})
      each([&](int i) { twice[i] = multiply_add(twice[i], rests[i], splat(term)); });
    each([&](int i) {
      powers[i] = multiply_add(twice[i], V(Vec<uint32_t>(powers[i]) << 23), splat(1.f));
    });
  } else {
    each([&](int i) {
      powers[i] = 1 + tabulate<V>([&](int k) { return std::exp(-values[i][k]); });
    });
  }
  each([&](int i) { values[i] = numerator(values[i]) / powers[i]; });
}

template <int Count, class V>
__attribute__((noinline)) void logistic(V* values, bool times_input) {
  constexpr int kAtOnce = Count % 8 == 0 && kVectorBytes == 64 ? 8
                          : Count % 6 == 0                     ? 6
                          : Count % 4 == 0                     ? 4
                                                               : Count;
  for (int i = 0; i < Count; i += kAtOnce)
    divide_by_logistic<kAtOnce>(values + i, [&](V x) { return times_input ? x : V{} + 1; });
}

// Keeps a NaN.
template <class V>
BOXCONV_INLINE V clamped(V x, V least, V most) {
  return vmin(most, vmax(least, x));
}

// Takes a block of outputs through the stages: `Rows` rows of `Count` vectors. Row i is the
// output `row_of(i)`, and `get(row of channels, j)` loads what goes with vector j.
template <int Rows, int Count, class T, class RowOf, class Get>
BOXCONV_INLINE void apply_stages(const palette::Output<T>& output, RowOf row_of, Get get,
                                 Vec<T> (&values)[Rows][Count]) {
  using V = Vec<T>;
  using palette::Operation;
  for (const palette::Stage<T>& stage : output.stages) {
    auto each_row = [&](auto change_for) BOXCONV_INLINED {
      BOXCONV_UNROLL
      for (int i = 0; i < Rows; ++i) {
        const auto change = change_for(row_of(i));
        BOXCONV_UNROLL
        for (int j = 0; j < Count; ++j) values[i][j] = change(values[i][j], j);
      }
    };
    auto each = [&](auto change)
                    BOXCONV_INLINED { each_row([&](Index) BOXCONV_INLINED { return change; }); };
    const T* const constants = stage.constants;
    auto ramp = [](V x) BOXCONV_INLINED { return clamped(x + T(3), V{}, splat(T(6))) * T(1. / 6); };
    switch (stage.operation) {
      case Operation::scale:
        each([&](V x, int j) { return x * get(constants, j); });
        break;
      case Operation::shift:
        each([&](V x, int j) { return x + get(constants, j); });
        break;
      case Operation::divide:
        each([&](V x, int j) { return x / get(constants, j); });
        break;
      case Operation::scale_shift:
        each([&, shifts = constants + output.table.cols](V x, int j) {
          return multiply_add(x, get(constants, j), get(shifts, j));
        });
        break;
      case Operation::leaky:
        each([&](V x, int j) { return x > 0 ? x : x * get(constants, j); });
        break;
      case Operation::clamp:
        each([&](V x, int) { return clamped(x, splat(constants[0]), splat(constants[1])); });
        break;
      case Operation::add:
        each_row([&](Index i) {
          return [&, other = stage.other[i]](V x, int j) { return x + get(other, j); };
        });
        break;
      case Operation::multiply:
        each_row([&](Index i) {
          return [&, other = stage.other[i]](V x, int j) { return x * get(other, j); };
        });
        break;
      case Operation::sigmoid:
      case Operation::silu: {
        V copies[Rows * Count], *next = copies;  // so that `values` can stay in registers
        each([&](V x, int) BOXCONV_INLINED { return *next++ = x; });
        logistic<Rows * Count>(next = copies, stage.operation == Operation::silu);
        each([&](V, int) BOXCONV_INLINED { return *next++; });
        break;
      }
      case Operation::hardsigmoid:
        each([&](V x, int) { return ramp(x); });
        break;
      case Operation::place:
        break;
      case Operation::hardswish:
        each([&](V x, int) { return x * ramp(x); });
        break;
    }
  }
}

// Fills `cols` channels, from `first` on, of `count` rows. Their sums lie `pitch` apart, and
// `index` says which each row takes if that is not the next.
template <class T>
__attribute__((noinline)) void finish(const palette::Output<T>& output, Index row, Index count,
                                      Index first, Index cols, const T* sums, Index pitch,
                                      const Id* index = nullptr) {
  constexpr int N = kLanes<T>;
  for_each_vectors<T>(cols, [&](Index c, auto vectors, auto get, auto put) BOXCONV_INLINED {
    constexpr int kCount = decltype(vectors)::value;
    auto block = [&](Index r, auto rows) BOXCONV_INLINED {
      constexpr int kRows = decltype(rows)::value;
      Vec<T> values[kRows][kCount];
      BOXCONV_UNROLL
      for (int k = 0; k < kRows * kCount; ++k) {
        const Index own = index ? index[r + k / kCount] : r + k / kCount;
        values[k / kCount][k % kCount] = get(sums + own * pitch + c + k % kCount * N);
      }
      apply_stages(
          output, [&](int i) BOXCONV_INLINED { return row + r + i; },
          [&](const T* from, int j) BOXCONV_INLINED { return get(from + first + c + j * N); },
          values);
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

// The same for a block of sums in registers. Row i is the output `row_of(i)`, or spare if that is
// negative. Its last vector has only so many `lanes`.
template <int Rows, int Count, class T, class RowOf>
BOXCONV_INLINE void finish_block(const palette::Output<T>& output, RowOf row_of, Index first,
                                 int lanes, Vec<T> (&sums)[Rows][Count]) {
  constexpr int N = kLanes<T>;
  auto is_whole = [&](int j) BOXCONV_INLINED { return j + 1 < Count || lanes == N; };
  auto get = [&](const T* from, int j) BOXCONV_INLINED {
    return is_whole(j) ? load(from + first + j * N) : load_first(from + first + j * N, lanes);
  };
  apply_stages(
      output, [&](int i) BOXCONV_INLINED { return std::max<Index>(row_of(i), 0); }, get, sums);
  BOXCONV_UNROLL
  for (int i = 0; i < Rows; ++i) {
    if (row_of(i) < 0) continue;
    T* const to = output[row_of(i)] + first;
    BOXCONV_UNROLL
    for (int j = 0; j < Count; ++j)
      if (is_whole(j)) store(to + j * N, sums[i][j]);
      else store_first(to + j * N, sums[i][j], lanes);
  }
}

// For `finish_block`: the outputs in [row, end).
BOXCONV_INLINE auto consecutive(Index row, Index end) {
  return [=](int i) BOXCONV_INLINED { return row + i < end ? row + i : -1; };
}

// Asks for what finishing those rows will touch.
template <class T>
BOXCONV_INLINE void prefetch_output(const palette::Output<T>& output, Index begin, Index end,
                                    Index first, Index cols) {
  for (Index row = begin; row < end; ++row) prefetch(output[row], first, cols);
  for (const palette::Stage<T>& stage : output.stages)
    for (Index row = begin; stage.other.table.data && row < end; ++row)
      prefetch(stage.other[row], first, cols);
}

}  // namespace boxconv::BOXCONV_ISA
