// The steps of cleaning that touch every sample of a series. kernels/samples.py says what each is for.
#include "../native/spectra.h"
#include "warp.cuh"

namespace ep {

constexpr int kBlock = 256;
constexpr int kWord = 8;

struct Samples {
  float* values;
  long long length;
};

// ---- Summaries. A thread takes one short stretch, and the host finishes the sum ----

// For each block: its sum, that of its squared steps, and its lowest and highest sample.
extern "C" __global__ void summarise_blocks(const Samples series, float* out) {
  const long long start = grid_thread() * kBlock;
  if (start >= series.length) return;
  const long long stop = lesser(start + kBlock, series.length);
  float last = series.values[start];
  float sum = 0.0f, squares = 0.0f, lowest = last, highest = last;
  for (long long i = start; i < stop; ++i) {
    const float x = series.values[i];
    sum += x;
    squares += (x - last) * (x - last);
    if (x < lowest || x != x) lowest = x;  // a NaN, once met, stays
    if (x > highest || x != x) highest = x;
    last = x;
  }
  float* own = out + 4 * grid_thread();
  own[0] = sum;
  own[1] = squares;
  own[2] = lowest;
  own[3] = highest;
}

extern "C" __global__ void sum_between(const Samples series, const long long* edges, long long count,
                                       double* out) {
  if (grid_thread() >= count) return;
  double sum = 0.0;
  for (long long i = edges[grid_thread()]; i < edges[grid_thread() + 1]; ++i) sum += series.values[i];
  out[grid_thread()] = sum;
}

extern "C" __global__ void mark_flat_words(const Samples series, unsigned char* out) {
  const long long start = grid_thread() * kWord;
  if (start >= series.length) return;
  bool is_flat = start > 0 && start + kWord <= series.length;
  for (int i = 0; is_flat && i < kWord; ++i) is_flat = series.values[start + i] == series.values[start - 1];
  out[grid_thread()] = is_flat;
}

// For each block.
extern "C" __global__ void largest_changes(const Samples series, int lag, float* out) {
  const long long start = grid_thread() * kBlock;
  if (start >= series.length) return;
  float largest = 0.0f;
  for (long long i = start; i < lesser(start + kBlock, series.length - lag); ++i)
    largest = greater(largest, magnitude(series.values[i + lag] - series.values[i]));
  out[grid_thread()] = largest;
}

extern "C" __global__ void column_peaks(const Samples matrix, long long columns, float* out) {
  if (grid_thread() >= columns) return;
  float peak = matrix.values[grid_thread()];
  for (long long i = grid_thread(); i < matrix.length; i += columns) peak = greater(peak, matrix.values[i]);
  out[grid_thread()] = peak;
}

// ---- Changes and copies. A thread makes one number ----

// The stretches of the lines, laid end to end, begin at `firsts`. That has one more entry, for the total.
struct Lines {
  const long long *starts, *firsts;
  const double *levels, *slopes;
  long long count;
};

extern "C" __global__ void draw_lines(const Samples series, const Lines lines, bool subtracts) {
  if (grid_thread() >= lines.firsts[lines.count]) return;
  long long line = 0;
  for (long long above = lines.count; above - line > 1;) {
    const long long middle = (line + above) / 2;
    if (lines.firsts[middle] <= grid_thread())
      line = middle;
    else
      above = middle;
  }
  const long long along = grid_thread() - lines.firsts[line];
  const double value = lines.levels[line] + lines.slopes[line] * double(along);
  float& sample = series.values[lines.starts[line] + along];
  sample = subtracts ? sample - value : value;
}

// Scales each block, fades `ramp` samples at each end, and pads with zeros. `out` may be the series itself.
extern "C" __global__ void scale_blocks(const Samples series, const float* factors, long long ramp,
                                        const Samples out) {
  const long long i = grid_thread();
  if (i >= out.length) return;
  const long long from_end = lesser(i, series.length - 1 - i);
  float value = from_end < 0 ? 0.0f : series.values[i] * factors[i / kBlock];
  if (from_end >= 0 && from_end < ramp) {
    const float sine = rotation(0.25f * float(from_end) / float(ramp)).im;
    value *= sine * sine;
  }
  out.values[i] = value;
}

extern "C" __global__ void sum_pairs(const Samples series, const Samples out) {
  if (const long long i = grid_thread(); i < out.length)
    out.values[i] = series.values[2 * i] + series.values[2 * i + 1];
}

// Lays windows end to end, with zeros for the samples that do not exist.
extern "C" __global__ void cut_windows(const Samples series, const long long* starts, long long length,
                                       float factor, const Samples out) {
  const long long i = grid_thread();
  if (i >= out.length) return;
  const long long at = starts[i / length] + i % length;
  out.values[i] = at >= 0 && at < series.length ? series.values[at] * factor : 0.0f;
}

// The same for half-overlapping frames, each less its mean and times a window.
extern "C" __global__ void cut_frames(const Samples series, const float* means, const float* window,
                                      long long length, const Samples out) {
  const long long i = grid_thread();
  if (i >= out.length) return;
  const long long frame = i / length;
  out.values[i] = (series.values[frame * (length / 2) + i % length] - means[frame]) * window[i % length];
}

// ---- Between cuFFT and its inverse ----

// Each row of so many bins has its own scale.
extern "C" __global__ void take_power(const Complex* bins, const float* scales, long long width,
                                      const Samples out) {
  if (const long long i = grid_thread(); i < out.length)
    out.values[i] = (bins[i].re * bins[i].re + bins[i].im * bins[i].im) * scales[i / width];
}

// The response stops short of the Nyquist bin, which follows its neighbour.
extern "C" __global__ void apply_response(Complex* bins, const Samples response) {
  if (const long long i = grid_thread(); i <= response.length)
    bins[i] = bins[i] * response.values[lesser(i, response.length - 1)];
}

extern "C" __global__ void apply_ramps(Complex* bins, long long rows, long long width, const Complex* ramps,
                                       const long long* choices) {
  if (const long long i = grid_thread(); i < rows * width)
    bins[i] = bins[i] * ramps[choices[i / width] * width + i % width];
}

}  // namespace ep
