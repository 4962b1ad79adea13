"""The steps of `jaxperturb analyze`, and the choices that it makes on the way."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.random as jr
import numpy as np

from .._support.errors import DataError, SolveError, collected_warnings
from ..data.formats import listed
from ..data.series import TimeSeries, check_varies
from ..inference.intervals import Interval
from ..inference.skill import ForecastSkill
from ..inference.smap.estimator import SMap
from ..inference.smap.guards import not_positive
from ..inference.smap.tuning import Tuning, tune_once
from ..metrics.growth import GrowthRates
from ..metrics.species import Sensitivity
from .responses import Responses

_DEFAULT_STEPS = 3
_DEFAULT_DRAWS, _FEWEST_DRAWS = 99, 19
# Bounds on the matrices held, and on the arithmetic of the bootstrap.
_MOST_ENTRIES, _MOST_DRAW_WORK = 2e7, 3e11
_PAIRS_PER_COEFFICIENT = 5
_AUTO_SPECIES, _AUTO_ROWS, _AUTO_PAIRS, _SKILL_SLACK = 5, 1000, 60, 0.02


@dataclasses.dataclass(frozen=True)
class Options:
    tau: float | None = None
    method: str = "auto"
    units: str = "std"
    resample: bool = False
    draws: int | None = None
    seed: int = 0


@dataclasses.dataclass
class Analysis:
    series: TimeSeries
    options: Options
    steps: int
    tuning: Tuning | None
    skill: ForecastSkill
    rates: GrowthRates
    sensitivity: Sensitivity
    choices: list[str]
    draw_bounds: Callable[[], tuple[Interval, Interval]]
    warnings: list[str] = dataclasses.field(default_factory=list)
    rate_bounds: Interval | None = None
    sensitivity_bounds: Interval | None = None
    truth: GrowthRates | None = None

    def add_bounds(self) -> None:
        """A step of its own, so that figures can be drawn meanwhile."""
        if self.options.draws:
            with collected_warnings() as messages:
                self.rate_bounds, self.sensitivity_bounds = self.draw_bounds()
            self.warnings = list(dict.fromkeys(self.warnings + messages))


def _complete_pairs(series: TimeSeries) -> int:
    table = np.isfinite(np.hstack([series.values, series.covariates]))
    complete = table.all(1)
    pairs = int((complete[:-1] & complete[1:] & np.asarray(series.linked)).sum())
    if pairs < max(table.shape[1] + 2, 6) and not complete.all():
        names, absent = series.species + series.covariate_names, (~table).sum(0)
        worst = [f"{names[i]} ({absent[i]} missing)" for i in np.argsort(-absent) if absent[i]]
        raise DataError(
            f"only {complete.sum()} of {len(series)} rows are complete, too few to fit. The "
            f"emptiest columns are {listed(worst, 6)}; leave such ones out with --species"
        )
    return pairs


def _fit_smap(series: TimeSeries, responses: Responses, choices: list[str]) -> tuple[Any, Tuning]:
    pairs, cause = _complete_pairs(series), not_positive(series)
    if cause and not series.even:
        raise DataError(
            f"the sampling is uneven and {cause}, and no S-map takes both. Interpolate to even "
            "times with --resample, or use --method latent"
        )
    if cause:
        response = "abundance"
        reason = f"the series has zeros or negative values ({cause}), which have no logarithm"
    else:
        response = "ricker" if series.even else "growth"
        reason = (
            f"all abundances are positive and the sampling is {'even' if series.even else 'uneven'}"
        )
    choices.append(f"The S-map uses the {response} response, because {reason}.")
    over: dict[str, Any] = {"theta": None}
    if (
        pairs < _PAIRS_PER_COEFFICIENT * (len(series.species) + len(series.covariate_names) + 1)
        or len(series.species) > 12
    ):
        over = {"theta": (0, 0.5, 1, 2, 4), "penalty": (0.01, 0.1, 1)}
        choices.append(
            f"A ridge penalty is tuned too, as {pairs} pairs of rows are few for this many species."
        )
    smap = SMap(response=response)
    responses.expect(smap)
    tuning = tune_once(smap, series, over)
    return tuning.estimator.fit(series), tuning


def _small_enough(series: TimeSeries) -> bool:
    return len(series.species) <= _AUTO_SPECIES and len(series) <= _AUTO_ROWS


def _latent_is_unsuited(series: TimeSeries) -> str | None:
    if not_positive(series):
        return "the series has zeros or negative values"
    if not _small_enough(series):
        return "it would be slow for a series of this size"
    return "the series is too short to test it" if _complete_pairs(series) < _AUTO_PAIRS else None


def _fit_latent(series: TimeSeries, key: Any) -> Any:
    from ..inference.latent.estimator import LatentODE

    return LatentODE().fit(series, key=key)


def _fit(
    series: TimeSeries, method: str, key: Any, responses: Responses, choices: list[str]
) -> tuple[Any, Tuning | None, ForecastSkill]:
    """The latent ODE is the more accurate where its model holds, so "auto" tests that."""
    chosen = "A latent-state ODE is fitted, which allows for observation noise."
    no_smap = bool(not_positive(series)) and not series.even
    if method == "latent" or (method == "auto" and no_smap and _small_enough(series)):
        choices.append(chosen + " No S-map takes both uneven sampling and zeros." * no_smap)
        fit = _fit_latent(series, key)
        return fit, None, fit.skill()
    smap_choices: list[str] = []
    smap, tuning = _fit_smap(series, responses, smap_choices)
    reason = _latent_is_unsuited(series) if method == "auto" else None
    if method == "auto" and reason is None:
        try:
            with collected_warnings():
                fit = _fit_latent(series, key)
            skill = fit.skill() if fit.ok else None
        except (DataError, SolveError):
            fit, skill = None, None
        reason = "it did not converge"
        if skill is not None:
            ours, rival = (float(s.r2.mean()) for s in (skill, smap.skill("leave_future_out")))
            scores = (
                f"R² = {ours:.2f} on the held-out second half, against {rival:.2f} for an S-map"
            )
            if ours >= rival - _SKILL_SLACK and ours > 0:
                choices.append(f"{chosen} It forecasts with {scores}.")
                return fit, None, skill
            reason = f"it forecasts poorly: {scores}"
    choices += [f"The latent-state ODE is not used, as {reason}."] * bool(reason) + smap_choices
    return smap, tuning, smap.skill()


def _steps(series: TimeSeries, tau: float | None, choices: list[str]) -> int:
    if tau is None:
        return _DEFAULT_STEPS
    interval = series.interval or 1
    steps = max(1, round(min(tau / interval, len(series))))
    if abs(steps * interval / tau - 1) > 1e-3 or not series.even:
        choices.append(
            f"The horizon {tau:g} was rounded to {steps} sampling interval(s) of {interval:.4g}."
        )
    return steps


def _draws(series: TimeSeries, wanted: int | None, choices: list[str]) -> int:
    entries = len(series) * len(series.species) ** 2
    affordable = int(
        min(_MOST_ENTRIES / entries, _MOST_DRAW_WORK / (len(series) * (entries + 60 * len(series))))
    )
    draws = min(_DEFAULT_DRAWS, affordable) if wanted is None else wanted
    if wanted is None and draws < _FEWEST_DRAWS:
        choices.append(
            "Intervals were skipped for a series of this size; ask for them with --draws."
        )
        return 0
    return draws


def _check_size(series: TimeSeries) -> None:
    if len(series) * len(series.species) ** 2 > _MOST_ENTRIES:
        raise DataError(
            f"{len(series):,} rows of {len(series.species)} species are too many together: rows × "
            f"species² may be at most {_MOST_ENTRIES:,.0f}. Choose fewer with --species"
        )
    try:
        check_varies(series)
    except DataError as error:
        raise DataError(f"{error} with --species or --covariates") from None


def _run(series: TimeSeries, options: Options) -> Analysis:
    choices: list[str] = []
    if options.resample and not series.even:
        series = series.resample()
        choices.append(
            f"The series was interpolated to even steps of {series.interval:.4g}, which smooths it."
        )
    _check_size(series)
    if options.draws == 1:
        raise ValueError("--draws must be 0, or at least 2")
    if (
        options.units == "relative"
        and options.method != "latent"
        and (cause := not_positive(series))
    ):
        raise DataError(f"--units relative needs positive abundances, but {cause}")
    steps = _steps(series, options.tau, choices)
    fit_key, draw_key = jr.split(jr.key(options.seed))
    if not np.convolve(np.append(series.linked, False), np.ones(steps), "valid").max() >= steps:
        raise DataError(
            f"no unbroken run of rows spans {steps} sampling intervals; use a shorter --tau, or "
            "--max-gap"
        )
    responses = Responses(series, options.units, steps)
    fit, tuning, skill = _fit(series, options.method, fit_key, responses, choices)
    draws = _draws(series, options.draws, choices)
    rates, spread = responses.of(fit.linearization)
    if np.isnan(rates.median).all():
        raise DataError(
            f"no run of complete rows spans {steps} sampling intervals; use a shorter --tau, or "
            "fewer --species"
        )
    options = dataclasses.replace(options, draws=draws)
    bounds = functools.partial(responses.intervals, fit, draws, draw_key)
    return Analysis(series, options, steps, tuning, skill, rates, spread, choices, bounds)


def analyze(series: TimeSeries, options: Options) -> Analysis:
    with collected_warnings() as messages:
        analysis = _run(series, options)
    analysis.warnings = list(dict.fromkeys(messages))
    return analysis
