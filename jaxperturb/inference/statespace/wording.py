"""A state-space fit in plain words."""

import numpy as np

from ...data.formats import listed
from ...data.series import TimeSeries
from ..archive import Record
from ..base import Doubt
from .censoring import detection_limits
from .classes import in_classes, spread_within_classes
from .densities import DENSITIES
from .mixture import Mixture
from .periods import is_expected
from .stopgaps import stopgaps

SEASON_IS_REAL = "the season changes abundance, and not how easily species are found"
# The share of the forecast error that earlier samples explain, at which no claim survives.
_STRONG_MEMORY = 0.1
# The weight on hidden drivers at which an uncounted species is a real risk.
_LIKELY_FORCING = 0.4
# The lag in log evidence that rules out life stages, and the weight that settles on them.
_NOT_STAGES, _SURELY_STAGES = 8.0, 0.9
# The design effect at which a 90% interval covers only 82% of the time.
_STRONG_SYNCHRONY = 1.5


def _time_in_words(series: TimeSeries, time: float) -> str:
    columns, row = series.labels.rows(), np.abs(np.asarray(series.ts) - time).argmin()
    return str(np.asarray(columns["date"])[row]) if "date" in columns else f"time {time:g}"


def _sample_before(series: TimeSeries, time: float) -> float:
    ts = np.asarray(series.ts)
    return ts.max(where=ts <= time + 0.002 * (series.interval or 1), initial=ts.min())


def model_in_words(mixture: Mixture, series: TimeSeries) -> tuple[str, ...]:
    best, counted = mixture.models[0], np.array(series.species)[mixture.counted]
    kind = "continuous time" if best["dynamics"] == "flow" else "discrete generations"
    shift, starts = best.get("shift"), sorted(event["start"] for event in best.get("events", []))
    events = " and ".join(_time_in_words(series, _sample_before(series, t)) for t in starts)
    extras = {
        f"a season of period {best['period'] or 0:.4g}": best["period"],
        f"a sudden change that recurs with it, as just after {events}": events,
        "a slow drift in levels": best["drift"] and shift is None,
        f"a sudden shift in levels at {_time_in_words(series, shift or 0)}": shift is not None,
        "a level for each replicate": best["replicate_levels"],
        "outliers among the samples": best["outliers"],
        # Older saved fits lack the rest.
        "zeros from samples that failed": best.get("false_zeros"),
        "rare, large shocks": best.get("catastrophes"),
        "runs of good and bad times": best.get("hidden_drivers"),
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
            "The season is taken to change abundance, and not how easily species are found; the "
            "samples cannot tell which. A known change in the catch can be given as the effort."
        )
    if (classed := in_classes(series, mixture.counted)).any():
        lines.append(
            f"The samples of {listed(np.array(series.species)[classed])} come in a few classes, so "
            "each was moved to a random place in its class."
        )
    spread = spread_within_classes(series, mixture.counted)
    limited = np.isfinite(detection_limits(spread.values, mixture.counted))
    if best.get("censored") and limited.any():
        lines.append(
            f"The least value of {listed(np.array(series.species)[limited])} is taken to mean "
            "that there was too little to measure."
        )
    if (filled_in := stopgaps(series)).any():
        lines.append(
            f"{filled_in.sum()} values of {listed(np.array(series.species)[filled_in.any(0)])} are "
            "taken as missing, since they look filled in: on the line between their neighbours, "
            "copied from the row before, or equal to the mean or the median."
        )
    return tuple(lines)


def _stages_are_open(models: list[Record]) -> bool:
    staged = [model for model in models if model["density"] == "stages"]
    close = any(m["log_evidence"] > models[0]["log_evidence"] - _NOT_STAGES for m in staged)
    return close and sum(model["weight"] for model in staged) < _SURELY_STAGES


def doubts_about(mixture: Mixture) -> tuple[Doubt, ...]:
    doubts, claims = [], ("timing", "level", "ranking")
    forced = sum(model["weight"] for model in mixture.models if model.get("hidden_drivers"))
    if mixture.memory:
        reason = (
            f"earlier samples explain {mixture.memory:.0%} of the forecast error, so a species, "
            "life stage or driver is missing, and the response cannot be identified without it"
        )
        grade = "unreliable" if mixture.memory > _STRONG_MEMORY else "rough"
        doubts.append(Doubt(claims, grade, reason))
    elif forced > _LIKELY_FORCING:
        reason = (
            f"good and bad times {'come' if forced > 0.5 else 'may come'} in runs. Their cause is "
            "taken to be outside the community, but may be a species that was not counted; give "
            "it as a column if you can"
        )
        doubts.append(Doubt(claims, "rough", reason))
    elif mixture.memory_suspected:
        reason = (
            "earlier samples seem to explain some of the forecast error, so a species, life stage "
            "or driver may be missing"
        )
        doubts.append(Doubt(claims, "rough", reason))
    if _stages_are_open(mixture.models):
        reason = (
            "the columns may be life stages of one species, which would change the timing; if they "
            "are, fit StateSpace(density='stages')"
        )
        doubts.append(Doubt(("timing",), "rough", reason))
    if mixture.synchrony > _STRONG_SYNCHRONY:
        reason = (
            "the replicates have their good and bad times together, so the intervals may be "
            f"{np.sqrt(mixture.synchrony):.1f} times too narrow; give the cause as a covariate"
        )
        doubts.append(Doubt(claims, "rough", reason))
    return tuple(doubts)


def doubts_about_the_period(mixture: Mixture, series: TimeSeries) -> tuple[Doubt, ...]:
    """For a fit that was given none. A cycle with an uncounted species can be as regular."""
    odd = [m for m in mixture.models if m["period"] and not is_expected(series, m["period"])]
    if sum(model["weight"] for model in odd) <= _LIKELY_FORCING:
        return ()
    period = f"{odd[0]['period']:.4g}"
    reason = (
        f"a cycle of period {period} is taken to come from outside, but may be the community's "
        f"own, with an uncounted species; if you know its cause, give the period as {period}"
    )
    return (Doubt(("timing", "level", "ranking"), "rough", reason),)
