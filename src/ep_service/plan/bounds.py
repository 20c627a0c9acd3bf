"""From settings to the bounds of a search: its model of motion, and its band."""

from math import pi

from ep_service.errors import InputError
from ep_service.motion import LIGHT_M_S, Circular, Model, Polynomial, largest_axis_lt_s
from ep_service.motion.polynomial import NAMES, legendre_rms
from ep_service.plan.duty import STEP_CYCLES
from ep_service.settings.space import SpaceSettings

# The share of an orbit over which each model holds, from the paper.
ORBITS_COVERED = {"accel": 1 / 10, "jerk": 1 / 5, "snap": 1 / 3, "circular": 1.0}
FASTEST_DOPPLER = 0.2
FEWEST_TURNS = 10  # with fewer, whitening cannot tell a pulsar from red noise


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
