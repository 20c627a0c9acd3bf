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
// as_counts:      a stretch, rounded to the nearest int8
#if defined(__AVX512BW__)

inline Mask mask(Ints x) { return _mm512_movepi32_mask(__m512i(x)); }
inline Ints pack(Ints x, Mask keep) { return Ints(_mm512_mask_compress_epi32(__m512i(x), keep, __m512i(x))); }
inline Sums widen(const int8_t* bytes) { return Sums(_mm512_cvtepi8_epi16(load<__m256i>(bytes))); }
inline Sums saturating_add(Sums a, Sums b) { return Sums(_mm512_adds_epi16(__m512i(a), __m512i(b))); }
inline Counts as_counts(const Stretch& x) {
  const __m512 capped = __m512(lesser(x[0], Floats{} + 127.0f));
  return Counts(_mm512_maskz_cvtsepi32_epi8(0xFFFF, _mm512_maskz_cvtps_epi32(0xFFFF, capped)));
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
inline Counts as_counts(const Stretch& x) {
  const auto whole = [](Floats y) { return _mm256_cvtps_epi32(__m256(lesser(y, Floats{} + 127.0f))); };
  const __m256i words = _mm256_packs_epi32(whole(x[0]), whole(x[1]));
  const __m128i bytes = _mm_packs_epi16(_mm256_castsi256_si128(words), _mm256_extracti128_si256(words, 1));
  return Counts(_mm_shuffle_epi32(bytes, 0b11011000));  // packing works within each half of a vector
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
inline Counts as_counts(const Stretch& x) {
  int whole[kStretch];
  for (int v = 0; v < kStretch / kWidth; ++v) {
    const Floats capped = larger(lesser(x[v], Floats{} + 127.0f), Floats{} - 128.0f);
    store(whole + v * kWidth, truncate(nearest_whole(capped)));
  }
  int8_t counts[kStretch];
  for (int i = 0; i < kStretch; ++i) counts[i] = int8_t(whole[i]);
  return load<Counts>(counts);
}

#endif

}  // namespace ep
