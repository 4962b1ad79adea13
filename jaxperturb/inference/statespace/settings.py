"""The options of a state-space fit, apart from what can be done with them."""

import equinox as eqx
import numpy as np

from ..._support import checks
from ..._support.links import Links, as_links
from ..._support.progress import Tick
from ...data.series import TimeSeries
from .contenders import Contender
from .densities import DENSITIES
from .forms import Data
from .periods import FEWEST_SAMPLES
from .preparing import prepare
from .screening import looks_like_life_stages, overshoots
from .search import search


def _plain(period: float | None) -> float | None:
    """Equinox warns of a NumPy number, such as a period read from `fit.models`."""
    return period.item() if isinstance(period, np.generic) else period


class Settings(eqx.Module):
    dynamics: str = eqx.field(static=True, default="auto", kw_only=True)
    density: str = eqx.field(static=True, default="auto", kw_only=True)
    observations: str = eqx.field(static=True, default="auto", kw_only=True)
    period: float | None = eqx.field(static=True, default=None, kw_only=True, converter=_plain)
    effort: str | None = eqx.field(static=True, default=None, kw_only=True)
    links: Links | None = eqx.field(static=True, default=None, kw_only=True, converter=as_links)

    def __check_init__(self) -> None:
        checks.one_of(self.dynamics, "dynamics", ["auto", "flow", "map"])
        checks.one_of(self.density, "density", ["auto", *DENSITIES])
        checks.one_of(self.observations, "observations", ["auto", "counts", "continuous"])
        if (self.density, self.dynamics) == ("stages", "flow"):
            raise ValueError("life stages are fitted as a map, so leave out dynamics='flow'")
        if (self.density, self.dynamics) == ("logistic", "flow"):
            raise ValueError("'logistic' is the logistic map; for that flow, use density='linear'")
        if self.period is not None:
            checks.in_range(self.period, "period", strict=True)


def data_for(settings: Settings, series: TimeSeries, until: float = np.inf) -> Data:
    return prepare(series, settings.observations, settings.effort, settings.links, until)


def _densities(data: Data) -> list[str]:
    """Near an equilibrium, stages fit most communities about as well, but with other slopes."""
    kinds = {name: kind for name, kind in DENSITIES.items() if data.degree or not kind.curved}
    signs = {"stages": looks_like_life_stages, "logistic": overshoots}
    return [name for name in kinds if name not in signs or signs[name](data)]


def contenders_for(
    settings: Settings, data: Data, tick: Tick, *, with_rivals: bool
) -> list[Contender]:
    """Every model that was tried, the best first."""
    series = data.series
    if settings.dynamics == "map" and not series.even:
        raise ValueError("a map needs evenly spaced samples, and these are uneven; use a flow")
    if settings.density == "stages" and not series.even:
        raise ValueError("life stages need evenly spaced samples, and these are uneven")
    if settings.density == "logistic" and not series.even:
        raise ValueError("the logistic map needs evenly spaced samples; use density='linear'")
    given = DENSITIES.get(settings.density)
    if given and given.curved and not data.degree:
        raise ValueError(f"there are too many species for {settings.density} density dependence")
    if settings.period is not None and settings.period < FEWEST_SAMPLES * (series.interval or 0):
        raise ValueError(
            f"a period of {settings.period:g} cannot be seen in samples {series.interval:g} apart; "
            "give it in the series' own time units"
        )
    flows = {"flow": [True], "map": [False], "auto": [True, False] if series.even else [True]}
    densities, period = [settings.density] if given else _densities(data), settings.period
    return search(data, flows[settings.dynamics], densities, period, tick, with_rivals=with_rivals)
