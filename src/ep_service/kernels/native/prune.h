// The pruning loop on the CPU: one tree at a time, so that it stays in cache.
//
// Survivors are kept in order of their node. A run of cells shares one rule, so a whole vector of them
// branches and resolves at once. Each step is a loop of its own over a small batch of vectors: done one vector at
// a time, the steps form a chain too long for the CPU to overlap with the next.
#pragma once
#include <utility>

#include "paper.h"
#include "seeds.h"
#include "sums.h"

namespace ep {

struct Tables {
  Setup setup;
  const Stage* stages;  // [pass][stage]
  const Rule* rules;    // [pass][stage]
  const OrbitShape* shapes;
  const int8_t* folds;  // [segment][row][sub-phase][lanes + cell lanes]
};

// Counts per stage, summed over trees.
struct Tally {
  int64_t leaves, survivors, overloads;
};

// Sum is one of sums.h.
template <class Sum>
class Pruner {
 public:
  Pruner(const Tables& tables, Tally* tally)
      : tables_(tables), setup_(tables.setup), tally_(tally), sums_(setup_), seeds_(setup_) {}

  void run(const Tree& tree, int tree_index, std::vector<Survivor>& out) {
    tree_ = tree;
    seeds_.plant(tree_index, tree.seeds);
    plant();
    for (stage_index_ = 0; stage_index_ < setup_.stages && survivors_.size(); ++stage_index_) advance();
    seeds_.report(out);
  }

 private:
  static constexpr int kBatch = 16;  // vectors

  // Some parents of one run.
  struct Batch {
    Cursor cells;
    int size = 0;
    Mask chosen[kBatch];

    Batch(Cursor cells, size_t most) : cells(cells) {
      for (size_t at = 0; at < most && size < kBatch; at += kWidth) chosen[size++] = first(most - at);
    }
    EP_INLINE Bundle read(int vector) const { return (cells + vector * kWidth).read(); }
  };

  // A vector of leaves, on its way to the threshold.
  struct Leaves {
    Bundle bundle;
    Motion<Floats> motion;
    Ints fold;
    Mask chosen;
    unsigned node, halvings;
  };

  Pass pass() const {
    const size_t first = size_t(tree_.pass) * setup_.stages;
    return {setup_, tree_, tables_.stages + first, tables_.rules + first};
  }
  const int8_t* folds_of(size_t segment) const { return tables_.folds + segment * setup_.rows * row_bytes(setup_); }

  void plant() {
    survivors_.runs.clear();
    const int roots = roots_per_seed(setup_), cells = tree_.seeds * roots;
    Cursor to = survivors_.open(cells);
    for (int at = 0; at < cells; at += kWidth) {
      const Floats index = __builtin_convertvector(ramp() + at, Floats);
      const Floats seed = __builtin_convertvector(truncate(index / float(roots)), Floats);
      to.write({root_cell(setup_, seed, index - seed * float(roots)), {}}, first(cells - at));
    }
    survivors_.close(to, 1, 0);
  }

  // One stage: every parent branches, and every leaf adds its fold and faces the threshold.
  void advance() {
    std::swap(parents_, survivors_), survivors_.runs.clear(), sums_.turn();
    stage_ = pass().stages[stage_index_], is_bright_ = false;
    const Rule& line = pass().rules[stage_index_];
    if (setup_.is_orbit)
      extend_orbits(line);
    else if (setup_.is_taylor_orbit)
      extend_taylor_orbits();
    else
      for (const Run& run : parents_.runs) extend(parents_, run, line, {line, run.halvings}, [](Batch&) {});
    test_leaves();

    const int stages_run = stage_index_ + 1;
    if constexpr (Sum::kIsPapers)
      if (setup_.ascend_every && stages_run % setup_.ascend_every == 0) ascend();
    if (is_bright_ || stages_run == setup_.stages || seeds_.may_overflow(survivors_))
      tally_[stage_index_].overloads += seeds_.thin(survivors_, sums_, stage_, stages_run);
    tally_[stage_index_].survivors += survivors_.size();
  }

  // Cells that move to a child node queue up in order too, so the two lists merge by node.
  void extend_orbits(const Rule& line) {
    const auto node_at = [](const Cells& list, size_t run) {
      return run < list.runs.size() ? list.runs[run].node : ~0u;
    };
    moved_.runs.clear();
    for (size_t old = 0, moved = 0; old < parents_.runs.size() || moved < moved_.runs.size();) {
      const unsigned node = std::min(node_at(parents_, old), node_at(moved_, moved));
      const OrbitRule orbit(setup_, tables_.shapes, stage_, line, node);
      splitting_.runs.clear();
      while (node_at(parents_, old) == node) extend_orbits(parents_, parents_.runs[old++], orbit);
      while (node_at(moved_, moved) == node) extend_orbits(moved_, moved_.runs[moved++], orbit);
      for (unsigned child = 2 * node; child < 2 * node + 2 && splitting_.size(); ++child) {
        const Descent descend(setup_, tables_.shapes, stage_, orbit.frame, child);
        for (const Run& run : splitting_.runs)
          moved_.append(splitting_, run, child, [&](Bundle& bundle, size_t, Mask valid) {
            bundle.cell = descend(bundle.cell);
            return valid;
          });
      }
    }
  }

  // Validates a run, sets aside the cells that must split w, and extends the rest.
  // Between branchings few cells become invalid, so Validate would cost more there than it saves.
  void extend_orbits(const Cells& list, const Run run, const OrbitRule& orbit) {
    const Branching branching(orbit.rule, run.halvings);
    Cursor aside = splitting_.open(run.end - run.begin);
    extend(list, run, orbit.rule, branching, [&](Batch& batch) {
      if (branching.bits) {
        const Validation validation(setup_, tree_, stage_, orbit, run.halvings);
        for (int v = 0; v < batch.size; ++v) batch.chosen[v] &= mask(validation.allows(batch.read(v).cell));
      }
      if (run.node >= kDeepestNode) return;
      // Few vectors hold a cell that splits, and which ones is a coin toss, so they are listed without a branch.
      Mask split[kBatch];
      int listed[kBatch], found = 0;
      for (int v = 0; v < batch.size; ++v) {
        split[v] = batch.chosen[v] & mask(orbit.must_split(setup_, batch.read(v).cell));
        listed[found] = v, found += split[v] != 0;
      }
      for (int i = 0; i < found; ++i) {
        const int v = listed[i];
        aside.write(batch.read(v), split[v]), batch.chosen[v] &= ~split[v];
      }
    });
    splitting_.close(aside, run.node, run.halvings);
  }

  // Queues the leaves of those cells of one run that `select` leaves chosen.
  template <class Select>
  EP_INLINE void extend(const Cells& list, const Run& run, const Rule& rule, const Branching& branching,
                        Select select) {
    for (size_t begin = run.begin; begin < run.end; begin += kBatch * kWidth) {
      Batch batch(list.from(begin), run.end - begin);
      select(batch);
      for (unsigned index = 0; index >> branching.bits == 0; ++index) {
        float offset[kTerms];
        branching.offset(rule, index, offset);
        if (queued_ + batch.size > kBatch) test_leaves();
        queue_leaves(batch, offset, rule, run.node, branching.after);
      }
    }
  }

  EP_INLINE void queue_leaves(const Batch& batch, const float* offset, const Rule& rule, unsigned node,
                              unsigned halvings) {
    Leaves* to = queue_ + queued_;
    for (int v = 0; v < batch.size; ++v) {
      Bundle leaf = batch.read(v);
      for (int k = 0; k < kTerms; ++k) leaf.cell.c[k] += offset[k];
      to->bundle = leaf, to->motion = evaluate(setup_, tree_, stage_.time, rule, leaf.cell);
      to->chosen = batch.chosen[v], to->node = node, to->halvings = halvings;
      to += batch.chosen[v] != 0;  // an empty vector is overwritten: a branch here would be a coin toss
    }
    queued_ = to - queue_;
  }

  // Resolve is one long chain of arithmetic, so it too is cut into loops.
  EP_INLINE void locate_folds(int size) {
    if (setup_.is_orbit)
      for (int v = 0; v < size; ++v) move_to_arrival(tree_, queue_[v].motion);
    for (int v = 0; v < size; ++v) {
      const Address<Floats> address = locate<Sum::kIsPapers>(setup_, tree_, stage_.time, queue_[v].motion);
      queue_[v].fold = fold_offset(setup_, truncate(address.row), truncate(address.phase));
    }
  }

  // Empties the queue. All the folds are fetched first, so that their cache misses overlap.
  __attribute__((noinline)) void test_leaves() {
    const int8_t* folds = folds_of(stage_.segment);
    const int size = std::exchange(queued_, 0), threshold = stage_.threshold;
    if (!setup_.is_taylor_orbit) locate_folds(size);  // the paper's orbits are queued with their folds
    for (int v = 0; v < size; ++v) sums_.fetch(folds, queue_[v].fold);

    int tested = 0;
    Cursor to = survivors_.open(size * kWidth);
    for (int v = 0; v < size; ++v) {
      const Leaves &leaves = queue_[v], &next = queue_[v + 1];
      Bundle bundle = leaves.bundle;
      const Ints peak = sums_.add(bundle, folds, leaves.fold, leaves.chosen, threshold);
      const Mask passed = leaves.chosen & mask(peak > threshold);
      tested += count(leaves.chosen), is_bright_ |= (passed & mask(peak > stage_.harvest_level)) != 0;
      to.write(bundle, passed);
      if (v + 1 == size || next.node != leaves.node || next.halvings != leaves.halvings)
        survivors_.close(to, leaves.node, leaves.halvings);
    }
    tally_[stage_index_].leaves += tested;
  }

  // ---- The paper's policies, which paper.h works out a cell at a time ----

  __attribute__((noinline)) void extend_taylor_orbits() {
    const TaylorOrbit orbit(pass(), stage_index_);
    for (const Run& run : parents_.runs)
      for (size_t at = run.begin; at < run.end; ++at)
        orbit.branch({parents_.cell(at), run.node, run.halvings}, [&](const NodeCell& made) {
          Bundle leaf = parents_.from(at).read();
          for (int k = 0; k < kTerms; ++k) leaf.cell.c[k] = Floats{} + made.cell.c[k];
          if (queued_ == kBatch) test_leaves();
          queue_[queued_++] = Leaves{leaf, {}, Ints{} + orbit.fold(made, stage_.time), 1, made.node, made.depth};
        });
  }

  __attribute__((noinline)) void ascend() {
    for (const Run& run : survivors_.runs)
      for (size_t at = run.begin; at < run.end; ++at)
        sums_.replace(survivors_.from(at), [&](auto add) {
          retrace(pass(), stage_index_, {survivors_.cell(at), run.node, run.halvings},
                  [&](size_t segment, int fold) { add(folds_of(segment) + fold); });
        });
    tally_[stage_index_].leaves += survivors_.size() * (stage_index_ + 1);
  }

  const Tables& tables_;
  const Setup setup_;
  Tally* tally_;
  Sum sums_;
  Seeds seeds_;
  Tree tree_{};
  Stage stage_{};
  int stage_index_ = 0, queued_ = 0;
  bool is_bright_ = false;
  Cells parents_, survivors_, splitting_, moved_;
  Leaves queue_[kBatch + 1] = {};  // the last is only ever looked at as `next`
};

}  // namespace ep
