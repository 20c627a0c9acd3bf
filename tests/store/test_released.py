"""What a release stored must open, whole, for ever. Never make an archive again: add one for a new format.

Each holds the search of a simulated filterbank: 20 Hz, DM 50, 3000 m/s^2, S/N 25, at two DM trials.
"""

import csv
import shutil
import tarfile
from pathlib import Path

import pytest
import xarray as xr

from ep_service.cli import main
from ep_service.store import FORMAT_VERSION, Store


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def released(request, tmp_path):
    with tarfile.open(Path(__file__).with_name("released") / f"format-{request.param}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_every_record_passes_its_checksums_and_holds_the_candidates(released):
    store = Store(str(released / "store.zarr"))
    tree = xr.open_datatree(store.location, engine="zarr", consolidated=False)
    records = [node.path.lstrip("/") for node in tree.subtree if "checksums" in node.attrs]
    assert store.root_attrs() and len(records) >= 8
    for key in records:
        assert set(store.read(key).arrays) == set(tree[key].attrs["arrays"])
    with (released / "candidates.csv").open(newline="") as file:
        assert store.read("beams/a/candidates")["f0_hz"][0] == float(next(csv.DictReader(file))["f0_hz"])


def test_its_report_can_be_made_again(released):
    spin = next(
        line for line in next(released.glob("par/*.par")).read_text().splitlines() if line.startswith("F0")
    )
    shutil.rmtree(released / "par")
    assert main(["report", str(released)]) == 0
    assert spin in next(released.glob("par/*.par")).read_text()
    assert (released / "figures/0001.svg").stat().st_size > 10_000
