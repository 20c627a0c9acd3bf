"""The files here are written by astropy, so they do not share the reader's assumptions."""

import numpy as np
import pytest
from astropy.io import fits
from preparing import one_beam

from ep_service.errors import InputError, InputWarning

N_CHANNELS, ROW_SAMPLES = 8, 4


def write(path, raw, bits=8, places=None, primary=(), scales=None, offsets=None, weights=None, **keys):
    """Write raw[row, sample, product, channel]."""
    n_rows, _, n_products, _ = raw.shape
    data = raw.reshape(n_rows, -1)
    if bits < 8:
        data = np.packbits((data[..., None] >> np.arange(bits)[::-1] & 1).reshape(n_rows, -1), axis=1)
    code, dtype = {16: ("I", np.int16), 32: ("E", np.float32)}.get(bits, ("B", np.uint8))
    ones = np.ones((n_rows, n_products * N_CHANNELS))
    columns = [
        ("OFFS_SUB", "D", (np.array(places or range(n_rows))[:, None] + 0.5) * ROW_SAMPLES * 1e-3),
        ("DAT_FREQ", "E", np.tile(1400.0 + np.arange(N_CHANNELS), (n_rows, 1))),
        ("DAT_WTS", "E", ones[:, :N_CHANNELS] if weights is None else weights),
        ("DAT_OFFS", "E", 0 * ones if offsets is None else offsets.reshape(n_rows, -1)),
        ("DAT_SCL", "E", ones if scales is None else scales.reshape(n_rows, -1)),
        ("DATA", code, data.astype(dtype)),
    ]
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, f"{array.shape[1]}{kind}", array=array) for name, kind, array in columns],
        name="SUBINT",
    )
    table.header.update(TBIN=1e-3, NCHAN=N_CHANNELS, NPOL=n_products, NBITS=bits, NSBLK=float(ROW_SAMPLES))
    table.header.update({"POL_TYPE": "AA+BB", "NSUBOFFS": "*"} | keys)
    first = fits.PrimaryHDU()
    first.header.update(OBS_MODE="SEARCH", TELESCOP="GBT", STT_IMJD=60000, STT_SMJD=10, STT_OFFS=0.25)
    first.header.update(dict(primary))
    fits.HDUList([first, table]).writeto(path)
    return path


def random_rows(n_products=1, top=256, n_rows=3):
    return np.random.default_rng(0).integers(top, size=(n_rows, ROW_SAMPLES, n_products, N_CHANNELS))


def read(path, start=0, stop=12):
    ((_, values),) = one_beam(path).read(start, stop)
    return values


@pytest.mark.parametrize("bits", [1, 2, 4, 8, 16, 32])
@pytest.mark.parametrize(("kind", "n_summed"), [("AABBCRCI", 2), ("IQUV", 1)])
def test_values_follow_the_definition(tmp_path, bits, kind, n_summed):
    rng, raw = np.random.default_rng(1), random_rows(4, 2 ** min(bits, 10))
    scales, offsets = rng.uniform(1, 2, (2, 3, 1, 4, N_CHANNELS))
    weights = rng.integers(3, size=(3, N_CHANNELS)) / 2
    options = {"scales": scales, "offsets": offsets, "weights": weights, "POL_TYPE": kind, "ZERO_OFF": 0.5}
    expected = ((raw - 0.5) * scales + offsets)[:, :, :n_summed].sum(axis=2) * weights[:, None]
    values = read(write(tmp_path / "a.sf", raw, bits, **options), 1, 11)
    np.testing.assert_allclose(values, expected.reshape(-1, N_CHANNELS)[1:11], rtol=1e-5)


@pytest.mark.parametrize("bits", [4, 8])
def test_signed_samples(tmp_path, bits):
    raw = random_rows(top=16) - 8
    assert np.array_equal(read(write(tmp_path / "a.sf", raw % 2**bits, bits, SIGNINT=1)).ravel(), raw.ravel())


def test_the_parkes_one_bit_back_end_packs_the_other_way(tmp_path):
    raw = random_rows(top=2)
    path = write(tmp_path / "a.sf", raw, 1, primary={"TELESCOP": "Parkes", "BACKEND": "FB_1BIT"})
    assert np.array_equal(read(path), raw.reshape(-1, N_CHANNELS)[:, ::-1])


def test_dropped_rows_stay_gaps(tmp_path):
    raw = random_rows()
    beam = one_beam(write(tmp_path / "a.sf", raw, places=[5, 6, 9], NSTOT=11))
    assert beam.stretches == ((0, 8), (16, 19))
    assert beam.header.start_s == pytest.approx(10.25 + 5 * 4e-3)
    assert np.array_equal(dict(beam.read(0, 19))[16], raw[2, :3, 0])


def test_a_truncated_file_keeps_its_whole_rows(tmp_path):
    path = write(tmp_path / "a.sf", random_rows())
    path.write_bytes(path.read_bytes()[: -2880 + 400])
    with pytest.warns(InputWarning, match="2 of its 3 rows"):
        assert one_beam(path).header.n_samples == 8


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"places": [0, 2, 1]}, "backwards"),
        ({"primary": {"OBS_MODE": "PSR"}}, "search-mode"),
        ({"POL_TYPE": "ODD"}, "--polarisations"),
        ({"NSBLK": 10**12}, "size of DATA"),
        ({"TBIN": "*"}, "TBIN"),
    ],
)
def test_refusals(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        one_beam(write(tmp_path / "a.sf", random_rows(2), **changes))


def test_the_parkes_sample(samples):
    beam = one_beam(samples / "parkes_4bit.sf")
    header = beam.header
    assert (header.n_samples, header.sample_time_s, beam.site.name) == (4096, 512e-6, "Parkes")
    assert (header.frequencies_mhz[0], header.frequencies_mhz[-1]) == (4028, 708)
    assert read(beam.paths[0], 0, 4096).shape == (4096, 416)
