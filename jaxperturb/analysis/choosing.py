"""Which fit to believe."""

import dataclasses

from jaxtyping import PRNGKeyArray

from .._support.errors import DataError, SolveError
from .._support.results import Result
from ..data.survey import Survey
from ..inference.base import Estimator, Fit
from ..inference.registry import estimator_named
from ..inference.skill import ForecastSkill

_MOST_ROWS = 5000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Choice:
    fit: Fit
    skill: ForecastSkill
    reasons: tuple[str, ...]
    tuning: Result | None = None


def _by_name(method: str, survey: Survey, key: PRNGKeyArray) -> Choice:
    kind: type[Estimator] = estimator_named(method)
    estimator, reasons, tuning = kind.suggest(survey)
    fit = estimator.fit(survey.series, key=key)
    return Choice(fit=fit, skill=fit.skill(), reasons=reasons, tuning=tuning)


def _automatic(survey: Survey, key: PRNGKeyArray) -> Choice:
    """The S-map takes what no state-space model does: values of either sign, and huge tables."""
    try:
        if len(survey.series) > _MOST_ROWS:
            raise DataError(f"a state-space fit of over {_MOST_ROWS:,} rows would be slow")
        return _by_name("statespace", survey, key)
    except (DataError, SolveError) as refusal:
        reason = f"An S-map is used, as {str(refusal).partition(';')[0]}."
        try:
            choice = _by_name("smap", survey, key)
        except DataError as error:
            raise DataError(f"{refusal}. For an S-map, {error}") from None
        return dataclasses.replace(choice, reasons=(reason, *choice.reasons))


def choose_fit(survey: Survey, method: str | Estimator, key: PRNGKeyArray) -> Choice:
    if isinstance(method, str):
        return _automatic(survey, key) if method == "auto" else _by_name(method, survey, key)
    fit = method.fit(survey.series, key=key)
    reason = f"{type(method).__name__} is fitted with the settings that were given."
    return Choice(fit=fit, skill=fit.skill(), reasons=(reason,))
