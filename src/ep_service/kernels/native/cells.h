// Lists of cells for the CPU kernel: a column for each field, so that a vector of cells is a few plain loads.
#pragma once
#include <algorithm>
#include <memory>
#include <new>
#include <vector>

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

// A vector of cells. What their two words of sums mean is up to sums.h.
struct Bundle {
  Cell<Floats> cell;
  Ints sums[2];
};

// Neighbouring cells that share a node and halvings, and so a rule.
struct Run {
  unsigned node, halvings;
  size_t begin, end;
};

// The columns of a list, from some cell on. Hot loops hold one by value: the compiler must assume that any
// vector store changes the members of the list itself.
struct Cursor {
  static constexpr int kSeed = 0, kSums = 1, kCoefficients = 3, kFields = kCoefficients + kTerms;
  int32_t* at;
  size_t stride;

  int32_t* operator[](int field) const { return at + field * stride; }
  Cursor operator+(size_t cells) const { return {at + cells, stride}; }

  EP_INLINE Bundle read() const {
    const Cursor& from = *this;
    Bundle bundle{{load<Floats>(from[kSeed]), {}}, {load<Ints>(from[kSums]), load<Ints>(from[kSums + 1])}};
    for (int k = 0; k < kTerms; ++k) bundle.cell.c[k] = load<Floats>(from[kCoefficients + k]);
    return bundle;
  }

  // Writes whole vectors with the chosen cells in front, and moves past those.
  EP_INLINE void write(const Bundle& bundle, Mask keep) {
    const Cursor& to = *this;
    store(to[kSeed], pack(Ints(bundle.cell.seed), keep));
    for (int word = 0; word < 2; ++word) store(to[kSums + word], pack(bundle.sums[word], keep));
    for (int k = 0; k < kTerms; ++k) store(to[kCoefficients + k], pack(Ints(bundle.cell.c[k]), keep));
    at += count(keep);
  }
};

class Cells {
 public:
  std::vector<Run> runs;

  size_t size() const { return runs.empty() ? 0 : runs.back().end; }
  Cursor from(size_t at) const { return {data_.get() + at, stride_}; }

  Cell<float> cell(size_t at) const {
    Cell<float> cell{load<float>(from(at)[Cursor::kSeed]), {}};
    for (int k = 0; k < kTerms; ++k) cell.c[k] = load<float>(from(at)[Cursor::kCoefficients + k]);
    return cell;
  }

  // Makes room for up to `most` cells at the end, and for the spare vector that always follows them.
  Cursor open(size_t most) {
    if (size() + most + kWidth > stride_) grow(size() + most);
    return from(size());
  }

  // Takes in what was written since `open`.
  void close(Cursor cursor, unsigned node, unsigned halvings) {
    const size_t begin = size(), end = cursor.at - data_.get();
    if (end == begin) return;
    if (begin && runs.back().node == node && runs.back().halvings == halvings)
      runs.back().end = end;
    else
      runs.push_back({node, halvings, begin, end});
  }

  // Appends one run of another list, changed on the way.
  template <class Change>
  EP_INLINE void append(const Cells& other, const Run& run, unsigned node, Change change) {
    Cursor to = open(run.end - run.begin);
    for (size_t at = run.begin; at < run.end; at += kWidth) {
      Bundle bundle = other.from(at).read();
      const Mask keep = change(bundle, at, first(run.end - at));
      to.write(bundle, keep);
    }
    close(to, node, run.halvings);
  }

 private:
  __attribute__((noinline)) void grow(size_t needed) {
    // An odd number of cache lines, so that the columns do not compete for one cache set.
    const size_t stride = ((needed + needed / 2 + 1024) / 16 | 1) * 16;
    Buffer<int32_t> data(Cursor::kFields * stride);
    std::fill_n(data.get(), Cursor::kFields * stride, 0);  // stray denormals in the spare elements would be slow
    for (int field = 0; field < Cursor::kFields; ++field)
      std::copy_n(from(0)[field], size(), data.get() + field * stride);
    data_ = std::move(data), stride_ = stride;
  }

  Buffer<int32_t> data_;
  size_t stride_ = 0;
};

}  // namespace ep
