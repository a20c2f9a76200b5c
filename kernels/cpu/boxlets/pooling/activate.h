// The activations that come before a pooling, and their slopes. All of them rise, and keep a NaN.
#pragma once

#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA::pooling {

// Up to this power of e, 1 / (1 + e^x) is a normal number.
template <class T>
constexpr T kLargestPower = sizeof(T) == 4 ? 87 : 708;

// e^x - 1, within a few ulps even near 0. x is clamped to +-kLargestPower.
template <class V>
BOXCONV_INLINE V exp_minus_one(V x) {
  using T = Scalar<V>;
  using Bits = Vec<std::conditional_t<kIsFloat<V>, uint32_t, uint64_t>>;
  constexpr int kFraction = kIsFloat<V> ? 23 : 52, kTerms = kIsFloat<V> ? 7 : 13;
  // Adding this rounds to an integer n, and leaves the exponent of 2^n in the lowest bits.
  constexpr T kRounder = T(Index(3) << (kFraction - 1)) + (kIsFloat<V> ? 127 : 1023);
  // The two parts of ln 2, of which the first has exact multiples.
  constexpr T kHigh = 0.693145751953125, kLow = 1.42860682030941723212e-6;
  x = vmin(splat(kLargestPower<T>), vmax(splat(-kLargestPower<T>), x));
  const V rounded = multiply_add(x, splat(T(1.4426950408889634)), splat(kRounder));
  const V n = rounded - kRounder, power = V(Bits(rounded) << kFraction);
  const V rest = multiply_add(n, splat(-kLow), multiply_add(n, splat(-kHigh), x));
  double factorial = 1;
  BOXCONV_UNROLL
  for (int k = 2; k <= kTerms; ++k) factorial *= k;
  V series = splat(T(1 / factorial));
  BOXCONV_UNROLL
  for (int k = kTerms; k > 1; --k)
    series = multiply_add(series, rest, splat(T(1 / (factorial /= k))));
  return multiply_add(power, series * rest, power - 1);
}

template <Activation Kind, class V>
BOXCONV_INLINE V activate(V x) {
  if constexpr (Kind == Activation::relu) return vmax(V{}, x);
  if constexpr (Kind == Activation::tanh) {
    const V grown = exp_minus_one(x + x);
    return grown / (grown + 2);
  }
  if constexpr (Kind == Activation::sigmoid)
    return x < -kLargestPower<Scalar<V>> ? V{} : 1 / (exp_minus_one(-x) + 2);
  return x;
}

// The activation's derivative, from its result `y`.
template <Activation Kind, class V>
BOXCONV_INLINE V slope(V y) {
  if constexpr (Kind == Activation::relu) return y <= 0 ? V{} : V{} + 1;
  if constexpr (Kind == Activation::tanh) return multiply_add(-y, y, V{} + 1);
  if constexpr (Kind == Activation::sigmoid) return y * (1 - y);
  return V{} + 1;
}

}  // namespace boxconv::BOXCONV_ISA::pooling
