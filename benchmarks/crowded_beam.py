"""A beam like HTRU-S with many faint binaries at random DMs, so that one search measures a completeness."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from blind import LIGHT_M_S
from harness import RESULTS, Size
from surveys import HTRU

from ep_service.formats.recording import Header
from ep_service.formats.sigproc import write_sigproc
from ep_service.formats.sky import parse_position, parse_site
from ep_service.prepare.dispersion import delay_s
from ep_service.simulate import Pulsar, phase_turns
from ep_service.simulate.pulses import profile

DM_RANGE = (20.0, 22.6)
DMS = 12
PULSARS_PER_DM = 10
SPINS_HZ = (8.0, 700.0)
SNRS = (7.0, 15.0)  # before the loss to two bits, which is 6%
MOST_ACCEL_M_S2 = 150.0
BLOCK_SAMPLES = 8192
PROFILE_BINS = 4096
MIDDLE_LEVEL = 1.5  # of two bits, whose step is the rms of the noise


def draw_pulsars() -> list[Pulsar]:
    """Spins are uniform in the logarithm. The S/N are evenly spread, and shuffled."""
    rng = np.random.default_rng(0)
    dms = np.repeat(rng.uniform(*DM_RANGE, DMS), PULSARS_PER_DM)
    snrs = rng.permutation(np.linspace(*SNRS, len(dms)))
    spins_hz = np.exp(rng.uniform(*np.log(SPINS_HZ), len(dms)))
    accels = rng.uniform(-MOST_ACCEL_M_S2, MOST_ACCEL_M_S2, len(dms))
    return [
        Pulsar(snr=snr, f=spin_hz, dm=dm, accel=accel, duty=0.1)
        for snr, spin_hz, dm, accel in np.column_stack([snrs, spins_hz, dms, accels]).tolist()
    ]


def header_of(size: Size) -> Header:
    width_mhz = HTRU.bandwidth_mhz / HTRU.channels
    band_mhz = HTRU.centre_mhz + width_mhz * ((HTRU.channels - 1) / 2 - np.arange(HTRU.channels))
    return Header(
        source_name="crowd",
        telescope="Parkes",
        site=parse_site("Parkes"),
        position=parse_position(HTRU.ra, HTRU.dec, "the benchmark"),
        start_day=60000,
        start_s=0.0,
        barycentric=False,
        sample_time_s=HTRU.tsamp,
        n_samples=2 ** size.log2_samples(HTRU.log2_samples or 0),
        frequencies_mhz=tuple(band_mhz.tolist()),
        channel_width_mhz=width_mhz,
        dm=0.0,
    )


def _pulses(pulsars: Sequence[Pulsar], header: Header, first: int, count: int) -> np.ndarray:
    """Return the sum of some pulsars in one channel, at steps of half a sample."""
    t_s = (first + np.arange(2 * count) / 2) * header.sample_time_s - header.length_s / 2
    total = np.zeros(len(t_s), np.float32)
    for pulsar in pulsars:
        shape = profile(pulsar, np.arange(PROFILE_BINS) / PROFILE_BINS)
        shape *= pulsar.snr / np.sqrt(np.mean(shape**2) * header.n_samples * len(header.frequencies_mhz))
        total += shape[(phase_turns(pulsar, t_s) % 1 * PROFILE_BINS).astype(int) % PROFILE_BINS]
    return total


def _blocks(pulsars: Sequence[Pulsar], header: Header) -> Iterator[np.ndarray]:
    """Channels are delayed to the nearest half sample. The smearing within one is less, and is left out."""
    rng = np.random.default_rng(1)
    delays_s = delay_s(1.0, header.frequencies_mhz)
    for start in range(0, header.n_samples, BLOCK_SAMPLES):
        block = rng.standard_normal((len(delays_s), BLOCK_SAMPLES), np.float32)
        for dm in dict.fromkeys(pulsar.dm for pulsar in pulsars):
            lags = np.rint(2 * dm * (delays_s - delays_s[0]) / header.sample_time_s).astype(int)
            lead = lags.max() // 2 + 1
            fine = _pulses(
                [each for each in pulsars if each.dm == dm], header, start - lead, BLOCK_SAMPLES + lead
            )
            halves = fine[::2].copy(), fine[1::2].copy()
            for channel, first in zip(block, (2 * lead - lags).tolist(), strict=True):
                channel += halves[first % 2][first // 2 :][:BLOCK_SAMPLES]
        yield np.clip(np.rint(block + MIDDLE_LEVEL), 0, 3).astype(np.uint8).T


def crowded_beam(size: Size) -> Path:
    """Return the file, which is made unless an earlier run left it."""
    path = RESULTS / ("small-data" if size.is_small else "data") / "crowd.fil"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        header = header_of(size)
        write_sigproc(path.with_stem("partial"), header, _blocks(draw_pulsars(), header), HTRU.bits)
        path.with_stem("partial").rename(path)
    return path


def drift_hz_s(spin_hz: float, accel_m_s2: float) -> float:
    return -spin_hz * accel_m_s2 / LIGHT_M_S
