// The geometry of a pruning pass, shared by the CPU and CUDA kernels.
//
// Time is in segments from the anchor's midpoint, and phase in cycles. T is float, or a vector of floats.
// Everything is float32 without fused multiply-adds, so that every device keeps the same survivors.
// The structs that Python fills are mirrored in layout.py. No standard header: NVRTC has none.
#pragma once

#ifdef __CUDACC__
#define EP_INLINE __device__ __forceinline__
#else
#include <string.h>
#define EP_INLINE inline __attribute__((always_inline))
#endif

namespace ep {

constexpr int kTerms = 5;             // phase, frequency, and up to three higher derivatives
constexpr int kAxes = kTerms - 1;     // the seed's lanes cover the phase, so it is never split
constexpr int kSubPhases = 4;         // rotations finer than one lane
constexpr int kQuad = 4;              // the lanes that a cell carries, unless it carries them all
constexpr int kShapesPerRadian = 64;  // resolution of the OrbitShape table
constexpr unsigned kDeepestNode = 1u << 22;  // float32 cannot tell the children of deeper nodes apart

// What is the same for every tree of a block.
struct Setup {
  int stages, lanes, cell_lanes, rows;
  int survivor_cap, harvest_cap;  // per seed: ordinarily, and once the seed has been harvested
  int is_orbit;
  float rows_per_cycle, seed_spacing, step;
  float max_w, mass_scale;  // orbits obey (a^2 + j^2 / w)^3 <= (mass_scale w)^4
  float root_width[kAxes];
  // The paper's method; all zero otherwise. CUDA has only the first. See bank_address and paper.h.
  int widths, bends, ascend_every, is_taylor_orbit, validates;
  float bend_spacing, crackle_step;
};

// One stage of one pass. Levels are in counts.
struct Stage {
  int segment, threshold, harvest_level;
  float counts_per_sigma;
  float time, centre, half;  // of the new segment; centre and half-length of the window that includes it
};

// Neighbouring seeds of one pass. Whole cycles per segment never change the phase, so they are kept apart.
struct Tree {
  int pass, seeds;
  float whole_cycles, first_carrier, first_row;
  float lowest_spin, highest_spin;  // that an orbit's pulsar may have, above the whole cycles
};

// How cells branch at one stage, and how they resolve to the new segment. None of it depends on the data.
struct Rule {
  float value[kTerms], slope[kTerms], bend[kTerms];  // each curve and two derivatives, at the segment
  float offset[kAxes][kTerms];                       // the root cell's extent along each direction
  int halvings[kAxes];                               // how often each must have been halved by now
};

// The orbit's curves on a window of half-length 1, tabulated against sqrt(1 + w).
struct OrbitShape {
  float even_mean, odd_slope;  // the parts of C and S that a straight line fits
  float even_rms, odd_rms;     // what is left of them
  float even_turn, odd_turn;   // how fast those remainders change direction with w
};

// A cell's phase is (its seed's frequency) * t plus the curves weighted by c.
template <class T>
struct Cell {
  T seed, c[kTerms];
};

struct Survivor {
  int tree, stages;
  float snr, w;
  Cell<float> cell;
};

// Halvings are packed one byte to an axis.
EP_INLINE int halvings_of(unsigned packed, int axis) { return (packed >> (8 * axis)) & 255; }

template <class To, class From>
EP_INLINE To same_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}
EP_INLINE float half_to_the(int power) { return same_bits<float>((127 - power) << 23); }

template <class T>
EP_INLINE T at_least_zero(T x) { return x > 0.0f ? x : T{}; }
template <class T>
EP_INLINE T lesser(T a, T b) { return a < b ? a : b; }
template <class T>
EP_INLINE T magnitude(T x) { return x < 0.0f ? -x : x; }
// Adding 1.5 * 2^23 pushes the fraction out of a float32.
template <class T>
EP_INLINE T nearest_whole(T x) { return (x + 12582912.0f) - 12582912.0f; }

// ---- Plant ----

// A seed starts with as many cells as it takes to carry every lane.
EP_INLINE int roots_per_seed(const Setup& setup) { return setup.lanes / setup.cell_lanes; }

template <class T>
EP_INLINE Cell<T> root_cell(const Setup& setup, T seed, T root) {
  return {seed, {root / float(roots_per_seed(setup))}};
}

// ---- Branch ----

// The leaves of a cell that catches up with a rule.
struct Branching {
  unsigned before, after;
  int bits;

  EP_INLINE Branching(const Rule& rule, unsigned halvings) : before(halvings), after(halvings), bits(0) {
    for (int axis = 0; axis < kAxes; ++axis) {
      const int more = rule.halvings[axis] - halvings_of(before, axis);
      after += unsigned(more > 0 ? more : 0) << (8 * axis), bits += more > 0 ? more : 0;
    }
  }

  // From the parent's centre to that of one of its 2^bits leaves.
  EP_INLINE void offset(const Rule& rule, unsigned leaf, float (&out)[kTerms]) const {
    for (int k = 0; k < kTerms; ++k) out[k] = 0.0f;
    for (int axis = 0; axis < kAxes; ++axis) {
      const int more = halvings_of(after, axis) - halvings_of(before, axis);
      if (more == 0) continue;
      const int parts = 1 << more, part = leaf & (parts - 1);
      const float share = float(2 * part + 1 - parts) * half_to_the(halvings_of(after, axis) + 1);
      for (int k = 0; k < kTerms; ++k) out[k] += share * rule.offset[axis][k];
      leaf >>= more;
    }
  }
};

// ---- Resolve ----

// Where a leaf's base fold lies. Both are non-negative, and become indices by truncation.
template <class T>
struct Address {
  T row, phase;
};

// In the paper's tables a bin has a lane for each boxcar width, and the rows repeat for each acceleration.
template <class T>
EP_INLINE Address<T> bank_address(const Setup& setup, T row, T turns, T bend) {
  const int widths = setup.widths ? setup.widths : 1, bends = setup.bends ? setup.bends : 1;
  const float rows = float(setup.rows / bends), phases = float(kSubPhases * setup.lanes / widths);
  const auto clip = [](T x, float most) { return at_least_zero(x < most ? x : most + T{}); };
  const T layer = clip(nearest_whole(bend * (1.0f / setup.bend_spacing)) + float(bends / 2), float(bends - 1));
  const T phase = nearest_whole((turns + 0.5f) * phases), bin = nearest_whole(phase * 0.25f - 0.375f);
  return {clip(row, rows - 1.0f) + layer * rows, phase + bin * float(kSubPhases * (widths - 1))};
}

// A leaf at the middle of the new segment: its seed's frequency, and what its curves add to that.
template <class T>
struct Motion {
  T carrier, phase, frequency, bend;
};

template <class T>
EP_INLINE Motion<T> evaluate(const Setup& setup, const Tree& tree, float time, const Rule& rule,
                             const Cell<T>& cell) {
  Motion<T> at{tree.first_carrier + cell.seed * setup.seed_spacing, cell.c[0] + cell.c[1] * time, cell.c[1], T{}};
  for (int k = 2; k < kTerms; ++k) {
    at.phase += cell.c[k] * rule.value[k];
    at.frequency += cell.c[k] * rule.slope[k];
    at.bend += cell.c[k] * rule.bend[k];
  }
  return at;
}

// The term Q: an orbit's curves hold at the time of emission, which leads arrival by phase / spin.
// Solved to second order. It depends on the track alone, so a split that keeps the track keeps Q.
template <class T>
EP_INLINE void move_to_arrival(const Tree& tree, Motion<T>& at) {
  const T spin = tree.whole_cycles + at.carrier, inverse = 1.0f / (spin - at.frequency);
  const T lead = at.phase * inverse, change = lead * at.bend;
  at.phase += lead * (at.frequency + 0.5f * change);
  at.frequency = (at.frequency + change) * (spin * inverse);
}

template <bool kMayBeBank, class T>
EP_INLINE Address<T> locate(const Setup& setup, const Tree& tree, float time, const Motion<T>& at) {
  // Base folds have no acceleration axis, so align on the segment's mean phase.
  const T phase = at.phase + (at.carrier * time + at.bend * (1.0f / 24.0f)), turns = phase - nearest_whole(phase);
  const T row = at_least_zero(tree.first_row + (at.carrier + at.frequency) * setup.rows_per_cycle);
  if (kMayBeBank && (setup.widths | setup.bends)) return bank_address(setup, row, turns, at.bend);
  const float last_row = float(setup.rows - 1), phases = float(kSubPhases * setup.lanes);
  // The half turn added only renumbers the lanes. Even a wild cell must not lead outside the table.
  const T index = at_least_zero(turns * phases + 0.5f * (phases + 1.0f));
  return {lesser(row, last_row + T{}), lesser(index, phases + T{})};
}

// All three steps, for one leaf. The CPU's vector loop takes them apart.
template <bool kMayBeBank>
EP_INLINE Address<float> resolve(const Setup& setup, const Tree& tree, float time, const Rule& rule,
                                 const Cell<float>& cell) {
  Motion<float> at = evaluate(setup, tree, time, rule, cell);
  if (setup.is_orbit) move_to_arrival(tree, at);
  return locate<kMayBeBank>(setup, tree, time, at);
}

// A row holds each sub-phase's lanes and then the first of them again, so a cell reads contiguous bytes.
EP_INLINE int row_bytes(const Setup& setup) { return kSubPhases * (setup.lanes + setup.cell_lanes); }

template <class I>
EP_INLINE I fold_offset(const Setup& setup, I row, I phase) {
  return (row * kSubPhases + (phase & (kSubPhases - 1))) * (setup.lanes + setup.cell_lanes) + (phase >> 2);
}

// ---- Rank ----

// Orders cells by score, then by a hash of their position, so that no tie depends on the order of work.
EP_INLINE unsigned long long rank_key(int peak, unsigned node, const Cell<float>& cell) {
  unsigned long long hash = node;
  for (int k = 0; k < kTerms; ++k) {
    hash = (hash ^ same_bits<unsigned>(cell.c[k])) * 0x9E3779B97F4A7C15ull;
    hash ^= hash >> 29;
  }
  return (static_cast<unsigned long long>(peak + 32768) << 48) | (hash >> 16);
}

}  // namespace ep
