"""The figures that only a report has."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..plot import style
from . import focus
from .findings import Findings

_MOST_ROW_NAMES = 30


def _spans_decades(values: np.ndarray) -> bool:
    return bool(0 < 30 * np.nanmin(values) < np.nanmax(values))


def _shown(analysis: Findings, *tables: np.ndarray) -> list[np.ndarray]:
    """The times and the tables in the replicate that is shown, broken at gaps."""
    series, rows = analysis.series, focus.replicate_shown(analysis)
    gaps = ~np.asarray(series.linked)[rows[:-1]]
    return style.along_time(series.labels.select(rows), *(x[rows] for x in tables), breaks=gaps)


def fit_over_data(analysis: Findings, column: int, ax: Axes) -> None:
    tables = analysis.fit.abundances()[:, column], analysis.fitted[:, column]
    ax, (ts, samples, fitted) = style.axes(ax), _shown(analysis, *tables)
    ax.plot(ts, samples, ".", color=style.GREY, markersize=4 if len(ts) < 300 else 2)
    ax.plot(ts, fitted, color=style.BLUE, linewidth=1)
    if np.isfinite(samples).any() and _spans_decades(np.append(samples, fitted)):
        ax.set_yscale("log")
    ax.set_title(style.literal(analysis.series.species[column]), loc="left", fontsize="medium")


def fragile_times(analysis: Findings, ax: Axes) -> None:
    columns, values = focus.species_shown(analysis), np.asarray(analysis.fit.linearization.states)
    relative = values[:, columns] / np.nanmean(np.abs(values[:, columns]), 0)
    ts, relative, fragile = _shown(analysis, relative, focus.fragile_rows(analysis))
    ax, names = style.axes(ax), [analysis.series.species[int(i)] for i in columns]
    drawn = [
        ax.plot(ts, x, linewidth=1, **style.line_style(i))[0] for i, x in enumerate(relative.T)
    ]
    half = np.median(np.diff(ts)) / 2
    bands = [
        ax.axvspan(t - half, t + half, color="black", alpha=0.14, linewidth=0)
        for t in ts[fragile == 1]
    ]
    if _spans_decades(relative):
        ax.set_yscale("log")
        ax.yaxis.set(major_locator=LogLocator(numticks=6), minor_formatter=NullFormatter())
        ax.set_ylim(bottom=max(np.nanmin(relative), 1e-3))
    ax.set(xlabel="time", ylabel="abundance / its mean")
    style.legend(ax, [*drawn, *bands[:1]], names + ["most fragile"] * bool(bands))


def rates_by_replicate(analysis: Findings, ax: Axes) -> None:
    labels, median = analysis.rates.labels, np.asarray(analysis.rates.median)
    ts, names = style.along_time(labels, breaks=[])[0], labels.replicate_names
    ax, known = style.axes(ax), np.isfinite(median)
    # A few extreme rates would leave all the others pale.
    low, high = np.quantile(median[known], [0.02, 0.98])
    colors = np.clip(median[known], low, high)
    size, scale = np.clip(3000 / len(names) ** 1.3, 2, 90), style.color_scale(colors)
    places = ts[known], labels.replicate_codes()[known]
    points = ax.scatter(*places, s=size, c=colors, marker="s", **scale)
    ax.figure.colorbar(points, ax=ax, label="growth rate of a pulse", ticks=MaxNLocator(5))
    rows = range(0, len(names), -(-len(names) // _MOST_ROW_NAMES))
    ax.set_yticks(rows, [style.literal(names[row], 16) for row in rows], fontsize="x-small")
    ax.set(xlabel="time of the pulse", ylabel="replicate", ylim=(len(names) - 0.5, -0.5))
