"""Plots of what happens to each species."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from .._support.results import Labels
from ..linearization import Linearization
from ..linearization.horizons import require_jacobians
from ..metrics.species import Sensitivity
from . import style


def stack_shares(ax: Axes, labels: Labels, share: np.ndarray) -> None:
    names = list(labels.species)
    if len(names) > len(style.COLORS):
        kept = np.argsort(-np.nansum(share, 0))[: len(style.COLORS) - 1]
        share = np.column_stack([share[:, kept], 1 - share[:, kept].sum(1)])
        names = [*(names[i] for i in kept), "all others"]
    ts, row = np.unique(style.along_time(labels, breaks=[])[0], return_inverse=True)
    totals = np.array([np.bincount(row, np.nan_to_num(column)) for column in share.T])
    with np.errstate(invalid="ignore"):
        layers = ax.stackplot(ts, totals / totals.sum(0), colors=style.COLORS, linewidth=0)
    ax.set(ylim=(0, 1))
    style.legend(ax, layers[::-1], names[::-1])


def shares(sensitivity: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """Each species' share of the response through time, stacked; replicates are averaged.

    Past eight species, those with the smallest mean shares are pooled.

    Args:
        sensitivity: From `jp.sensitivity`, for one horizon.
        ax: The axes to draw on.
    """
    ax = style.axes(ax)
    stack_shares(ax, sensitivity.labels, style.one_horizon(sensitivity.share, 2))
    ax.set(xlabel="time of the pulse", ylabel="share of the response")
    return ax


def volume(sensitivity: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """The log volume of perturbed states, split into species and their correlations.

    Args:
        sensitivity: From `jp.sensitivity`, for one horizon.
        ax: The axes to draw on.
    """
    ax = style.axes(ax)
    style_of = {
        "log_volume": style.PURPLE,
        "log_variance": style.ORANGE,
        "log_correlation": style.GREEN,
    }
    lines = [
        ax.plot(
            *style.along_time(sensitivity.labels, style.one_horizon(getattr(sensitivity, name), 1)),
            color=color,
            linewidth=1.1,
        )[0]
        for name, color in style_of.items()
    ]
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="time of the pulse", ylabel="log volume")
    style.legend(ax, lines, ["community", "species", "correlations"])
    return ax


def jacobians(lin: Linearization, *, ax: Axes | None = None) -> Axes:
    """Every entry of the Jacobian through time. The colour is the species that is affected.

    Args:
        lin: The local dynamics.
        ax: The axes to draw on.
    """
    ax = style.axes(ax)
    ts, matrices = style.along_time(lin.labels, require_jacobians(lin, "this plot"))
    pairs, size = list(itertools.product(range(len(lin.species)), repeat=2)), len(style.COLORS)
    lines = [
        ax.plot(ts, matrices[:, i, j], linewidth=1.1, **style.line_style(i % size + size * j))[0]
        for i, j in pairs
    ]
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="time", ylabel="Jacobian entry")
    style.legend(ax, lines, [f"{lin.species[j]} → {lin.species[i]}" for i, j in pairs])
    return ax
