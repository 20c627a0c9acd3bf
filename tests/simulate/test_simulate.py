import json
from dataclasses import replace

import numpy as np
import pytest
from preparing import at_dm, matched_snr, one_beam, sample_weights

from ep_service.cli import main
from ep_service.errors import InputError
from ep_service.simulate import Observation, Pulsar, add_pulsar, phase_turns, simulate, truth

SMALL = Observation(log2_samples=16, channels=16, bandwidth_mhz=16)


def test_the_orbit_delays_pulses_by_its_size_at_their_emission():
    pulsar = Pulsar(f=100, porb=600, x=2, psi=0.7)
    emitted_s = np.linspace(-500, 500, 11)
    arrived_s = emitted_s + 2 * np.sin(2 * np.pi * emitted_s / 600 + 0.7)
    np.testing.assert_allclose(phase_turns(pulsar, arrived_s), 100 * emitted_s, atol=1e-9, rtol=0)


@pytest.mark.parametrize("pulsar", [Pulsar(porb=600, x=2, psi=0.7), Pulsar(accel=300, jerk=2)])
def test_the_truth_gives_the_derivatives_of_the_phase(pulsar):
    known = truth(pulsar, 60000.0)
    before, now, after = phase_turns(pulsar, np.array([-0.01, 0, 0.01]))
    assert known["f0_hz"] == pytest.approx((after - before) / 0.02, rel=1e-9)
    assert known["accel_m_s2"] == pytest.approx(
        -299792458 * (after - 2 * now + before) / 1e-4 / known["f0_hz"], 1e-4
    )


@pytest.mark.parametrize(
    ("name", "bits", "efficiency"),
    [
        ("a.tim", 8, 1),
        ("a.dat", 8, 1),
        ("a.fil", 1, 0.8),
        ("a.fil", 2, 0.94),
        ("a.fil", 16, 1),
        ("a.sf", 4, 0.99),
    ],
)
def test_files_hold_the_snr_asked_for(tmp_path, name, bits, efficiency):
    pulsar = Pulsar(snr=50, f=143, dm=20, accel=1e4)
    known = simulate(tmp_path / name, pulsar, replace(SMALL, bits=bits))
    assert json.loads((tmp_path / f"{name}.json").read_text()) == known
    assert matched_snr(at_dm(20, tmp_path / name)[1], pulsar) == pytest.approx(50 * efficiency, abs=3)


@pytest.mark.parametrize("bits", [2, 8, 16, 32])
def test_formats_and_band_orders_hold_the_same_numbers(tmp_path, bits):
    from astropy.io import fits

    seen = replace(SMALL, log2_samples=13, bits=bits, hum=9, bursts=2, bad_channels=1, bandpass_slope=0.5)
    simulate(tmp_path / "a.fil", Pulsar(), seen)
    simulate(tmp_path / "a.fits", Pulsar(), replace(seen, band_order="ascending"))
    first, second = (one_beam(tmp_path / name).recordings[0].read(0, 8192) for name in ("a.fil", "a.fits"))
    assert first.std() > 0.5 and np.array_equal(first, second[:, ::-1])
    with fits.open(tmp_path / "a.fits") as units:
        units.verify("exception")
        assert units["SUBINT"].data["DAT_FREQ"][0, 0] == 1392.5


def test_a_pulsar_added_to_a_series_respects_its_weights_and_its_span(tmp_path):
    simulate(tmp_path / "a.tim", Pulsar(snr=0), SMALL)
    _, series = at_dm(0, tmp_path / "a.tim")
    weights = np.repeat(np.float32([0, 0.5, 1.5, 1]), 64)
    silent = replace(series, samples=0 * series.samples, weights=weights)
    assert matched_snr(add_pulsar(silent, Pulsar(snr=12)), Pulsar()) == pytest.approx(12, rel=2e-3)
    signal = add_pulsar(silent, Pulsar(visible_to=0.75)).samples
    assert not signal[sample_weights(silent) == 0].any() and not signal[3 << 14 :].any()


def test_only_a_simulation_is_overwritten(tmp_path):
    for _ in range(2):
        simulate(tmp_path / "a.tim", Pulsar(), SMALL)
    (tmp_path / "b.tim").write_text("precious")
    with pytest.raises(InputError, match="not a simulation"):
        simulate(tmp_path / "b.tim", Pulsar(), SMALL)
    assert (tmp_path / "b.tim").read_text() == "precious"


def test_the_commands(tmp_path, capsys):
    path = str(tmp_path / "a.sf")
    assert main(["simulate", path, "--log2-samples", "12", "--f", "7", "--site", "GBT"]) == 0
    assert json.loads(capsys.readouterr().out)["f0_hz"] == 7
    assert main(["info", path]) == 0
    printed = capsys.readouterr().out
    assert all(fact in printed for fact in ("PSRFITS", "GBT", "4096 of 64 us", "128 channels", "barycentric"))
    assert main(["simulate", path, "--x", "1"]) != 0
    assert "--porb" in capsys.readouterr().err
