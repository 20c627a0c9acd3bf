"""The one look at a beam that comes before its DM trials."""

from dataclasses import replace

from ep_service.formats import Beam
from ep_service.formats.zaplist import read_birdies
from ep_service.prepare.cleaning import Cleaning, birdie_mask
from ep_service.settings.data import DataSettings


def inspect_beam(beam: Beam, settings: DataSettings) -> Cleaning:
    cleaning = Cleaning()
    for path in settings.zap_files:
        birdies = read_birdies(path)
        mask = birdie_mask(f"birdies in {path.name}", birdies, beam.header.sample_time_s)
        cleaning = replace(cleaning, birdies=(*cleaning.birdies, *birdies), masks=(*cleaning.masks, mask))
    return cleaning
