// Two policies of the paper's method that tables cannot express. Only the CPU loop has them.
#pragma once
#include <cmath>

#include "orbit.h"

namespace ep {

// The tables of one tree's pass.
struct Pass {
  const Setup& setup;
  const Tree& tree;
  const Stage* stages;
  const Rule* rules;

  int fold(float time, const Rule& rule, const Cell<float>& cell) const {
    const Address<float> address = resolve<true>(setup, tree, time, rule, cell);
    return fold_offset(setup, int(address.row), int(address.phase));
  }
};

struct NodeCell {
  Cell<float> cell;
  unsigned node, depth;
};

// The paper's circular orbits: a box of Taylor coefficients at an epoch that follows the window's centre.
//
// The crackle is -w times the jerk, and a cell keeps that w as a deepest node; the lowest means none yet.
// In place of halvings, which are the same for all these cells, it counts the halvings of w's range.
class TaylorOrbit {
 public:
  TaylorOrbit(const Pass& pass, int stage)
      : pass_(pass), setup_(pass.setup), epoch_(stage ? pass.stages[stage - 1].centre : 0.0f),
        move_(epoch_ - (stage > 1 ? pass.stages[stage - 2].centre : 0.0f)), rule_(pass.rules[stage]),
        branching_(rule_, stage ? Branching(pass.rules[stage - 1], 0).after : 0),
        crackle_step_(setup_.crackle_step / std::pow(pass.stages[stage].half, 5.0f)) {
    for (int axis = 0; axis < kAxes; ++axis) {
      const auto limit = [axis](const Rule& rule) {
        return kSignificant * rule.offset[axis][axis + 1] * half_to_the(rule.halvings[axis]);
      };
      limits_[axis + 1] = limit(rule_), parent_limits_[axis + 1] = limit(pass.rules[stage ? stage - 1 : 0]);
    }
  }

  // Transform, Branch and Validate. Calls `emit` with each leaf.
  template <class Emit>
  void branch(NodeCell parent, Emit emit) const {
    if (parent.node < kDeepestNode) parent.node = kDeepestNode;  // a seed
    parent.cell = propagate(parent, move_, parent_limits_);
    for (unsigned index = 0; index >> branching_.bits == 0; ++index) {
      NodeCell leaf = parent;
      float offset[kTerms];
      branching_.offset(rule_, index, offset);
      for (int k = 0; k < kTerms; ++k) leaf.cell.c[k] += offset[k];
      const float* c = leaf.cell.c;
      if (setup_.validates && std::abs(c[4]) > limits_[4] && !is_physical(c)) continue;

      unsigned depth = leaf.depth;
      while (depth < kMostDepth && setup_.max_w * half_to_the(depth) * std::abs(c[3]) > crackle_step_) ++depth;
      const Gate gate = gate_of(c, limits_);
      if (gate == kSnap) leaf.node = node_of(-c[4] / c[2]), leaf.depth = depth;
      if (gate != kCrackle || depth == leaf.depth) {
        emit(leaf);
        continue;
      }
      // Only in the hole does the crackle branch.
      const float centre = leaf.depth ? w_of(leaf.node) : 0.5f * setup_.max_w;
      const float width = setup_.max_w * half_to_the(depth);
      const int parts = 1 << (depth - leaf.depth);
      for (int part = 0; part < parts; ++part)
        emit(NodeCell{leaf.cell, node_of(centre + (part + 0.5f - 0.5f * parts) * width), depth});
    }
  }

  // Resolve: where the base fold of the segment at this time lies.
  int fold(const NodeCell& leaf, float time) const {
    static constexpr Rule kParabola{{}, {}, {0, 0, 1, 0, 0}, {}, {}};
    Cell<float> local = propagate(leaf, time - epoch_, limits_);
    local.c[0] -= local.c[1] * time;
    return pass_.fold(time, kParabola, local);
  }

 private:
  static constexpr float kSignificant = 2.0f;  // in cell widths
  static constexpr unsigned kMostDepth = 20;
  enum Gate { kNeither, kSnap, kCrackle };

  static Gate gate_of(const float* c, const float* limits) {
    const bool accel = std::abs(c[2]) > limits[2], snap = std::abs(c[4]) > limits[4];
    if (accel && snap && c[2] * c[4] < 0.0f) return kSnap;
    return !accel && !snap && std::abs(c[3]) > limits[3] ? kCrackle : kNeither;
  }

  float w_of(unsigned node) const { return node == kDeepestNode ? 0.0f : Node(setup_, node).w; }
  unsigned node_of(float w) const {
    return kDeepestNode + unsigned(std::fmin(std::fmax(w / setup_.max_w * kDeepestNode, 1.0f), kDeepestNode - 1.0f));
  }

  // The bounds on the orbital frequency, and on the acceleration at that frequency.
  bool is_physical(const float* c) const {
    const float w = -c[4] / c[2], size = c[2] * c[2] / (setup_.mass_scale * w);
    return w > 0.0f && w <= setup_.max_w && size * size * size <= setup_.mass_scale * w;
  }

  // Exactly along the circle if a gate is open, and else by Taylor's series.
  Cell<float> propagate(const NodeCell& state, float t, const float* limits) const {
    const float *c = state.cell.c, w = w_of(state.node);
    Cell<float> out{state.cell.seed, {}};
    if (w > 0.0f && gate_of(c, limits) != kNeither) {
      const Curves at(w, t);
      out.c[0] = c[0] + c[1] * t + c[2] * at.even + c[3] * at.odd;
      out.c[1] = c[1] + c[2] * at.sine + c[3] * at.even;
      out.c[2] = c[2] * at.cosine + c[3] * at.sine;
      out.c[3] = c[3] * at.cosine - c[2] * w * at.sine;
      out.c[4] = -w * out.c[2];
    } else {
      for (int k = 0; k < kTerms; ++k) {
        out.c[k] = -w * c[3];
        for (int order = kTerms - 1; order >= k; --order) out.c[k] = c[order] + out.c[k] * t / float(order - k + 1);
      }
    }
    out.c[0] -= nearest_whole(out.c[0]);
    return out;
  }

  const Pass pass_;
  const Setup& setup_;
  const float epoch_, move_;
  const Rule& rule_;
  const Branching branching_;
  const float crackle_step_;
  float limits_[kTerms] = {}, parent_limits_[kTerms] = {};  // above which a coefficient is significant
};

// Periodic Ascend: calls `add` with each segment summed so far, and the fold there on a survivor's own track.
template <class Add>
void retrace(const Pass& pass, int last_stage, const NodeCell& survivor, Add add) {
  const Stage* stages = pass.stages;
  if (pass.setup.is_taylor_orbit) {
    const TaylorOrbit orbit(pass, last_stage);
    for (int s = 0; s <= last_stage; ++s) add(stages[s].segment, orbit.fold(survivor, stages[s].time));
    return;
  }
  for (int s = 0; s <= last_stage; ++s) {
    Rule rule = pass.rules[s];
    if (pass.setup.is_orbit) {
      const Curves at(Node(pass.setup, survivor.node).w, stages[s].time);
      rule.value[2] = at.even, rule.slope[2] = at.sine, rule.bend[2] = at.cosine;
      rule.value[3] = at.odd, rule.slope[3] = at.even, rule.bend[3] = at.sine;
    }
    add(stages[s].segment, pass.fold(stages[s].time, rule, survivor.cell));
  }
}

}  // namespace ep
