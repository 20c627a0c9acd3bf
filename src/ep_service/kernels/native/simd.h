// The few operations that differ between instruction sets. The rest is the compiler's vector arithmetic.
#pragma once
#include <array>
#include <cstdint>
#include <cstring>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "basics.h"

namespace ep {

#if defined(__AVX512BW__)
constexpr int kWidth = 16;
#elif defined(__AVX2__)
constexpr int kWidth = 8;
#else
constexpr int kWidth = 4;
#endif
constexpr int kSumWidth = 2 * kWidth;

using Floats = float __attribute__((vector_size(4 * kWidth)));
using Ints = int32_t __attribute__((vector_size(4 * kWidth)));
using Sums = int16_t __attribute__((vector_size(4 * kWidth)));
// A stretch of a profile is this many phase bins, and fills one vector of any CPU once it is bytes.
constexpr int kStretch = 16;
using Stretch = Floats[kStretch / kWidth];
using WholeStretch = Ints[kStretch / kWidth];
using Counts = int8_t __attribute__((vector_size(kStretch)));
using Mask = unsigned;  // one bit to an element

template <class V>
inline V load(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}
template <class V>
inline void store(void* to, V value) {
  std::memcpy(to, &value, sizeof value);
}

template <class V>
inline V larger(V a, V b) {
  return a > b ? a : b;
}
inline Ints truncate(Floats x) { return __builtin_convertvector(x, Ints); }
inline Mask first(size_t count) { return (1u << (count < kWidth ? count : kWidth)) - 1; }
inline int count(Mask mask) { return __builtin_popcount(mask); }

inline Ints ramp() {
  Ints x{};
  for (int i = 0; i < kWidth; ++i) x[i] = i;
  return x;
}

// mask:           the elements of a comparison that hold
// pack:           the chosen elements, moved to the front
// widen:          kSumWidth bytes, as int16
// saturating_add: of int16 elements
// as_pairs:       two vectors, each element rounded to the nearest int16
// dot_pairs:      the sum of the products of each word's two int16
// as_counts:      two stretches, as int8 within +-127
#if defined(__AVX512BW__)

inline Mask mask(Ints x) { return _mm512_movepi32_mask(__m512i(x)); }
inline Ints pack(Ints x, Mask keep) { return Ints(_mm512_mask_compress_epi32(__m512i(x), keep, __m512i(x))); }
inline Sums widen(const int8_t* bytes) { return Sums(_mm512_cvtepi8_epi16(load<__m256i>(bytes))); }
inline Sums saturating_add(Sums a, Sums b) { return Sums(_mm512_adds_epi16(__m512i(a), __m512i(b))); }
inline Ints as_pairs(Floats a, Floats b) {
  const auto whole = [](Floats x) {
    return _mm512_maskz_cvtsepi32_epi16(0xFFFF, _mm512_maskz_cvtps_epi32(0xFFFF, __m512(x)));
  };
  return Ints(_mm512_maskz_inserti64x4(0xFF, _mm512_castsi256_si512(whole(a)), whole(b), 1));
}
inline Ints dot_pairs(Ints a, Ints b) { return Ints(_mm512_madd_epi16(__m512i(a), __m512i(b))); }
inline std::array<Counts, 2> as_counts(const WholeStretch& a, const WholeStretch& b) {
  const auto counts = [](Ints x) {
    return larger(Counts(_mm512_maskz_cvtsepi32_epi8(0xFFFF, __m512i(x))), Counts{} - 127);
  };
  return {counts(a[0]), counts(b[0])};
}

#elif defined(__AVX2__)

// For each mask, the indices of its set bits, one to a byte.
constexpr auto kPackOrders = [] {
  std::array<uint64_t, 256> orders{};
  for (int keep = 0; keep < 256; ++keep)
    for (int i = 7; i >= 0; --i)
      if (keep >> i & 1) orders[keep] = orders[keep] << 8 | i;
  return orders;
}();

inline Mask mask(Ints x) { return _mm256_movemask_ps(__m256(x)); }
inline Ints pack(Ints x, Mask keep) {
  return Ints(
      _mm256_permutevar8x32_epi32(__m256i(x), _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(kPackOrders[keep]))));
}
inline Sums widen(const int8_t* bytes) { return Sums(_mm256_cvtepi8_epi16(load<__m128i>(bytes))); }
inline Sums saturating_add(Sums a, Sums b) { return Sums(_mm256_adds_epi16(__m256i(a), __m256i(b))); }
// Packing works within each half of a vector, so the result must be put back in order.
inline Ints as_pairs(Floats a, Floats b) {
  const __m256i words = _mm256_packs_epi32(_mm256_cvtps_epi32(a), _mm256_cvtps_epi32(b));
  return Ints(_mm256_permute4x64_epi64(words, 0b11011000));
}
inline Ints dot_pairs(Ints a, Ints b) { return Ints(_mm256_madd_epi16(__m256i(a), __m256i(b))); }
inline std::array<Counts, 2> as_counts(const WholeStretch& a, const WholeStretch& b) {
  const auto words = [](const WholeStretch& x) { return _mm256_packs_epi32(__m256i(x[0]), __m256i(x[1])); };
  const __m256i bytes = _mm256_max_epi8(_mm256_packs_epi16(words(a), words(b)), _mm256_set1_epi8(-127));
  const __m256i ordered = _mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
  return {Counts(_mm256_castsi256_si128(ordered)), Counts(_mm256_extracti128_si256(ordered, 1))};
}

#else

inline Mask mask(Ints x) {
  const Ints bits = x & Ints{1, 2, 4, 8};
  return bits[0] | bits[1] | bits[2] | bits[3];
}
inline Ints pack(Ints x, Mask keep) {
  Ints packed{};
  for (int i = 0, n = 0; i < kWidth; ++i) {
    packed[n] = x[i];
    n += keep >> i & 1;
  }
  return packed;
}
inline Sums widen(const int8_t* bytes) {
  using Bytes = int8_t __attribute__((vector_size(kSumWidth)));
  return __builtin_convertvector(load<Bytes>(bytes), Sums);
}
inline Sums saturating_add(Sums sum, Sums term) {
  const Sums gain = larger(term, Sums{});
  const Sums highest = int16_t(32767) - gain;
  const Sums lowest = int16_t(-32768) - (term - gain);
  return larger(sum < highest ? sum : highest, lowest) + term;
}
inline Ints as_pairs(Floats a, Floats b) {
  Sums pairs;
  for (int i = 0; i < kWidth; ++i) {
    pairs[i] = nearest_int16(a[i]);
    pairs[kWidth + i] = nearest_int16(b[i]);
  }
  return Ints(pairs);
}
inline Ints dot_pairs(Ints a, Ints b) {
  return ((a << 16) >> 16) * ((b << 16) >> 16) + (a >> 16) * (b >> 16);
}
inline std::array<Counts, 2> as_counts(const WholeStretch& a, const WholeStretch& b) {
  std::array<Counts, 2> counts;
  for (int i = 0; i < kStretch; ++i) {
    counts[0][i] = as_count(a[i / kWidth][i % kWidth]);
    counts[1][i] = as_count(b[i / kWidth][i % kWidth]);
  }
  return counts;
}

#endif

}  // namespace ep
