"""The figures of a report, as PNG."""

import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from .. import plot
from .analysis import Analysis


def _png(draw: Callable[..., Any], *arguments: Any, **options: Any) -> bytes:
    figure, file = Figure(figsize=(9, 3.1), layout="constrained"), io.BytesIO()
    draw(*arguments, ax=figure.add_subplot(), **options)
    # A name in a script that the font lacks is drawn as boxes; the report's text still has it.
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(file, format="png", dpi=120)
    return file.getvalue()


def draw_figures(analysis: Analysis) -> dict[str, bytes]:
    figures = {
        "series": _png(plot.series, analysis.series),
        "rates": _png(
            plot.growth_rates, analysis.rates, interval=analysis.rate_bounds, truth=analysis.truth
        ),
        "shares": _png(plot.shares, analysis.sensitivity),
        "volume": _png(plot.volume, analysis.sensitivity),
    }
    return (
        figures
        if analysis.tuning is None
        else figures | {"tuning": _png(plot.tuning, analysis.tuning)}
    )
