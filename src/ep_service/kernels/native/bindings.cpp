// The CPU kernels as a Python module. It is built once per instruction set, as EP_MODULE.
// Tables of structs arrive as bytes; cpu.py gives the arrays their meaning, and allocates the outputs.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <stdexcept>

#include "fold_table.h"
#include "geometries.h"
#include "mirrors.h"
#include "paper/profiles.h"
#include "paper/sums.h"
#include "paper/taylor_orbit.h"
#include "prune.h"
#include "sums.h"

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
const T* as(const Bytes& bytes) {
  return reinterpret_cast<const T*>(bytes.data());
}

// Complex arrays arrive as floats, with the last axis doubled.
Folds as_folds(const Array<const float, 3>& folds) {
  return {reinterpret_cast<const Complex*>(folds.data()), folds.shape(0), int(folds.shape(1)),
          int(folds.shape(2) / 2)};
}
Complex* as_complex(const Array<float, 3>& out) { return reinterpret_cast<Complex*>(out.data()); }

int bins_of(int harmonics, const Array<const float, 4>& basis) {
  require(int(basis.shape(0)) == harmonics && basis.shape(3) % kStretch == 0,
          "the basis does not match the folds");
  return 2 * int(basis.shape(3));
}

TableMaker table_maker(const Array<int8_t, 3>& table, int segments, int harmonics,
                       const Array<const int16_t, 4>& waves, float fold_scale) {
  require(int(waves.shape(0)) == harmonics && waves.shape(1) == kSubPhases &&
              waves.shape(2) % kStretch == 0 && waves.shape(3) == 2,
          "the basis does not match the folds");
  const int bins = 2 * int(waves.shape(2));
  const int pitch = int(table.shape(2)) / kSubPhases;
  require(int(table.shape(0)) == segments && (pitch == bins + kQuad || pitch == 2 * bins),
          "the basis does not match the table");
  const auto* pairs = reinterpret_cast<const int32_t*>(waves.data());
  return {{table.data(), table.shape(1), bins, pitch}, segments, harmonics, pairs, fold_scale};
}

// The arguments of `prune`, before the geometry gives them their types.
struct Block {
  Bytes setup;
  Bytes stages;
  Bytes rules;
  Bytes constants;
  Bytes shapes;
  Array<const int8_t, 3> folds;
  Bytes trees;
  Array<uint8_t, 1> tally;
};

template <class Geometry, class Sum>
nb::bytes prune_with(const Block& block) {
  using Constants = typename Geometry::Constants;
  constexpr int kTerms = Geometry::kTerms;
  const size_t stages = count_of<Stage>(block.stages);
  require(count_of<Constants>(block.constants) == 1 && count_of<Rule<kTerms>>(block.rules) == stages,
          "mismatched tables");
  const Setup& setup = *as<Setup>(block.setup);
  require(int(block.folds.shape(0)) == setup.stages && int(block.folds.shape(1)) == setup.rows &&
              int(block.folds.shape(2)) == row_bytes(setup) &&
              block.tally.size() == setup.stages * sizeof(Tally),
          "the fold table does not match the setup");
  const Geometry geometry{*as<Constants>(block.constants), as<typename Geometry::Shape>(block.shapes)};
  const Tables<Geometry> tables{setup, geometry, as<Stage>(block.stages), as<Rule<kTerms>>(block.rules),
                                block.folds.data()};

  std::vector<Survivor<kTerms>> survivors;
  {
    nb::gil_scoped_release release;
    Pruner<Geometry, Sum> pruner(tables, reinterpret_cast<Tally*>(block.tally.data()));
    for (size_t i = 0; i < count_of<Tree>(block.trees); ++i) {
      const Tree& tree = as<Tree>(block.trees)[i];
      require(tree.pass >= 0 && size_t(tree.pass + 1) * setup.stages <= stages,
              "a tree names a missing pass");
      pruner.run(tree, int(i), survivors);
    }
  }
  return nb::bytes(survivors.data(), survivors.size() * sizeof(survivors[0]));
}

// Adds a submodule with one geometry's `prune`, and the descriptions of its structs.
template <class Geometry, bool kIsPapersOwn = false>
void add_geometry(nb::module_& parent, const char* name) {
  nb::module_ module = parent.def_submodule(name);
  module.def("prune", [](Bytes setup, Bytes stages, Bytes rules, Bytes constants, Bytes shapes,
                         Array<const int8_t, 3> folds, Bytes trees, Array<uint8_t, 1> tally) {
    const Block block{setup, stages, rules, constants, shapes, folds, trees, tally};
    require(count_of<Setup>(setup) == 1, "mismatched tables");
    if (as<Setup>(setup)->cell_bins != kQuad) return prune_with<Geometry, ProfileSums>(block);
    if constexpr (!kIsPapersOwn) return prune_with<Geometry, QuadSums>(block);
    throw std::invalid_argument("this geometry needs whole profiles");
  });
  nb::dict structs;
  structs["Rule"] = describe<Rule<Geometry::kTerms>>();
  structs["Survivor"] = describe<Survivor<Geometry::kTerms>>();
  structs["Constants"] = describe<typename Geometry::Constants>();
  structs["Shape"] = describe<typename Geometry::Shape>();
  module.attr("structs") = structs;
  module.attr("has_cuda") = !kIsPapersOwn;
}

// Adds what layout.py must agree with, whatever the geometry.
void add_layout(nb::module_& module) {
  nb::dict structs;
  structs["Setup"] = describe<Setup>();
  structs["Stage"] = describe<Stage>();
  structs["Tree"] = describe<Tree>();
  structs["Tally"] = describe<Tally>();
  structs["Merge"] = describe<Merge>();
  module.attr("structs") = structs;
  nb::dict sizes;
  sizes["SUB_PHASES"] = kSubPhases;
  sizes["QUAD"] = kQuad;
  sizes["FRACTION_BITS"] = kFractionBits;
  sizes["TAPS"] = kTaps;
  sizes["TAP_POSITIONS"] = kTapPositions;
  module.attr("sizes") = sizes;
}

}  // namespace

#define EP_DEFINE_MODULE(name) NB_MODULE(name, module)
EP_DEFINE_MODULE(EP_MODULE) {
  add_layout(module);
  nb::module_ geometries = module.def_submodule("geometries");
#define EP_ADD_GEOMETRY(name, type) add_geometry<type>(geometries, #name);
  EP_FOR_EACH_GEOMETRY(EP_ADD_GEOMETRY)
  add_geometry<TaylorOrbit, true>(geometries, "taylor_orbit");

  // The pointers stay valid while the caller holds `given`, a layout.Spectra.
  const auto spectra = [](nb::handle given) {
    const auto values = nb::cast<Array<const float, 2>>(given.attr("values").attr("view")("float32"), false);
    const auto shift = nb::cast<Array<const long long, 1>>(given.attr("shift"), false);
    const auto taps = nb::cast<Array<const float, 2>>(given.attr("taps"), false);
    require(taps.size() == kTapPositions * kTaps && values.shape(0) >= kTaps + 2,
            "malformed segment spectra");
    return Spectra{reinterpret_cast<const Complex*>(values.data()),
                   shift.data(),
                   taps.data(),
                   static_cast<long long>(values.shape(0)),
                   int(values.shape(1) / 2),
                   int(shift.size()),
                   nb::cast<double>(given.attr("bins_per_cycle")),
                   nb::cast<float>(given.attr("cosine_mean")),
                   nb::cast<float>(given.attr("cosine_rms"))};
  };

  module.def(
      "take_bins",
      [](Array<const float, 2> transforms, Array<const long long, 1> sources, Array<float, 2> out,
         size_t first) {
        const long long length = transforms.shape(1) / 2;
        const size_t stride = out.shape(1) / 2;
        require(sources.size() == out.shape(0) && first + transforms.shape(0) <= stride,
                "the transforms do not fit the segment spectra");
        require(std::all_of(sources.data(), sources.data() + sources.size(),
                            [=](long long source) { return -length <= source && source < length; }),
                "no such bin");
        take_bins(reinterpret_cast<const Complex*>(transforms.data()), transforms.shape(0), length,
                  sources.data(), sources.size(), reinterpret_cast<Complex*>(out.data()) + first, stride);
      },
      Release());

  module.def("interpolate", [spectra](nb::handle given, Array<const double, 1> cycles, Array<float, 3> out) {
    const Spectra from = spectra(given);
    nb::gil_scoped_release release;
    interpolate(from, cycles.data(), cycles.size(), as_complex(out));
  });

  module.def("ascend", [spectra](nb::handle given, Array<const float, 2> phase, Array<const double, 2> cycles,
                                 Array<const float, 2> fdot, Array<float, 3> out) {
    const Spectra from = spectra(given);
    require(int(phase.shape(1)) == from.segments, "the tracks do not match the segment spectra");
    nb::gil_scoped_release release;
    for (size_t i = 0; i < phase.size(); ++i)
      ascend_segment(from, int(i % from.segments), phase.data()[i], cycles.data()[i], fdot.data()[i],
                     as_complex(out) + i * from.harmonics);
  });

  module.def("tabulate", [spectra](nb::handle given, Array<const double, 1> cycles,
                                   Array<const int16_t, 4> waves, float fold_scale, Array<int8_t, 3> out) {
    const Spectra from = spectra(given);
    require(out.shape(1) == cycles.size(), "the rows do not fit the table");
    nb::gil_scoped_release release;
    table_maker(out, from.segments, from.harmonics, waves, fold_scale).tabulate(from, cycles.data());
  });

  module.def(
      "synthesise",
      [](Array<const float, 3> values, Array<const int16_t, 4> waves, float fold_scale, Array<int8_t, 3> out,
         size_t first_row) {
        const Folds folds = as_folds(values);
        require(first_row + folds.cells <= out.shape(1), "the rows do not fit the table");
        table_maker(out, folds.segments, folds.harmonics, waves, fold_scale).synthesise(folds, first_row);
      },
      Release());

  module.def(
      "score",
      [](Array<const float, 3> values, Array<const float, 4> basis, Array<float, 1> out) {
        const Folds folds = as_folds(values);
        score(folds, basis.data(), int(basis.shape(2)) * bins_of(folds.harmonics, basis) / 2, out.data());
      },
      Release());

  module.def(
      "merge",
      [](Array<const float, 3> values, Bytes merges, Array<float, 3> out) {
        const Folds folds = as_folds(values);
        for (size_t i = 0; i < count_of<Merge>(merges); ++i)
          for (int cell : as<Merge>(merges)[i].cell)
            require(size_t(cell) < folds.cells, "a merge names a missing cell");
        merge(folds, as<Merge>(merges), count_of<Merge>(merges), as_complex(out));
      },
      Release());

  module.def(
      "score_profiles",
      [](Array<const float, 2> profiles, Array<const float, 2> weights, Array<const int, 1> widths,
         bool is_beta, bool is_kadane, Array<float, 1> out) {
        const size_t bins = profiles.shape(1);
        const size_t weight_stride = weights.shape(0) == 1 ? 0 : bins;
        require(bins % 16 == 0 && weights.shape(1) == bins &&
                    (!weight_stride || weights.size() == profiles.size()),
                "the weights do not match the profiles");
        ProfileScorer scorer(int(bins), widths.data(), int(widths.size()), is_beta);
        for (size_t i = 0; i < out.size(); ++i) {
          scorer.read(profiles.data() + i * bins, weights.data() + i * weight_stride);
          out.data()[i] = is_kadane ? scorer.kadane() : scorer.boxcars();
        }
      },
      Release());

  module.def("supported", [] {
    nb::list names;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
      names.append("avx512");
    if (__builtin_cpu_supports("avx2")) names.append("avx2");
#endif
    names.append("portable");
    return names;
  });
}
