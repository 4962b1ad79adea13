"""What a state-space fit finds that limits the trust in its claims."""

import numpy as np
import pandas as pd

from ...data.formats import listed
from ...data.series import TimeSeries
from ..archive import Record
from ..base import ALL_CLAIMS, Doubt
from .memory import STRONG_MEMORY
from .mixture import Mixture
from .off_season import vanishing_species
from .orbits import undisturbed_period
from .periods import is_expected

# The weight on hidden drivers at which an uncounted species is a real risk.
_LIKELY_FORCING = 0.4
# And on a cycle from outside. Chance seldom gives it that much.
_POSSIBLE_CYCLE = 0.2
# The lag in log evidence that rules out life stages, and the weight that settles on them.
_NOT_STAGES, _SURELY_STAGES = 8.0, 0.9
# The design effect at which a 90% interval covers only 82% of the time.
_STRONG_SYNCHRONY = 1.5


def _stages_are_open(models: list[Record]) -> bool:
    staged = [model for model in models if model["density"] == "stages"]
    close = any(m["log_evidence"] > models[0]["log_evidence"] - _NOT_STAGES for m in staged)
    return close and sum(model["weight"] for model in staged) < _SURELY_STAGES


def doubts_about(mixture: Mixture) -> tuple[Doubt, ...]:
    doubts = []
    forced = sum(model["weight"] for model in mixture.models if model.get("hidden_drivers"))
    if mixture.memory:
        reason = (
            f"earlier samples explain {mixture.memory:.0%} of the forecast error, so a species, "
            "life stage or driver is missing, and the response cannot be identified without it; "
            "samples that were smoothed or summed over time look the same"
        )
        grade = "unreliable" if mixture.memory > STRONG_MEMORY else "rough"
        doubts.append(Doubt(ALL_CLAIMS, grade, reason))
    elif forced > _LIKELY_FORCING:
        reason = (
            f"good and bad times {'come' if forced > 0.5 else 'may come'} in runs. Their cause is "
            "taken to be outside the community, but may be a species that was not counted; give "
            "it as a column if you can"
        )
        doubts.append(Doubt(ALL_CLAIMS, "rough", reason))
    elif mixture.memory_suspected:
        reason = (
            "earlier samples seem to explain some of the forecast error, so a species, life stage "
            "or driver may be missing"
        )
        doubts.append(Doubt(ALL_CLAIMS, "rough", reason))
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
        doubts.append(Doubt(ALL_CLAIMS, "rough", reason))
    return tuple(doubts)


def doubts_about_zeros(mixture: Mixture, series: TimeSeries) -> tuple[Doubt, ...]:
    absent, names, doubts = mixture.treatment.absent, np.array(series.species), []
    throughout = pd.DataFrame(absent).groupby(series.labels.replicate_codes()).transform("all")
    if (for_a_time := (absent & ~throughout.to_numpy()).any(0)).any():
        reason = (
            f"a long run of zeros opens or closes the record of {listed(names[for_a_time], 4)}. "
            "That is taken as absence, so the response there includes an invasion that was not "
            "seen; analyse those times apart, or leave the cells blank if nobody counted"
        )
        doubts.append(Doubt(ALL_CLAIMS, "rough", reason))
    values = np.where(mixture.treatment.unseen | absent, np.nan, series.values)
    vanishing = vanishing_species(values, np.asarray(series.linked))
    if vanishing.any() and not mixture.models[0].get("false_zeros"):
        reason = (
            f"the samples of {listed(names[vanishing], 4)} drop from usual numbers to none and "
            "come straight back, which passes for a crash and a boom; leave those cells blank if "
            "the species was away, dormant or not counted"
        )
        doubts += [
            Doubt(("timing", "ranking"), "unreliable", reason),
            Doubt(ALL_CLAIMS, "rough", reason),
        ]
    return tuple(doubts)


def doubts_about_the_period(mixture: Mixture, series: TimeSeries) -> tuple[Doubt, ...]:
    """For a fit that was given none. A cycle with an uncounted species can be as regular."""
    if not mixture.models[0]["period"] and (
        own := undisturbed_period(series, mixture.local.states)
    ):
        reason = (
            f"the community repeats one cycle of period {own:.4g} and is never seen to stray from "
            "it, so its return rests on the model's form alone; if the cycle is driven from "
            "outside, give its period"
        )
        return (Doubt(ALL_CLAIMS, "rough", reason),)
    odd = [m for m in mixture.models if m["period"] and not is_expected(series, m["period"])]
    if (weight := sum(model["weight"] for model in odd)) <= _POSSIBLE_CYCLE:
        return ()
    period = f"{odd[0]['period']:.4g}"
    comes = "is taken to come from outside, but" if weight > 0.5 else "may come from outside, or"
    reason = (
        f"a cycle of period {period} {comes} may be the community's own, with an uncounted "
        f"species; if you know its cause, give the period as {period}"
    )
    return (Doubt(ALL_CLAIMS, "rough", reason),)
