// The int8 table on the CPU: base folds, filtered with the template at every phase.
// The filter works on pairs of int16, a cosine and a sine; kernels/whole_basis.py scales them.
#pragma once
#include "folds.h"

namespace ep {

// [segment][row][sub-phase][pitch]. After a profile's bins, its first come again.
struct Table {
  int8_t* counts;
  size_t rows;
  int bins, pitch;

  int8_t* row(size_t segment, size_t index) const {
    return counts + (segment * rows + index) * kSubPhases * pitch;
  }

  // Writes a stretch of one profile, and the stretch half a turn on.
  EP_INLINE void put(int8_t* profile, int bin, Counts near, Counts far) const {
    store(profile + bin, near);
    store(profile + bins / 2 + bin, far);
    if (pitch == 2 * bins) {
      store(profile + bins + bin, near);
      store(profile + bins + bins / 2 + bin, far);
    } else if (bin == 0) {
      std::memcpy(profile + bins, &near, kQuad);
    }
  }
};

class TableMaker {
 public:
  // `waves` is [harmonic][sub-phase][bin], for the bins in the first half of the turn.
  TableMaker(const Table& table, int segments, int harmonics, const int32_t* waves, float fold_scale)
      : table_(table),
        segments_(segments),
        harmonics_(harmonics),
        fold_scale_(fold_scale),
        waves_(harmonics * kSubPhases * table.bins / 2 / kWidth),
        pairs_(kRows * harmonics * segments) {
    const int half = table.bins / 2;
    Ints* to = waves_.data();  // in the order of use
    for (int bin = 0; bin < half; bin += kStretch)
      for (int wave = 0; wave < harmonics * kSubPhases; ++wave, to += kVectors)
        std::memcpy(to, waves + wave * half + bin, sizeof(WholeStretch));
  }

  // Fills every row from the segment spectra.
  void tabulate(const Spectra& spectra, const double* cycles) {
    for (size_t first = 0; first < table_.rows; first += kRows) {
      const size_t rows = std::min(kRows, table_.rows - first);
      for (int m = 1; m <= harmonics_; ++m)
        for (size_t row = 0; row < rows; ++row)
          interpolate(spectra, m, cycles[first + row], &pairs_[(row * harmonics_ + m - 1) * segments_]);
      filter_rows(first, rows);
    }
  }

  // Fills one row for each cell of some folds.
  void synthesise(const Folds& folds, size_t first_row) {
    for (size_t cell = 0; cell < folds.cells; cell += kRows) {
      const size_t rows = std::min(kRows, folds.cells - cell);
      std::transform(folds.at(cell, 0), folds.at(cell + rows, 0), pairs_.begin(),
                     [scale = fold_scale_](Complex fold) { return as_pair(fold * scale); });
      filter_rows(first_row + cell, rows);
    }
  }

 private:
  static constexpr size_t kRows = 8;  // at a time, so that their folds stay in the nearest cache
  static constexpr int kVectors = kStretch / kWidth;

  static EP_INLINE int32_t as_pair(Complex z) {
    return nearest_int16(z.im) * 65536 | uint16_t(nearest_int16(z.re));
  }

  EP_INLINE void interpolate(const Spectra& spectra, int harmonic, double cycles, int32_t* to) const {
    const WideStencil stencil(spectra, harmonic, cycles);
    const size_t segments = segments_;
    const float scale = fold_scale_;
    size_t at = 0;
    for (; at + kWidth <= segments; at += kWidth)
      store(to + at, as_pairs(stencil.read_from(at) * scale, stencil.read_from(at + kWidth / 2) * scale));
    for (; at < segments; ++at) to[at] = as_pair(stencil.read(spectra, at) * scale);
  }

  void filter_rows(size_t first_row, size_t rows) const {
    // Locals, which no store of bytes can be taken to change.
    const Table table = table_;
    const size_t segments = segments_;
    const int harmonics = harmonics_;
    const Ints* waves = waves_.data();
    const size_t row_bytes = kSubPhases * table.pitch;
    for (size_t segment = 0; segment < segments; ++segment) {
      const int32_t* fold = &pairs_[segment];
      int8_t* row = table.row(segment, first_row);
      for (size_t left = rows; left; --left, row += row_bytes, fold += harmonics * segments) {
        __builtin_prefetch(row + kRows * row_bytes, 1);  // for the next call
        filter(fold, segments, harmonics, waves, table, row);
      }
    }
  }

  // Fills a row from one fold, whose harmonics lie `stride` apart. Half a turn flips the odd harmonics and
  // keeps the even ones, which halves the work.
  static EP_INLINE void filter(const int32_t* fold, size_t stride, int harmonics, const Ints* waves,
                               const Table& table, int8_t* row) {
    const int half = table.bins / 2;
    for (int bin = 0; bin < half; bin += kStretch) {
      Ints odd[kSubPhases * kVectors] = {};
      Ints even[kSubPhases * kVectors];
      for (Ints& sum : even) sum = Ints{} + kHalfCount;
      const auto add = [&](int index, Ints* sums) {
        const Ints pair = Ints{} + fold[index * stride];
        for (int v = 0; v < kSubPhases * kVectors; ++v) sums[v] += dot_pairs(pair, *waves++);
      };
      int index = 0;
      for (; index + 1 < harmonics; index += 2) {
        add(index, odd);
        add(index + 1, even);
      }
      if (index < harmonics) add(index, odd);

      for (int sub_phase = 0; sub_phase < kSubPhases; ++sub_phase) {
        WholeStretch near, far;
        for (int v = 0; v < kVectors; ++v) {
          near[v] = (even[sub_phase * kVectors + v] + odd[sub_phase * kVectors + v]) >> kFractionBits;
          far[v] = (even[sub_phase * kVectors + v] - odd[sub_phase * kVectors + v]) >> kFractionBits;
        }
        const auto counts = as_counts(near, far);
        table.put(row + sub_phase * table.pitch, bin, counts[0], counts[1]);
      }
    }
  }

  const Table table_;
  const size_t segments_;
  const int harmonics_;
  const float fold_scale_;
  std::vector<Ints> waves_;
  std::vector<int32_t> pairs_;  // the folds of the rows in hand, [row][harmonic][segment]
};

}  // namespace ep
