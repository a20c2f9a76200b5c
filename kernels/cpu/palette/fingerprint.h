// A 128-bit hash of an operand's bytes, as fast as they can be read. Weights change without any
// other trace, so this is how a call finds their packed forms, and the results that they gave.
//
// Each half is UMAC's NH hash under a key that is drawn in each process. Two different blocks
// agree in a half with a probability of at most 2^-32, whatever they hold.
#pragma once

#include <random>

#include "palette/rows.h"

namespace boxconv::BOXCONV_ISA {

constexpr Index kHashedBlock = 4096;  // bytes

// The product of each lane's two halves.
BOXCONV_INLINE Vec<uint64_t> multiply_halves(Vec<uint32_t> words) {
  const Vec<uint64_t> low = Vec<uint64_t>(words), high = low >> 32;
#if BOXCONV_VECTOR_BYTES == 64
  return Vec<uint64_t>(_mm512_mul_epu32(__m512i(low), __m512i(high)));
#elif BOXCONV_VECTOR_BYTES == 32
  return Vec<uint64_t>(_mm256_mul_epu32(__m256i(low), __m256i(high)));
#else
  return (low & 0xffffffff) * high;
#endif
}

inline palette::Fingerprint hash_block(const char* bytes, Index count) {
  constexpr Index kWords = kHashedBlock / 4;
  alignas(64) static const auto key = [] {
    std::random_device device;
    std::seed_seq seed{device(), device(), device(), device()};
    std::array<uint32_t, 2 * kWords> words;
    std::generate(words.begin(), words.end(), std::mt19937(seed));
    return words;
  }();
  Vec<uint64_t> sums[2] = {};
  auto add = [&](Index at, Index size) BOXCONV_INLINED {
    Vec<uint32_t> words{};
    std::memcpy(&words, bytes + at, size);
    for (int half = 0; half < 2; ++half)
      sums[half] += multiply_halves(words + load(&key[half * kWords + at / 4]));
  };
  Index at = 0;
  for (; at + kVectorBytes <= count; at += kVectorBytes) {
    prefetch_to_read_once(bytes + at, kHashedBlock / 2);  // or Python would resume in a cold cache
    add(at, kVectorBytes);
  }
  if (at < count) add(at, count - at);
  return {reduce(sums[0], std::plus<>()), reduce(sums[1], std::plus<>())};
}

// Blocks are added up, in any order. So each is first mixed with its place and its operand's.
inline palette::Fingerprint fingerprint(const std::vector<std::string_view>& operands,
                                        Threads threads) {
  constexpr Index kPiece = 32 * kHashedBlock;
  std::vector<Index> starts{0};  // in all their blocks, laid end to end
  for (const std::string_view bytes : operands)
    starts.push_back(starts.back() + round_up(bytes.size(), kHashedBlock));
  std::atomic<uint64_t> total[2] = {};
  auto add = [&](Index begin, Index end) {
    palette::Fingerprint sum{};
    for (Index i = 0; begin < end; begin += kHashedBlock) {
      while (starts[i + 1] <= begin) ++i;
      const Index at = begin - starts[i];
      const std::string_view block = operands[i].substr(at, kHashedBlock);
      const auto halves = hash_block(block.data(), block.size());
      const uint64_t place = mix_bits(at + mix_bits(i + 1));
      for (int half = 0; half < 2; ++half) sum[half] += mix_bits(halves[half] ^ place);
    }
    for (int half = 0; half < 2; ++half) total[half] += sum[half];
  };
  if (starts.back() <= kPiece) add(0, starts.back());
  else share_range(threads, starts.back(), kPiece, add);
  return {total[0], total[1]};
}

}  // namespace boxconv::BOXCONV_ISA
