"""An analysis in plain words."""

import numpy as np

from ..data.formats import listed
from .findings import Findings

_UNITS = {
    "std": "each species' standard deviation",
    "raw": "the file's own units",
    "relative": "fractions of each species' abundance at the time",
}


def _when(analysis: Findings, row: int) -> str:
    columns = analysis.rates.labels.rows()
    text = (
        columns["date"][row] if "date" in columns else f"time {np.asarray(columns['time'])[row]:g}"
    )
    return text + (f" in replicate {columns['replicate'][row]}" if "replicate" in columns else "")


def _rate(analysis: Findings, row: int) -> str:
    text = f"{np.asarray(analysis.rates.median)[row]:+.3g}"
    if (bounds := analysis.rate_bounds) is not None:
        low, high = (np.asarray(end.median)[row] for end in (bounds.lower, bounds.upper))
        text += f"; {bounds.level:.0%} interval {low:+.3g} to {high:+.3g}"
    return text


def fit_quality(analysis: Findings) -> str:
    skill, how = analysis.skill, analysis.fit.describe().validation
    return (
        f"Forecast skill one sample ahead, {how}: R² = {np.mean(np.asarray(skill.r2)):.2f}, "
        f"against {np.mean(np.asarray(skill.r2_persistence)):.2f} for repeating the last value."
    )


def findings(analysis: Findings) -> list[str]:
    series, median = analysis.series, np.asarray(analysis.rates.median)
    unit, rows = series.time_unit or "time unit", np.isfinite(median)
    highest, lowest = int(np.nanargmax(median)), int(np.nanargmin(median))
    lines = [
        f"Units: pulses are measured in {_UNITS[analysis.options.units]}, and rates are per "
        f"{unit}, over {analysis.steps} sample(s), or about "
        f"{analysis.steps * (series.interval or 1):.3g} {unit}s.",
        f"A typical small pulse grows at {(median[rows] > 0).sum()} of the {rows.sum()} times that "
        "could be assessed.",
        f"Most fragile: {_when(analysis, highest)} (median rate {_rate(analysis, highest)}).",
        f"Least fragile: {_when(analysis, lowest)} (median rate {_rate(analysis, lowest)}).",
    ]
    if len(series.species) > 1:
        share = np.asarray(analysis.sensitivity.share)[rows]
        first, top = np.bincount(share.argmax(1), minlength=share.shape[1]), share.mean(0).argmax()
        lines.append(
            f"Most sensitive species: {analysis.sensitivity.species[top]}, with "
            f"{share.mean(0)[top]:.0%} of the response on average; it ranks first at "
            f"{first[top] / len(share):.0%} of times."
        )
    if analysis.truth is not None:
        correlation = np.corrcoef(np.asarray(analysis.truth.median)[rows], median[rows])[0, 1]
        lines.append(f"The inferred rates correlate with the true ones at {correlation:.2f}.")
    return lines


def cautions(analysis: Findings) -> list[str]:
    """What is wrong with this particular fit."""
    r2, persistence = np.asarray(analysis.skill.r2), np.asarray(analysis.skill.r2_persistence)
    lines, species = [], np.array(analysis.series.species)
    for rival, score in ("the mean", np.zeros_like(r2)), ("repeating the last value", persistence):
        if not r2.mean() > score.mean():
            lines.append(
                f"The fit forecasts no better than {rival}, so do not rely on these results."
            )
        elif (weak := ~(r2 > score)).any():
            lines.append(f"For {listed(species[weak])}, the fit forecasts no better than {rival}.")
    return lines + [text[0].upper() + text[1:] + "." for text in analysis.warnings]


def caveats(analysis: Findings) -> list[str]:
    """What holds for every fit of this kind."""
    return [
        "The results describe small pulses. A large one can behave quite differently.",
        "Short-term rates and rankings depend on the units in which a pulse is measured (--units), "
        "and on the horizon (--tau).",
        "Anything that drives these species but is not in the table is taken for noise, and can "
        "show up as an interaction that is not there.",
        analysis.fit.describe().caveat,
    ]


def summarize(analysis: Findings) -> list[str]:
    warnings = [f"Warning: {line}" for line in cautions(analysis)]
    return [*analysis.choices, fit_quality(analysis), *findings(analysis), *warnings]
