"""Calibrations on disk, so that a campaign pays for each only once.

A calibration depends on its request alone, so a cached one changes no result, and a lost or damaged one
is simply made again.
"""

import hashlib
import json
import os
import tempfile
from contextlib import suppress
from dataclasses import asdict
from functools import cache
from pathlib import Path

import numpy as np

from ep_service.plan.calibration import Calibration, Request


@cache
def _code_digest() -> str:
    """Identify the code that calibrates, so that no upgrade reuses a stale result."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for pattern in ("motion/*.py", "plan/**/*.py", "kernels/*.py", "kernels/native/*.h"):
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def cache_path(request: object) -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ep-service")
    name = hashlib.sha256(f"{_code_digest()} {request!r}".encode()).hexdigest()[:32]
    return Path(os.environ.get("EP_SERVICE_CACHE") or default, f"{name}.json")


def load_calibration(request: Request) -> Calibration | None:
    with suppress(OSError, ValueError, TypeError, AttributeError):
        stored = json.loads(cache_path(request).read_text())
        return Calibration(**{k: np.array(v) if isinstance(v, list) else v for k, v in stored.items()})  # type: ignore[arg-type]
    return None


def save_calibration(request: Request, calibration: Calibration) -> None:
    save_json(cache_path(request), asdict(calibration))


def save_json(path: Path, value: object) -> None:
    with suppress(OSError):  # a read-only home costs time, not the search
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
            json.dump(value, file, default=np.ndarray.tolist)
        Path(file.name).replace(path)
