"""An analysis in plain words."""

import numpy as np

from .analysis import Analysis


def summarize(analysis: Analysis) -> list[str]:
    series, median = analysis.series, np.asarray(analysis.rates.median)
    ts, skill = np.asarray(series.ts), analysis.skill
    lines = [
        f"Species: {', '.join(series.species)} ({len(series)} rows).",
        *analysis.choices,
        f"Forecast skill: R² = {np.mean(skill.r2):.2f} one step ahead, out of sample, with "
        f"θ = {analysis.tuning.theta:g}.",
        f"Units: pulses are measured in each species' standard deviation, and rates are per unit "
        f"of time over {analysis.steps} samples.",
        f"Most fragile at time {ts[np.nanargmax(median)]:g} (rate {np.nanmax(median):.3g}); "
        f"least at time {ts[np.nanargmin(median)]:g} ({np.nanmin(median):.3g}).",
    ]
    shares = np.nanmean(analysis.sensitivity.share, 0)
    lines.append(f"Most sensitive species: {series.species[shares.argmax()]}.")
    if analysis.truth is not None:
        true = np.asarray(analysis.truth.median)
        both = np.isfinite(true) & np.isfinite(median)
        correlation = np.corrcoef(true[both], median[both])[0, 1]
        lines.append(f"The inferred rates correlate with the true ones at {correlation:.2f}.")
    return lines
