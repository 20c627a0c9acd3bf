// Running sums as packed pairs of int16, in the two forms of native/sums.h.
//
// add:   adds this thread's leaf's fold, if it has a leaf. Every lane of a warp must make the call.
// keep:  likewise, once the survivors have their places
// peak:  the highest lane of an item
#pragma once
#include "seeds.cuh"

namespace ep {

using Sums = uint4;
constexpr int kSumWidth = 8;  // lanes in one Sums
constexpr int kTeam = 4;      // threads to a leaf

// Two of four signed bytes, as int16. Biased bytes can be widened with zeros, and cannot carry.
EP_INLINE unsigned widen(unsigned bytes, unsigned which) {
  return (__byte_perm(bytes ^ 0x80808080u, 0, which) + 0x7F807F80u) ^ 0x80008000u;
}

// Four bytes at any offset. Loads must be aligned, so this reads a word beyond them.
EP_INLINE unsigned bytes_at(const unsigned* words, int offset) {
  return __funnelshift_r(words[offset / 4], words[offset / 4 + 1], 8 * (offset % 4));
}

EP_INLINE int larger_half(unsigned pair) { return max(int(short(pair)), int(pair) >> 16); }

// A leaf's sum, not yet added up: which sum is its parent's, and where its fold starts.
struct Term {
  int sum, fold;
};

// A warp's shared memory.
struct Queue {
  Term terms[kWarp];
  int peaks[kWarp];
};

// What one stage's sums are made from.
struct Summands {
  const unsigned* folds;  // of the stage's segment
  Queue& queue;
  const Sums* parents;
  int vectors;  // Sums to a leaf
};

// A thread adds its own leaf's four lanes, which are the item's two words.
struct QuadSums {
  static constexpr bool kIsPapers = false;
  const Summands from;

  static EP_INLINE int peak(const Item& item) { return larger_half(__vmaxs2(item.sums[0], item.sums[1])); }

  EP_INLINE void add(Item& leaf, const Vote&, bool has_leaf, int fold) {
    const unsigned bytes = has_leaf ? bytes_at(from.folds, fold) : 0;
    leaf.sums[0] = __vaddss2(leaf.sums[0], widen(bytes, 0x4140));
    leaf.sums[1] = __vaddss2(leaf.sums[1], widen(bytes, 0x4342));
  }

  EP_INLINE void keep(Item&, const Vote&, bool, Sums*, int) const {}
};

// An item's words are the index of its sum, and its peak. Four threads share a leaf, so that they read its
// parent's sum and its fold as one contiguous run each. Most leaves fail, so nothing is written until they
// pass; those are then added a second time, from the cache.
struct ProfileSums {
  static constexpr bool kIsPapers = true;
  const Summands from;
  Term term = {};

  static EP_INLINE int peak(const Item& item) { return item.sums[1]; }

  EP_INLINE void add(Item& leaf, const Vote& leaves, bool has_leaf, int fold) {
    term = {int(leaf.sums[0]), fold};
    if (has_leaf) from.queue.terms[leaves.rank] = term;
    __syncwarp();
    for (int first = 0; first < leaves.count; first += kWarp / kTeam) {
      const int index = first + lane() / kTeam;
      unsigned best = 0x80008000u;
      for (int v = lane() % kTeam; index < leaves.count && v < from.vectors; v += kTeam) {
        const Sums sum = total(index, v);
        best = __vmaxs2(best, __vmaxs2(__vmaxs2(sum.x, sum.y), __vmaxs2(sum.z, sum.w)));
      }
      for (int gap = 1; gap < kTeam; gap *= 2) best = __vmaxs2(best, __shfl_xor_sync(kAllLanes, best, gap));
      if (lane() % kTeam == 0) from.queue.peaks[index] = larger_half(best);
    }
    __syncwarp();
    leaf.sums[1] = has_leaf ? from.queue.peaks[leaves.rank] : 0;
  }

  EP_INLINE void keep(Item& leaf, const Vote& survivors, bool passed, Sums* out, int first_place) const {
    leaf.sums[0] = first_place + survivors.rank;
    if (passed) from.queue.terms[survivors.rank] = term;
    __syncwarp();
    for (int index = lane() / kTeam; index < survivors.count; index += kWarp / kTeam)
      for (int v = lane() % kTeam; v < from.vectors; v += kTeam)
        out[size_t(first_place + index) * from.vectors + v] = total(index, v);
    __syncwarp();
  }

 private:
  EP_INLINE Sums total(int index, int v) const {
    const Term queued = from.queue.terms[index];
    const Sums sum = from.parents[size_t(queued.sum) * from.vectors + v];
    const unsigned low = bytes_at(from.folds, queued.fold + v * kSumWidth);
    const unsigned high = bytes_at(from.folds + 1, queued.fold + v * kSumWidth);
    return {__vaddss2(sum.x, widen(low, 0x4140)), __vaddss2(sum.y, widen(low, 0x4342)),
            __vaddss2(sum.z, widen(high, 0x4140)), __vaddss2(sum.w, widen(high, 0x4342))};
  }
};

}  // namespace ep
