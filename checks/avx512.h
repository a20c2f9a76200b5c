// Stands in for the AVX-512 instructions that the core names, lane by lane. qemu has none of them.
// checks/avx512.sh puts this before every source file.
#pragma once

#define __builtin_cpu_supports(feature) \
  (std::strstr(feature, "avx512") || __builtin_cpu_supports(feature))

#include <immintrin.h>

#include <cmath>
#include <cstring>

#if BOXCONV_VECTOR_BYTES == 64
namespace stand_in {

template <class V, class F>
V each(F lane) {
  V v;
  for (unsigned i = 0; i < sizeof v / sizeof v[0]; ++i) v[i] = lane(i);
  return v;
}

template <class V, class From>
V convert(From from) {
  return __builtin_convertvector(from, V);
}

template <class V, class From>
V keep(unsigned mask, From from) {
  return each<V>([&](int i) { return mask >> i & 1 ? from[i] : 0; });
}

template <class T, class V>
void store(T* to, unsigned mask, V v) {
  for (unsigned i = 0; i < 64 / sizeof(T); ++i)
    if (mask >> i & 1) to[i] = v[i];
}

template <class V>
unsigned differing(V a, V b) {
  unsigned mask = 0;
  for (unsigned i = 0; i < sizeof a / sizeof a[0]; ++i) mask |= unsigned(a[i] != b[i]) << i;
  return mask;
}

template <class V>
V multiply_add(V a, V b, V c) {
  return each<V>([&](int i) { return std::fma(a[i], b[i], c[i]); });
}

inline __m512 insert(__m512 v, __m256 half, int which) {
  return each<__m512>([&](int i) { return i / 8 == which ? half[i % 8] : v[i]; });
}

inline __m512i align(__v16si high, __v16si low, int by) {
  by %= 16;
  return __m512i(
      each<__v16si>([&](int i) { return i + by < 16 ? low[i + by] : high[i + by - 16]; }));
}

inline __m512i compress(unsigned mask, __v16si from) {
  __v16si packed{};
  for (int i = 0, count = 0; i < 16; ++i)
    if (mask >> i & 1) packed[count++] = from[i];
  return __m512i(packed);
}

}  // namespace stand_in

#define _mm512_alignr_epi32(a, b, by) stand_in::align(__v16si(a), __v16si(b), by)
#define _mm512_castps256_ps512(half) stand_in::insert(__m512{}, half, 0)
#define _mm512_cmp_pd_mask(a, b, not_equal) stand_in::differing(a, b)
#define _mm512_cmp_ps_mask(a, b, not_equal) stand_in::differing(a, b)
#define _mm512_cvtpd_ps stand_in::convert<__m256>
#define _mm512_cvtps_pd stand_in::convert<__m512d>
#define _mm512_fmadd_pd stand_in::multiply_add
#define _mm512_fmadd_ps stand_in::multiply_add
#define _mm512_insertf32x8 stand_in::insert
#define _mm512_mask_storeu_pd stand_in::store
#define _mm512_mask_storeu_ps stand_in::store
#define _mm512_maskz_compress_epi32(mask, v) stand_in::compress(mask, __v16si(v))
#define _mm512_maskz_loadu_pd stand_in::keep<__m512d>
#define _mm512_maskz_loadu_ps stand_in::keep<__m512>
#define _mm512_maskz_mov_pd stand_in::keep<__m512d>
#define _mm512_maskz_mov_ps stand_in::keep<__m512>
#define _mm512_mul_epu32(a, b) __m512i((__v8du(a) & 0xffffffff) * (__v8du(b) & 0xffffffff))
#define _mm512_test_epi32_mask(a, b) stand_in::differing(__v16si(a& b), __v16si{})
// No register holds such a vector, so the hints that pin one there must go.
#define asm(...)
#endif
