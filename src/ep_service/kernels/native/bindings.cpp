// The CPU kernels as a Python module. It is built once per instruction set, as EP_MODULE.
// Tables of structs arrive as bytes; cpu.py gives the arrays their meaning, and allocates the outputs.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <stdexcept>

#include "folds.h"
#include "profiles.h"
#include "prune.h"

namespace nb = nanobind;
using namespace ep;

namespace {

template <class T, int kDimensions>
using Array = nb::ndarray<T, nb::ndim<kDimensions>, nb::c_contig, nb::device::cpu>;
using Bytes = Array<const uint8_t, 1>;
using Release = nb::call_guard<nb::gil_scoped_release>;

void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

template <class T>
size_t count_of(const Bytes& bytes) {
  require(bytes.size() % sizeof(T) == 0, "a table does not match its struct");
  return bytes.size() / sizeof(T);
}
template <class T>
const T* as(const Bytes& bytes) { return reinterpret_cast<const T*>(bytes.data()); }

// Complex arrays arrive as floats, with the last axis doubled.
Folds as_folds(const Array<const float, 3>& folds) {
  return {reinterpret_cast<const Complex*>(folds.data()), folds.shape(0), int(folds.shape(1)), int(folds.shape(2) / 2)};
}
Complex* as_complex(const Array<float, 3>& out) { return reinterpret_cast<Complex*>(out.data()); }

int lanes_of(const Folds& folds, const Array<const float, 4>& basis) {
  require(int(basis.shape(0)) == folds.harmonics && basis.shape(3) % 16 == 0, "the basis does not match the folds");
  return 2 * int(basis.shape(3));
}

nb::bytes prune(Bytes setup, Bytes stages, Bytes rules, Bytes shapes, Array<const int8_t, 3> folds, Bytes trees,
                Array<int64_t, 2> tally) {
  require(count_of<Setup>(setup) == 1 && count_of<Stage>(stages) == count_of<Rule>(rules), "mismatched tables");
  const Tables tables{*as<Setup>(setup), as<Stage>(stages), as<Rule>(rules), as<OrbitShape>(shapes), folds.data()};
  const Setup& s = tables.setup;
  require(int(folds.shape(0)) == s.stages && int(folds.shape(1)) == s.rows &&
              int(folds.shape(2)) == row_bytes(s) && int(tally.shape(0)) == s.stages,
          "the fold table does not match the setup");
  std::vector<Survivor> survivors;
  {
    nb::gil_scoped_release release;
    const auto run = [&](auto pruner) {
      for (size_t i = 0; i < count_of<Tree>(trees); ++i) {
        const Tree& tree = as<Tree>(trees)[i];
        require(size_t(tree.pass + 1) * s.stages <= count_of<Stage>(stages), "a tree names a missing pass");
        pruner.run(tree, int(i), survivors);
      }
    };
    Tally* counts = reinterpret_cast<Tally*>(tally.data());
    s.cell_lanes == kQuad ? run(Pruner<QuadSums>(tables, counts)) : run(Pruner<ProfileSums>(tables, counts));
  }
  return nb::bytes(survivors.data(), survivors.size() * sizeof(Survivor));
}

}  // namespace

#define EP_DEFINE_MODULE(name) NB_MODULE(name, module)
EP_DEFINE_MODULE(EP_MODULE) {
  module.def("prune", prune);

  // The pointers stay valid while the caller holds `state`, a layout.Spectra.
  const auto spectra = [](nb::handle state) {
    const auto values = nb::cast<Array<const float, 2>>(state.attr("values").attr("view")("float32"), false);
    const auto shift = nb::cast<Array<const long long, 1>>(state.attr("shift"), false);
    const auto taps = nb::cast<Array<const float, 2>>(state.attr("taps"), false);
    require(taps.size() == kTapPositions * kTaps && values.shape(0) >= kTaps + 2, "a malformed fold state");
    return Spectra{reinterpret_cast<const Complex*>(values.data()),
                   shift.data(),
                   taps.data(),
                   static_cast<long long>(values.shape(0)),
                   int(values.shape(1) / 2),
                   int(shift.size()),
                   nb::cast<double>(state.attr("bins_per_cycle")),
                   nb::cast<float>(state.attr("cosine_mean")),
                   nb::cast<float>(state.attr("cosine_rms"))};
  };

  module.def("interpolate", [spectra](nb::handle state, Array<const double, 1> cycles, Array<float, 3> out) {
    const Spectra from = spectra(state);
    nb::gil_scoped_release release;
    interpolate(from, cycles.data(), cycles.size(), as_complex(out));
  });

  module.def("ascend", [spectra](nb::handle state, Array<const float, 2> phase, Array<const double, 2> cycles,
                                 Array<const float, 2> bend, Array<float, 3> out) {
    const Spectra from = spectra(state);
    require(int(phase.shape(1)) == from.segments, "the tracks do not match the fold state");
    nb::gil_scoped_release release;
    for (size_t i = 0; i < phase.size(); ++i)
      ascend_segment(from, int(i % from.segments), phase.data()[i], cycles.data()[i], bend.data()[i],
                     as_complex(out) + i * from.harmonics);
  });

  module.def("synthesise", [](Array<const float, 3> values, Array<const float, 4> basis, Array<int8_t, 3> table,
                              size_t first_row) {
    const Folds folds = as_folds(values);
    require(first_row + folds.cells <= table.shape(1), "the rows do not fit the table");
    const int lanes = lanes_of(folds, basis), pitch = int(table.shape(2)) / kSubPhases;
    require(basis.shape(2) == kSubPhases && (pitch == lanes + kQuad || pitch == 2 * lanes),
            "the basis does not match the table");
    synthesise(folds, basis.data(), lanes, pitch, table.shape(1), table.data() + first_row * table.shape(2));
  }, Release());

  module.def("score", [](Array<const float, 3> values, Array<const float, 4> basis, Array<float, 1> out) {
    const Folds folds = as_folds(values);
    score(folds, basis.data(), int(basis.shape(2)) * lanes_of(folds, basis) / 2, out.data());
  }, Release());

  module.def("merge", [](Array<const float, 3> values, Bytes merges, Array<float, 3> out) {
    const Folds folds = as_folds(values);
    for (size_t i = 0; i < count_of<Merge>(merges); ++i)
      for (int cell : as<Merge>(merges)[i].cell) require(size_t(cell) < folds.cells, "a merge names a missing cell");
    merge(folds, as<Merge>(merges), count_of<Merge>(merges), as_complex(out));
  }, Release());

  module.def("score_profiles", [](Array<const float, 2> profiles, Array<const float, 2> weights,
                                  Array<const int, 1> widths, bool is_beta, bool is_kadane, Array<float, 1> out) {
    const size_t bins = profiles.shape(1), weight_stride = weights.shape(0) == 1 ? 0 : bins;
    require(bins % 16 == 0 && weights.shape(1) == bins && (!weight_stride || weights.size() == profiles.size()),
            "the weights do not match the profiles");
    ProfileScorer scorer(int(bins), widths.data(), int(widths.size()), is_beta);
    for (size_t i = 0; i < out.size(); ++i) {
      scorer.read(profiles.data() + i * bins, weights.data() + i * weight_stride);
      out.data()[i] = is_kadane ? scorer.kadane() : scorer.boxcars();
    }
  }, Release());

  module.def("supported", [] {
    nb::list names;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
      names.append("avx512");
    if (__builtin_cpu_supports("avx2")) names.append("avx2");
#endif
    names.append("portable");
    return names;
  });
}
