"""Plots of communities at equilibrium."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .._support.types import ArrayLike
from . import style

if TYPE_CHECKING:
    from ..community import Coherence, ExpectedReactivity, PressResponse, SpeciesReactivity

_MOST_NAMED = 10


def reactivity(
    result: "SpeciesReactivity",
    yields: ArrayLike,
    *,
    expected: "ExpectedReactivity | None" = None,
    ax: Axes | None = None,
) -> Axes:
    """Species reactivity in own time against relative yield, with the expectations if given.

    Args:
        result: From `jp.community.species_reactivity`.
        yields: The relative yields, (S,).
        expected: From `jp.community.expected_reactivity`.
        ax: The axes to draw on.
    """
    ax, order = style.axes(ax), np.argsort(np.asarray(yields))
    x = np.asarray(yields)[order]
    drawn: dict[str, Artist] = {"species": ax.scatter(x, result.own_time[order], 16, style.GREY)}
    if expected is not None:
        drawn["full expectation"] = ax.plot(x, expected.full[order], color=style.BLUE)[0]
        drawn["naive expectation"] = ax.plot(x, expected.naive[order], "--", color=style.ORANGE)[0]
        style.legend(ax, list(drawn.values()), list(drawn))
    ax.set(xlabel="relative yield", ylabel="species reactivity")
    return ax


def coherence(result: "Coherence", *, ax: Axes | None = None) -> Axes:
    """The distribution of correlations between responses, for all pairs and interacting ones.

    Args:
        result: From `jp.community.coherence`.
        ax: The axes to draw on.
    """
    ax, samples = style.axes(ax), {"all pairs": result.ecological}
    if result.interacting is not None:
        samples["interacting pairs"] = result.network
    edges, steps = np.linspace(-1, 1, 21), []
    for sample, color in zip(samples.values(), (style.GREY, style.BLUE), strict=False):
        counts = np.histogram(np.clip(sample, -1, 1), edges)[0]
        steps.append(ax.stairs(counts / counts.sum(), edges, color=color, fill=True, alpha=0.5))
    ax.set(xlabel="correlation of responses", ylabel="share of pairs")
    style.legend(ax, steps, list(samples))
    return ax


def influence(result: "PressResponse", *, ax: Axes | None = None) -> Axes:
    """Each species' press against its influence on the total abundance.

    Their product, shown by colour, is the species' part in the change of the total. The ten
    species with the largest parts are named.

    Args:
        result: From `jp.community.press_response`, or from `parameter_press` for a parameter with
            an entry for each species.
        ax: The axes to draw on.
    """
    if np.ndim(result.ok):
        raise ValueError("this result holds a batch; plot one member")
    if not result.ok:
        raise ValueError("this press had no feasible, stable equilibrium to move")
    if not result.by_species:
        raise ValueError(
            "this parameter does not have one entry for each species, so its influence is not a "
            "species'; read .influence instead"
        )
    ax, x, y = style.axes(ax), np.asarray(result.influence), np.asarray(result.delta)
    parts = x * y
    limit = np.abs(parts).max() or 1
    for line in ax.axhline, ax.axvline:
        line(0, color=style.GREY, linewidth=0.5, zorder=0)
    points = ax.scatter(
        x, y, 36, parts, cmap="RdBu_r", vmin=-limit, vmax=limit, edgecolors=style.GREY
    )
    for i in np.argsort(-np.abs(parts))[:_MOST_NAMED]:
        name = style.literal(result.species[i])
        ax.annotate(name, (x[i], y[i]), (4, 4), textcoords="offset points", fontsize="small")
    ax.margins(0.1)
    ax.figure.colorbar(points, ax=ax, label="part in the change of the total")
    ax.set(xlabel="influence on the total abundance", ylabel="press on the species")
    return ax
