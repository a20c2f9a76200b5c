// Step 4, integrate: cumulative sums down and across, then the bias.
#pragma once

#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA {

// Lanes along x. Adds `sums` to the running column sums, Order times over, and clears it.
template <int Order, class T>
void integrate_down(T* sums, T* columns, Index width) {
  for (Index x = 0; x < width; x += kLanes<T>) {
    Vec<T> v = load(sums + x);
    store(sums + x, Vec<T>{});
    for (int k = 0; k < Order; ++k)
      store(columns + k * width + x, v += load(columns + k * width + x));
  }
}

// The same, and then along the row into `line`.
template <int Order, class T>
void integrate_both(T* sums, T* columns, T* line, Index width) {
  Vec<T> carry[Order] = {};
  for (Index x = 0; x < width; x += kLanes<T>) {
    Vec<T> v = load(sums + x);
    store(sums + x, Vec<T>{});
    for (int k = 0; k < Order; ++k)
      store(columns + k * width + x, v += load(columns + k * width + x));
    for (int k = 0; k < Order; ++k) {
      const Vec<T> partial = prefix_sum(v);
      v = partial + carry[k];
      carry[k] += shuffle<LastLane>(partial, partial);
    }
    store(line + x, v);
  }
}

// Turns integrated sums into outputs, without what drift may have left where the result is known
// to be zero or not negative.
template <class T>
struct Finish {
  Vec<T> floor, bias;

  BOXCONV_INLINE Vec<T> operator()(Vec<T> sum, unsigned supported) const {
    return keep_lanes(supported, vmax(sum, floor)) + bias;
  }
};

// Rows or channels of the output, `step` apart, with pixels `stride` apart.
template <class T>
struct Lines {
  T* data;
  Index count, step, width, stride;
  Index ahead;  // from a pixel to one that is written soon

  // Writes a vector of pixels at column x of `line`.
  BOXCONV_INLINE void put(T* line, Index x, Vec<T> v) const {
    if (stride != 1) return put_apart(line + x * stride, v, lanes_for<T>(width - x), stride);
    prefetch(line + x, ahead);
    store_first(line + x, v, lanes_for<T>(width - x));
  }

  // Writes lines [0, count) of a block: value(i) goes to column x of line i.
  template <class Value>
  BOXCONV_INLINE void put_block(Index x, Value&& value) const {
    if (stride == 1 && count == kLanes<T> && x + kLanes<T> <= width) {
      T* to = data + x;
      BOXCONV_UNROLL
      for (int i = 0; i < kLanes<T>; ++i, to += step) {
        prefetch(to, ahead);
        store(to, value(i));
      }
      return;
    }
    Vec<T> values[kLanes<T>];
    BOXCONV_UNROLL
    for (int i = 0; i < kLanes<T>; ++i) values[i] = value(i);
    for (Index i = 0; i < count; ++i) put(data + i * step, x, values[i]);
  }

  static void put_apart(T* to, Vec<T> v, int lanes, Index stride) {
    for (int i = 0; i < lanes; ++i) to[i * stride] = v[i];
  }
};

// Writes one row of one channel. `sums` is read up to a vector past its end.
template <class T>
void write_row(const T* sums, const uint64_t* support, Finish<T> finish, Lines<T> out) {
  constexpr int N = kLanes<T>;
  Index x = 0;
  for (; out.stride == 1 && x + 64 <= out.width; x += 64) {
    const uint64_t word = support[x / 64];
    prefetch(out.data + x, out.ahead, 64);
    BOXCONV_UNROLL
    for (int i = 0; i < 64; i += N) store(out.data + x + i, finish(load(sums + x + i), word >> i));
  }
  for (; x < out.width; x += N)
    out.put(out.data, x, finish(load(sums + x), support[x / 64] >> x % 64));
}

// Lanes along channels: the sum of `count` cells, on top of `sum`.
template <class T>
BOXCONV_INLINE Vec<T> integrate_cells(const T* cells, Index count, Vec<T> sum) {
  for (Index x = 0; x < count; ++x) sum += load(cells + x * kLanes<T>);
  return sum;
}

// The same, writing each channel's partial sums to its own line.
template <class T>
Vec<T> integrate_to_lines(const T* cells, Vec<T> sum, const uint64_t* support, Finish<T> finish,
                          Lines<T> out) {
  constexpr int N = kLanes<T>;
  T bias[N];
  store(bias, finish.bias);
  for (Index x = 0; x < out.width; x += N, cells += N * N) {
    Vec<T> block[N];
    if (x + N <= out.width) {
      BOXCONV_UNROLL
      for (int i = 0; i < N; ++i) block[i] = vmax(sum += load(cells + i * N), finish.floor);
    } else {
      BOXCONV_UNROLL
      for (int i = 0; i < N; ++i)
        block[i] = vmax(x + i < out.width ? sum += load(cells + i * N) : sum, finish.floor);
    }
    transpose(block);
    const unsigned supported = support[x / 64] >> x % 64;
    out.put_block(
        x, [&](int i) __attribute__((always_inline)) {
          return keep_lanes(supported, block[i]) + bias[i];
        });
  }
  return sum;
}

// Lanes along y: integrates across a band of rows and clears it, then down from `above`, which
// becomes the band's last row. Reads whole blocks of cells, and a whole band of `support`.
template <class T>
Vec<T> integrate_band(T* cells, Vec<T> sum, T* above, const uint64_t* support, Index support_pitch,
                      Finish<T> finish, Lines<T> out) {
  constexpr int N = kLanes<T>;
  for (Index x = 0; x < out.width; x += N, cells += N * N) {
    Vec<T> block[N];
    BOXCONV_UNROLL
    for (int i = 0; i < N; ++i) {
      block[i] = sum += load(cells + i * N);
      store(cells + i * N, Vec<T>{});
    }
    transpose(block);
    Vec<T> column = load(above + x);
    const uint64_t* word = support + x / 64;
    out.put_block(
        x, [&](int i) __attribute__((always_inline)) {
          return finish(column += block[i], *std::exchange(word, word + support_pitch) >> x % 64);
        });
    store(above + x, column);
  }
  return sum;
}

// Lanes along channels again, into a row of a channels_last output.
template <class T>
BOXCONV_INLINE Vec<T> integrate_to_pixels(const T* cells, Vec<T> sum, const uint64_t* support,
                                          Finish<T> finish, Lines<T> out) {
  for (Index x = 0; x < out.width; ++x) {
    sum += load(cells + x * kLanes<T>);
    T* const to = out.data + x * out.stride;
    prefetch(to, out.ahead);
    store_first(to, finish(sum, -unsigned(support[x / 64] >> x % 64 & 1)), out.count);
  }
  return sum;
}

}  // namespace boxconv::BOXCONV_ISA
