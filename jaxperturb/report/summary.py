"""An analysis in plain words."""

import numpy as np

from .._support.results import Labels
from ..data.formats import listed
from ..inference.skill import mean_r2
from . import focus
from .findings import Findings

_UNITS = {
    "std": "each species' standard deviation",
    "raw": "the file's own units",
    "relative": "fractions of each species' abundance at the time",
}


CLAIMS = {
    "timing": "Timing (when the community is most fragile)",
    "level": "Level (whether pulses grow)",
    "ranking": "Ranking (who is sensitive)",
}


def as_sentence(text: str) -> str:
    return text[0].upper() + text[1:] + "."


def when(labels: Labels, row: int) -> str:
    columns = {name: np.asarray(x)[row] for name, x in labels.rows().items()}
    text = str(columns["date"]) if "date" in columns else f"time {columns['time']:g}"
    return text + (f" in replicate {columns['replicate']}" if "replicate" in columns else "")


def _rate(analysis: Findings, row: int) -> str:
    text = f"{np.asarray(analysis.rates.median)[row]:+.3g}"
    if (bounds := analysis.rate_bounds) is not None:
        low, high = (np.asarray(end.median)[row] for end in (bounds.lower, bounds.upper))
        text += f"; {bounds.level:.0%} interval {low:+.3g} to {high:+.3g}"
    return text


def fit_quality(analysis: Findings) -> str:
    (r2, persistence), how = mean_r2(analysis.skill), analysis.description.validation
    if np.isnan(r2):
        return "Forecast skill could not be scored."
    return (
        f"Forecast skill one sample ahead, {how}: R² = {r2:.2f}, "
        f"against {persistence:.2f} for repeating the last value."
    )


def verdict_lines(analysis: Findings) -> list[str]:
    return [
        f"{CLAIMS[name]}: {claim.grade}; {claim.reason}."
        for name, claim in analysis.verdict.claims().items()
    ]


def _extreme(analysis: Findings, sign: int) -> str:
    """The time of the highest rate, or the lowest, and how many others may be its equal."""
    median = sign * np.asarray(analysis.rates.median)
    row = int(np.nanargmax(median))
    text = f"{when(analysis.rates.labels, row)} (median rate {_rate(analysis, row)})"
    if (bounds := analysis.rate_bounds) is not None:
        edge = sign * np.asarray((bounds.lower if sign > 0 else bounds.upper).median)[row]
        if tied := int((median >= edge).sum() - (median[row] >= edge)):
            others = "most other times" if 2 * tied > np.isfinite(median).sum() else None
            text += f", tied with {others or f'{tied} other time(s)'} within that interval"
    return text


def _most_sensitive(analysis: Findings, share: np.ndarray) -> str:
    leaders, species = analysis.verdict.leaders, analysis.sensitivity.species
    places = [species.index(name) for name in leaders]
    parts, first = share.mean(0)[places], (share.argmax(1)[:, None] == places).mean(0)
    if len(leaders) == 1:
        return (
            f"Most sensitive species: {leaders[0]}, with {parts[0]:.0%} of the response on "
            f"average; it ranks first at {first[0]:.0%} of times."
        )
    turns = [f"{leaders[i]} at {first[i]:.0%}" for i in np.argsort(-first)[:3] if first[i]]
    sizes = " to ".join(dict.fromkeys(f"{part:.0%}" for part in (parts.min(), parts.max())))
    return (
        f"Most sensitive species: a tie between {listed(leaders, 6)}, each with {sizes} of the "
        "response on average"
        + (f"; first place goes to {', '.join(turns)} of times." if turns else ".")
    )


def _today(analysis: Findings) -> str:
    assert analysis.outlook is not None
    outlook, (row, *others) = analysis.outlook, focus.latest_rows(analysis)
    bounds = outlook.rate_bounds
    rate, low, high = (
        np.asarray(x.median)[row] for x in (outlook.rates, bounds.lower, bounds.upper)
    )
    fate = "grows" if low > 0 else "fades" if high < 0 else "may grow or fade"
    return (
        f"At the latest sample ({when(outlook.labels, row)}{', the most fragile' * bool(others)}), "
        f"a typical pulse {fate} (median rate {rate:+.3g}; {bounds.level:.0%} interval {low:+.3g} "
        f"to {high:+.3g})."
    )


def findings(analysis: Findings) -> list[str]:
    """An unreliable claim is left out."""
    series, median = analysis.series, np.asarray(analysis.rates.median)
    unit, rows = series.time_unit or "time unit", np.isfinite(median)
    stated = {name for name, c in analysis.verdict.claims().items() if c.grade != "unreliable"}
    lines = [
        f"Units: pulses are measured in {_UNITS[analysis.options.units]}, and rates are per "
        f"{unit}, over {analysis.steps} sample(s), or about "
        f"{analysis.steps * (series.interval or 1):.3g} {unit}s."
    ]
    if "level" in stated:
        lines.append(
            f"A typical small pulse grows at {(median[rows] > 0).sum()} of the {rows.sum()} times "
            "that could be assessed."
        )
        if analysis.outlook is not None:
            lines.append(_today(analysis))
    if "timing" in stated:
        lines.append(f"Most fragile: {_extreme(analysis, 1)}.")
        lines.append(f"Least fragile: {_extreme(analysis, -1)}.")
    if "ranking" in stated and len(series.species) > 1:
        lines.append(_most_sensitive(analysis, np.asarray(analysis.sensitivity.share)[rows]))
    if analysis.truth is not None:
        correlation = np.corrcoef(np.asarray(analysis.truth.median)[rows], median[rows])[0, 1]
        lines.append(f"The inferred rates correlate with the true ones at {correlation:.2f}.")
    return lines


def cautions(analysis: Findings) -> list[str]:
    """What is wrong with this particular fit."""
    r2, persistence = np.asarray(analysis.skill.r2), np.asarray(analysis.skill.r2_persistence)
    lines, species = [], np.array(analysis.series.species)
    mean, mean_persistence = mean_r2(analysis.skill)
    rivals = ("the mean", 0, 0), ("repeating the last value", persistence, mean_persistence)
    for rival, score, mean_score in rivals:
        if mean <= mean_score:
            lines.append(f"The fit forecasts no better than {rival}.")
        elif (weak := r2 <= score).any():
            lines.append(f"For {listed(species[weak])}, the fit forecasts no better than {rival}.")
    return lines + list(map(as_sentence, analysis.warnings))


def caveats(analysis: Findings) -> list[str]:
    """What holds for every fit of this kind."""
    return [
        "The results describe small pulses. A large one can behave quite differently.",
        "Short-term rates and rankings depend on the units in which a pulse is measured (--units), "
        "and on the horizon (--tau).",
        "Anything that drives these species but is not in the table is taken for noise, and can "
        "show up as an interaction that is not there.",
        analysis.description.caveat,
    ]


def summarize(analysis: Findings) -> list[str]:
    warnings = [f"Warning: {line}" for line in cautions(analysis)]
    how = [*analysis.choices, fit_quality(analysis)]
    return [*verdict_lines(analysis), *findings(analysis), *how, *warnings]
