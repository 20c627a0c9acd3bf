// Rules for circular orbits, shared by the CPU and CUDA kernels.
//
// An orbit cell also belongs to a node: a heap index into the binary subdivision of w = Omega^2 over
// [0, max_w]. There are far too many nodes to tabulate. But about the window's centre the two orbital
// curves are one even and one odd, hence orthogonal, and their shapes depend on w * half^2 alone. So a
// rule is one row of the OrbitShape table, turned from the centre to the anchor.
#pragma once
#include "geometry.h"

namespace ep {

// C = (1 - cos Wt) / w and S = (Wt - sin Wt) / W^3, with w = W^2, and the two derivatives of C.
struct Curves {
  float even, odd, sine, cosine;

  // Stumpff's series and doubling formulas: smooth through w = 0, and free of any device's sine.
  EP_INLINE Curves(float w, float t) {
    float u = w * t * t;
    int doublings = 0;
    for (; u > 1.0f; u *= 0.25f) ++doublings;
    float c2 = 1 / 2.f - u * (1 / 24.f - u * (1 / 720.f - u * (1 / 40320.f - u * (1 / 3628800.f))));
    float c3 = 1 / 6.f - u * (1 / 120.f - u * (1 / 5040.f - u * (1 / 362880.f - u * (1 / 39916800.f))));
    float c0 = 1.0f - u * c2, c1 = 1.0f - u * c3;
    for (; doublings > 0; --doublings) {
      c3 = 0.25f * (c2 + c0 * c3);
      c2 = 0.5f * c1 * c1;
      c1 = c0 * c1;
      u *= 4.0f;
      c0 = 1.0f - u * c2;
    }
    even = t * t * c2, odd = t * t * t * c3, sine = t * c1, cosine = c0;
  }
};

struct Node {
  float w, width;

  EP_INLINE Node(const Setup& setup, unsigned index) {
#ifdef __CUDA_ARCH__
    const int depth = 31 - __clz(index);
#else
    const int depth = 31 - __builtin_clz(index);
#endif
    width = setup.max_w * half_to_the(depth);
    w = (float(index - (1u << depth)) + 0.5f) * width;
  }
};

// One value of w, seen from the centre of one window.
struct Frame {
  float w, centre;
  Curves turn;
  OrbitShape shape;

  EP_INLINE Frame(const OrbitShape* shapes, const Stage& stage, float w)
      : w(w), centre(stage.centre), turn(w, stage.centre) {
    const float h2 = stage.half * stage.half;
    const float x = (sqrtf(1.0f + w * h2) - 1.0f) * kShapesPerRadian, far = x - float(int(x));
    const OrbitShape &lo = shapes[int(x)], &hi = shapes[int(x) + 1];
    shape = {(lo.even_mean + far * (hi.even_mean - lo.even_mean)) * h2,
             (lo.odd_slope + far * (hi.odd_slope - lo.odd_slope)) * h2,
             (lo.even_rms + far * (hi.even_rms - lo.even_rms)) * h2,
             (lo.odd_rms + far * (hi.odd_rms - lo.odd_rms)) * h2 * stage.half,
             lo.even_turn * h2,
             lo.odd_turn * h2};
  }

  // The acceleration and jerk at the centre, from those at the anchor.
  template <class T>
  EP_INLINE T even(T a, T j) const { return a * turn.cosine + j * turn.sine; }
  template <class T>
  EP_INLINE T odd(T a, T j) const { return j * turn.cosine - a * (w * turn.sine); }

  // The coefficients of the curve with this acceleration and jerk at the centre, and no mean or slope.
  EP_INLINE void lift(float even, float odd, float (&c)[kTerms]) const {
    c[2] = even * turn.cosine - odd * turn.sine;
    c[3] = odd * turn.cosine + even * (w * turn.sine);
    c[1] = -(odd * shape.odd_slope + c[2] * turn.sine + c[3] * turn.even);
    c[0] = -(even * shape.even_mean + c[1] * centre + c[2] * turn.even + c[3] * turn.odd);
    c[4] = 0.0f;
  }
};

// The halvings that bring an extent down to the step, given their squared ratio.
EP_INLINE int halvings_for(float steps_squared) {
  // Each halving takes two from the exponent of the square.
  const int excess = same_bits<int>(steps_squared) - same_bits<int>(1.001f);
  return excess > 0 ? ((excess - 1) >> 24) + 1 : 0;
}

// A node at one stage: the test for splitting w, and the rule for the other directions.
struct OrbitRule {
  Node node;
  Frame frame;
  Rule rule;
  float even_reach[2], odd_reach[2];  // of the root cell at the centre, along the directions of a and j

  // `line` is the stage's rule for a straight line, which no orbit changes.
  EP_INLINE OrbitRule(const Setup& setup, const OrbitShape* shapes, const Stage& stage, const Rule& line,
                      unsigned index)
      : node(setup, index), frame(shapes, stage, node.w), rule(line) {
    const Curves at(node.w, stage.time);
    rule.value[2] = at.even, rule.slope[2] = at.sine, rule.bend[2] = at.cosine;
    rule.value[3] = at.odd, rule.slope[3] = at.even, rule.bend[3] = at.sine;

    // Gram-Schmidt: the direction of a, then that of j with its share of a taken out.
    const float even2 = frame.shape.even_rms * frame.shape.even_rms;
    const float odd2 = frame.shape.odd_rms * frame.shape.odd_rms;
    const float even = frame.even(1.0f, 0.0f), odd = frame.odd(1.0f, 0.0f);
    const float norm2 = even * even * even2 + odd * odd * odd2, inverse = 1.0f / norm2;
    const float a = setup.root_width[1], j = setup.root_width[2], per_step = 1.0f / setup.step;
    even_reach[0] = a * even, even_reach[1] = -(j * odd * odd2 * inverse);
    odd_reach[0] = a * odd, odd_reach[1] = j * even * even2 * inverse;
    frame.lift(even_reach[0], odd_reach[0], rule.offset[1]);
    frame.lift(even_reach[1], odd_reach[1], rule.offset[2]);
    rule.halvings[1] = halvings_for((a * per_step) * (a * per_step) * norm2);
    rule.halvings[2] = halvings_for((j * per_step) * (j * per_step) * (even2 * inverse) * odd2);
  }

  // Whether this cell's own amplitude makes the ends of the node differ by more than the step.
  template <class T>
  EP_INLINE auto must_split(const Setup& setup, const Cell<T>& cell) const {
    const OrbitShape& shape = frame.shape;
    const T even = frame.even(cell.c[2], cell.c[3]) * (node.width * shape.even_rms * shape.even_turn);
    const T odd = frame.odd(cell.c[2], cell.c[3]) * (node.width * shape.odd_rms * shape.odd_turn);
    return even * even + odd * odd > setup.step * setup.step;
  }
};

// Validate: whether some orbit of a cell obeys the mass bound and has its spin in the band.
//
// The spin is the cell's mean frequency on the window plus `j * share / w`, where the share falls from 1 as the
// window covers more of the orbit. So a cell seeded outside the band needs a jerk that leads back into it, and a
// small jerk needs a small w, at which the mass bound is tighter. The cell's own widths are the slack.
struct Validation {
  const Frame& frame;
  float mass_scale, bottom, top, a_slack, j_slack, a_gain;
  float low, high, seed_spacing;  // the band, from the tree's first seed
  float least_share, most_share, per_share;

  EP_INLINE Validation(const Setup& setup, const Tree& tree, const Stage& stage, const OrbitRule& orbit,
                       unsigned halvings)
      : frame(orbit.frame), mass_scale(setup.mass_scale), seed_spacing(setup.seed_spacing) {
    const Node& node = orbit.node;
    bottom = node.w - 0.5f * node.width, top = node.w + 0.5f * node.width;
    const float a_part = half_to_the(halvings_of(halvings, 1)), j_part = half_to_the(halvings_of(halvings, 2));
    a_slack = magnitude(orbit.even_reach[0]) * a_part + magnitude(orbit.even_reach[1]) * j_part;
    j_slack = magnitude(orbit.odd_reach[0]) * a_part + magnitude(orbit.odd_reach[1]) * j_part;
    const float slack = setup.root_width[0] * half_to_the(halvings_of(halvings, 0));
    low = tree.lowest_spin - tree.first_carrier - slack, high = tree.highest_spin - tree.first_carrier + slack;

    // Neither the share nor the logarithm of a's rms changes by over 0.1 for each unit of w * half^2.
    const float spread = 0.05f * node.width * (stage.half * stage.half), share = 1.0f - node.w * frame.shape.odd_slope;
    least_share = share - spread, most_share = magnitude(share) + spread, per_share = 1.0f / most_share;
    a_gain = 1.0f / (1.0f + spread);
  }

  template <class T>
  EP_INLINE auto allows(const Cell<T>& cell) const {
    const T even = frame.even(cell.c[2], cell.c[3]), odd = frame.odd(cell.c[2], cell.c[3]);
    const T mean = cell.seed * seed_spacing + cell.c[1] + cell.c[2] * frame.turn.sine + cell.c[3] * frame.turn.even +
                   odd * frame.shape.odd_slope;
    // Mirrored, if need be, so that the jerk is positive: the band then lies from `near` to `far` above the mean.
    const T near = odd < 0.0f ? mean - high : low - mean, far = odd < 0.0f ? mean - low : high - mean;
    const T j = magnitude(odd), least_j = at_least_zero(j - j_slack);
    const T backward = least_share > 0.0f ? j_slack - j : j_slack + j;  // past 1.4 orbits the share changes sign
    const T gap = at_least_zero(near) + at_least_zero(-far), towards = near > 0.0f ? j + j_slack : backward;
    const T w = gap > 0.0f ? lesser(most_share * towards / gap, top + T{}) : top + T{};

    const T a = at_least_zero(magnitude(even) - a_slack) * a_gain, limit = mass_scale * w;
    const T needed_j = gap * w * per_share, orbit_j = least_j < needed_j ? needed_j : least_j;
    const T size = (a * a * w + orbit_j * orbit_j) / (limit * w);
    return (w > bottom) & (least_j * least_share <= at_least_zero(far) * top) & (size * size * size <= limit);
  }
};

// Moves cells to a child node. They keep their mean, slope and two amplitudes on the window, which is
// the least-squares fit to first order, so the parent's sum stays valid.
struct Descent {
  float from[2][kTerms];  // per unit of a, and of j

  EP_INLINE Descent(const Setup& setup, const OrbitShape* shapes, const Stage& stage, const Frame& parent,
                    unsigned child_index) {
    const Frame child(shapes, stage, Node(setup, child_index).w);
    const float even_gain = parent.shape.even_rms / child.shape.even_rms;
    const float odd_gain = parent.shape.odd_rms / child.shape.odd_rms;
    for (int i = 0; i < 2; ++i) {
      const float even = parent.even(float(1 - i), float(i)), odd = parent.odd(float(1 - i), float(i));
      float old[kTerms];
      parent.lift(even, odd, old);
      child.lift(even * even_gain, odd * odd_gain, from[i]);
      from[i][0] -= old[0], from[i][1] -= old[1];
    }
  }

  template <class T>
  EP_INLINE Cell<T> operator()(const Cell<T>& cell) const {
    Cell<T> child = cell;
    for (int k = 0; k < 4; ++k) {
      const T change = cell.c[2] * from[0][k] + cell.c[3] * from[1][k];
      child.c[k] = k < 2 ? cell.c[k] + change : change;
    }
    return child;
  }
};

}  // namespace ep
