// Vectors of the instruction set that this file is compiled for. Everything built on them lives in
// that set's namespace, so the linker cannot mix the builds.
#pragma once

#include <array>
#include <cstring>
#include <type_traits>
#include <utility>

#include "shared/buffer.h"

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define BOXCONV_INLINED __attribute__((always_inline))  // for lambdas
#define BOXCONV_INLINE inline BOXCONV_INLINED
#define BOXCONV_UNROLL _Pragma("GCC unroll 32")

namespace boxconv::BOXCONV_ISA {

constexpr int kVectorBytes = BOXCONV_VECTOR_BYTES;

template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
  typedef T unaligned __attribute__((vector_size(kVectorBytes), aligned(alignof(T))));
};
template <class T>
using Vec = typename VectorOf<T>::type;
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class V>
using Scalar = std::decay_t<decltype(std::declval<V>()[0])>;
template <class V>
constexpr bool kIsFloat = sizeof(Scalar<V>) == 4;
template <class V>
using LaneSequence = std::make_integer_sequence<int, kLanes<Scalar<V>>>;

template <class T>
BOXCONV_INLINE Vec<T> load(const T* from) {
  return *reinterpret_cast<const typename VectorOf<T>::unaligned*>(from);
}

template <class T>
BOXCONV_INLINE void store(T* to, Vec<T> value) {
  *reinterpret_cast<typename VectorOf<T>::unaligned*>(to) = value;
}

template <class T>
BOXCONV_INLINE Vec<double> load_as_double(const T* from) {
  // GCC would convert the two halves apart.
#if BOXCONV_VECTOR_BYTES == 64
  if constexpr (sizeof(T) == 4) return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#elif BOXCONV_VECTOR_BYTES == 32
  if constexpr (sizeof(T) == 4) return _mm256_cvtps_pd(_mm_loadu_ps(from));
#endif
  typedef T Narrow __attribute__((vector_size(kLanes<double> * sizeof(T)), aligned(alignof(T))));
  return __builtin_convertvector(*reinterpret_cast<const Narrow*>(from), Vec<double>);
}

BOXCONV_INLINE Vec<float> to_floats(Vec<double> first, Vec<double> second) {
#if BOXCONV_VECTOR_BYTES == 64
  return _mm512_insertf32x8(_mm512_castps256_ps512(_mm512_cvtpd_ps(first)), _mm512_cvtpd_ps(second),
                            1);
#elif BOXCONV_VECTOR_BYTES == 32
  return _mm256_set_m128(_mm256_cvtpd_ps(second), _mm256_cvtpd_ps(first));
#elif defined(__SSE2__)
  return _mm_movelh_ps(_mm_cvtpd_ps(first), _mm_cvtpd_ps(second));
#else
  return Vec<float>{float(first[0]), float(first[1]), float(second[0]), float(second[1])};
#endif
}

template <class T>
BOXCONV_INLINE Vec<T> splat(T value) {
  return value - Vec<T>{};
}

// Keeps the compiler from loading a vector again for each use.
template <class V>
BOXCONV_INLINE V in_register(V v) {
#ifdef __SSE2__
  asm("" : "+v"(v));
#endif
  return v;
}

// Keeps addresses that follow from this one a base plus a constant, which issue fastest.
template <class T>
BOXCONV_INLINE T* in_register(T* pointer) {
  asm("" : "+r"(pointer));
  return pointer;
}

template <class V>
BOXCONV_INLINE V vmax(V a, V b) {
  return a > b ? a : b;
}

template <class V>
BOXCONV_INLINE V vmin(V a, V b) {
  return a < b ? a : b;
}

template <class V>
BOXCONV_INLINE V vabs(V v) {
  using Bits = decltype(v < v);
  return V(Bits(v) & ~Bits(-V{}));
}

// The vector whose lane i is lane_value(i).
template <class V, class F, int... I>
BOXCONV_INLINE V tabulate(F lane_value, std::integer_sequence<int, I...>) {
  return V{Scalar<V>(lane_value(I))...};
}

template <class V, class F>
BOXCONV_INLINE V tabulate(F lane_value) {
  return tabulate<V>(lane_value, LaneSequence<V>{});
}

// Lane i of the result is lane Pick::lane(i, lanes) of a and b laid end to end.
template <class Pick, class V, int... I>
BOXCONV_INLINE V shuffle(V a, V b, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick::lane(I, sizeof...(I))...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Pick::lane(I, sizeof...(I))...});
#endif
}

template <class Pick, class V>
BOXCONV_INLINE V shuffle(V a, V b) {
  return shuffle<Pick>(a, b, LaneSequence<V>{});
}

template <int First>
struct EverySecond {
  static constexpr int lane(int i, int) { return First + 2 * i; }
};
template <int Half>
struct Doubled {
  static constexpr int lane(int i, int n) { return (Half * n + i) / 2; }
};
template <int By>
struct Delayed {
  static constexpr int lane(int i, int n) { return n + i - By; }
};
struct LastLane {
  static constexpr int lane(int, int n) { return n - 1; }
};
struct Reversed {
  static constexpr int lane(int i, int n) { return n - 1 - i; }
};
template <int Step, int Half>
struct Butterfly {
  static constexpr int lane(int i, int n) { return (i & Step ? n + i - Step : i) + Half * Step; }
};

// The even and the odd elements of two vectors' worth. With AVX2, loads cross the two halves of a
// vector, which shuffles do slowly.
template <class T>
BOXCONV_INLINE std::array<Vec<T>, 2> load_alternately(const T* from) {
#if BOXCONV_VECTOR_BYTES == 32
  const float* const quarters = reinterpret_cast<const float*>(from);
  const __m256 a = _mm256_loadu2_m128(quarters + 8, quarters);
  const __m256 b = _mm256_loadu2_m128(quarters + 12, quarters + 4);
  return {Vec<T>(_mm256_shuffle_ps(a, b, sizeof(T) == 4 ? 0x88 : 0x44)),
          Vec<T>(_mm256_shuffle_ps(a, b, sizeof(T) == 4 ? 0xdd : 0xee))};
#else
  const Vec<T> a = load(from), b = load(from + kLanes<T>);
  return {shuffle<EverySecond<0>>(a, b), shuffle<EverySecond<1>>(a, b)};
#endif
}

// Each lane twice.
template <class V>
BOXCONV_INLINE std::array<V, 2> doubled(V v) {
#if BOXCONV_VECTOR_BYTES == 32
  const __m256 crossed = __m256(_mm256_permute4x64_pd(__m256d(v), 0xd8));
  return {V(_mm256_permute_ps(crossed, kIsFloat<V> ? 0x50 : 0x44)),
          V(_mm256_permute_ps(crossed, kIsFloat<V> ? 0xfa : 0xee))};
#else
  return {shuffle<Doubled<0>>(v, v), shuffle<Doubled<1>>(v, v)};
#endif
}

// `now` moved up by `By` lanes, with the end of `before` moving in.
template <int By, class V>
BOXCONV_INLINE V delay(V before, V now) {
#if BOXCONV_VECTOR_BYTES == 64
  return V(_mm512_alignr_epi32(__m512i(now), __m512i(before), 16 - By * sizeof(Scalar<V>) / 4));
#elif BOXCONV_VECTOR_BYTES == 32
  const __m256i middle = _mm256_permute2x128_si256(__m256i(before), __m256i(now), 0x21);
  return V(_mm256_alignr_epi8(__m256i(now), middle, 16 - By * sizeof(Scalar<V>)));
#else
  return shuffle<Delayed<By>>(before, now);
#endif
}

template <int Step = 1, class V>
BOXCONV_INLINE V prefix_sum(V v) {
#if BOXCONV_VECTOR_BYTES == 32
  // Shuffles across the two halves are slow, so there is only one.
  if constexpr (kIsFloat<V>) v += V(_mm256_slli_si256(__m256i(v), 4));
  v += V(_mm256_slli_si256(__m256i(v), 8));
  const __m256i last = _mm256_shuffle_epi32(__m256i(v), kIsFloat<V> ? 0xff : 0xee);
  return v + V(_mm256_permute2x128_si256(last, last, 0x08));
#else
  if constexpr (Step == kLanes<Scalar<V>>) return v;
  else return prefix_sum<2 * Step>(v + delay<Step>(V{}, v));
#endif
}

template <int Step = 1, class V>
BOXCONV_INLINE void transpose(V* rows) {
  if constexpr (Step < kLanes<Scalar<V>>) {
    BOXCONV_UNROLL
    for (int i = 0; i < kLanes<Scalar<V>>; ++i) {
      if (i & Step) continue;
      const V a = rows[i], b = rows[i + Step];
      rows[i] = shuffle<Butterfly<Step, 0>>(a, b);
      rows[i + Step] = shuffle<Butterfly<Step, 1>>(a, b);
    }
    transpose<2 * Step>(rows);
  }
}

template <class V, class Combine>
BOXCONV_INLINE Scalar<V> reduce(V v, Combine combine) {
  Scalar<V> result = v[0];
  for (int i = 1; i < kLanes<Scalar<V>>; ++i) result = combine(result, v[i]);
  return result;
}

// a * b + c. The compiler may not fuse on its own: quantization must round alike everywhere.
template <class V>
BOXCONV_INLINE V multiply_add(V a, V b, V c) {
#if BOXCONV_VECTOR_BYTES == 64
  if constexpr (kIsFloat<V>) return _mm512_fmadd_ps(a, b, c);
  else return _mm512_fmadd_pd(a, b, c);
#elif BOXCONV_VECTOR_BYTES == 32
  if constexpr (kIsFloat<V>) return _mm256_fmadd_ps(a, b, c);
  else return _mm256_fmadd_pd(a, b, c);
#elif defined(__aarch64__)
  if constexpr (kIsFloat<V>) return vfmaq_f32(c, a, b);
  else return vfmaq_f64(c, a, b);
#else
  return a * b + c;
#endif
}

// Bit i says whether lane i of a and b differ. NaN differs from everything.
template <class V>
BOXCONV_INLINE unsigned differing_lanes(V a, V b = V{}) {
#if BOXCONV_VECTOR_BYTES == 64
  if constexpr (kIsFloat<V>) return _mm512_cmp_ps_mask(a, b, _CMP_NEQ_UQ);
  else return _mm512_cmp_pd_mask(a, b, _CMP_NEQ_UQ);
#elif BOXCONV_VECTOR_BYTES == 32
  if constexpr (kIsFloat<V>) return _mm256_movemask_ps(V(a != b));
  else return _mm256_movemask_pd(V(a != b));
#elif defined(__SSE2__)
  if constexpr (kIsFloat<V>) return _mm_movemask_ps(V(a != b));
  else return _mm_movemask_pd(V(a != b));
#else
  const auto bits = (a != b) & tabulate<decltype(a != b)>([](int i) { return 1 << i; });
  return reduce(bits, [](auto x, auto y) { return x | y; });
#endif
}

// Bit i is lane i of a comparison's result.
template <class T, class Mask>
BOXCONV_INLINE unsigned true_lanes(Mask mask) {
#if BOXCONV_VECTOR_BYTES == 32
  if constexpr (sizeof(T) == 4) return _mm256_movemask_ps(__m256(mask));
  else return _mm256_movemask_pd(__m256d(mask));
#else
  return differing_lanes(Vec<T>(mask));
#endif
}

// Bit i says whether a[i] and b[i] differ, for 64 of them.
template <class T>
BOXCONV_INLINE uint64_t differing_word(const T* a, const T* b) {
  uint64_t bits = 0;
#if BOXCONV_VECTOR_BYTES == 32
  if constexpr (sizeof(T) == 4) {
    auto differ = [&](int i) { return __m256i(load(a + i) != load(b + i)); };
    auto pair = [&](int i) { return _mm256_packs_epi32(differ(i), differ(i + 8)); };
    BOXCONV_UNROLL
    for (int i = 0; i < 64; i += 32) {
      const __m256i bytes = _mm256_permutevar8x32_epi32(_mm256_packs_epi16(pair(i), pair(i + 16)),
                                                        _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
      bits |= uint64_t(uint32_t(_mm256_movemask_epi8(bytes))) << i;
    }
    return bits;
  }
#endif
  BOXCONV_UNROLL
  for (int i = 0; i < 64; i += kLanes<T>)
    bits |= uint64_t(differing_lanes(load(a + i), load(b + i))) << i;
  return bits;
}

// Whether `Count` elements, a whole number of vectors, are the same bit for bit.
template <int Count, class T>
BOXCONV_INLINE bool same_bits(const T* a, const T* b) {
  Vec<int32_t> difference{};
  BOXCONV_UNROLL
  for (int i = 0; i < Count; i += kLanes<T>)
    difference |= Vec<int32_t>(load(a + i)) ^ Vec<int32_t>(load(b + i));
#if BOXCONV_VECTOR_BYTES == 64
  return !_mm512_test_epi32_mask(__m512i(difference), __m512i(difference));
#elif BOXCONV_VECTOR_BYTES == 32
  return _mm256_testz_si256(__m256i(difference), __m256i(difference));
#else
  return !(Vec<int64_t>(difference)[0] | Vec<int64_t>(difference)[1]);
#endif
}

// Zeroes each lane whose bit is clear.
template <class V>
BOXCONV_INLINE V keep_lanes(unsigned bits, V v) {
#if BOXCONV_VECTOR_BYTES == 64
  if constexpr (kIsFloat<V>) return _mm512_maskz_mov_ps(bits, v);
  else return _mm512_maskz_mov_pd(bits, v);
#else
  using Words = Vec<int32_t>;
  const Words lane_bit = tabulate<Words>([](int i) { return 1 << (kIsFloat<V> ? i : i / 2); });
  return V(Words(v) & ((lane_bit & int32_t(bits)) == lane_bit));
#endif
}

#if BOXCONV_VECTOR_BYTES == 32
// For each byte, the numbers of its bits that are set.
struct SetBits {
  alignas(32) int32_t of[256][8] = {};

  constexpr SetBits() {
    for (int byte = 0; byte < 256; ++byte)
      for (int bit = 0, count = 0; bit < 8; ++bit)
        if (byte >> bit & 1) of[byte][count++] = bit;
  }
};
inline constexpr SetBits kSetBits;
#endif

// Lists the lanes that are not zero: their values, and `first` plus their numbers. Returns how
// many, but may write a whole vector's worth.
template <class T>
BOXCONV_INLINE int list_nonzero(Vec<T> v, int32_t first, T* values, int32_t* indices) {
#if BOXCONV_VECTOR_BYTES >= 32
  if constexpr (sizeof(T) == 4) {
    const unsigned bits = differing_lanes(v);
#if BOXCONV_VECTOR_BYTES == 64
    const auto all = tabulate<Vec<int32_t>>([](int i) { return i; });
    const auto lanes = Vec<int32_t>(_mm512_maskz_compress_epi32(bits, __m512i(all)));
    store(values, Vec<T>(_mm512_maskz_compress_epi32(bits, __m512i(v))));
#else
    const Vec<int32_t> lanes = load(kSetBits.of[bits]);
    store(values, Vec<T>(_mm256_permutevar8x32_ps(v, __m256i(lanes))));
#endif
    store(indices, lanes + first);
    return __builtin_popcount(bits);
  }
#endif
  int count = 0;
  BOXCONV_UNROLL
  for (int i = 0; i < kLanes<T>; ++i) {
    values[count] = v[i];
    indices[count] = first + i;
    count += v[i] != 0;
  }
  return count;
}

// The first `count` elements, at most a vector's worth, then zeros. Reads nothing past them.
template <class T>
BOXCONV_INLINE Vec<T> load_first(const T* from, int count) {
#if BOXCONV_VECTOR_BYTES == 64 && !defined(BOXCONV_SANITIZE)
  if constexpr (sizeof(T) == 4) return _mm512_maskz_loadu_ps((1u << count) - 1, from);
  else return _mm512_maskz_loadu_pd((1u << count) - 1, from);
#elif BOXCONV_VECTOR_BYTES == 32 && !defined(BOXCONV_SANITIZE)
  const auto lane = tabulate<Vec<int32_t>>([](int i) { return sizeof(T) == 4 ? i : i / 2; });
  if constexpr (sizeof(T) == 4) return _mm256_maskload_ps(from, __m256i(lane < count));
  else return _mm256_maskload_pd(from, __m256i(lane < count));
#else
  if (count == kLanes<T>) return load(from);
  return tabulate<Vec<T>>([&](int i) { return i < count ? from[i] : T(0); });
#endif
}

template <class T>
BOXCONV_INLINE void store_first(T* to, Vec<T> value, int count) {
#if BOXCONV_VECTOR_BYTES == 64 && !defined(BOXCONV_SANITIZE)
  if constexpr (sizeof(T) == 4) _mm512_mask_storeu_ps(to, (1u << count) - 1, value);
  else _mm512_mask_storeu_pd(to, (1u << count) - 1, value);
#else
  if (count == kLanes<T>) return store(to, value);
  for (int i = 0; i < kLanes<T>; ++i)
    if (i < count) to[i] = value[i];
#endif
}

// A vector from position x of a row that has zeros on both sides.
template <class T>
BOXCONV_INLINE Vec<T> load_padded(const T* row, Index x, Index width) {
  if (x >= 0 && x + kLanes<T> <= width) return load(row + x);
  if (x >= 0) return x < width ? load_first(row + x, int(width - x)) : Vec<T>{};
  return tabulate<Vec<T>>([&](int i) { return x + i >= 0 && x + i < width ? row[x + i] : T(0); });
}

// Asks for data that is soon needed. Tiles are too narrow for the hardware to guess it in time.
// `ahead` may lead out of the tensor, where a prefetch does nothing.
template <class T>
BOXCONV_INLINE void prefetch(const T* data, Index ahead, Index count = 1) {
  const uintptr_t first = reinterpret_cast<uintptr_t>(data) + ahead * sizeof(T);
  for (size_t byte = 0; byte < count * sizeof(T); byte += 64)
    __builtin_prefetch(reinterpret_cast<const void*>(first + byte), 0, 2);
}

// The same for one line that should displace as little as it can.
BOXCONV_INLINE void prefetch_to_read_once(const char* data, Index ahead) {
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(data) + ahead), 0,
                     0);
}

template <class A>
Vec<A>* zero_vectors(Buffer<A>& buffer, Index count) {
  return reinterpret_cast<Vec<A>*>(buffer.zeros(checked_product(count, kLanes<A>)));
}

// How many of the `remaining` elements fit in one vector.
template <class T>
BOXCONV_INLINE int lanes_for(Index remaining) {
  return int(std::clamp<Index>(remaining, 0, kLanes<T>));
}

// Calls body(std::integral_constant<int, value>) for a value from 1 to Most.
template <int Most, class Body>
BOXCONV_INLINE void with_constant(Index value, Body&& body) {
  if constexpr (Most > 1) {
    if (value < Most) return with_constant<Most - 1>(value, body);
  }
  body(std::integral_constant<int, Most>{});
}

}  // namespace boxconv::BOXCONV_ISA
