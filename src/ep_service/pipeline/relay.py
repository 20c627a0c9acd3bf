"""Carry InputWarnings from the thread or worker that raised them to whoever is watching."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ep_service.errors import InputWarning

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class _Router:
    """Stands in for warnings.showwarning. Unlike catch_warnings, it keeps threads apart."""

    def __init__(self, show: Callable[..., None]) -> None:
        self._show = show

    def __call__(self, message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if issubclass(category, InputWarning) and (listener := _listener.get()):
            listener(str(message))
        else:
            self._show(message, category, *rest, **more)


@contextmanager
def relay_warnings(listener: Callable[[str], None]) -> Iterator[None]:
    if not isinstance(warnings.showwarning, _Router):
        warnings.showwarning = _Router(warnings.showwarning)
        warnings.simplefilter("always", InputWarning)  # the same words may be true of the next beam
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
