"""The options of a state-space fit, apart from what can be done with them."""

import equinox as eqx
import numpy as np

from ..._support import checks
from ..._support.links import Links, as_links
from ..._support.progress import Tick
from ...data.series import TimeSeries
from .contenders import Contender, weights_of
from .forms import CURVED, STRAIGHT, Data
from .preparing import prepare
from .screening import looks_like_life_stages
from .search import search


class Settings(eqx.Module):
    dynamics: str = eqx.field(static=True, default="auto", kw_only=True)
    density: str = eqx.field(static=True, default="auto", kw_only=True)
    observations: str = eqx.field(static=True, default="auto", kw_only=True)
    period: float | None = eqx.field(static=True, default=None, kw_only=True)
    effort: str | None = eqx.field(static=True, default=None, kw_only=True)
    links: Links | None = eqx.field(static=True, default=None, kw_only=True, converter=as_links)

    def __check_init__(self) -> None:
        checks.one_of(self.dynamics, "dynamics", ["auto", "flow", "map"])
        checks.one_of(self.density, "density", ["auto", *STRAIGHT, *CURVED])
        checks.one_of(self.observations, "observations", ["auto", "counts", "continuous"])
        if (self.density, self.dynamics) == ("stages", "flow"):
            raise ValueError("life stages are fitted as a map, so leave out dynamics='flow'")
        if self.period is not None:
            checks.in_range(self.period, "period", strict=True)


def data_for(settings: Settings, series: TimeSeries, until: float = np.inf) -> Data:
    return prepare(series, settings.observations, settings.effort, settings.links, until)


def _densities(data: Data) -> list[str]:
    """Near an equilibrium, stages fit most communities about as well, but with other slopes."""
    kinds = STRAIGHT + CURVED if data.degree else STRAIGHT
    return [kind for kind in kinds if kind != "stages" or looks_like_life_stages(data)]


def weighed(settings: Settings, data: Data, tick: Tick) -> tuple[list[Contender], np.ndarray]:
    """Every model that was tried, the best first, and its weight."""
    series = data.series
    if settings.dynamics == "map" and not series.even:
        raise ValueError("a map needs evenly spaced samples, and these are uneven; use a flow")
    if settings.density == "stages" and not series.even:
        raise ValueError("life stages need evenly spaced samples, and these are uneven")
    if settings.density in CURVED and not data.degree:
        raise ValueError(f"there are too many species for {settings.density} density dependence")
    if settings.period is not None and settings.period <= 2 * (series.interval or 0):
        raise ValueError(
            f"a period of {settings.period:g} cannot be seen in samples {series.interval:g} apart; "
            "give it in the series' own time units"
        )
    flows = {"flow": [True], "map": [False], "auto": [True, False] if series.even else [True]}
    densities = _densities(data) if settings.density == "auto" else [settings.density]
    field = search(data, flows[settings.dynamics], densities, settings.period, tick)
    return field, weights_of(field)
