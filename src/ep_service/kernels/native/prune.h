// The pruning loop on the CPU: one tree at a time, so that it stays in cache.
//
// Survivors are kept in order of their node. A run of cells with the same node and halvings shares one
// rule, so it branches and resolves a whole vector at a time, with no gather. Leaves queue up in a small
// batch, whose folds are prefetched, added and tested without a branch.
#pragma once
#include <cmath>
#include <functional>
#include <vector>

#include "cells.h"
#include "orbit.h"
#include "paper.h"

namespace ep {

struct Tables {
  Setup setup;
  const Stage* stages;  // [pass][stage]
  const Rule* rules;    // [pass][stage]
  const OrbitShape* shapes;
  const int8_t* folds;  // [segment][row][sub-phase][2 * lanes]
};

// Counts per stage, summed over trees.
struct Tally {
  int64_t leaves, survivors, overloads;
};

class Pruner {
 public:
  Pruner(const Tables& tables, Tally* tally)
      : tables_(tables), setup_(tables.setup), tally_(tally), parents_(setup_.lanes), survivors_(setup_.lanes) {
    leaves_.make_room(kBatch + kWidth + kPrefetch);
  }

  // Appends, for each seed, its brightest moment if it was harvested, and its best final survivor.
  void run(const Tree& tree, int tree_index, std::vector<Survivor>& out) {
    tree_ = tree, tree_index_ = tree_index;
    plant();
    for (stage_index_ = 0; stage_index_ < setup_.stages && parents_.size; ++stage_index_) {
      stage_ = tables_.stages[tree.pass * setup_.stages + stage_index_];
      extend(tables_.rules[tree.pass * setup_.stages + stage_index_]);
      if (setup_.ascend_every && (stage_index_ + 1) % setup_.ascend_every == 0) ascend();
      thin();
      tally_[stage_index_].survivors += survivors_.size;
      std::swap(parents_, survivors_);
    }
    for (const Seed& seed : seeds_) {
      if (seed.harvest.stages && seed.harvest.stages < setup_.stages) out.push_back(seed.harvest);
      if (seed.last.stages == setup_.stages) out.push_back(seed.last);
    }
  }

 private:
  static constexpr size_t kBatch = 512, kPrefetch = 64;
  using Key = unsigned long long;

  struct Seed {
    Survivor harvest{}, last{};
    std::vector<Key> keys;
    Key best_key = 0, lowest_kept = 0;
    size_t best = 0;
  };

  void plant() {
    seeds_.resize(tree_.seeds);
    for (Seed& seed : seeds_) seed.harvest = seed.last = {};
    smallest_cap_ = setup_.survivor_cap;
    parents_.size = 0;
    parents_.make_room(tree_.seeds);
    for (int at = 0; at < tree_.seeds; at += kWidth)
      parents_.append({__builtin_convertvector(ramp() + at, Floats), {}}, 1, 0, Ints{}, first(tree_.seeds - at));
    std::fill(parents_.sum(0), parents_.sum(tree_.seeds), Sums{});
  }

  // One stage: every parent branches, and every leaf adds its fold and faces the threshold.
  void extend(const Rule& rule) {
    survivors_.size = moved_.size = 0;
    brightest_ = Sums{} + int16_t(-32768);
    if (setup_.is_orbit) {
      // Cells that move to a child node queue up in order too, so the two lists merge by node.
      for (size_t old = 0, moved = 0; old < parents_.size || moved < moved_.size;) {
        const unsigned node = std::min(node_at(parents_, old), node_at(moved_, moved));
        const OrbitRule orbit(setup_, tables_.shapes, stage_, rule, node);
        right_.size = 0;
        while (node_at(parents_, old) == node) old = branch_orbits(parents_, old, orbit);
        while (node_at(moved_, moved) == node) moved = branch_orbits(moved_, moved, orbit);
        moved_.make_room(right_.size);
        for (size_t at = 0; at < right_.size; at += kWidth) moved_.append(right_, at, first(right_.size - at));
      }
    } else if (setup_.is_taylor_orbit) {
      branch_taylor_orbits();
    } else {
      branch(parents_, 0, parents_.size, rule, [](const Cell<Floats>&, Ints, Mask valid) { return valid; });
    }
    add_folds();
  }

  template <class List>
  static unsigned node_at(const List& list, size_t at) {
    return at < list.size ? list.column(kNode)[at] : ~0u;
  }
  static Ints parents_of(const Population&, size_t at) { return ramp() + int32_t(at); }
  static Ints parents_of(const Cells<kFold>& list, size_t at) { return list.get(kParent, at); }

  // Validates one run, sends the cells that must split w to the child nodes, and branches the rest.
  template <class List>
  size_t branch_orbits(const List& list, size_t begin, const OrbitRule& orbit) {
    const size_t end = list.run_end(begin);
    const unsigned node = list.column(kNode)[begin], halvings = list.column(kHalvings)[begin];
    splitting_.size = 0;
    splitting_.make_room(end - begin);
    branch(list, begin, end, orbit.rule, [&](const Cell<Floats>& cell, Ints parent, Mask valid) {
      valid &= mask(orbit.is_physical(setup_, halvings, cell));
      const Mask split = node < kDeepestNode ? valid & mask(orbit.must_split(setup_, cell)) : 0;
      if (split) splitting_.append(cell, node, halvings, parent, split);
      return valid & ~split;
    });
    for (unsigned side = 0; side < 2 && splitting_.size; ++side) {
      const Descent descend(setup_, tables_.shapes, stage_, orbit.frame, 2 * node + side);
      Cells<kFold>& to = side ? right_ : moved_;
      to.make_room(splitting_.size);
      for (size_t at = 0; at < splitting_.size; at += kWidth)
        to.append(descend(splitting_.cells(at)), 2 * node + side, halvings, parents_of(splitting_, at),
                  first(splitting_.size - at));
    }
    return end;
  }

  // Queues the leaves of those cells of one run that `select` keeps.
  template <class List, class Select>
  void branch(const List& list, size_t begin, size_t end, const Rule& rule, Select select) {
    const unsigned node = list.column(kNode)[begin];
    const Branching branching(rule, list.column(kHalvings)[begin]);
    offsets_.resize(size_t(1) << branching.bits);
    for (size_t leaf = 0; leaf < offsets_.size(); ++leaf) branching.offset(rule, leaf, offsets_[leaf].c);

    for (size_t at = begin; at < end; at += kWidth) {
      const Cell<Floats> cell = list.cells(at);
      const Ints parent = parents_of(list, at);
      const Mask keep = select(cell, parent, first(end - at));
      if (!keep) continue;
      for (const Cell<float>& offset : offsets_) {
        Cell<Floats> leaf = cell;
        for (int k = 0; k < kTerms; ++k) leaf.c[k] += offset.c[k];
        const Address<Floats> address = resolve(setup_, tree_, stage_.time, rule, leaf);
        leaves_.put(kFold, fold_offset(truncate(address.row), truncate(address.phase), setup_.lanes), keep);
        leaves_.append(leaf, node, branching.after, parent, keep);
        if (leaves_.size >= kBatch) add_folds();
      }
    }
  }

  void add_folds() {
    tally_[stage_index_].leaves += leaves_.size;
    survivors_.make_room(leaves_.size);
    // The commonest width is worth a loop that the compiler can unroll.
    setup_.lanes == 32 ? add_folds<32>() : add_folds<0>();
    leaves_.size = 0;
  }

  template <int kLanes>
  void add_folds() {
    const int lanes = kLanes ? kLanes : setup_.lanes, vectors = lanes / kSumWidth;
    const int8_t* folds = tables_.folds + size_t(stage_.segment) * setup_.rows * kSubPhases * 2 * lanes;
    const int32_t *parent = leaves_.column(kParent), *fold = leaves_.column(kFold);
    const Sums *parents = parents_.sum(0), level = Sums{} + int16_t(stage_.threshold);
    Sums *out = survivors_.sum(survivors_.size), brightest = brightest_;
    const size_t size = leaves_.size;
    for (size_t i = 0; i < std::min(size, kPrefetch); ++i) prefetch(folds + fold[i]);
    for (size_t at = 0; at < size; at += kWidth) {
      Mask keep = 0;
      const auto add = [&](size_t i) {
        prefetch(folds + fold[at + i + kPrefetch]);
        const Sums* from = parents + size_t(parent[at + i]) * vectors;
        const int8_t* term = folds + fold[at + i];
        // Always written, and overwritten if the leaf fails: a branch here would be a coin toss.
        Sums best = out[0] = add_fold(from[0], term);
        for (int v = 1; v < vectors; ++v) best = larger(best, out[v] = add_fold(from[v], term + v * kSumWidth));
        const size_t passed = any_above(best, level);
        brightest = larger(brightest, best);
        out += passed * vectors;
        keep |= passed << i;
      };
      if (at + kWidth <= size) {
#pragma GCC unroll 16
        for (size_t i = 0; i < kWidth; ++i) add(i);
      } else {
        for (size_t i = 0; at + i < size; ++i) add(i);
      }
      survivors_.append(leaves_, at, keep);
    }
    brightest_ = brightest;
  }

  // Harvest and PruneOverload. Each seed is judged alone, so a bright source leaves its neighbours whole.
  void thin() {
    const bool is_last = stage_index_ == setup_.stages - 1;
    const bool is_bright = any_above(brightest_, Sums{} + int16_t(stage_.harvest_level));
    if (!is_last && !is_bright && survivors_.size <= smallest_cap_) return;

    keys_.resize(survivors_.size);
    for (Seed& seed : seeds_) seed.keys.clear(), seed.best_key = seed.lowest_kept = 0;
    for (size_t at = 0; at < survivors_.size; ++at) {
      unsigned bits[kTerms];
      for (int k = 0; k < kTerms; ++k) bits[k] = survivors_.column(kCoefficients + k)[at];
      const Key key = keys_[at] = rank_key(survivors_.peak(at), survivors_.column(kNode)[at], bits);
      Seed& seed = seed_of(at);
      seed.keys.push_back(key);
      if (key > seed.best_key) seed.best_key = key, seed.best = at;
    }
    for (Seed& seed : seeds_)
      if (!seed.keys.empty()) judge(seed);
    size_t kept = 0;
    for (size_t at = 0; at < survivors_.size; ++at)
      if (keys_[at] >= seed_of(at).lowest_kept) survivors_.move(at, kept++);
    survivors_.size = kept;
  }

  Seed& seed_of(size_t at) { return seeds_[int(load<float>(survivors_.column(kSeed) + at))]; }

  void judge(Seed& seed) {
    const int peak = survivors_.peak(seed.best);
    seed.last = {tree_index_, stage_index_ + 1, float(peak) / stage_.counts_per_sigma,
                 Node(setup_, survivors_.column(kNode)[seed.best]).w, survivors_.cell(seed.best)};
    if (peak > stage_.harvest_level && seed.last.snr > seed.harvest.snr) seed.harvest = seed.last;

    const size_t cap = seed.harvest.stages ? setup_.harvest_cap : setup_.survivor_cap;
    smallest_cap_ = std::min(smallest_cap_, cap);
    if (seed.keys.size() <= cap) return;
    std::nth_element(seed.keys.begin(), seed.keys.begin() + (cap - 1), seed.keys.end(), std::greater<>());
    seed.lowest_kept = seed.keys[cap - 1];
    tally_[stage_index_].overloads += !seed.harvest.stages;
  }

  // ---- The paper's method, a cell at a time ----

  Pass pass() const {
    return {setup_, tree_, tables_.stages + tree_.pass * setup_.stages, tables_.rules + tree_.pass * setup_.stages};
  }
  static NodeCell node_cell(const Population& list, size_t at) {
    return {list.cell(at), unsigned(list.column(kNode)[at]), unsigned(list.column(kHalvings)[at])};
  }

  __attribute__((noinline)) void branch_taylor_orbits() {
    const TaylorOrbit orbit(pass(), stage_index_);
    for (size_t at = 0; at < parents_.size; ++at)
      orbit.branch(node_cell(parents_, at), [&](const NodeCell& leaf) {
        Cell<Floats> cell{Floats{} + leaf.cell.seed, {}};
        for (int k = 0; k < kTerms; ++k) cell.c[k] += leaf.cell.c[k];
        leaves_.put(kFold, Ints{} + orbit.fold(leaf, stage_.time), 1);
        leaves_.append(cell, leaf.node, leaf.depth, Ints{} + int32_t(at), 1);
        if (leaves_.size >= kBatch) add_folds();
      });
  }

  __attribute__((noinline)) void ascend() {
    for (size_t at = 0; at < survivors_.size; ++at) {
      std::fill(survivors_.sum(at), survivors_.sum(at + 1), Sums{});
      retrace(pass(), stage_index_, node_cell(survivors_, at), [&](size_t segment, int fold) {
        const int8_t* term = tables_.folds + segment * setup_.rows * kSubPhases * 2 * setup_.lanes + fold;
        for (Sums* sum = survivors_.sum(at); sum < survivors_.sum(at + 1); ++sum, term += kSumWidth)
          *sum = add_fold(*sum, term);
      });
    }
    tally_[stage_index_].leaves += survivors_.size * (stage_index_ + 1);
  }

  const Tables& tables_;
  const Setup setup_;
  Tally* tally_;
  Tree tree_{};
  Stage stage_{};
  int tree_index_ = 0, stage_index_ = 0;
  size_t smallest_cap_ = 0;
  Sums brightest_{};
  Population parents_, survivors_;
  Cells<kFold> splitting_, moved_, right_;
  Cells<kFold + 1> leaves_;
  std::vector<Cell<float>> offsets_;
  std::vector<Seed> seeds_;
  std::vector<Key> keys_;
};

}  // namespace ep
