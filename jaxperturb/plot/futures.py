"""The plot of an outlook."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from .._support import checks
from ..inference.outlook import Outlook
from . import style

_LABELS = {
    "rate": "growth rate of a pulse",
    "share": "share of the response",
    "abundance": "abundance",
    "response": "effect of the change",
}


def outlook(
    result: Outlook,
    show: Literal["rate", "share", "abundance", "response"] = "rate",
    *,
    replicate: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One part of an outlook from the latest sample on, with its intervals.

    Past eight species, those with the largest values are drawn.

    Args:
        result: From `jp.outlook`.
        show: The median growth rate of a pulse, or each species' share, abundance or response.
        replicate: The name of the replicate to draw; by default the first.
        ax: The axes to draw on.
    """
    checks.one_of(show, "show", _LABELS)
    if show == "rate":
        estimates = result.rates, result.rate_bounds.lower, result.rate_bounds.upper
        parts = [np.asarray(rates.median)[:, None] for rates in estimates]
    elif (bounds := getattr(result, f"{show}_bounds")) is None:
        raise ValueError("this outlook has no response; pass change= to jp.outlook")
    else:
        parts = list(map(np.asarray, (getattr(result, show), bounds.lower, bounds.upper)))
    names = result.labels.replicate_names
    if replicate is not None:
        checks.one_of(str(replicate), "replicate", names)
    code = 0 if replicate is None else names.index(str(replicate))
    rows = np.flatnonzero(result.labels.replicate_codes() == code)
    ts, middle, low, high = style.along_time(result.labels.select(rows), *(x[rows] for x in parts))
    ax, lines = style.axes(ax), []
    shown = np.sort(np.argsort(-np.abs(middle).sum(0))[: len(style.COLORS)])
    shade = 0.2 if len(shown) < 5 else 0.07
    for color, i in zip(style.COLORS, shown, strict=False):
        ax.fill_between(ts, low[:, i], high[:, i], color=color, alpha=shade, linewidth=0)
        ax.vlines(ts[0], low[0, i], high[0, i], color)
        lines.append(ax.plot(ts, middle[:, i], "o-", color=color, markevery=[0])[0])
    if show in ("rate", "response"):
        ax.axhline(0, color="black", linewidth=0.6)
    if show in ("share", "response"):
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    if show == "abundance" and np.nanmin(low) > 0:
        ax.set_yscale("log")
    if show != "rate":
        style.legend(ax, lines, [result.species[int(i)] for i in shown])
    where = f" in replicate {style.literal(names[code], 16)}" if len(names) > 1 else ""
    ax.set(xlabel=f"time{where or ', from the latest sample'}", ylabel=_LABELS[show])
    return ax
