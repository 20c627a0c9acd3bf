"""Ascend, then climb: re-integrate a track exactly, and move it to the top of its peak."""

from dataclasses import dataclass
from math import pi

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ep_service.kernels.backend import Backend
from ep_service.motion import Floats, Model
from ep_service.plan.duty import gaussian_harmonics
from ep_service.plan.regions import Region
from ep_service.reduce.candidates import CANDIDATE, merit, part_merit
from ep_service.search.fold import FoldState

Folds = NDArray[np.complex64]  # [track, segment, harmonic - 1]

MOST_ROUNDS, CLIMB_STEPS, SETTLED_SNR = 10, 5, 0.03
SPAN_EDGES, SHORTEST_SPAN = 64, 1 / 16


def _turned(folds: Folds, change: Floats) -> Folds:
    """Return the folds of tracks whose phase is larger by `change`."""
    angle = (-2 * pi * change).astype(np.float32)
    step = (np.cos(angle) + 1j * np.sin(angle))[..., None]
    return folds * np.cumprod(np.broadcast_to(step, (*step.shape[:-1], folds.shape[-1])), axis=-1)


def _best_span(
    scores: Floats, weights: Floats, least_snr: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the first segment and the stop of each track's visible span."""
    edges = np.unique(np.linspace(0, len(weights), SPAN_EDGES + 1).astype(int))
    starts, stops = (edges[side] for side in np.triu_indices(len(edges), 1))
    summed, weight = np.pad(np.cumsum(scores, axis=1), ((0, 0), (1, 0))), np.append(0, np.cumsum(weights))
    share = np.maximum(weight[stops] - weight[starts], SHORTEST_SPAN * weight[-1])
    snr = (summed[:, stops] - summed[:, starts]) / np.sqrt(share)
    best, whole = snr.argmax(axis=1), np.maximum(summed[:, -1], 0) / np.sqrt(weight[-1])
    is_part = (snr.max(axis=1) > least_snr) & (part_merit(snr.max(axis=1)) > whole)
    return np.where(is_part, starts[best], 0), np.where(is_part, stops[best], len(weights))


@dataclass(frozen=True)
class _Fit:
    """The best template, phase and span for tracks as they stand."""

    candidates: NDArray[np.void]
    folds: Folds  # filtered, and turned so that the pulse is at phase zero
    visible: NDArray[np.bool_]  # [track, segment]


class Polisher:
    """Polishes the candidates of one region."""

    def __init__(
        self, backend: Backend, model: Model, region: Region, state: FoldState, ceiling_snr: float
    ) -> None:
        self._ceiling_snr = ceiling_snr
        self._backend, self._model, self._state = backend, model, state
        ranges = region.polish_ranges(model)
        self._spectra = backend.upload(state.spectra(ranges))
        self._times_s = state.segmentation.times_s
        self._harmonic = np.arange(1, len(ranges) + 1)
        self._duties = region.duty_class.polish_duties

    def ascend(self, params: Floats) -> Folds:
        segment_s = self._state.segmentation.length_s
        track = self._model.track(params, self._times_s)
        bend = track.bend * segment_s**2
        phase = (track.phase + bend / 24) % 1
        return self._backend.ascend(
            self._spectra, phase.astype(np.float32), track.frequency * segment_s, bend.astype(np.float32)
        )

    def polish(self, params: Floats, start_s: Floats, end_s: Floats) -> NDArray[np.void]:
        """Return a CANDIDATE for each track, starting from the span over which it is known to hold."""
        fit = self._fit(params, (start_s[:, None] < self._times_s) & (self._times_s < end_s[:, None]))
        best, climbing = fit.candidates.copy(), np.arange(len(params))
        for _ in range(MOST_ROUNDS):
            fit = self._fit(self._climb(fit), fit.visible)
            gain = merit(fit.candidates) - merit(best[climbing])
            best[climbing[gain > 0]] = fit.candidates[gain > 0]
            going = gain > SETTLED_SNR
            if not going.any():
                break
            climbing, fit = climbing[going], _Fit(fit.candidates[going], fit.folds[going], fit.visible[going])
        return best

    def _fit(self, params: Floats, visible: NDArray[np.bool_]) -> _Fit:
        segmentation, weights, each = self._state.segmentation, self._state.weights, np.arange(len(params))
        folds = self.ascend(params)
        sampled = self._harmonic * params[:, 1, None] * segmentation.sample_time_s < 0.5
        sampled[:, 0] = True
        templates = gaussian_harmonics(self._duties, len(self._harmonic)) * sampled[:, None]
        templates = (templates / np.linalg.norm(templates, axis=-1, keepdims=True)).astype(np.float32)

        profile = np.einsum("ts,tsh->th", visible.astype(np.float32), folds)
        phases = scipy.fft.next_fast_len(32 * len(self._harmonic), real=True)
        filtered = np.pad((templates * profile[:, None]).conj(), ((0, 0), (0, 0), (1, 0)))
        width, phase = np.divmod(
            scipy.fft.irfft(filtered, phases).reshape(len(params), -1).argmax(axis=1), phases
        )
        folds = _turned(folds * templates[each, width][:, None], phase[:, None] / phases)

        scores = folds.real.sum(axis=-1, dtype=float)
        first, stop = _best_span(scores, weights, self._ceiling_snr)
        visible = (first[:, None] <= np.arange(len(weights))) & (np.arange(len(weights)) < stop[:, None])
        summed, weight = np.cumsum(scores * visible, axis=1), np.cumsum(weights * visible, axis=1)
        total_weight = np.maximum(weight[:, -1:], 1e-9)
        lead = summed / np.maximum(summed[:, -1:], 1e-9) - weight / total_weight

        candidates = np.zeros(len(params), CANDIDATE)
        candidates["params"] = params
        candidates["params"][:, 0] = (params[:, 0] + phase / phases) % 1
        candidates["snr"], candidates["duty"] = (
            summed[:, -1] / np.sqrt(total_weight[:, 0]),
            self._duties[width],
        )
        edges_s = np.minimum(np.arange(len(weights) + 1) * segmentation.samples, segmentation.n_samples)
        edges_s = (edges_s - segmentation.n_samples / 2) * segmentation.sample_time_s
        candidates["start_s"], candidates["end_s"] = edges_s[first], edges_s[stop]
        candidates["partial"] = stop - first < len(weights)
        candidates["steadiness"] = np.clip(1 - np.ptp(lead, axis=1), 0, 1)
        return _Fit(candidates, folds, visible)

    def _climb(self, fit: _Fit) -> Floats:
        """Take Newton steps along orthonormal tangents of the model, in which the peak is round."""
        params, folds = fit.candidates["params"], fit.folds * fit.visible[..., None]
        weights = self._state.weights * fit.visible + 1e-6
        root = np.sqrt(weights)
        tangents = (
            np.linalg.qr(self._model.tangents(params, self._times_s) * root[..., None])[0] / root[..., None]
        )
        wave = (2 * pi * self._harmonic).astype(np.float32)
        template = gaussian_harmonics(fit.candidates["duty"], len(wave))
        # Off the peak the measured curvature is too small, so the template's own sets a floor.
        least = folds.real.sum(axis=(1, 2)) * (template**2 @ wave**2)
        change = np.zeros(weights.shape)
        for _ in range(CLIMB_STEPS):
            turned = _turned(folds, change)
            curvature = np.maximum(turned.real.sum(axis=1) @ wave**2, np.maximum(0.8 * least, 1e-9))
            slope = np.einsum("ts,tsk->tk", turned.imag @ wave, tangents)
            change += np.einsum("tk,tsk->ts", slope * (weights.sum(axis=1) / curvature)[:, None], tangents)
        with np.errstate(all="ignore"):  # with only a few turns, a step can leave the model altogether
            moved = self._model.adjust(params, self._times_s, change, weights)
            is_sane = np.isfinite(moved).all(axis=1) & (np.abs(moved[:, 1] / params[:, 1] - 1) < 0.3)
        return np.where(is_sane[:, None], moved, params)
