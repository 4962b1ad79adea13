"""Plots of growth rates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from jaxtyping import Array
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .._support import checks
from .._support.results import Labels
from .._support.types import ArrayLike
from ..inference.intervals import Interval
from ..metrics.growth import GrowthRates
from . import style

if TYPE_CHECKING:
    from ..ensembles.response import PulseResponse


class _HasStates(Protocol):
    @property
    def states(self) -> Array: ...
    @property
    def labels(self) -> Labels: ...
    @property
    def species(self) -> tuple[str, ...]: ...


def growth_rates(
    rates: GrowthRates,
    *,
    interval: Interval[GrowthRates] | None = None,
    truth: GrowthRates | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The median growth rate through time, inside the range from least to greatest.

    Args:
        rates: Growth rates for one horizon.
        interval: `jp.intervals` of the same rates, to shade around the median.
        truth: Rates to compare with.
        ax: The axes to draw on.
    """
    ax, median = style.axes(ax), style.one_horizon(rates.median, 1)
    ts, low, middle, high = style.along_time(rates.labels, rates.min, median, rates.max)
    ax.axhline(0, color="black", linewidth=0.6)
    drawn: dict[str, Artist] = {
        "least to greatest": ax.fill_between(
            ts, low, high, color=style.GREY, alpha=0.2, linewidth=0
        )
    }
    if interval is not None:
        _, lower, upper = style.along_time(
            rates.labels, interval.lower.median, interval.upper.median
        )
        drawn[f"{interval.level:.0%} interval"] = ax.fill_between(
            ts, lower, upper, color=style.SKY, alpha=0.55, linewidth=0
        )
    # Markers show the rows that stand alone between gaps.
    alone = np.isfinite(middle) & np.isnan(np.roll(middle, 1)) & np.isnan(np.roll(middle, -1))
    drawn["median"] = ax.plot(
        ts, middle, ".-", color=style.BLUE, linewidth=1.1, markevery=alone.tolist()
    )[0]
    if truth is not None:
        drawn["true median"] = ax.plot(
            *style.along_time(truth.labels, truth.median), "--", color=style.RED, linewidth=1.1
        )[0]
    ax.set(xlabel="time of the pulse", ylabel="growth rate of a pulse")
    style.legend(ax, list(drawn.values()), list(drawn))
    return ax


def envelope(
    rates: GrowthRates,
    row: int = 0,
    *,
    ensemble: "PulseResponse | None" = None,
    ax: Axes | None = None,
) -> Axes:
    """The least, median and greatest growth rate against the horizon, for a pulse at one time.

    Args:
        rates: Growth rates for a list of horizons.
        row: The row of `rates` at which the pulse strikes.
        ensemble: Simulated pulses at that one state, for a list of horizons, to draw behind.
        ax: The axes to draw on.
    """
    if np.ndim(rates.median) != 2:
        raise ValueError("envelope takes growth rates for a list of horizons")
    ax, drawn = style.axes(ax), {}
    if ensemble is not None:
        if np.shape(ensemble.growth_rate)[:1] != (1,) or np.ndim(ensemble.growth_rate) != 3:
            raise ValueError("ensemble must hold one state and a list of horizons")
        low, first, middle, third, high = np.nanquantile(
            ensemble.growth_rate[0], np.linspace(0, 1, 5), 0
        )
        taus, shade = np.asarray(ensemble.horizon.values), {"color": style.SKY, "linewidth": 0}
        drawn["all pulses"] = ax.fill_between(taus, low, high, alpha=0.3, **shade)
        drawn["middle half"] = ax.fill_between(taus, first, third, alpha=0.7, **shade)
        drawn["their median"] = ax.plot(taus, middle, color=style.BLUE)[0]
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    for name, dashes in ("max", "--"), ("median", "-"), ("min", ":"):
        drawn[name] = ax.plot(
            rates.horizon.values, getattr(rates, name)[row], dashes, color="black", linewidth=1.1
        )[0]
    ax.set(xlabel=f"horizon ({rates.horizon.name})", ylabel="growth rate of a pulse")
    style.legend(ax, list(drawn.values()), list(drawn))
    return ax


def attractor(
    trajectory: _HasStates,
    values: ArrayLike,
    *,
    species: Sequence[str] | None = None,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """States in phase space, coloured by a metric.

    Args:
        trajectory: Anything with states and species: a linearization, trajectory or attractor.
        values: One number per state, such as a growth rate.
        species: The two species on the axes; by default the first two.
        label: The colour bar's label.
        ax: The axes to draw on.
    """
    names = list(trajectory.species[:2] if species is None else species)
    if len(names) != 2:
        raise ValueError("a phase plot needs exactly two species")
    for name in names:
        checks.one_of(name, "species", trajectory.species)
    states = np.asarray(trajectory.states)[:, [trajectory.species.index(name) for name in names]]
    ax, values = style.axes(ax), style.one_horizon(values, 1)
    ax.plot(
        *style.along_time(trajectory.labels, *states.T)[1:],
        color=style.GREY,
        linewidth=0.4,
        zorder=0,
    )
    # Without an outline, points near the white middle of the colour scale would vanish.
    outline = {"edgecolors": style.GREY, "linewidths": 0.3}
    points = ax.scatter(
        states[:, 0], states[:, 1], 16, values, **outline, **style.color_scale(values)
    )
    ax.figure.colorbar(points, ax=ax, label=style.literal(label))
    ax.set(xlabel=style.literal(names[0]), ylabel=style.literal(names[1]))
    return ax
