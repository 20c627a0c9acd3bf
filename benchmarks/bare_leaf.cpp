// The least that a leaf can cost: load a fold, add it to a running sum, and compare.
#include <cstddef>
#include <cstdint>

#include "simd.h"

// Leaves read their parents' sums in order, as the real kernel's do, and their folds wherever `offsets` say.
extern "C" long bare_leaves(const int8_t* table, const int64_t* offsets, long count, const int16_t* sums,
                            long parents, int threshold) {
  using namespace ep;
  const Sums level = Sums{} + int16_t(threshold);
  long passed = 0;
  for (long i = 0, parent = 0; i < count; ++i, parent = parent + 1 < parents ? parent + 1 : 0) {
    bool above = false;
    for (int lane = 0; lane < 32; lane += kSumWidth)
      above |= any_above(add_fold(load<Sums>(sums + 32 * parent + lane), table + offsets[i] + lane), level);
    passed += above;
  }
  return passed;
}
