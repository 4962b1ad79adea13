"""The options of an S-map, apart from what can be done with them."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..._support import checks
from ..._support.arrays import concrete
from ..._support.links import Links, as_links
from ..._support.types import ArrayLike

RESPONSES = ("abundance", "growth", "ricker")
THETAS = (0, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 2, 3, 4, 5, 6, 7, 8)


class Settings(eqx.Module):
    theta: float | Array = 2.0
    response: str = eqx.field(static=True, default="abundance")
    weighting: str = eqx.field(static=True, default="squared")
    penalty: float | Array = 0.0
    l1_ratio: float | Array = 0.0
    standardize: bool = eqx.field(static=True, default=True)
    leave_out: bool = eqx.field(static=True, default=True)
    exclusion_radius: int = eqx.field(static=True, default=0, kw_only=True)
    lags: int = eqx.field(static=True, default=1, kw_only=True)
    kernel: str = eqx.field(static=True, default="state", kw_only=True)
    length_scales: ArrayLike | None = eqx.field(default=None, kw_only=True)
    lag_spacing: int = eqx.field(static=True, default=1, kw_only=True)
    links: Links | None = eqx.field(static=True, default=None, kw_only=True, converter=as_links)

    def __check_init__(self) -> None:
        checks.one_of(self.response, "response", RESPONSES)
        checks.one_of(self.weighting, "weighting", ["squared", "linear"])
        checks.one_of(self.kernel, "kernel", ["state", "time"])
        for name, high in ("theta", np.inf), ("penalty", np.inf), ("l1_ratio", 1):
            if not isinstance(getattr(self, name), float):
                checks.array(getattr(self, name), name, [])
            checks.in_range(getattr(self, name), name, 0, high)
        checks.count(self.lags, "lags")
        checks.count(self.lag_spacing, "lag_spacing")
        if checks.count(self.exclusion_radius, "exclusion_radius", 0) and not self.leave_out:
            raise ValueError("exclusion_radius widens what leave_out drops, so set leave_out=True")
        if self.lags > 1 and self.response == "growth":
            raise ValueError("lags need a one-step response; use 'abundance' or 'ricker'")
        if self.length_scales is not None:
            checks.in_range(self.length_scales, "length_scales", strict=True)
            if self.kernel == "time":
                raise ValueError("length_scales weigh species in distances, so use kernel='state'")


def delay_of(settings: Settings) -> int:
    """How many samples back the oldest predictor lies."""
    return (settings.lags - 1) * settings.lag_spacing


def left_out_radius(settings: Settings) -> int:
    """Pairs this many rows from the focal one, or fewer, are left out."""
    return settings.exclusion_radius if settings.leave_out else -1


def may_be_positive(value: ArrayLike) -> bool:
    host = concrete(value)
    return host is None or bool((host > 0).any())
