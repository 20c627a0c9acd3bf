"""PRESTO's lists of periodic interference: .birds and .zaplist."""

from dataclasses import dataclass
from pathlib import Path

from ep_service.errors import InputError
from ep_service.formats.text import parse_float, parse_int, read_rows

MOST_BIRDIES = 100_000


@dataclass(frozen=True, order=True)
class Birdie:
    """A range of frequencies to remove from every time series."""

    centre_hz: float
    width_hz: float  # full
    barycentric: bool = False


def read_birdies(path: Path) -> list[Birdie]:
    """Read lines of `[B] frequency width [harmonics [grow [barycentric]]]`, which covers both formats."""
    birdies: list[Birdie] = []
    for where, words in read_rows(path):
        if words[0][0] in "Pp":
            raise InputError(
                f"{where}: names a pulsar, but there is no catalogue to look it up in; "
                "remove the line, and give the pulsar's par file instead."
            )
        marked = words[0][0] in "Bb"
        if marked:
            words = " ".join(words)[1:].split()
        if not 2 <= len(words) <= 5:
            raise InputError(f"{where}: expected a frequency and a width in Hz, with blanks between them.")
        centre_hz, width_hz = (parse_float(word, where) for word in words[:2])
        extras = [parse_int(word, where) for word in words[2:]]
        n_harmonics, grow, barycentric = extras + [1, 0, 0][len(extras) :]
        if not (0 < centre_hz < 1e9 and 0 <= width_hz < 1e9):
            raise InputError(f"{where}: the frequency or the width is out of range; give both in Hz.")
        if not 1 <= n_harmonics <= MOST_BIRDIES - len(birdies):
            raise InputError(f"{where}: {n_harmonics} harmonics; give from 1 to {MOST_BIRDIES} in all.")
        birdies += [
            Birdie(k * centre_hz, width_hz * (k if grow else 1), marked or bool(barycentric))
            for k in range(1, n_harmonics + 1)
        ]
    return birdies
