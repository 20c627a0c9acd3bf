// Base folds on the CPU: interpolation, the int8 table, and P-FFA merges and scores.
// Folds are complex harmonics, laid out [cell][harmonic][segment].
#pragma once
#include <algorithm>
#include <vector>

#include "simd.h"
#include "spectra.h"

namespace ep {

struct Folds {
  const Complex* values;
  size_t cells;
  int harmonics, segments;

  const Complex* at(size_t cell, int segment) const { return values + cell * harmonics * segments + segment; }
};

inline void interpolate(const Spectra& spectra, const double* cycles, size_t rows, Complex* __restrict out) {
  for (size_t row = 0; row < rows; ++row)
    for (int m = 1; m <= spectra.harmonics; ++m, out += spectra.segments) {
      const Stencil stencil(spectra, m, cycles[row]);
      for (int segment = 0; segment < spectra.segments; ++segment) out[segment] = stencil.read(spectra, segment);
    }
}

// The filtered profile of one fold at kWidth lanes, and at those half a turn on, for every sub-phase.
// Half a turn flips the odd harmonics and keeps the even ones, which halves the work.
// `basis` is the template times cosine and sine: [harmonic][2][sub-phase][lanes / 2].
struct Profile {
  Floats near[kSubPhases], far[kSubPhases];

  EP_INLINE Profile(const Folds& folds, const Complex* fold, const float* basis, int lanes, int lane) {
    Floats odd[kSubPhases] = {}, even[kSubPhases] = {};
    const auto add = [&](int index, Floats* sum) {
      const Complex z = fold[index * folds.segments];
      const float* wave = basis + index * kSubPhases * lanes + lane;
      for (int sub = 0; sub < kSubPhases; ++sub)
        sum[sub] += z.re * load<Floats>(wave + sub * lanes / 2) + z.im * load<Floats>(wave + (kSubPhases + sub) * lanes / 2);
    };
    for (int index = 0; index < folds.harmonics; index += 2) {
      add(index, odd);
      if (index + 1 < folds.harmonics) add(index + 1, even);
    }
    for (int sub = 0; sub < kSubPhases; ++sub) near[sub] = even[sub] + odd[sub], far[sub] = even[sub] - odd[sub];
  }
};

// Fills rows of the table [segment][rows][sub-phase][2 * lanes], starting at `out`.
inline void synthesise(const Folds& folds, const float* basis, int lanes, size_t rows, int8_t* out) {
  const auto put = [lanes](int8_t* to, Floats counts) {
    const Floats clipped = larger(counts < 127.0f ? counts : Floats{} + 127.0f, Floats{} - 127.0f);
    const Ints bytes = truncate(nearest_whole(clipped));
    store_bytes(to, bytes), store_bytes(to + lanes, bytes);
  };
  const size_t row_bytes = kSubPhases * 2 * lanes, tile = 16;  // a tile's folds and basis stay in cache
  for (size_t begin = 0; begin < folds.cells; begin += tile)
    for (int segment = 0; segment < folds.segments; ++segment)
      for (int lane = 0; lane < lanes / 2; lane += kWidth)
        for (size_t row = begin; row < std::min(folds.cells, begin + tile); ++row) {
          const Profile profile(folds, folds.at(row, segment), basis, lanes, lane);
          int8_t* to = out + (segment * rows + row) * row_bytes + lane;
          for (int sub = 0; sub < kSubPhases; ++sub, to += 2 * lanes)
            put(to, profile.near[sub]), put(to + lanes / 2, profile.far[sub]);
        }
}

// The highest point of each cell's filtered profile. The folds span one segment.
inline void score(const Folds& folds, const float* basis, int lanes, float* out) {
  constexpr size_t tile = 32;
  for (size_t begin = 0; begin < folds.cells; begin += tile) {
    const size_t cells = std::min(tile, folds.cells - begin);
    Floats best[tile] = {};  // a profile has zero mean, so its peak is never negative
    for (int lane = 0; lane < lanes / 2; lane += kWidth)
      for (size_t i = 0; i < cells; ++i) {
        const Profile profile(folds, folds.at(begin + i, 0), basis, lanes, lane);
        for (int sub = 0; sub < kSubPhases; ++sub) best[i] = larger(best[i], larger(profile.near[sub], profile.far[sub]));
      }
    for (size_t i = 0; i < cells; ++i) {
      float peak = 0.0f;
      for (int k = 0; k < kWidth; ++k) peak = std::max(peak, best[i][k]);
      out[begin + i] = peak;
    }
  }
}

// One level of the P-FFA: neighbouring segments join in pairs.
inline void merge(const Folds& folds, const Merge* merges, size_t cells, Complex* __restrict out) {
  for (size_t cell = 0; cell < cells; ++cell) {
    const Merge& from = merges[cell];
    const Complex *early = folds.at(from.cell[0], 0), *late = folds.at(from.cell[1], 1);
    const Complex early_step = rotation(-from.phase[0]), late_step = rotation(-from.phase[1]);
    Complex early_turn = early_step, late_turn = late_step;
    for (int index = 0; index < folds.harmonics; ++index) {
      for (int pair = 0; pair < folds.segments / 2; ++pair, early += 2, late += 2)
        *out++ = *early * early_turn + *late * late_turn;
      early_turn = early_turn * early_step, late_turn = late_turn * late_step;
    }
  }
}

}  // namespace ep
