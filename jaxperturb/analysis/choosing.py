"""Which fit to believe."""

import dataclasses
from typing import NamedTuple

from jaxtyping import PRNGKeyArray

from .._support.errors import DataError, SolveError, collected_warnings
from .._support.results import Result
from ..data.survey import Survey
from ..inference.base import Estimator, Fit
from ..inference.registry import estimator_named
from ..inference.skill import ForecastSkill

# Beyond these the latent ODE takes minutes.
_MOST_SPECIES, _MOST_ROWS = 5, 1000
# Half of these are held out, and fewer could not tell the two estimators apart.
_FEWEST_PAIRS = 60
# The latent ODE's Jacobians are the better ones, so it may forecast a little worse in R².
_SKILL_SLACK = 0.02


@dataclasses.dataclass(frozen=True, kw_only=True)
class Choice:
    fit: Fit
    skill: ForecastSkill
    reasons: tuple[str, ...]
    tuning: Result | None = None

    def explained(self, before: str = "", after: str = "") -> "Choice":
        *reasons, last = self.reasons
        sentences = before, *reasons, f"{last} {after}".strip()
        return dataclasses.replace(self, reasons=tuple(filter(None, sentences)))


class _Rejection(NamedTuple):
    reason: str


def _by_name(method: str, survey: Survey, key: PRNGKeyArray) -> Choice:
    kind: type[Estimator] = estimator_named(method)
    estimator, reasons, tuning = kind.suggest(survey)
    fit = estimator.fit(survey.series, key=key)
    return Choice(fit=fit, skill=fit.skill(), reasons=reasons, tuning=tuning)


def _is_small(survey: Survey) -> bool:
    return len(survey.series.species) <= _MOST_SPECIES and len(survey.series) <= _MOST_ROWS


def _latent_if_as_good(survey: Survey, smap: Fit, key: PRNGKeyArray) -> Choice | _Rejection:
    if survey.not_positive:
        return _Rejection("the series has zeros or negative values")
    if not _is_small(survey):
        return _Rejection("it would be slow for a series of this size")
    if survey.complete_pairs < _FEWEST_PAIRS:
        return _Rejection("the series is too short to test it")
    try:
        with collected_warnings():
            latent = _by_name("latent", survey, key)
    except (DataError, SolveError):
        latent = None
    if latent is None or not latent.fit.ok:  # type: ignore
        return _Rejection("it did not converge")
    ours = float(latent.skill.r2.mean())
    rival = float(smap.skill("leave_future_out").r2.mean())  # type: ignore
    scores = f"R² = {ours:.2f} on the held-out second half, against {rival:.2f} for an S-map"
    if ours >= rival - _SKILL_SLACK and ours > 0:
        return latent.explained(after=f"It forecasts with {scores}.")
    return _Rejection(f"it forecasts poorly: {scores}")


def _automatic(survey: Survey, key: PRNGKeyArray) -> Choice:
    """The latent ODE is the more accurate where its model holds, so that is tested."""
    if survey.not_positive and not survey.series.even and _is_small(survey):
        latent = _by_name("latent", survey, key)
        return latent.explained(after="No S-map takes both uneven sampling and zeros.")
    smap = _by_name("smap", survey, key)
    latent = _latent_if_as_good(survey, smap.fit, key)
    if isinstance(latent, _Rejection):
        return smap.explained(before=f"The latent-state ODE is not used, as {latent.reason}.")
    return latent


def choose_fit(survey: Survey, method: str | Estimator, key: PRNGKeyArray) -> Choice:
    if isinstance(method, str):
        return _automatic(survey, key) if method == "auto" else _by_name(method, survey, key)
    fit = method.fit(survey.series, key=key)
    reason = f"{type(method).__name__} is fitted with the settings that were given."
    return Choice(fit=fit, skill=fit.skill(), reasons=(reason,))
