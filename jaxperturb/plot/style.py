"""What all figures share."""

from collections.abc import Sequence
from typing import NotRequired, TypedDict

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from .._support.results import Labels
from .._support.types import ArrayLike

# Okabe and Ito's palette, which stays distinct under the common forms of colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW, GREY = COLORS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
    "#777777",
)
_DASHES = ("-", "--", ":", "-.")
_LONGEST_LABEL = 40
_MOST_LEGEND_ROWS = 16


class LineStyle(TypedDict):
    color: str
    linestyle: str


class ColorScale(TypedDict):
    cmap: str
    norm: NotRequired[CenteredNorm]


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return axes(plt.figure(figsize=(7, 3.6), layout="constrained").add_subplot())
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line_style(index: int) -> LineStyle:
    return {
        "color": COLORS[index % len(COLORS)],
        "linestyle": _DASHES[index // len(COLORS) % len(_DASHES)],
    }


def literal(text: object, longest: int = _LONGEST_LABEL) -> str:
    """A label that Matplotlib will not read as mathematics."""
    text = str(text)
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[object]) -> None:
    """Beside the axes, where it hides nothing. Too many entries would crowd out the plot."""
    if len(handles) <= _MOST_LEGEND_ROWS:
        # Matplotlib drops labels that begin with an underscore.
        labels = ["\u200b" * str(name).startswith("_") + literal(name) for name in names]
        ax.legend(
            handles,
            labels,
            frameon=False,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )


def along_time(
    labels: Labels, *columns: ArrayLike, breaks: ArrayLike | None = None
) -> list[np.ndarray]:
    """The times and the columns, with NaN put in so that no line joins two replicates."""
    if np.ndim(labels.ts) != 1:
        raise ValueError("this result holds a batch; plot one member")
    if breaks is None:
        breaks = np.diff(labels.replicate_codes())
    places = np.flatnonzero(breaks) + 1
    ts = (
        np.asarray(labels.ts, float)
        if labels.dates is None
        else np.array(labels.dates, "datetime64[s]")
    )
    return [
        np.insert(ts, places, ts[places]),
        *(np.insert(np.asarray(c, float), places, np.nan, 0) for c in columns),
    ]


def one_horizon(values: ArrayLike, axes: int) -> np.ndarray:
    if np.ndim(values) != axes:
        raise ValueError("this plot takes a result for a single horizon")
    return np.asarray(values)


def color_scale(values: np.ndarray) -> ColorScale:
    """Diverging around zero where the sign changes, since the sign is then what matters."""
    finite = values[np.isfinite(values)]
    signed = len(finite) and finite.min() < 0 < finite.max()
    return {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {"cmap": "viridis"}
