"""The figures of a report, as PNG."""

import io
import warnings
from typing import Any

from .analysis import Analysis


def _png(plot_name: str, result: Any, **options: Any) -> bytes:
    # Matplotlib takes most of a second to load, which the analysis need not wait for.
    from matplotlib.figure import Figure

    from .. import plot

    figure, file = Figure(figsize=(9, 3.1), layout="constrained"), io.BytesIO()
    getattr(plot, plot_name)(result, ax=figure.add_subplot(), **options)
    # A name in a script that the font lacks is drawn as boxes; the report's text still has it.
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(file, format="png", dpi=120)
    return file.getvalue()


def fit_figures(analysis: Analysis) -> dict[str, bytes]:
    """The figures that show no intervals."""
    results = {
        "series": analysis.series,
        "shares": analysis.sensitivity,
        "volume": analysis.sensitivity,
        "tuning": analysis.tuning,
    }
    return {name: _png(name, result) for name, result in results.items() if result is not None}


def rates_figure(analysis: Analysis) -> bytes:
    return _png("growth_rates", analysis.rates, interval=analysis.rate_bounds, truth=analysis.truth)
