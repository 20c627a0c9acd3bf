"""How a setting is declared, so that one line serves the flag, the TOML key and the Python argument."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Option:
    flag: str
    help: str
    metavar: str | None
    choices: Sequence[str] | None
    advanced: bool


def option(
    default: Any,
    flag: str,
    help: str,
    *,
    metavar: str | None = None,
    choices: Sequence[str] | None = None,
    advanced: bool = False,
) -> Any:
    """Declare a dataclass field as a setting.

    The annotation gives the type: bool, int, float, str, Path or tuple[Path, ...], each optionally with
    None. Advanced settings work everywhere, but stay out of `--help`.
    """
    return field(default=default, metadata={"option": Option(flag, help, metavar, choices, advanced)})
