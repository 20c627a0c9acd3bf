"""Settings for the methods of Kumar & Zackay (2026). docs/paper.md explains them."""

from dataclasses import dataclass, fields
from math import inf
from typing import TYPE_CHECKING, Any

from ep_service.errors import InputError
from ep_service.settings.option import option

if TYPE_CHECKING:
    from ep_service.settings import Settings

SCHEMES = ("viterbi", "bound", "trials-aware", "constant-load", "stopping")
PASS_PROBABILITY = 0.1
BIN_MULTIPLE = 16  # profiles are whole vectors
FFA_OPTIONS = ("eta", "bins_min", "bins_max", "bins_growth", "folding", "score", "statistic")


def _choice(flag: str, help: str, *choices: str) -> Any:
    return option(choices[0], flag, help, choices=choices, advanced=True)


def _number(default: float | None, flag: str, help: str) -> Any:
    return option(default, flag, help, metavar="N", advanced=True)


@dataclass(frozen=True, kw_only=True)
class PaperSettings:
    method: str = option(
        "default",
        "--method",
        "paper: Extreme Pruning as first published; ffa: exhaustive, for freq and accel",
        choices=("default", "paper", "ffa"),
    )
    eta: float = _number(1.0, "--eta", "phase tolerance of the grid, in bins of the fewest")
    bins_min: int | None = _number(
        None, "--bins-min", "bins at the top of the band (default: 64; 32 for the P-FFA)"
    )
    bins_max: int = _number(1024, "--bins-max", "most phase bins")
    bins_growth: float = _number(1.5, "--bins-growth", "ratio of period, and of bins, between regions")
    folding: str = _choice("--folding", "exact phases, or whole bins", "fourier", "time")
    score: str = _choice("--score", "every boxcar of the bank, or Kadane's guess", "boxcars", "kadane")
    statistic: str = _choice("--statistic", "how a score uses the folded weights", "alpha", "beta")
    base_folds: str = _choice("--base-folds", "by FFT, or by a partial P-FFA", "direct", "ffa")
    template: str = _choice("--template", "what the passes filter with", "boxcars", "gaussian")
    tiling: str = _choice(
        "--tiling", "how cells follow the epoch", "aggressive", "quadrature", "conservative", "orthogonal"
    )
    basis: str = _choice("--basis", "the polynomials along which cells split", "taylor", "chebyshev")
    epoch: str = _choice(
        "--epoch", "the grid's reference: the window's centre, or the anchor", "moving", "fixed"
    )
    coarsen: bool = option(True, "--coarsen", "widen the Taylor step of order k by 2^(k-1)", advanced=True)
    validate: bool = option(True, "--validate", "drop cells that no allowed orbit has", advanced=True)
    thresholds: str = _choice("--thresholds", "the threshold scheme", *SCHEMES)
    constant_load: float = _number(1e3, "--constant-load", "noise survivors of one seed under that scheme")
    ascend_every: int = _number(0, "--ascend-every", "stages between re-integrations; 0 for only the last")

    @property
    def is_exhaustive(self: "Settings") -> bool:  # type: ignore[misc]
        return self.method == "ffa" or self.model == "freq"

    @property
    def fewest_bins(self: "Settings") -> int:  # type: ignore[misc]
        """By default, those of the paper's own experiments with each algorithm."""
        return (32 if self.is_exhaustive else 64) if self.bins_min is None else self.bins_min

    def _cpu_only_flag(self: "Settings") -> str | None:  # type: ignore[misc]
        """Return the first choice that the CUDA kernels lack."""
        chosen = {
            "--method ffa": self.method == "ffa",
            "--method paper with --model freq": self.method == "paper" and self.model == "freq",
            "--method paper with --model circular": self.method == "paper" and self.model == "circular",
            "--folding time": self.folding == "time",
            "--base-folds ffa": self.base_folds == "ffa",
            "--ascend-every": self.ascend_every > 0,
        }
        return next((flag for flag, is_chosen in chosen.items() if is_chosen), None)

    def _has_taylor_orbits(self: "Settings") -> bool:  # type: ignore[misc]
        return self.method == "paper" and self.model == "circular" and self.tiling != "orthogonal"

    def check_paper(self: "Settings") -> None:  # type: ignore[misc]
        """Refuse what the method would ignore or cannot do, and fill in what it implies."""
        for field in fields(PaperSettings)[1:]:
            applies = self.method != "default" and (field.name in FFA_OPTIONS or not self.is_exhaustive)
            if not applies and getattr(self, field.name) != field.default:
                needs = "--method paper" + (
                    " or ffa" if field.name in FFA_OPTIONS else " and a model with motion"
                )
                raise InputError(f"{field.metadata['option'].flag} needs {needs}; add that, or leave it out.")
        ranges = [
            ("--eta", self.eta, 0.1, 16),
            ("--bins-min", self.fewest_bins, BIN_MULTIPLE, 1024),
            ("--bins-max", self.bins_max, self.fewest_bins, 4096),
            ("--bins-growth", self.bins_growth, 1.1, 4),
            ("--constant-load", self.constant_load, 1, 1e12),
            ("--ascend-every", self.ascend_every, 0, inf),
        ]
        for flag, value, low, high in ranges:
            if not low <= value <= high:
                upper = f"to {high:g}" if high < inf else "up"
                raise InputError(f"{flag} is {value:g}; give a value from {low:g} {upper}.")
        if self.fewest_bins % BIN_MULTIPLE:
            raise InputError(f"--bins-min is {self.fewest_bins}; give a multiple of {BIN_MULTIPLE}.")
        if self.method == "ffa" and self.model not in ("freq", "accel"):
            raise InputError(f"--method ffa cannot afford --model {self.model}; give --model freq or accel.")
        if self._has_taylor_orbits() and (self.basis, self.epoch) != ("taylor", "moving"):
            raise InputError("the paper's orbits are a moving Taylor grid; leave out --basis and --epoch.")
        if flag_for_cpu := self._cpu_only_flag():
            if self.device == "cuda":
                raise InputError(f"{flag_for_cpu} runs only on the CPU; use --device cpu.")
            object.__setattr__(self, "device", "cpu")
        if self.method == "paper" and not self.is_exhaustive and self.pass_probability is None:
            object.__setattr__(self, "pass_probability", PASS_PROBABILITY)
