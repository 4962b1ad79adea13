"""The figures of a report, as PNG."""

import io
import warnings

from .findings import Findings


def _png(plot_name: str, result: object, **options: object) -> bytes:
    # Matplotlib takes most of a second to load, which the analysis need not wait for.
    from matplotlib.figure import Figure

    from .. import plot

    figure, file = Figure(figsize=(9, 3.1), layout="constrained"), io.BytesIO()
    getattr(plot, plot_name)(result, ax=figure.add_subplot(), **options)
    # A name in a script that the font lacks is drawn as boxes; the report's text still has it.
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(file, format="png", dpi=120)
    return file.getvalue()


def draw_figures(analysis: Findings) -> dict[str, bytes]:
    results = {
        "series": analysis.series,
        "shares": analysis.sensitivity,
        "volume": analysis.sensitivity,
        "tuning": analysis.tuning,
    }
    figures = {name: _png(name, result) for name, result in results.items() if result is not None}
    rates = _png(
        "growth_rates", analysis.rates, interval=analysis.rate_bounds, truth=analysis.truth
    )
    return figures | {"rates": rates}
