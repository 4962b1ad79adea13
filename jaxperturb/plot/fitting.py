"""Plots of data, tuning and sweeps."""

from typing import TYPE_CHECKING, cast

import numpy as np
from matplotlib.axes import Axes

from ..data.series import TimeSeries
from ..inference.smap.tuning import Tuning
from . import style

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def series(data: TimeSeries, *, ax: Axes | None = None) -> Axes:
    """Abundances through time, broken at gaps; on a log scale if their sizes call for one.

    Args:
        data: The series.
        ax: The axes to draw on.
    """
    ax = style.axes(ax)
    ts, values = style.along_time(data.labels, data.values, breaks=~np.asarray(data.linked))
    lines = [
        ax.plot(ts, column, marker=".", markersize=2, linewidth=0.8, **style.line_style(i))[0]
        for i, column in enumerate(values.T)
    ]
    peaks = np.nanmax(np.abs(values), 0)
    if peaks.max() > 10 * peaks.min() and np.nanmin(values) > 0:
        ax.set_yscale("log")
    elif peaks.max() > 10 * peaks.min() and np.nanmin(values) == 0:
        ax.set_yscale("symlog", linthresh=np.nanmin(values[values > 0]))
    unit = f" ({data.time_unit}s)" if data.time_unit and data.labels.dates is None else ""
    ax.set(xlabel=style.literal("time" + unit), ylabel="abundance")
    style.legend(ax, lines, data.species)
    return ax


def tuning(result: Tuning, *, ax: Axes | None = None) -> Axes:
    """The least loss found at each θ, with a line for each response and number of lags.

    Args:
        result: From `jp.tune`.
        ax: The axes to draw on.
    """
    ax, lines, names = style.axes(ax), [], []
    for index, (_, table) in enumerate(result.to_dataframe().groupby(["response", "lags"])):
        curve = cast("pd.Series", table.groupby("theta")["loss"].min())
        lines.append(
            ax.plot(curve.index, curve.to_numpy(), marker=".", **style.line_style(index))[0]
        )
        response, lags = table.iloc[0][["response", "lags"]]
        names.append(response + f", {lags} lags" * int(lags > 1))
    lines.append(
        ax.plot(result.theta, result.loss, "o", color="black", fillstyle="none", markersize=10)[0]
    )
    ax.set(xlabel="θ", ylabel=f"{result.validation.replace('_', '-')} loss")
    style.legend(ax, lines, [*names, "chosen"])
    return ax


def sweep(values: "xr.DataArray", *, ax: Axes | None = None) -> Axes:
    """A heat map of one variable of a sweep over two parameters, such as `result["rate"]`.

    Args:
        values: The variable, with exactly two dimensions.
        ax: The axes to draw on.
    """
    if len(getattr(values, "coords", ())) < 2 or getattr(values, "ndim", 0) != 2:
        raise ValueError('pass one variable over two parameters, such as result["rate"].sel(...)')
    ax, values = style.axes(ax), values.sortby(list(values.dims))
    mesh = ax.pcolormesh(
        *(values[name] for name in values.dims), values.T, **style.color_scale(values.values)
    )
    ax.figure.colorbar(mesh, ax=ax, label=style.literal(values.name))
    ax.set(xlabel=style.literal(values.dims[0]), ylabel=style.literal(values.dims[1]))
    return ax
