"""From settings to the search space: a model, and regions of frequency for each duty class."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, inf, log2, pi, sqrt

import numpy as np

from ep_service.errors import InputError
from ep_service.motion import LIGHT_M_S, Circular, Model, Polynomial, largest_axis_lt_s
from ep_service.motion.polynomial import NAMES, legendre_rms
from ep_service.plan.duty import STEP_CYCLES, DutyClass
from ep_service.plan.segments import Segmentation
from ep_service.series import Trial
from ep_service.settings.space import SpaceSettings

# The share of an orbit over which each model holds, from the paper.
ORBITS_COVERED = {"accel": 1 / 10, "jerk": 1 / 5, "snap": 1 / 3, "circular": 1.0}
FASTEST_DOPPLER = 0.2
FEWEST_TURNS = 10  # with fewer, whitening cannot tell a pulsar from red noise
# Narrow classes are cheap for slow pulsars, which are also the ones that need them.
DEFAULT_NARROW_CLASSES_HZ = {0.05: 64.0, 0.025: 8.0, 0.0125: 1.0}
# Smearing, as a share of the turn, at which a wide template takes over, and at which nothing is left.
SMEARED_DUTY, SMEARED_FROM, ERASED_FROM = 0.25, 0.16, 0.7

SEGMENT_COUNTS = (2, 4, 8, 16, 32, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096)
USUAL_SEGMENTS = 64
FFA_SEGMENTS = 8
CURVATURE_STEPS = 0.55  # most rms curvature inside a segment
SEGMENTS_PER_ORBIT = 12


@dataclass(frozen=True)
class Region:
    """At most an octave of seed frequencies, with one duty class and one number of segments."""

    duty_class: DutyClass
    segmentation: Segmentation
    low_hz: float
    high_hz: float
    band_hz: tuple[float, float]  # of the whole duty class, whose outer edges are padded

    def seeds_hz(self, doppler: float) -> tuple[float, float]:
        """Return the range of seeds that covers the region where the Doppler shift reaches this far."""
        low_pad, high_pad = self.low_hz == self.band_hz[0], self.high_hz == self.band_hz[1]
        return self.low_hz * (1 - doppler * low_pad), self.high_hz * (1 + doppler * high_pad)

    def all_seeds_hz(self, model: Model) -> tuple[float, float]:
        return self.seeds_hz(model.doppler(self.segmentation.count * self.segmentation.length_s / 2))

    def reach_hz(self, model: Model, seeds_hz: tuple[float, float] | None = None) -> tuple[float, float]:
        """Return the frequencies that the tracks from these seeds, or from all, can visit."""
        length_s = self.segmentation.count * self.segmentation.length_s
        doppler, drift = model.doppler(length_s / 2), model.drift(length_s)
        low, high = seeds_hz or self.all_seeds_hz(model)
        margin = 3 * self.duty_class.seed_spacing / self.segmentation.length_s
        low = max(low * (1 - drift), self.band_hz[0] * (1 - doppler))
        high = min(high * (1 + drift), self.band_hz[1] * (1 + doppler))
        return max(low - margin, low / 2), high + margin

    def polish_ranges(self, model: Model) -> list[tuple[int, int]]:
        """Return the bins of the fold state that this region needs, harmonic by harmonic."""
        low, high = self.reach_hz(model)
        harmonics = self.segmentation.harmonics_under_nyquist(low, self.duty_class.polish_harmonics)
        return self.segmentation.bin_ranges(low, high, harmonics)


def shortest_period_s(settings: SpaceSettings, length_s: float) -> float:
    """Return the shortest orbital period searched, or 0 for a model without motion."""
    if settings.model == "freq":
        return 0.0
    return settings.porb_min_s or length_s / ORBITS_COVERED[settings.model]


def choose_model(settings: SpaceSettings, length_s: float) -> Model:
    """Return the model, with its bounds in seconds."""
    if settings.model == "freq":
        return Polynomial(())
    period_s = shortest_period_s(settings, length_s)
    axis_s, omega = largest_axis_lt_s(period_s, settings.mc_max_msun, settings.mp_min_msun), 2 * pi / period_s
    model: Model = Circular(axis_s, omega**2)
    if settings.model != "circular":
        limits = settings.derivative_limits[: NAMES.index(settings.model)]
        bounds = (axis_s * omega**k if m is None else m / LIGHT_M_S for k, m in enumerate(limits, start=2))
        model = Polynomial(tuple(bounds))
    if not 0 <= model.doppler(length_s / 2) < FASTEST_DOPPLER:
        raise InputError(
            f"the bounds on the motion reach over {FASTEST_DOPPLER} of the speed of light within these "
            f"{length_s:.0f} s; raise --porb-min, or lower --mc-max or the limits on the derivatives."
        )
    return model


def describe_motion(settings: SpaceSettings, length_s: float, top_hz: float) -> str:
    """Say what is searched, and, since a polynomial only approximates an orbit, which orbits it follows."""
    model, period_s = choose_model(settings, length_s), shortest_period_s(settings, length_s)
    if not isinstance(model, Polynomial):
        return f"circular orbits from {period_s:.4g} s, companions to {settings.mc_max_msun:g} solar masses"
    names = ("|a| < {:.4g} m/s^2", "|j| < {:.4g} m/s^3", "|s| < {:.4g} m/s^4")
    limits = ", ".join(
        name.format(bound * LIGHT_M_S) for name, bound in zip(names, model.bounds, strict=False)
    )
    # The first term left out must stay under a step. For a given companion it scales as period^(2/3 - order).
    order = len(model.bounds) + 2
    axis_s = largest_axis_lt_s(1.0, settings.mc_max_msun, settings.mp_min_msun)
    error = top_hz * axis_s * (2 * pi) ** order * legendre_rms(order, length_s / 2) / STEP_CYCLES
    return (
        f"{limits or 'constant frequency'}; at {top_hz:g} Hz that follows every orbit longer than "
        f"{max(period_s, error ** (1 / (order - 2 / 3))):.3g} s, and shorter ones with lighter companions"
    )


def choose_band(
    settings: SpaceSettings, source: str, length_s: float, sample_time_s: float
) -> tuple[float, float]:
    nyquist_hz = 0.5 / sample_time_s
    high = settings.f_max_hz or min(max(1000.0, 2 * (settings.f_min_hz or 0)), 0.8 * nyquist_hz)
    low = settings.f_min_hz or max(min(0.5, high / 2), FEWEST_TURNS / length_s)
    if max(low, high) > nyquist_hz:
        raise InputError(
            f"{source}: the band reaches {max(low, high):g} Hz, above the data's Nyquist frequency; "
            f"keep --f-min and --f-max under {nyquist_hz:g}."
        )
    if low * length_s < 1:
        raise InputError(
            f"{source}: {length_s:g} s do not hold one turn at {low:g} Hz; "
            f"raise --f-min above {1 / length_s:.3g}."
        )
    if low >= high:
        raise InputError(
            f"{source}: no band is left between {low:g} and {high:g} Hz in {length_s:g} s of data; "
            "give --f-min and --f-max, or a longer observation."
        )
    return low, high


def _duty_bands(settings: SpaceSettings, blur_s: float) -> Iterator[tuple[float, float, float]]:
    """Yield each class's duty, and the frequencies between which it is worth running."""
    if settings.duty_min is None:
        widest, narrowest = settings.duty_max, min(0.1, settings.duty_max)
        ceilings = {duty: top for duty, top in DEFAULT_NARROW_CLASSES_HZ.items() if duty < 0.9 * narrowest}
    else:
        widest, narrowest, ceilings = max(settings.duty_max, settings.duty_min), settings.duty_min, {}
    # Neighbouring classes are at most a factor of two apart, which costs a pulse between them 3% of its S/N.
    ladder = np.geomspace(widest, narrowest, ceil(log2(widest / narrowest) - 1e-9) + 1)
    ceilings = {round(float(duty), 6): inf for duty in ladder[1:]} | ceilings

    hand_over_hz = (SMEARED_FROM if widest < SMEARED_FROM else ERASED_FROM) / blur_s
    yield widest, 0.0, hand_over_hz
    yield SMEARED_DUTY, hand_over_hz, ERASED_FROM / blur_s
    for duty, top_hz in ceilings.items():
        yield duty, 0.0, min(top_hz, sqrt(2) * duty / blur_s)


def narrowest_pulse_s(settings: SpaceSettings, band_hz: tuple[float, float]) -> float:
    """Return the FWHM of the briefest pulse searched for, which sets the spacing of DM trials."""
    bands = _duty_bands(settings, blur_s=1e-12)
    return min(
        duty / min(top, band_hz[1]) for duty, low, top in bands if low < band_hz[1] and top > band_hz[0]
    )


def count_segments(
    model: Model, duty_class: DutyClass, low_hz: float, high_hz: float, trial: Trial, asked: int | None
) -> int:
    length_s = trial.length_s
    most = max(2, min(low_hz * length_s, trial.n_samples / 8))  # a segment should hold a whole turn
    usual = FFA_SEGMENTS if model.name == "freq" else USUAL_SEGMENTS
    curvature = high_hz * model.derivative_bounds(length_s / 2)[0] * legendre_rms(2, length_s / 2)
    fewest = sqrt(curvature / (CURVATURE_STEPS * duty_class.step))
    if isinstance(model, Circular):
        fewest = max(fewest, SEGMENTS_PER_ORBIT * length_s * sqrt(model.max_w) / (2 * pi))
    if fewest > min(SEGMENT_COUNTS[-1], trial.n_samples / 8):
        raise InputError(
            f"{trial.source}: following this motion at {high_hz:g} Hz would take {fewest:.0f} segments; "
            "raise --porb-min or --duty-min, or lower --mc-max or --f-max."
        )
    if asked and not fewest / 2 <= asked <= trial.n_samples / 8:
        raise InputError(f"--segments {asked} does not suit {high_hz:g} Hz; leave it to the planner.")
    wanted = max(fewest, max(count for count in SEGMENT_COUNTS if count <= min(usual, most)))
    return asked or min(count for count in SEGMENT_COUNTS if count >= wanted)


def lay_out_regions(
    settings: SpaceSettings, model: Model, band_hz: tuple[float, float], trial: Trial, smearing_s: float
) -> tuple[Region, ...]:
    """Return the regions of one DM trial, without the frequencies that its smearing has erased."""
    if model.name == "freq" and settings.segments and settings.segments.bit_count() != 1:
        raise InputError(f"--segments is {settings.segments}; the P-FFA needs a power of two.")
    blur_s = max(smearing_s, 0.7 * trial.sample_time_s)  # a sample is as wide as a Gaussian of this FWHM
    regions = []
    for duty, from_hz, to_hz in _duty_bands(settings, blur_s):
        low, high = max(band_hz[0], from_hz), min(band_hz[1], to_hz, 0.5 / trial.sample_time_s)
        if low >= high:
            continue
        # Octaves count down from the top of the whole band, so that classes and DM trials share calibrations.
        octaves = band_hz[1] / 2 ** np.arange(ceil(log2(band_hz[1] / low)), 0, -1)
        edges = [low, *(float(edge) for edge in octaves if 1.1 * low < edge < high / 1.1), high]
        for start, stop in pairwise(edges):
            count = count_segments(model, DutyClass(duty), start, stop, trial, settings.segments)
            segmentation = Segmentation(trial.n_samples, trial.sample_time_s, count)
            regions.append(Region(DutyClass(duty), segmentation, start, stop, (low, high)))
    return tuple(regions)
