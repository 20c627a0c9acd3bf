// Running sums as packed pairs of int16. Four threads share a leaf, so that they read its parent's sum and
// its fold as one contiguous run each.
#pragma once
#include "warp.cuh"

namespace ep {

using Sums = uint4;
constexpr int kSumWidth = 8;  // lanes in one Sums
constexpr int kTeam = 4;      // threads to a leaf

// Two of four signed bytes, as int16. Biased bytes can be widened with zeros, and cannot carry.
EP_INLINE unsigned widen(unsigned bytes, unsigned which) {
  return (__byte_perm(bytes ^ 0x80808080u, 0, which) + 0x7F807F80u) ^ 0x80008000u;
}

// A saturating sum with eight bytes at any offset. Loads must be aligned, so this reads a word beyond them.
EP_INLINE Sums add_fold(Sums sum, const unsigned* words, int offset) {
  const unsigned* at = words + offset / 4;
  const unsigned low = __funnelshift_r(at[0], at[1], 8 * (offset % 4));
  const unsigned high = __funnelshift_r(at[1], at[2], 8 * (offset % 4));
  return {__vaddss2(sum.x, widen(low, 0x4140)), __vaddss2(sum.y, widen(low, 0x4342)),
          __vaddss2(sum.z, widen(high, 0x4140)), __vaddss2(sum.w, widen(high, 0x4342))};
}

// A leaf's sum, not yet added up: which sum is its parent's, and where its fold starts.
struct Term {
  int sum, fold;
};

// A warp's shared memory.
struct Queue {
  Term terms[kWarp];
  int peaks[kWarp];
};

// Adds up the terms that a warp's lanes hold. Most leaves fail, so nothing is written until they pass;
// those are then added a second time, from the cache.
struct Adder {
  Queue& queue;
  const Sums* parents;
  const unsigned* folds;  // of this stage's segment
  int vectors;            // Sums to a leaf

  // Returns the highest lane of this lane's sum, if it has one.
  EP_INLINE int peak(const Vote& vote, bool has_term, Term term) const {
    if (has_term) queue.terms[vote.rank] = term;
    __syncwarp();
    for (int first = 0; first < vote.count; first += kWarp / kTeam) {
      const int leaf = first + lane() / kTeam;
      unsigned best = 0x80008000u;
      for (int v = lane() % kTeam; leaf < vote.count && v < vectors; v += kTeam) {
        const Sums sum = add(leaf, v);
        best = __vmaxs2(best, __vmaxs2(__vmaxs2(sum.x, sum.y), __vmaxs2(sum.z, sum.w)));
      }
      for (int gap = 1; gap < kTeam; gap *= 2) best = __vmaxs2(best, __shfl_xor_sync(kAllLanes, best, gap));
      if (lane() % kTeam == 0) queue.peaks[leaf] = max(int(short(best)), int(best) >> 16);
    }
    __syncwarp();
    return has_term ? queue.peaks[vote.rank] : 0;
  }

  // Writes the sums one after another, in order of lane.
  EP_INLINE void store(const Vote& vote, bool has_term, Term term, Sums* out) const {
    if (has_term) queue.terms[vote.rank] = term;
    __syncwarp();
    for (int leaf = lane() / kTeam; leaf < vote.count; leaf += kWarp / kTeam)
      for (int v = lane() % kTeam; v < vectors; v += kTeam) out[leaf * vectors + v] = add(leaf, v);
    __syncwarp();
  }

 private:
  EP_INLINE Sums add(int leaf, int v) const {
    const Term term = queue.terms[leaf];
    return add_fold(parents[size_t(term.sum) * vectors + v], folds, term.fold + v * kSumWidth);
  }
};

}  // namespace ep
