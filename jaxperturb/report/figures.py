"""The figures of a report, as PNG."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from . import focus
from .findings import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In inches. A figure that was drawn for a desktop would be illegible on a phone.
_WIDE, _NARROW = 9, 4.2
_MOST_OVERLAID, _FEW_SPECIES = 2, 8


class Picture(NamedTuple):
    png: bytes
    for_phones: bytes | None = None


def _legend_below(ax: "Axes") -> None:
    if (legend := ax.get_legend()) is not None:
        labels = [text.get_text() for text in legend.get_texts()]
        columns = 2 if max(map(len, labels), default=0) < 24 else 1
        place = {"loc": "outside lower center", "frameon": False, "fontsize": "small"}
        ax.figure.legend(list(filter(None, legend.legend_handles)), labels, ncols=columns, **place)
        legend.remove()


def _png(draw: Callable[..., object], width: float, height: float, below: bool = False) -> bytes:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.figure import Figure

    figure, file = Figure(figsize=(width, height), layout="constrained"), io.BytesIO()
    draw(ax=(ax := figure.add_subplot()))
    if isinstance(ax.xaxis.get_major_locator(), AutoDateLocator):
        # Whole dates would run into each other.
        ticks = AutoDateLocator(minticks=3, maxticks=int(1.5 * width))
        ax.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks))
    if below:
        _legend_below(ax)
    # A name in a script that the font lacks is drawn as boxes; the report's text still has it.
    with warnings.catch_warnings(action="ignore"):
        # Names around a network reach beyond what the layout allows for.
        edges = None if ax.axison else "tight"
        figure.savefig(file, format="png", dpi=120 if width == _WIDE else 150, bbox_inches=edges)
    return file.getvalue()


def _at_both_widths(draw: Callable[..., object], height: float = 3.1) -> Picture:
    return Picture(_png(draw, _WIDE, height), _png(draw, _NARROW, height + 0.5, below=True))


def draw_figures(analysis: Findings) -> dict[str, Picture]:
    # Matplotlib takes most of a second to load, which the analysis need not wait for.
    from .. import plot
    from . import drawings

    series, bounds, truth = analysis.series, analysis.rate_bounds, analysis.truth
    figures = {
        f"fit {i}": Picture(_png(partial(drawings.fit_over_data, analysis, i), _NARROW, 1.9))
        for i in focus.species_shown(analysis)
    }
    if (count := len(series.labels.replicate_names)) > _MOST_OVERLAID:
        height = 2 + 0.1 * min(count, 30)
        figures["rates"] = _at_both_widths(partial(drawings.rates_by_replicate, analysis), height)
    else:
        rates = partial(plot.growth_rates, analysis.rates, interval=bounds, truth=truth)
        figures["rates"] = _at_both_widths(rates)
    figures["fragile"] = _at_both_widths(partial(drawings.fragile_times, analysis))
    if len(series.species) > 1:
        figures["shares"] = _at_both_widths(partial(plot.shares, analysis.sensitivity))
        volume = partial(plot.volume, analysis.sensitivity)
        figures["volume"] = Picture(_png(volume, _NARROW, 3.2, below=True))
    if analysis.tuning is not None:
        # The report knows no estimator, and so not the type of its search.
        search = partial(plot.tuning, analysis.tuning)  # type: ignore
        figures["tuning"] = Picture(_png(search, _NARROW, 3.2, below=True))
    if (outlook := analysis.outlook) is not None:
        row = focus.latest_rows(analysis)[0]
        names = outlook.labels.replicate_names or [None]
        name = names[outlook.labels.replicate_codes()[row]]
        for show in "rate", "abundance":
            draw = partial(plot.outlook, outlook, show, replicate=name)
            figures[f"outlook {show}"] = Picture(_png(draw, _NARROW, 3.3, below=True))
    if analysis.interactions is not None:
        size = _NARROW if len(series.species) <= _FEW_SPECIES else 6
        height = 2 if len(series.species) == 2 else size - 0.5
        figures["network"] = Picture(
            _png(partial(plot.network, analysis.interactions), size, height)
        )
    return figures
