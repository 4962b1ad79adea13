"""A state-space fit in plain words."""

import numpy as np

from ...data.formats import listed
from ...data.series import TimeSeries, time_in_words
from .densities import DENSITIES
from .forms import NoiseChange
from .mixture import Mixture

SEASON_IS_REAL = "the season changes abundance, and not how easily species are found"


def _sample_before(series: TimeSeries, time: float) -> float:
    ts = np.asarray(series.ts)
    return ts.max(where=ts <= time + 0.002 * (series.interval or 1), initial=ts.min())


def _noise_change_in_words(change: NoiseChange, series: TimeSeries) -> str:
    size = "larger" if change.factor > 1 else "smaller"
    noise = "sampling errors" if change.of == "samples" else "shocks"
    return f"{size} {noise} from {time_in_words(series, change.time)} on"


def model_in_words(mixture: Mixture, series: TimeSeries) -> tuple[str, ...]:
    best, counted = mixture.models[0], np.array(series.species)[mixture.counted]
    kind = "continuous time" if best["dynamics"] == "flow" else "discrete generations"
    shift, starts = best.get("shift"), sorted(event["start"] for event in best.get("events", []))
    events = " and ".join(time_in_words(series, _sample_before(series, t)) for t in starts)
    in_capacities = " in the carrying capacities" if best.get("hidden_drivers_on_capacity") else ""
    of_one = " to single species" if best.get("catastrophes_of_one_species") else ""
    slowing, noise_change = best.get("slowing", 0), best.get("noise_change")
    extras = {
        f"a season of period {best['period'] or 0:.4g}": best["period"],
        f"a sudden change that recurs with it, as just after {events}": events,
        "a slow drift in levels": best["drift"] and shift is None,
        f"a sudden shift in levels at {time_in_words(series, shift or 0)}": shift is not None,
        "a level for each replicate": best["replicate_levels"],
        "outliers among the samples": best["outliers"],
        # Older saved fits lack the rest.
        "zeros from samples that failed": best.get("false_zeros"),
        f"rare, large shocks{of_one}": best.get("catastrophes"),
        f"a return that {'slows' if slowing > 0 else 'quickens'} through the record": slowing,
        noise_change and _noise_change_in_words(NoiseChange(**noise_change), series): noise_change,
        f"runs of good and bad times{in_capacities}": best.get("hidden_drivers"),
        "a sampling error that all species share": best.get("common_error"),
        "good and bad times that the replicates share": best.get("shared_shocks"),
        "larger shocks to a species when it is rare": best.get("noisier_when_rare"),
        "absence from replicates that have no record of a species": best.get("blanks_absent"),
    }
    allowed = ", ".join(text for text, present in extras.items() if present)
    lines = [
        f"{len(mixture.models)} state-space models were weighed. The best, with "
        f"{best['weight']:.0%} of the weight, has {kind} and growth that is "
        f"{DENSITIES[best['density']].wording}{f'; it allows for {allowed}' if allowed else ''}."
    ]
    if len(counted):
        lines.append(f"{listed(counted)} are taken as counts, with negative binomial noise.")
    if best["period"]:
        lines.append(
            f"The fit assumes that {SEASON_IS_REAL}; the samples cannot tell which. A known change "
            "in the catch can be given as the effort."
        )
    filled_in, unseen, _, classed, limited, capped = mixture.treatment
    if classed.any():
        lines.append(
            f"The samples of {listed(np.array(series.species)[classed])} come in a few classes, so "
            "each was moved to a random place in its class."
        )
    if best.get("censored") and limited.any():
        lines.append(
            f"The least value of {listed(np.array(series.species)[limited])} is taken to mean "
            "that there was too little to measure."
        )
    if capped.any():
        lines.append(
            f"The samples of {listed(np.array(series.species)[capped])} pile up at their greatest "
            "value, which is taken to mean that much or more."
        )
    if filled_in.any():
        lines.append(
            f"{filled_in.sum()} values of {listed(np.array(series.species)[filled_in.any(0)])} are "
            "taken as missing, since they look filled in: on the line between their neighbours, "
            "copied from the row before, or equal to the mean or the median."
        )
    if unseen.any():
        lines.append(
            f"{unseen.any(1).sum()} rows of zeros lie between rows of usual numbers, so they are "
            "taken as missing: as times when nobody looked, or when the species were dormant."
        )
    return tuple(lines)
