"""Ready-made models with starting states, as used in the source papers."""

import difflib
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from . import models
from ._support.arrays import as_float
from ._support.results import Result
from .models.base import Flow, Map, species_of

__all__ = ["Scenario", "get", "names"]


class Scenario(Result):
    """A model and where to start it.

    Attributes:
        name: The name that `get` takes.
        model: A `Flow` or `Map`.
        x0: The starting state. It is past the transient wherever a recurrence time is given.
        species: The species' names.
        recurrence_time: The period, or typical return time, where the papers give one.
    """

    name: str = eqx.field(static=True)
    model: Flow | Map
    x0: Float[Array, " S"]
    species: tuple[str, ...] = eqx.field(static=True)
    recurrence_time: float | None = eqx.field(static=True)


# The model, its starting state and its recurrence time.
_Parts = tuple[Flow | Map, Sequence[float | Array] | np.ndarray, float | None]


def _resource_consumer_equilibrium() -> _Parts:
    m = models.RosenzweigMacArthur()
    resource = m.b * m.d / (m.e * m.a - m.d)
    return m, [resource, m.r * (1 - resource / m.K) * (m.b + resource) / m.a], None


def _vano() -> models.LotkaVolterra:
    r = np.array([1, 0.72, 1.53, 1.27])
    competition = [
        [1, 1.09, 1.52, 0],
        [0, 1, 0.44, 1.36],
        [2.33, 0, 1, 0.47],
        [1.21, 0.51, 0.35, 1],
    ]
    # Vano et al. (2006) scale each row by its growth rate; without that there is no chaos.
    return models.LotkaVolterra(r, -r[:, None] * np.array(competition))


def _at_ones(A: list[list[float]]) -> _Parts:
    return models.LotkaVolterra(-np.sum(A, axis=1), A), np.ones(len(A)), None


# Built on request, because importing must create no array.
_BUILDERS: dict[str, Callable[[], _Parts]] = {
    "rosenzweig_macarthur_equilibrium": _resource_consumer_equilibrium,
    "rosenzweig_macarthur_forced": lambda: (
        models.RosenzweigMacArthur(K=models.Periodic(1.0, 0.5, 10.0)),
        [0.3418031, 2.747028],
        10.0,
    ),
    "rosenzweig_macarthur_cycle": lambda: (
        models.RosenzweigMacArthur(K=1.8),
        [0.51113819, 4.905690],
        8.59,
    ),
    "hastings_powell_trend": lambda: (
        models.HastingsPowell(a2=models.Trend(0.1984, 0.000048)),
        [0.6538001, 0.3563991, 0.9953945],
        50.0,
    ),
    "hastings_powell_chaos": lambda: (
        models.HastingsPowell(),
        [0.2445642, 0.2500377, 0.8477652],
        42.0,
    ),
    "crowley_martin_cycle": lambda: (models.CrowleyMartin(), [1.128124, 0.2990047], 5.0),
    "lpa_chaos": lambda: (models.LPA(), [8.067926, 1.234136, 57.151993], 3.0),
    "yodzis": lambda: (models.Yodzis(), [30, 50], None),
    "upadhyay": lambda: (models.Upadhyay(), [30, 30, 30], None),
    "gilpin": lambda: (
        models.LotkaVolterra(
            [1, 1, -1],
            [[-0.1, -0.1, -1], [-0.15, -0.1, -0.1], [0.5, 0.05, 0]],
            ["prey1", "prey2", "predator"],
        ),
        [2, 6, 0.3],
        None,
    ),
    "vano": lambda: (_vano(), [0.5] * 4, None),
    "deyle": lambda: (models.Deyle(), [1] * 5, None),
    "lotka_volterra_neutral": lambda: (
        models.LotkaVolterra([0.2, -0.2], [[0, -0.15], [0.1, 0]], ["prey", "predator"]),
        [2, 1],
        None,
    ),
    "lotka_volterra_saddle": lambda: _at_ones([[1, -2, 0], [0, -1, 0], [0, 2, -3]]),
    "lotka_volterra_two_unstable": lambda: _at_ones([[4, 0.5, 0], [0.5, -10, -8], [0, -8, 1]]),
    "lotka_volterra_spiral": lambda: _at_ones([[-4, -3, 2], [-2, 1, 2], [5, 2, 0]]),
}


def names() -> tuple[str, ...]:
    """The names of all scenarios."""
    return tuple(_BUILDERS)


def get(name: str) -> Scenario:
    """A model and its starting state, from one of the source papers.

    Those are Medeiros, Neubert, Sosik and Munch; Medeiros et al. (2023); and Medeiros and
    Saavedra (2023). Each model's class gives its equations.

    Args:
        name: One of `names()`.
    """
    if name not in _BUILDERS:
        close = difflib.get_close_matches(str(name), _BUILDERS, cutoff=0.5) or names()
        raise ValueError(f"there is no scenario named {name!r}; try {', '.join(close)}")
    model, x0, recurrence_time = _BUILDERS[name]()
    return Scenario(
        name=name,
        model=model,
        x0=as_float(x0),
        species=species_of(model, len(x0)),
        recurrence_time=recurrence_time,
    )
