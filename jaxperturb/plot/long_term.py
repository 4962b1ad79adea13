"""Plots of what builds up over long times: variability, and Lyapunov exponents and vectors."""

import numpy as np
from matplotlib.axes import Axes

from .._support import checks
from ..metrics.chaos import LargestExponent
from ..metrics.covariant import CovariantVectors
from ..metrics.stationary import StationaryVariability
from ..metrics.variability import Variability
from . import style
from .species import stack_shares


def variability(result: Variability | StationaryVariability, *, ax: Axes | None = None) -> Axes:
    """Each species' spread through time; at an equilibrium, its share in causing and suffering it.

    Args:
        result: From `jp.variability` or `jp.stationary_variability`.
        ax: The axes to draw on.
    """
    ax = style.axes(ax)
    if isinstance(result, StationaryVariability):
        places = np.arange(len(result.species))
        bars = [
            ax.barh(places - 0.2, result.caused, 0.4, color=style.ORANGE)[0],
            ax.barh(places + 0.2, result.suffered, 0.4, color=style.BLUE)[0],
        ]
        ax.set_yticks(places, list(map(style.literal, result.species)))
        ax.set(xlabel="share of the summed variance", ylim=(len(places) - 0.5, -0.5))
        style.legend(ax, bars, ["causes", "suffers"])
        return ax
    ts, spread = style.along_time(result.labels, np.sqrt(result.variance))
    lines = [ax.plot(ts, column, **style.line_style(i))[0] for i, column in enumerate(spread.T)]
    ax.set(xlabel="time", ylabel="standard deviation due to noise")
    style.legend(ax, lines, result.species)
    return ax


def largest_exponent(result: LargestExponent, *, ax: Axes | None = None) -> Axes:
    """The running estimate of the largest Lyapunov exponent, and the final interval.

    Args:
        result: From `jp.largest_exponent`.
        ax: The axes to draw on.
    """
    ax, (ts, running) = style.axes(ax), style.along_time(result.labels, result.running)
    low, high = float(result.lower), float(result.upper)
    band = ax.axhspan(low, high, color=style.SKY, alpha=0.45, linewidth=0)
    ax.axhline(0, color="black", linewidth=0.6)
    line = ax.plot(ts, running, color=style.BLUE, linewidth=1.1)[0]
    # The first estimates swing widely, and would flatten the rest.
    reach = 2 * (high - low) + 0.1 * max(abs(low), abs(high))
    if 0 < reach < np.inf:
        ax.set_ylim(min(low, 0) - reach, max(high, 0) + reach)
    ax.set(xlabel="time", ylabel="largest Lyapunov exponent", title=result.answer.capitalize())
    style.legend(ax, [line, band], ["estimate so far", f"{result.level:.0%} interval"])
    return ax


def covariant_vectors(result: CovariantVectors, vector: int = 1, *, ax: Axes | None = None) -> Axes:
    """Each species' share of one covariant vector through time; replicates are averaged.

    Args:
        result: From `jp.covariant_vectors`.
        vector: Which one; 1 grows fastest.
        ax: The axes to draw on.
    """
    checks.in_range(checks.count(vector, "vector"), "vector", 1, len(result.species))
    ax = style.axes(ax)
    stack_shares(ax, result.labels, np.asarray(result.vectors)[:, vector - 1] ** 2)
    ax.set(xlabel="time", ylabel=f"share of covariant vector {vector}")
    return ax
