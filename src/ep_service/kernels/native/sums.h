// The two ways in which a cell carries its running sum, as saturating int16 lanes.
//
// fetch:  starts to read the folds at these offsets, and may replace them with what `add` needs
// add:    adds each chosen cell's fold, and returns the peaks. Only sums above the threshold need be kept.
// peaks:  the highest lane of each cell
// turn:   starts a stage, whose parents are the last one's survivors
#pragma once
#include "cells.h"

namespace ep {

// Four neighbouring lanes, in the cell's own two words. Noise that outlives the first stages has one narrow
// peak, so the other lanes would be dead weight; and its fold is one word, so it fits a vector's element.
struct QuadSums {
  static constexpr bool kIsPapers = false;

  explicit QuadSums(const Setup&) {}
  void turn() {}

  // Plain loads beat the gather instructions, which are microcoded on most CPUs.
  EP_INLINE void fetch(const int8_t* folds, Ints& fold) const {
    char* words = reinterpret_cast<char*>(&fold);
#pragma GCC unroll 16
    for (int i = 0; i < kWidth; ++i) store(words + 4 * i, load<int32_t>(folds + load<uint32_t>(words + 4 * i)));
  }

  EP_INLINE Ints add(Bundle& leaf, const int8_t*, Ints fold, Mask, int) const {
    const Sums bytes = Sums(fold);
    leaf.sums[0] = Ints(saturating_add(Sums(leaf.sums[0]), (bytes << 8) >> 8));
    leaf.sums[1] = Ints(saturating_add(Sums(leaf.sums[1]), bytes >> 8));
    return peaks(leaf);
  }

  EP_INLINE Ints peaks(const Bundle& bundle) const {
    const Ints pair = Ints(larger(Sums(bundle.sums[0]), Sums(bundle.sums[1])));
    return larger((pair << 16) >> 16, pair >> 16);
  }
};

// Every lane, as the paper's method has it. The cell's words are the index of its sum in a pool, and its peak.
class ProfileSums {
 public:
  static constexpr bool kIsPapers = true;

  explicit ProfileSums(const Setup& setup) : lanes_(setup.lanes) {}

  // Sum 0 of either pool stays empty, for the seeds.
  void turn() { std::swap(parents_, survivors_), used_ = 1; }

  void fetch(const int8_t* folds, Ints fold) const {
    for (int i = 0; i < kWidth; ++i) __builtin_prefetch(folds + fold[i]);
  }

  Ints add(Bundle& leaf, const int8_t* folds, Ints offset, Mask chosen, int threshold) {
    if (survivors_.size() < (used_ + kWidth) * lanes_) survivors_.resize(2 * (used_ + kWidth) * lanes_);
    for (; chosen; chosen &= chosen - 1) {
      const int i = __builtin_ctz(chosen);
      leaf.sums[1][i] = add(&parents_[leaf.sums[0][i] * lanes_], folds + offset[i], &survivors_[used_ * lanes_]);
      leaf.sums[0][i] = used_;
      used_ += leaf.sums[1][i] > threshold;
    }
    return peaks(leaf);
  }

  Ints peaks(const Bundle& bundle) const { return bundle.sums[1]; }

  // Adds a survivor's sum up afresh. `visit` calls its argument with each fold.
  template <class Visit>
  void replace(Cursor survivor, Visit visit) {
    int16_t* sum = &survivors_[*survivor[Cursor::kSums] * lanes_];
    std::fill_n(sum, lanes_, 0);
    visit([&](const int8_t* fold) { *survivor[Cursor::kSums + 1] = add(sum, fold, sum); });
  }

 private:
  int add(const int16_t* sum, const int8_t* fold, int16_t* out) const {
    Sums best = Sums{} + int16_t(-32768);
    for (size_t lane = 0, lanes = lanes_; lane < lanes; lane += kSumWidth) {
      const Sums total = saturating_add(load<Sums>(sum + lane), widen(fold + lane));
      store(out + lane, total), best = larger(best, total);
    }
    // Taking every lane out alone would cost as much as the sum.
    using Eight = int16_t __attribute__((vector_size(16)));
    Eight parts[kSumWidth / 8];
    store(parts, best);
    Eight peaks = parts[0];
    for (const Eight& part : parts) peaks = larger(peaks, part);
    int peak = peaks[0];
    for (int lane = 1; lane < 8; ++lane) peak = std::max<int>(peak, peaks[lane]);
    return peak;
  }

  size_t lanes_, used_ = 1;
  std::vector<int16_t> parents_ = std::vector<int16_t>(lanes_), survivors_ = parents_;
};

}  // namespace ep
