"""The package's exceptions and warnings."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class SolveError(RuntimeError):
    """An integration, root search or fit did not succeed."""


class DataError(ValueError):
    """A file or time series cannot be used as it stands."""


class ReliabilityWarning(UserWarning):
    """A result was computed, but it may not mean what it seems to."""


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's own code."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE) or "equinox" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
