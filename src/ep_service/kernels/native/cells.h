// Growable struct-of-arrays storage for the CPU kernel.
#pragma once
#include <algorithm>
#include <cstdlib>
#include <memory>
#include <new>

#include "geometry.h"
#include "simd.h"

namespace ep {

// Uninitialised and aligned to a cache line, which std::vector is not.
template <class T>
class Buffer {
 public:
  explicit Buffer(size_t size = 0) : data_(static_cast<T*>(::operator new(size * sizeof(T), kLine))) {}
  T* get() const { return data_.get(); }

 private:
  static constexpr std::align_val_t kLine{64};
  struct Free {
    void operator()(T* data) const { ::operator delete(data, kLine); }
  };
  std::unique_ptr<T, Free> data_;
};

// Survivors have the fields before kParent. Cells on their way to a sum also name their parent and fold.
enum Field { kSeed, kCoefficients, kNode = kCoefficients + kTerms, kHalvings, kParent, kFold };

template <int kFields>
class Cells {
 public:
  size_t size = 0;

  int32_t* column(int field) const { return data_.get() + field * stride_; }
  Ints get(int field, size_t at) const { return load<Ints>(column(field) + at); }

  Cell<Floats> cells(size_t at) const {
    Cell<Floats> cell;
    cell.seed = Floats(get(kSeed, at));
    for (int k = 0; k < kTerms; ++k) cell.c[k] = Floats(get(kCoefficients + k, at));
    return cell;
  }
  Cell<float> cell(size_t at) const {
    Cell<float> cell;
    cell.seed = load<float>(column(kSeed) + at);
    for (int k = 0; k < kTerms; ++k) cell.c[k] = load<float>(column(kCoefficients + k) + at);
    return cell;
  }

  // Whole vectors are read and written, so a spare one always follows the last cell.
  void make_room(size_t more) {
    if (size + more + kWidth > stride_) grow(size + more);
  }

  // Writes one field of the cells that are about to be appended.
  void put(int field, Ints values, Mask keep) { store(column(field) + size, pack(values, keep)); }

  // Appends the chosen cells. There must be room.
  EP_INLINE void append(const Cell<Floats>& cell, unsigned node, unsigned halvings, Ints parent, Mask keep) {
    const auto [to, stride] = end();
    store(to + kSeed * stride, pack(Ints(cell.seed), keep));
    for (int k = 0; k < kTerms; ++k) store(to + (kCoefficients + k) * stride, pack(Ints(cell.c[k]), keep));
    store(to + kNode * stride, Ints{} + int32_t(node));
    store(to + kHalvings * stride, Ints{} + int32_t(halvings));
    if constexpr (kFields > kParent) store(to + kParent * stride, pack(parent, keep));
    size += count(keep);
  }
  template <int kOtherFields>
  EP_INLINE void append(const Cells<kOtherFields>& other, size_t at, Mask keep) {
    Ints values[kFields];
    for (int field = 0; field < kFields; ++field) values[field] = pack(other.get(field, at), keep);
    const auto [to, stride] = end();
    for (int field = 0; field < kFields; ++field) store(to + field * stride, values[field]);
    size += count(keep);
  }

  // The end of the run of cells that share a node and halvings with the one at `begin`.
  size_t run_end(size_t begin) const {
    const int32_t node = column(kNode)[begin], halvings = column(kHalvings)[begin];
    for (size_t at = begin; at < size; at += kWidth) {
      const Mask others = mask((get(kNode, at) != node) | (get(kHalvings, at) != halvings));
      if (others) return std::min(size, at + __builtin_ctz(others));
    }
    return size;
  }

 private:
  // Copies, because the compiler must assume that any vector store changes the members.
  std::pair<int32_t*, size_t> end() const { return {data_.get() + size, stride_}; }

  __attribute__((noinline)) void grow(size_t needed) {
    // An odd number of cache lines, so that the columns do not compete for one cache set.
    const size_t stride = ((needed + needed / 2 + 1024) / 16 | 1) * 16;
    Buffer<int32_t> data(kFields * stride);
    std::fill_n(data.get(), kFields * stride, 0);  // stray denormals in the spare elements would be slow
    for (int field = 0; field < kFields; ++field) std::copy_n(column(field), size, data.get() + field * stride);
    data_ = std::move(data), stride_ = stride;
  }

  Buffer<int32_t> data_;
  size_t stride_ = 0;
};

// The survivors of a stage, each with its running sum.
class Population : public Cells<kParent> {
 public:
  explicit Population(int lanes) : vectors_(lanes / kSumWidth) {}

  Sums* sum(size_t at) const { return sums_.get() + at * vectors_; }

  int peak(size_t at) const {
    Sums best = sum(at)[0];
    for (int v = 1; v < vectors_; ++v) best = larger(best, sum(at)[v]);
    int16_t peak = best[0];
    for (int lane = 1; lane < kSumWidth; ++lane) peak = std::max<int16_t>(peak, best[lane]);
    return peak;
  }

  void make_room(size_t more) {
    Cells::make_room(more);
    if (size + more < capacity_) return;
    capacity_ = (size + more) * 3 / 2 + 1024;
    Buffer<Sums> sums(capacity_ * vectors_);
    std::copy_n(sums_.get(), size * vectors_, sums.get());
    sums_ = std::move(sums);
  }

  void move(size_t from, size_t to) {
    for (int field = 0; field < kParent; ++field) column(field)[to] = column(field)[from];
    std::copy(sum(from), sum(from + 1), sum(to));
  }

 private:
  int vectors_;
  Buffer<Sums> sums_;
  size_t capacity_ = 0;
};

}  // namespace ep
