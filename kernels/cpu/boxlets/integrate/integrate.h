// Step 4, integrate: cumulative sums across and down, then the bias.
#pragma once

#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA {

// Lanes along x: integrates the next few vectors of a row across, Order times over. Each `carry`
// holds the last sum so far in all lanes. If Summed, each vector by itself has been integrated
// once.
template <int Order, bool Summed = false, int Vectors, class V>
BOXCONV_INLINE void integrate_across(V (&sums)[Vectors], V* carry) {
  BOXCONV_UNROLL
  for (int k = 0; k < Order; ++k) {
    BOXCONV_UNROLL
    for (V& sum : sums) {
      const V partial = Summed && k == 0 ? sum : prefix_sum(sum);
      sum = partial + carry[k];
      carry[k] += shuffle<LastLane>(partial, partial);
    }
  }
}

// The same where no impulse has reached them.
template <int Order, int Vectors, class V>
BOXCONV_INLINE void integrate_zeros_across(V (&sums)[Vectors], V* carry) {
  BOXCONV_UNROLL
  for (V& sum : sums) sum = carry[0];
  integrate_across<Order - 1>(sums, carry + 1);
}

// Integrates them down. `above` holds Order times as many vectors, from the row before.
template <int Order, int Vectors, class V>
BOXCONV_INLINE void integrate_down(V (&sums)[Vectors], V* above) {
  BOXCONV_UNROLL
  for (int k = 0; k < Order * Vectors; ++k) above[k] = sums[k % Vectors] += above[k];
}

// Turns integrated sums of type A into a vector of outputs.
template <class T, class A>
struct Finish {
  static constexpr int kVectors = kLanes<T> / kLanes<A>;  // of sums that it takes

  // In fixed point, what 1 stands for. Otherwise the most that zero can have drifted to.
  Vec<T> unit;
  Vec<T> bias;

  BOXCONV_INLINE Vec<T> operator()(const Vec<A>* sums) const {
    if constexpr (std::is_integral_v<A>) {
      const auto whole = Vec<std::make_signed_t<A>>(sums[0]);
      return multiply_add(__builtin_convertvector(whole, Vec<T>), unit, bias);
    } else {
      Vec<T> sum;
      if constexpr (kVectors == 2) sum = to_floats(sums[0], sums[1]);
      else sum = sums[0];
      const auto kept = vabs(sum) > unit;
      return Vec<T>(decltype(kept)(sum) & kept) + bias;
    }
  }
};

// One row of one output channel.
template <class T>
struct Line {
  T* data;
  Index width, stride;
  bool adding;  // to what is there; only double needs it

  // Whether plain stores can write the first `end` pixels.
  bool plain(Index end) const { return stride == 1 && end <= width && !(sizeof(T) == 8 && adding); }

  BOXCONV_INLINE Vec<T> get(Index x) const {
    if (stride == 1) return load_padded(data, x, width);
    return tabulate<Vec<T>>([&](int i) { return x + i < width ? data[(x + i) * stride] : T(0); });
  }

  // Writes those pixels from x on that lie inside the line.
  BOXCONV_INLINE void put(Index x, Vec<T> v) const {
    if (plain(x + kLanes<T>)) store(data + x, v);
    else if (sizeof(T) == 8 && stride == 1 && x + kLanes<T> <= width)
      store(data + x, v + load(data + x));
    else if (x < width) put_slowly(*this, x, v);
  }

  __attribute__((noinline)) static void put_slowly(const Line line, Index x, Vec<T> v) {
    const int lanes = lanes_for<T>(line.width - x);
    if (sizeof(T) == 8 && line.adding) v += line.get(x);
    if (line.stride == 1) return store_first(line.data + x, v, lanes);
    for (int i = 0; i < lanes; ++i) line.data[(x + i) * line.stride] = v[i];
  }
};

// Lanes along channels: integrates a row of cells across, and writes it. `line` is the first
// channel's, and the others follow `step` apart.
template <class T, class A>
void integrate_channels(const Vec<A>* cells, Index halo, const Finish<T, A> finish, Line<T> line,
                        int channels, Index step, Index ahead) {
  constexpr int N = kLanes<T>, kVectors = Finish<T, A>::kVectors;
  Vec<A> sum[kVectors] = {};
  auto next = [&]() BOXCONV_INLINED {
    BOXCONV_UNROLL
    for (Vec<A>& part : sum) part += *cells++;
    return finish(sum);
  };
  for (Index x = 0; x < halo; ++x) next();
  if (step == 1) {  // channels_last
    const Line<T> first{line.data, channels, 1, line.adding};
    for (Index x = 0; x < line.width; ++x) {
      Line<T> pixel = first;
      prefetch(pixel.data += x * line.stride, ahead);
      pixel.put(0, next());
    }
    return;
  }
  for (Index x = 0; x < line.width; x += N) {
    Vec<T> block[N];
    BOXCONV_UNROLL
    for (Vec<T>& pixel : block) pixel = next();
    transpose(block);
    if (channels == N && line.plain(x + N)) {
      T* to = line.data + x;
      BOXCONV_UNROLL
      for (int i = 0; i < N; ++i, to += step) {
        prefetch(to, ahead);
        store(to, block[i]);
      }
      continue;
    }
    Line<T> channel = line;
    BOXCONV_UNROLL
    for (int i = 0; i < N; ++i)
      if (i < channels) {
        channel.data = line.data + i * step;
        channel.put(x, block[i]);
      }
  }
}

}  // namespace boxconv::BOXCONV_ISA
