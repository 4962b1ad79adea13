"""The units in which a pulse is measured, for a fit and all its draws alike."""

import numpy as np

from ..linearization import Linearization
from .base import Fit


def units_of(fit: Fit, units: str) -> np.ndarray | str:
    """What `in_units` takes for this fit."""
    return np.nanstd(fit.abundances(), axis=0, ddof=1) if units == "std" else units


def in_units(lin: Linearization, units: np.ndarray | str) -> Linearization:
    if isinstance(units, str):
        return lin.rescale("relative") if units == "relative" else lin
    # A delay embedding has each species once for every lag.
    return lin.rescale(units[np.arange(len(lin.species)) % len(units)])
