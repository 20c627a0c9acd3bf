// The layout of the paper's tables, shared by the CPU and CUDA kernels.
//
// Each bin of a profile is repeated for every boxcar width, and the rows are repeated for every acceleration.
#pragma once
#include "../geometry.h"

namespace ep {

template <class T>
EP_INLINE Address<T> bank_address(const Setup& setup, const Place<T>& place) {
  const PaperSetup& paper = setup.paper;
  if (!(paper.widths | paper.fdots)) return address_of(setup, place);
  const int widths = paper.widths ? paper.widths : 1;
  const int fdots = paper.fdots ? paper.fdots : 1;
  const float rows = float(setup.rows / fdots);
  const float phases = float(kSubPhases * setup.phase_bins / widths);
  const auto clip = [](T x, float most) { return at_least_zero(x < most ? x : most + T{}); };
  const T layer =
      clip(nearest_whole(place.fdot * (1.0f / paper.fdot_spacing)) + float(fdots / 2), float(fdots - 1));
  const T phase = nearest_whole((place.turns + 0.5f) * phases);
  const T bin = nearest_whole(phase * 0.5f - 0.25f);  // phase / kSubPhases, rounded down
  return {clip(place.row, rows - 1.0f) + layer * rows, phase + bin * float(kSubPhases * (widths - 1))};
}

}  // namespace ep
