"""Periodic interference betrayed by being in many beams at once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ep_service.formats import Beam
from ep_service.prepare.cleaning import Cleaning, birdie_mask

FEWEST_BEAMS = 4


def share_birdies(beams: Sequence[Beam], cleanings: Sequence[Cleaning]) -> list[Cleaning]:
    """Return the cleanings, each with the lines that half of its pointing's beams show at zero DM.

    A pointing is the filterbanks that one telescope began together. Lines that are measurably
    dispersed never count, since a bright pulsar can fill many beams too.
    """
    shared = list(cleanings)
    for number, beam in enumerate(beams):
        peers = [cleaning for other, cleaning in zip(beams, cleanings, strict=True) if _together(beam, other)]
        lines = [(peer, line) for peer, cleaning in enumerate(peers) for line in cleaning.suspects]
        if len(peers) < FEWEST_BEAMS or not lines:
            continue
        lines.sort(key=lambda pair: pair[1].centre_hz)
        centres_hz = np.array([line.centre_hz for _, line in lines])
        birdies = []
        for _, line in lines:
            low, high = np.searchsorted(centres_hz, line.centre_hz + np.array([-0.5, 0.5]) * line.width_hz)
            if len({peer for peer, _ in lines[low:high]}) >= max(FEWEST_BEAMS, len(peers) / 2):
                birdies.append(line)
        own = cleanings[number]
        if birdies := sorted(set(birdies) - set(own.birdies)):
            mask = birdie_mask("birdies in many beams", birdies, beam.header.sample_time_s)
            shared[number] = replace(own, birdies=(*own.birdies, *birdies), masks=(*own.masks, mask))
    return shared


def _together(beam: Beam, other: Beam) -> bool:
    return (
        beam.is_filterbank
        and other.is_filterbank
        and beam.header.telescope == other.header.telescope
        and abs(beam.header.seconds_after(other.header)) < 0.1 * beam.header.length_s
    )
