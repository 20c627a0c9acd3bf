// The pruning loop on a GPU. A thread block takes trees from a queue, and runs every stage of each without
// the host. A thread holds one parent and its rule, so each warp makes up to 32 leaves at a time.
//
// A tree either finishes and reports everything, or reports nothing but why it stopped; forest.py then runs
// it again with more room. The structs of arguments are filled there, field for field.
#include "sums.cuh"

namespace ep {

constexpr int kMostThreads = 256;

enum Fate { kFinished = 1, kCrowded, kStrayed, kUnreported };

struct Tally {
  unsigned long long leaves, survivors, overloads;
};

struct Forest {
  const Stage* stages;  // [pass][stage]
  const Rule* rules;    // [pass][stage]
  const OrbitShape* shapes;
  const Tree* trees;
  const unsigned* folds;  // [segment][row], for some of the table's rows
  int tree_count, first_row, rows;
};

// Scratch, with an equal share for each thread block.
struct Arena {
  Item* items;   // [2][capacity]
  Sums* sums;    // [2][capacity][cell lanes / kSumWidth]: none for quads
  Key* keys;     // [capacity]
  Seed* seeds;   // [most_seeds]
  Tally* tally;  // [stage]
  int capacity, most_seeds;
};

struct Results {
  Survivor* survivors;  // in no order, with zeros where a tree found no room
  Tally* tally;         // [stage]
  int* fates;           // [tree]
  int *next_tree, *size;
  int capacity;
};

// What the threads of a block count together during one stage.
struct Counts {
  unsigned leaves;
  int parents, survivors, kept, overloads, is_bright, has_strayed;
};

struct Shared {
  Counts counts;
  int tree, smallest_cap, reported, first_place;
  Queue queues[kMostThreads / kWarp];
};

// Sum is one of sums.cuh.
template <class Sum>
class Pruner {
 public:
  EP_INLINE Pruner(const Setup& setup, const Forest& forest, const Arena& arena, Shared& shared)
      : setup_(setup), forest_(forest), arena_(arena), shared_(shared), tree_(forest.trees[shared.tree]) {}

  EP_INLINE Fate run(const Results& results) {
    int size = tree_.seeds * roots_per_seed(setup_);
    if (size > arena_.capacity) return kCrowded;
    plant(size);
    for (stage_index_ = 0; stage_index_ < setup_.stages && size; ++stage_index_) {
      if (threadIdx.x == 0) shared_.counts = {0, size, 0, 0, 0, 0, 0};
      __syncthreads();
      // Cells that move to a child node join the parents, and wait for the next round.
      Counts counts;
      for (int begin = 0; begin < size; begin = size, size = counts.parents) {
        for (int at = begin + threadIdx.x; at - lane() < size; at += blockDim.x)
          extend(items(list_)[min(at, size - 1)], at < size);
        counts = settled_counts();
        if (counts.has_strayed) return kStrayed;
        if (max(counts.parents, counts.survivors) > arena_.capacity) return kCrowded;
      }
      size = counts.survivors;
      const bool is_last = stage_index_ == setup_.stages - 1;
      if ((is_last || counts.is_bright || size > shared_.smallest_cap) && thin(size))
        counts = settled_counts(), size = counts.kept;
      else
        list_ ^= 1;
      if (threadIdx.x == 0) tally()[stage_index_] = {counts.leaves, Key(size), Key(counts.overloads)};
    }
    return report(results);
  }

 private:
  EP_INLINE int vectors() const { return setup_.cell_lanes / kSumWidth; }
  EP_INLINE size_t half(int which) const { return size_t(2 * blockIdx.x + which) * arena_.capacity; }
  EP_INLINE Item* items(int list) const { return arena_.items + half(list); }
  EP_INLINE Sums* sums_before(int stage) const { return arena_.sums + half(stage % 2) * vectors(); }
  EP_INLINE Seed* seeds() const { return arena_.seeds + size_t(blockIdx.x) * arena_.most_seeds; }
  EP_INLINE Tally* tally() const { return arena_.tally + size_t(blockIdx.x) * setup_.stages; }
  EP_INLINE const Stage& stage() const { return forest_.stages[tree_.pass * setup_.stages + stage_index_]; }

  // The counts when every thread has added to them, and before any goes on.
  EP_INLINE Counts settled_counts() const {
    __syncthreads();
    const Counts counts = shared_.counts;
    __syncthreads();
    return counts;
  }

  EP_INLINE void plant(int cells) {
    const int roots = roots_per_seed(setup_);
    for (int s = threadIdx.x; s < tree_.seeds; s += blockDim.x) seeds()[s] = {};
    for (int at = threadIdx.x; at < cells; at += blockDim.x)
      items(list_)[at] = {root_cell(setup_, float(at / roots), float(at % roots)), 1, 0, {}};
    for (int v = threadIdx.x; v < vectors(); v += blockDim.x) sums_before(0)[v] = {};
    if (threadIdx.x == 0) shared_.smallest_cap = setup_.survivor_cap, shared_.reported = 0;
  }

  // One parent to a thread. A thread with none still takes part in its warp's work.
  EP_INLINE void extend(const Item parent, bool is_valid) {
    const Rule& line = forest_.rules[tree_.pass * setup_.stages + stage_index_];
    if (Sum::kIsPapers || !setup_.is_orbit) return branch(parent, is_valid, line);
    const OrbitRule orbit(setup_, forest_.shapes, stage(), line, parent.node);
    const bool is_allowed = Validation(setup_, tree_, stage(), orbit, parent.halvings).allows(parent.cell);
    is_valid = is_valid && (is_allowed || !Branching(orbit.rule, parent.halvings).bits);
    const bool splits = is_valid && parent.node < kDeepestNode && orbit.must_split(setup_, parent.cell);
    if (const Vote vote(splits); vote.count) {
      const int place = reserve(&shared_.counts.parents, 2 * vote.count) + 2 * vote.rank;
      for (int side = 0; side < 2 && splits && place + side < arena_.capacity; ++side) {
        const unsigned node = 2 * parent.node + side;
        const Descent descend(setup_, forest_.shapes, stage(), orbit.frame, node);
        items(list_)[place + side] = {descend(parent.cell), node, parent.halvings, {parent.sums[0], parent.sums[1]}};
      }
    }
    branch(parent, is_valid && !splits, orbit.rule);
  }

  // Every leaf adds its fold and faces the threshold.
  EP_INLINE void branch(const Item& parent, bool is_valid, const Rule& rule) {
    const Branching branching(rule, parent.halvings);
    for (unsigned index = 0;; ++index) {
      const bool has_leaf = is_valid && index >> branching.bits == 0;
      const Vote leaves(has_leaf);
      if (!leaves.count) return;
      if (lane() == 0) atomicAdd(&shared_.counts.leaves, unsigned(leaves.count));

      Item leaf = parent;
      leaf.halvings = branching.after;
      float offset[kTerms];
      branching.offset(rule, index, offset);
      for (int k = 0; k < kTerms; ++k) leaf.cell.c[k] += offset[k];
      const Address<float> address = resolve<Sum::kIsPapers>(setup_, tree_, stage().time, rule, leaf.cell);
      const int row = int(address.row) - forest_.first_row, held = max(0, min(row, forest_.rows - 1));
      if (has_leaf && row != held) shared_.counts.has_strayed = 1;

      const size_t segment_words = size_t(forest_.rows) * row_bytes(setup_) / sizeof(unsigned);
      Sum sums{{forest_.folds + stage().segment * segment_words, shared_.queues[threadIdx.x / kWarp],
                sums_before(stage_index_), vectors()}};
      sums.add(leaf, leaves, has_leaf, fold_offset(setup_, held, int(address.phase)));
      const int peak = Sum::peak(leaf);
      const bool passed = has_leaf && peak > stage().threshold;
      const Vote survivors(passed);
      if (!survivors.count) continue;
      const int first = reserve(&shared_.counts.survivors, survivors.count);
      if (first + survivors.count > arena_.capacity) return;
      sums.keep(leaf, survivors, passed, sums_before(stage_index_ + 1), first);
      if (passed) items(list_ ^ 1)[first + survivors.rank] = leaf;
      if (passed && peak > stage().harvest_level) shared_.counts.is_bright = 1;
    }
  }

  // Returns whether some seed was over its cap. If so, those kept have replaced the parents.
  EP_INLINE bool thin(int size) {
    const Seeds all{seeds(), tree_.seeds, arena_.keys + size_t(blockIdx.x) * arena_.capacity};
    const Item* survivors = items(list_ ^ 1);
    all.rank<Sum>(survivors, size);
    bool is_overfull = false;
    for (int s = threadIdx.x; s < tree_.seeds; s += blockDim.x)
      if (Seed& seed = seeds()[s]; seed.count) is_overfull |= judge(seed, survivors[seed.best]);
    if (!__syncthreads_or(is_overfull)) return false;
    all.select(survivors, size);
    all.keep(survivors, size, items(list_), &shared_.counts.kept);
    return true;
  }

  EP_INLINE bool judge(Seed& seed, const Item& best) {
    seed.last = {shared_.tree, stage_index_ + 1, float(Sum::peak(best)) / stage().counts_per_sigma,
                 Node(setup_, best.node).w, best.cell};
    if (Sum::peak(best) > stage().harvest_level && seed.last.snr > seed.harvest.snr) seed.harvest = seed.last;

    const int cap = seed.harvest.stages ? setup_.harvest_cap : setup_.survivor_cap;
    atomicMin(&shared_.smallest_cap, cap);
    if (seed.count <= cap) return false;
    seed.wanted = cap;
    atomicAdd(&shared_.counts.overloads, int(!seed.harvest.stages));
    return true;
  }

  // For each seed, its brightest moment if it was harvested, and its best final survivor.
  EP_INLINE Fate report(const Results& results) {
    const auto has_harvest = [&](const Seed& s) { return s.harvest.stages && s.harvest.stages < setup_.stages; };
    const auto has_last = [&](const Seed& s) { return s.last.stages == setup_.stages; };
    for (int s = threadIdx.x; s < tree_.seeds; s += blockDim.x)
      seeds()[s].best = atomicAdd(&shared_.reported, has_harvest(seeds()[s]) + has_last(seeds()[s]));
    __syncthreads();
    if (threadIdx.x == 0) shared_.first_place = atomicAdd(results.size, shared_.reported);
    __syncthreads();
    if (shared_.reported && shared_.first_place + shared_.reported > results.capacity) return kUnreported;

    for (int s = threadIdx.x; s < tree_.seeds; s += blockDim.x) {
      const Seed& seed = seeds()[s];
      int place = shared_.first_place + seed.best;
      if (has_harvest(seed)) results.survivors[place++] = seed.harvest;
      if (has_last(seed)) results.survivors[place] = seed.last;
    }
    for (int at = threadIdx.x; at < stage_index_; at += blockDim.x) {
      atomicAdd(&results.tally[at].leaves, tally()[at].leaves);
      atomicAdd(&results.tally[at].survivors, tally()[at].survivors);
      atomicAdd(&results.tally[at].overloads, tally()[at].overloads);
    }
    return kFinished;
  }

  const Setup& setup_;
  const Forest& forest_;
  const Arena& arena_;
  Shared& shared_;
  const Tree tree_;
  int stage_index_ = 0, list_ = 0;  // the list that holds the parents
};

template <class Sum>
EP_INLINE void prune(const Setup& setup, const Forest& forest, const Arena& arena, const Results& results) {
  __shared__ Shared shared;
  for (;;) {
    if (threadIdx.x == 0) shared.tree = atomicAdd(results.next_tree, 1);
    __syncthreads();
    if (shared.tree >= forest.tree_count) return;
    const Fate fate = Pruner<Sum>(setup, forest, arena, shared).run(results);
    if (threadIdx.x == 0) results.fates[shared.tree] = fate;
    __syncthreads();
  }
}

extern "C" __global__ void __launch_bounds__(kMostThreads, 2)
    prune_quads(const Setup setup, const Forest forest, const Arena arena, const Results results) {
  prune<QuadSums>(setup, forest, arena, results);
}

extern "C" __global__ void __launch_bounds__(kMostThreads, 2)
    prune_profiles(const Setup setup, const Forest forest, const Arena arena, const Results results) {
  prune<ProfileSums>(setup, forest, arena, results);
}

// The sizes that the driver allocates by, then those that layout.py must agree with.
extern "C" __global__ void measure(int* bytes) {
  const int sizes[] = {sizeof(Item), sizeof(Seed),       sizeof(Setup),    sizeof(Stage), sizeof(Rule),
                       sizeof(Tree), sizeof(OrbitShape), sizeof(Survivor), sizeof(Tally)};
  if (grid_thread() == 0)
    for (int size : sizes) *bytes++ = size;
}

}  // namespace ep
