"""Every setting, declared once for flags, TOML files and Python."""

import difflib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Self, get_args, get_origin

from ep_service.errors import InputError
from ep_service.settings.data import DataSettings
from ep_service.settings.machine import MachineSettings
from ep_service.settings.paper import PaperSettings
from ep_service.settings.report import ReportSettings
from ep_service.settings.space import SpaceSettings

SECTIONS = {
    "what to search": SpaceSettings,
    "method": PaperSettings,
    "reading and cleaning": DataSettings,
    "report": ReportSettings,
    "machine": MachineSettings,
}


def value_type(annotation: Any) -> Any:
    """Return a setting's type, without its `| None`."""
    if isinstance(annotation, UnionType):
        return next(kind for kind in get_args(annotation) if kind is not NoneType)
    return annotation


def _convert(name: str, value: Any, annotation: Any) -> Any:
    kind = value_type(annotation)
    if value is None and kind is not annotation:
        return None
    if get_origin(kind) is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(_convert(name, item, get_args(kind)[0]) for item in items)
    accepted, wanted = {
        bool: (bool, "true or false"),
        int: (Integral, "a whole number"),
        float: (Real, "a number"),
        str: (str | Real, "text"),
        Path: (str | Path, "a path"),
    }[kind]
    if not isinstance(value, accepted) or isinstance(value, bool) != (kind is bool):
        raise InputError(f"{name} is {value!r}; give {wanted}.")
    return kind(value)


@dataclass(frozen=True, kw_only=True)
class Settings(MachineSettings, ReportSettings, DataSettings, PaperSettings, SpaceSettings):
    """The settings of a search. docs/settings.md lists them."""

    def __post_init__(self) -> None:
        for field in fields(self):
            declared = field.metadata["option"]
            value = _convert(declared.flag, getattr(self, field.name), field.type)
            object.__setattr__(self, field.name, value)
            if declared.choices and value not in declared.choices:
                raise InputError(f"{declared.flag} is {value!r}; choose from {', '.join(declared.choices)}.")
        self.check_space()
        self.check_paper()
        self.check_data()
        self.check_report()
        self.check_machine()

    @classmethod
    def field_names(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Rename keys to fields. A setting may go by its flag too: f_min_hz, f_min and f-min are the same."""
        names = {field.metadata["option"].flag[2:].replace("-", "_"): field.name for field in fields(cls)}
        names |= {field.name: field.name for field in fields(cls)}
        renamed = {}
        for key, value in values.items():
            if (name := names.get(key.replace("-", "_"))) is None:
                close = difflib.get_close_matches(key, names, 1)
                remedy = f"did you mean {close[0]!r}?" if close else "see ep-service search --help."
                raise InputError(f"there is no setting {key!r}; {remedy}")
            if name in renamed:
                raise InputError(f"the setting {name} is given twice, under different names; keep one.")
            renamed[name] = value
        return renamed

    @classmethod
    def from_mapping(cls, *layers: Mapping[str, Any]) -> Self:
        """Combine layers of settings; later ones win."""
        return cls(**{name: value for layer in layers for name, value in cls.field_names(layer).items()})

    def as_json(self) -> dict[str, Any]:
        return json.loads(json.dumps(asdict(self), default=str))
