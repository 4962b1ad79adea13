"""A state-space fit in plain words."""

import numpy as np

from ...data.formats import listed
from ...data.series import TimeSeries
from ..base import Doubt
from .mixture import Mixture

_DENSITY = {
    "linear": "linear in abundance",
    "log": "linear in log abundance (Gompertz)",
    "saturating": "saturating in other species' abundance",
    "curved": "curved in abundance",
}
# The share of the forecast error that earlier samples explain, at which no claim survives.
_STRONG_MEMORY = 0.1


def model_in_words(mixture: Mixture, series: TimeSeries) -> tuple[str, ...]:
    best, counted = mixture.models[0], np.array(series.species)[mixture.counted]
    kind = "continuous time" if best["dynamics"] == "flow" else "discrete generations"
    extras = {
        f"a season of period {best['period'] or 0:.4g}": best["period"],
        "a slow drift in levels": best["drift"],
        "a level for each replicate": best["replicate_levels"],
        "outliers among the samples": best["outliers"],
        # Older saved fits lack these two.
        "larger shocks to a species when it is rare": best.get("noisier_when_rare"),
        "absence from replicates that have no record of a species": best.get("blanks_absent"),
    }
    allowed = ", ".join(text for text, present in extras.items() if present)
    lines = [
        f"{len(mixture.models)} state-space models were weighed. The best, with "
        f"{best['weight']:.0%} of the weight, has {kind} and growth that is "
        f"{_DENSITY[best['density']]}{f'; it allows for {allowed}' if allowed else ''}."
    ]
    if len(counted):
        lines.append(f"{listed(counted)} are taken as counts, with negative binomial noise.")
    return tuple(lines)


def doubts_about(mixture: Mixture) -> tuple[Doubt, ...]:
    if not mixture.memory:
        return ()
    reason = (
        f"earlier samples explain {mixture.memory:.0%} of the forecast error, so a species, life "
        "stage or driver is missing, and the response cannot be identified without it"
    )
    grade = "unreliable" if mixture.memory > _STRONG_MEMORY else "rough"
    return (Doubt(claims=("timing", "level", "ranking"), grade=grade, reason=reason),)
