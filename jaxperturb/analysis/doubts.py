"""Reasons for doubt that lie in the data, or in the forecasts, whatever was fitted."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..data.formats import listed, option
from ..data.series import TimeSeries, time_in_words
from ..inference.base import ALL_CLAIMS, Doubt, Grade
from ..inference.skill import ForecastSkill, mean_r2
from ..inference.statespace.preparing import true_samples
from .jumps import Jump, lasting_jump
from .missing_codes import missing_codes
from .scales import cover_or_frequencies, frequencies, presences, ranks
from .serial_dependence import depends_on_the_past
from .transforms import transformed_species

# Shares that were rounded, or that leave out the rarest, still sum to a constant this closely.
_CONSTANT_TOTAL = 0.02
# A lasting jump by this factor swamps the rates' own course.
_HUGE_JUMP = 8
# What samples may be in place of abundances, what to give instead, and the best grade without it.
_OTHER_SCALES: dict[Callable[[TimeSeries], list[str]], tuple[str, str, Grade]] = {
    transformed_species: ("logarithms or roots", "give the raw samples", "rough"),
    presences: ("presence and absence", "give counts or cover if you have them", "rough"),
    cover_or_frequencies: (
        "either cover or frequencies among quadrats",
        "percent cover can stay, but for k of n quadrats give -log(1 - k / (n + 1)), and for ranks "
        "each class's midpoint",
        "rough",
    ),
    ranks: ("the ranks of a scale", "if they are, give each class's midpoint", "rough"),
    frequencies: (
        "frequencies among quadrats or traps, which level off when all are occupied",
        "if they are k of n, give -log(1 - k / (n + 1))",
        "unreliable",
    ),
}


def _are_shares(series: TimeSeries) -> bool:
    """Whether the rows sum to a constant, or to a covariate such as the read depth."""
    totals = np.asarray(series.values).sum(1)
    with np.errstate(all="ignore"):
        for whole in np.ones(len(series)), *np.asarray(series.covariates).T:
            ratio = (totals / whole)[np.isfinite(totals / whole)]
            if len(ratio) > 2 and ratio.std() < _CONSTANT_TOTAL * ratio.mean():
                parts = np.nanstd(np.asarray(series.values) / whole[:, None], 0)
                if ratio.std() < 0.2 * np.linalg.norm(parts):
                    return True
    return False


def _absent_somewhere(series: TimeSeries) -> list[str]:
    """The species that are zero or unrecorded throughout some replicate."""
    groups = pd.DataFrame(np.asarray(series.values), columns=list(series.species))
    absent = ~(groups.fillna(0) != 0).groupby(series.labels.replicate_codes()).any().all()
    return list(absent.index[absent])


def _doubts_about(jump: Jump, series: TimeSeries) -> list[Doubt]:
    fold = max(jump.factor, 1 / jump.factor)
    rounded, direction = float(f"{fold:.2g}"), "rise" if jump.factor > 1 else "fall"
    reason = (
        f"the samples of {listed(jump.species, 4)} {direction} about {rounded:,g}-fold at "
        f"{time_in_words(series, jump.time)} and stay there, as if the unit or the method had "
        "changed; convert them, or analyse the two parts apart"
    )
    swamped = [Doubt(("timing", "ranking"), "unreliable", reason)] if fold > _HUGE_JUMP else []
    return [*swamped, Doubt(ALL_CLAIMS, "rough", reason)]


def _doubts_about_the_numbers(series: TimeSeries) -> list[Doubt]:
    """Where they are not the samples themselves."""
    doubts = []
    if codes := missing_codes(series):
        reason = (
            f"{' or '.join(dict.fromkeys(codes.values()))} stands far above the other samples of "
            f"{listed(codes, 4)}, like a code for a missing one; if so, name it with "
            f"{option('missing')}"
        )
        doubts.append(Doubt(ALL_CLAIMS, "unreliable", reason))
    for suspects, (look, remedy, grade) in _OTHER_SCALES.items():
        if species := suspects(series):
            reason = (
                f"the samples of {listed(species, 4)} look like {look}, and are taken for "
                f"abundances; {remedy}"
            )
            doubts.append(Doubt(ALL_CLAIMS, grade, reason))
    return doubts


def doubts_in(series: TimeSeries, skill: ForecastSkill, calibrated: bool) -> list[Doubt]:
    doubts = _doubts_about_the_numbers(series)
    if not depends_on_the_past(true_samples(series)):
        reason = "no sample says anything about the next, so the dynamics cannot be seen"
        doubts.append(Doubt(ALL_CLAIMS, "unreliable", reason))
    if _are_shares(series):
        cause = "the columns are shares of a total, and without that total"
        doubts.append(
            Doubt(("level",), "unreliable", f"{cause} growth cannot be told from a shift")
        )
        doubts.append(Doubt(ALL_CLAIMS, "rough", f"{cause} only changes in composition are seen"))
    if absent := _absent_somewhere(series):
        reason = (
            f"{listed(absent, 4)} never occur(s) in some replicates, where the response to a pulse "
            "includes an invasion that was not seen; analyse such replicates apart"
        )
        doubts.append(Doubt(ALL_CLAIMS, "rough", reason))
    if jump := lasting_jump(series):
        doubts += _doubts_about(jump, series)
    if mean_r2(skill)[0] <= 0:
        reason = "the fit forecasts no better than the mean"
        doubts.append(Doubt(ALL_CLAIMS, "rough" if calibrated else "unreliable", reason))
    if not calibrated:
        reason = "this estimator's intervals may leave out much of its error"
        doubts.append(Doubt(ALL_CLAIMS, "rough", reason))
    return doubts
