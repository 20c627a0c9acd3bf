// Base folds on the CPU: interpolation, and P-FFA merges and scores.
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

// Copies some bins of a few segments' real transforms, [segment][bin], into columns of the segment spectra.
// A source under zero stands for the mirror image of the bin whose index is its complement.
inline void take_bins(const Complex* transforms, size_t segments, size_t length, const long long* sources,
                      size_t bins, Complex* __restrict out, size_t stride) {
  constexpr size_t kAhead = 16;  // bins. Each is a line of its own, which the CPU would not fetch in time
  for (size_t bin = 0; bin < bins; ++bin, out += stride) {
    __builtin_prefetch(out + kAhead * stride, 1);
    const bool is_mirrored = sources[bin] < 0;
    const Complex* from = transforms + (is_mirrored ? ~sources[bin] : sources[bin]);
    for (size_t segment = 0; segment < segments; ++segment) out[segment] = from[segment * length];
    if (is_mirrored)
      for (size_t segment = 0; segment < segments; ++segment) out[segment].im = -out[segment].im;
  }
}

// A stencil that reads the folds of half a vector of neighbouring segments at once.
class WideStencil : public Stencil {
 public:
  static constexpr int kSegments = kWidth / 2;

  EP_INLINE WideStencil(const Spectra& spectra, int harmonic, double cycles)
      : Stencil(spectra, harmonic, cycles),
        stride_(spectra.segments),
        bins_(spectra.values + bin * stride_),
        taps_(load<std::array<float, kTaps>>(taps)) {}

  EP_INLINE Floats read_from(size_t segment) const {
    __builtin_prefetch(bins_ + (kTaps + 1) * stride_ + segment);  // for a later row
    Floats sum = load<Floats>(bins_ + segment) * taps_[0];
    for (int tap = 1; tap < kTaps; ++tap) sum += load<Floats>(bins_ + tap * stride_ + segment) * taps_[tap];
    return sum;
  }

 private:
  size_t stride_;
  const Complex* bins_;
  std::array<float, kTaps> taps_;
};

// Harmonic by harmonic, so that neighbouring rows find their bins in the first-level cache.
inline void interpolate(const Spectra& spectra, const double* cycles, size_t rows, Complex* __restrict out) {
  constexpr int kAtOnce = WideStencil::kSegments;
  const size_t segments = spectra.segments;
  for (int m = 1; m <= spectra.harmonics; ++m)
    for (size_t row = 0; row < rows; ++row) {
      const WideStencil stencil(spectra, m, cycles[row]);
      Complex* to = out + (row * spectra.harmonics + m - 1) * segments;
      size_t at = 0;
      for (; at + kAtOnce <= segments; at += kAtOnce) store(to + at, stencil.read_from(at));
      for (; at < segments; ++at) to[at] = stencil.read(spectra, at);
    }
}

// Turns the P-FFA's folds into filtered profiles, a stretch of phases at a time.
class Filter {
 public:
  static constexpr int kVectors = kStretch / kWidth;
  // Folds that share each load of the basis, within the registers.
  static constexpr int kAtOnce = 4 / kVectors;

  // `basis` is the template times cosine and sine, [harmonic][2][point], at points in the first half of the
  // turn. It is copied into the order of use.
  Filter(const float* basis, int harmonics, int points)
      : harmonics_(harmonics), waves_(2 * harmonics * points / kWidth) {
    Floats* to = waves_.data();
    for (int point = 0; point < points; point += kStretch)
      for (int wave = 0; wave < 2 * harmonics; ++wave, to += kVectors)
        std::memcpy(to, basis + wave * points + point, sizeof(Stretch));
  }

  // Finds the profiles of some folds from this point, and half a turn on. A fold's harmonics lie `stride`
  // apart. Half a turn flips the odd harmonics and keeps the even ones, which halves the work.
  EP_INLINE void apply(const Complex* const (&folds)[kAtOnce], size_t stride, int point, Stretch* near,
                       Stretch* far) const {
    const Floats* waves = waves_.data() + point / kWidth * 2 * harmonics_;
    Stretch odd[kAtOnce] = {};
    Stretch even[kAtOnce] = {};
    const auto add = [&](int index, Stretch* sums) {
      const Floats* cosine = waves + 2 * index * kVectors;
      for (int i = 0; i < kAtOnce; ++i) {
        const Complex z = folds[i][index * stride];
        for (int v = 0; v < kVectors; ++v) sums[i][v] += z.re * cosine[v] + z.im * cosine[kVectors + v];
      }
    };
    int index = 0;
    for (; index + 1 < harmonics_; index += 2) {
      add(index, odd);
      add(index + 1, even);
    }
    if (index < harmonics_) add(index, odd);
    for (int i = 0; i < kAtOnce; ++i)
      for (int v = 0; v < kVectors; ++v) {
        near[i][v] = even[i][v] + odd[i][v];
        far[i][v] = even[i][v] - odd[i][v];
      }
  }

 private:
  int harmonics_;
  std::vector<Floats> waves_;
};

// The highest point of each cell's filtered profile. The folds span one segment.
inline void score(const Folds& folds, const float* basis, int points, float* out) {
  constexpr int kAtOnce = Filter::kAtOnce;
  const Filter filter(basis, folds.harmonics, points);
  for (size_t cell = 0; cell < folds.cells; cell += kAtOnce) {
    const Complex* from[kAtOnce];
    for (int i = 0; i < kAtOnce; ++i) from[i] = folds.at(std::min(cell + i, folds.cells - 1), 0);
    Floats best[kAtOnce] = {};  // a profile has zero mean, so its peak is never negative
    for (int point = 0; point < points; point += kStretch) {
      Stretch near[kAtOnce], far[kAtOnce];
      filter.apply(from, folds.segments, point, near, far);
      for (int i = 0; i < kAtOnce; ++i)
        for (int v = 0; v < Filter::kVectors; ++v) best[i] = larger(best[i], larger(near[i][v], far[i][v]));
    }
    for (int i = 0; i < kAtOnce && cell + i < folds.cells; ++i) {
      float peak = 0.0f;
      for (int k = 0; k < kWidth; ++k) peak = std::max(peak, best[i][k]);
      out[cell + i] = peak;
    }
  }
}

// One level of the P-FFA: neighbouring segments join in pairs.
inline void merge(const Folds& folds, const Merge* merges, size_t cells, Complex* __restrict out) {
  const int harmonics = folds.harmonics;
  const int pairs = folds.segments / 2;
  std::vector<Complex> turns(kWidth * harmonics);
  for (size_t cell = 0; cell < cells; ++cell) {
    // Each harmonic's rotation is made from the last one's. A vector of halves shares that chain of products.
    const size_t place = 2 * cell % kWidth;
    if (place == 0) {
      Floats phase{};
      for (size_t i = 0; i < kWidth && cell + i / 2 < cells; ++i)
        phase[i] = merges[cell + i / 2].phase[i % 2];
      const ComplexOf<Floats> step = rotation(-phase);
      ComplexOf<Floats> turn = step;
      for (int index = 0; index < harmonics; ++index, turn = turn * step)
        for (int i = 0; i < kWidth; ++i) turns[index * kWidth + i] = {turn.re[i], turn.im[i]};
    }
    // Both halves are turned at once, as (early re, early im, late re, late im).
    using Halves = float __attribute__((vector_size(16)));
    const Complex* early = folds.at(merges[cell].cell[0], 0);
    const Complex* late = folds.at(merges[cell].cell[1], 0);
    for (int index = 0; index < harmonics; ++index) {
      const Halves turn = load<Halves>(&turns[index * kWidth + place]);
      const Halves quarter_on = Halves{turn[1], turn[0], turn[3], turn[2]} * Halves{-1, 1, -1, 1};
      for (int pair = 0; pair < pairs; ++pair, early += 2, late += 2) {
        const Halves a = load<Halves>(early);
        const Halves b = load<Halves>(late);
        const Halves turned =
            turn * Halves{a[0], a[0], b[2], b[2]} + quarter_on * Halves{a[1], a[1], b[3], b[3]};
        const Halves sum = turned + Halves{turned[2], turned[3], turned[0], turned[1]};
        std::memcpy(out++, &sum, sizeof(Complex));
      }
    }
  }
}

}  // namespace ep
