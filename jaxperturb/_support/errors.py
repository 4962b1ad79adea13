"""The package's exceptions and warnings."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class SolveError(RuntimeError):
    """An integration, root search or fit did not succeed."""


class DataError(ValueError):
    """A file or time series cannot be used as it stands."""


class ReliabilityWarning(UserWarning):
    """A result was computed, but it may not mean what it seems to."""


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep the messages of `warn` instead. Unlike `catch_warnings`, no other thread can undo it."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's own code."""
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or "equinox" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
