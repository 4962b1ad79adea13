"""Plots of who affects whom."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from ..metrics.interactions import InteractionStrengths
from . import style

_MOST_ARROWS, _LONGEST_NAME = 30, 22
# Above this many species, names point away from the centre.
_LEVEL_NAMES = 12


def _strongest(result: InteractionStrengths, count: int) -> list[tuple[int, int, float]]:
    """(target, source, mean strength) of the certain links."""
    edges, place = result.edges().head(count), result.species.index
    rows = zip(edges["target"], edges["source"], edges["strength"], strict=True)
    return [(place(target), place(source), strength) for target, source, strength in rows]


def interactions(result: InteractionStrengths, *, ax: Axes | None = None) -> Axes:
    """The strengths of the eight strongest certain links through time.

    Args:
        result: From `jp.interaction_strengths`.
        ax: The axes to draw on.
    """
    ax, links, names = style.axes(ax), _strongest(result, len(style.COLORS)), result.species
    ts, strength = style.along_time(result.labels, result.strength)
    lines = [
        ax.plot(ts, strength[:, i, j], linewidth=1.1, **style.line_style(number))[0]
        for number, (i, j, _) in enumerate(links)
    ]
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="time", ylabel="interaction strength")
    style.legend(ax, lines, [f"{names[j]} → {names[i]}" for i, j, _ in links])
    return ax


def _name_nodes(ax: Axes, names: tuple[str, ...], angles: np.ndarray) -> None:
    turned = len(names) > _LEVEL_NAMES
    for name, angle in zip(names, angles, strict=True):
        x, y = np.cos(angle), np.sin(angle)
        upright = abs(x) < 0.01 and not turned
        ax.annotate(
            style.literal(name, _LONGEST_NAME),
            (x, y),
            (10 * x, 12 * y),
            textcoords="offset points",
            ha="center" if upright else "left" if x >= 0 else "right",
            va="center",
            rotation=(np.degrees(angle) + 180 * (x < 0)) * turned,
            rotation_mode="anchor",
            fontsize="x-small" if turned else "medium",
        )


def network(result: InteractionStrengths, *, ax: Axes | None = None) -> Axes:
    """The certain links as arrows from cause to effect, as wide as their mean strength.

    At most the 30 strongest are drawn.

    Args:
        result: From `jp.interaction_strengths`.
        ax: The axes to draw on.
    """
    ax, links, size = style.axes(ax), _strongest(result, _MOST_ARROWS), len(result.species)
    angles = np.pi - 2 * np.pi * np.arange(size) / size
    places = [(np.cos(angle), np.sin(angle)) for angle in angles]
    for target, source, strength in links[::-1]:
        width = abs(strength / links[0][2]) * (0.5 if size > _LEVEL_NAMES else 1)
        shape = f"tail_width={0.5 + 4 * width},head_width={6 + 6 * width},head_length=9"
        arrow = FancyArrowPatch(
            places[source],
            places[target],
            arrowstyle=f"simple,{shape}",
            connectionstyle="arc3,rad=0.15",
            shrinkA=7,
            shrinkB=7,
            linewidth=0,
            color=style.BLUE if strength > 0 else style.RED,
            alpha=0.85,
        )
        ax.add_patch(arrow)
    ax.scatter(np.cos(angles), np.sin(angles), 70, style.GREY, zorder=3)
    _name_nodes(ax, result.species, angles)
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1) if size > 2 else (-0.4, 0.4), aspect="equal")
    ax.set_axis_off()
    if links:
        ax.legend(
            [Line2D([], [], linewidth=3, color=color) for color in (style.BLUE, style.RED)],
            ["raises", "lowers"],
            frameon=False,
            ncols=2,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=7 if size > _LEVEL_NAMES else 2,
        )
    else:
        ax.text(0, 0, "no certain link", ha="center", va="center", color=style.GREY)
    return ax
