// Segment spectra, base folds, the int8 table, the P-FFA and Ascend on a GPU.
// Folds are complex harmonics, [cell][harmonic][segment]. Sums run in the CPU's order, and round as they do.
#include "../native/spectra.h"
#include "warp.cuh"

namespace ep {

struct Folds {
  const Complex* values;
  long long cells;
  int harmonics, segments;

  EP_INLINE const Complex* at(long long cell, int segment) const {
    return values + cell * harmonics * segments + segment;
  }
};

// ---- Either side of cuFFT ----

// Tapers segments and pads them to `size`, with each midpoint at index zero.
extern "C" __global__ void pad_segments(const float* series, long long length, const float* gain, int samples,
                                        int size, int segments, float* out) {
  const long long i = grid_thread();
  const long long segment = i / size;
  if (segment >= segments) return;
  const int sample = (i % size + samples / 2) % size;
  const long long at = segment * samples + sample;
  out[i] = sample < samples && at < length ? series[at] * gain[sample] : 0.0f;
}

// Copies bins of real transforms into columns of out[bin][stride]. Past zero and Nyquist they are mirrored.
extern "C" __global__ void take_bins(const Complex* spectra, int size, int segments, const long long* bins,
                                     long long count, int first_segment, int stride, Complex* out) {
  const long long index = grid_thread() / segments;
  const long long segment = grid_thread() % segments;
  if (index >= count) return;
  const int bin = (bins[index] % size + size) % size;
  const bool is_mirrored = bin > size / 2;
  const Complex z = spectra[segment * (size / 2 + 1) + (is_mirrored ? size - bin : bin)];
  out[index * stride + first_segment + segment] = {z.re, is_mirrored ? -z.im : z.im};
}

// ---- Reading segment spectra: neighbouring threads take neighbouring segments ----

extern "C" __global__ void interpolate(const Spectra spectra, const double* cycles, long long rows,
                                       Complex* out) {
  const long long i = grid_thread();
  const long long wave = i / spectra.segments;
  const long long row = wave / spectra.harmonics;
  if (row >= rows) return;
  out[i] = Stencil(spectra, wave % spectra.harmonics + 1, cycles[row]).read(spectra, i % spectra.segments);
}

extern "C" __global__ void ascend(const Spectra spectra, const float* phase, const double* cycles,
                                  const float* fdot, long long count, Complex* out) {
  if (const long long i = grid_thread(); i < count)
    ascend_segment(spectra, i % spectra.segments, phase[i], cycles[i], fdot[i], out + i * spectra.harmonics);
}

// ---- The int8 table ----

// One word of the table, from the sums of a quad.
EP_INLINE unsigned as_bytes(const int (&sums)[kQuad]) {
  unsigned word = 0;
  for (int k = 0; k < kQuad; ++k) word |= (unsigned(as_count(sums[k] >> kFractionBits)) & 255) << (8 * k);
  return word;
}

// Fills some rows of the table [segment][rows][sub-phase][pitch], where the pitch is in words. A thread makes
// one quad, and the quad half a turn on. `waves` is [harmonic][quad], of pairs as in whole_basis.py.
extern "C" __global__ void synthesise(const Folds folds, const uint4* waves, float fold_scale, int quads,
                                      int pitch, int first_row, int rows, unsigned* table) {
  const long long fold = grid_thread() / quads;
  const long long cell = fold / folds.segments;
  if (cell >= folds.cells) return;
  const int quad = grid_thread() % quads;
  const int segment = fold % folds.segments;
  int near[kQuad], far[kQuad];
  for (int k = 0; k < kQuad; ++k) near[k] = far[k] = kHalfCount;
  for (int index = 0; index < folds.harmonics; ++index) {
    const Complex z = folds.at(cell, segment)[size_t(index) * folds.segments] * fold_scale;
    const uint4 wave = waves[index * quads + quad];
    const unsigned pairs[kQuad] = {wave.x, wave.y, wave.z, wave.w};
    for (int k = 0; k < kQuad; ++k) {
      const int term = nearest_int16(z.re) * short(pairs[k]) + nearest_int16(z.im) * short(pairs[k] >> 16);
      near[k] += term;
      far[k] += index % 2 ? term : -term;  // half a turn flips the odd harmonics
    }
  }
  const int half_turn = quads / kSubPhases;
  unsigned* row = table + (size_t(segment) * rows + first_row + cell) * kSubPhases * pitch;
  for (int word = quad % half_turn, halves = 0; word < pitch; word += half_turn, ++halves)
    row[quad / half_turn * pitch + word] = halves % 2 ? as_bytes(far) : as_bytes(near);
}

// ---- The P-FFA ----

constexpr int kScorers = 16;  // threads to a cell

// A thread's quad of one fold's filtered profile, and the quad half a turn on, where the odd harmonics flip.
// `basis` is [harmonic][2][quad], at points in the first half of the turn.
struct Profile {
  float near[kQuad], far[kQuad];

  EP_INLINE Profile(const Folds& folds, const Complex* fold, const float4* basis, int quads, int quad) {
    float odd[kQuad] = {};
    float even[kQuad] = {};
    const auto add = [&](int index, float (&sum)[kQuad]) {
      const Complex z = fold[size_t(index) * folds.segments];
      const float4 c = basis[2 * index * quads + quad];
      const float4 s = basis[(2 * index + 1) * quads + quad];
      sum[0] += z.re * c.x + z.im * s.x;
      sum[1] += z.re * c.y + z.im * s.y;
      sum[2] += z.re * c.z + z.im * s.z;
      sum[3] += z.re * c.w + z.im * s.w;
    };
    for (int index = 0; index < folds.harmonics; index += 2) {
      add(index, odd);
      if (index + 1 < folds.harmonics) add(index + 1, even);
    }
    for (int k = 0; k < kQuad; ++k) {
      near[k] = even[k] + odd[k];
      far[k] = even[k] - odd[k];
    }
  }
};

// The highest point of each cell's filtered profile. The folds span one segment.
extern "C" __global__ void score(const Folds folds, const float4* basis, int quads, float* out) {
  const long long cell = grid_thread() / kScorers;
  float peak = 0.0f;  // a profile has zero mean, so its peak is never negative
  for (int quad = lane() % kScorers; cell < folds.cells && quad < quads; quad += kScorers) {
    const Profile profile(folds, folds.at(cell, 0), basis, quads, quad);
    for (int k = 0; k < kQuad; ++k) peak = fmaxf(peak, fmaxf(profile.near[k], profile.far[k]));
  }
  for (int gap = 1; gap < kScorers; gap *= 2) peak = fmaxf(peak, __shfl_xor_sync(kAllLanes, peak, gap));
  if (cell < folds.cells && lane() % kScorers == 0) out[cell] = peak;
}

// One level: neighbouring segments join in pairs.
extern "C" __global__ void merge(const Folds folds, const Merge* merges, long long cells, Complex* out) {
  const int pairs = folds.segments / 2;
  const int pair = grid_thread() % pairs;
  const long long cell = grid_thread() / pairs;
  if (cell >= cells) return;
  const Merge from = merges[cell];
  const Complex* early = folds.at(from.cell[0], 2 * pair);
  const Complex* late = folds.at(from.cell[1], 2 * pair + 1);
  const Complex early_step = rotation(-from.phase[0]);
  const Complex late_step = rotation(-from.phase[1]);
  Complex early_turn = early_step;
  Complex late_turn = late_step;
  for (int index = 0; index < folds.harmonics; ++index, early += folds.segments, late += folds.segments) {
    out[(cell * folds.harmonics + index) * pairs + pair] = *early * early_turn + *late * late_turn;
    early_turn = early_turn * early_step;
    late_turn = late_turn * late_step;
  }
}

}  // namespace ep
