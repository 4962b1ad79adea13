"""`analyze`: the standard analysis of a monitoring series."""

import dataclasses
from typing import Any, Literal

import jax.random as jr
import numpy as np

from .._support import checks
from .._support.errors import DataError, collected_warnings, warn
from .._support.progress import progress_shown, working
from ..data.formats import option
from ..data.survey import emptiest
from ..inference.base import Estimator, Fit
from ..inference.outlook import Outlook, outlook
from ..inference.registry import estimator_named, method_names
from ..report.findings import Options
from ..report.summary import cautions
from .choosing import choose_fit
from .doubts import doubts_in
from .measuring import fitted_values, measure
from .planning import draws_to_average, plan
from .result import Analysis
from .sources import Data, Source, load
from .verdict import judge


def _method(options: Options, estimator: Estimator | None) -> str | Estimator:
    if options.period is None and options.effort is None:
        return options.method if estimator is None else estimator
    if estimator is not None or options.method not in ("auto", "statespace"):
        raise ValueError(
            f"{option('period')} and {option('effort')} are for the default method; with a "
            "jp.StateSpace of your own, pass them to it"
        )
    return estimator_named("statespace")(period=options.period, effort=options.effort)


def _outlook(fit: Fit, options: Options, steps: int, draws: int) -> Outlook | None:
    if not draws:
        return None
    key = jr.fold_in(jr.key(options.seed), 1)
    try:
        result = outlook(fit, key=key, steps=steps, units=options.units, draws=draws)  # type: ignore
    except NotImplementedError:
        return None
    except DataError as error:
        warn(f"there is no outlook, as {error}")
        return None
    return None if np.isnan(np.asarray(result.rates.median)).all() else result


def run_analysis(source: Source, options: Options, estimator: Estimator | None = None) -> Analysis:
    """Warnings are kept in the result, and not issued."""
    with collected_warnings() as messages:
        survey, steps, draws, remarks = plan(source.series, options)
        fit_key, draw_key = jr.split(jr.key(options.seed))
        with working("Fitting"):
            choice = choose_fit(survey, _method(options, estimator), fit_key)
        if options.units == "relative" and (np.asarray(choice.fit.linearization.states) <= 0).any():
            raise DataError(
                f"--units relative needs positive abundances, but {survey.not_positive}"
            )
        description = choice.fit.describe()
        with working("Measuring the responses"):
            averaged = draws_to_average(survey.series) if description.calibrated else 0
            measures = measure(choice.fit, options.units, steps, draws, draw_key, averaged)
            today = _outlook(choice.fit, options, steps, draws)
    if np.isnan(np.asarray(measures.rates.median)).all():
        raise DataError(
            f"no run of complete rows spans {steps} sampling intervals; use a shorter "
            f"{option('tau')}, or fewer {option('species')}"
            + (f". The emptiest are {emptiest(survey.missing)}" if emptiest(survey.missing) else "")
        )
    doubts = [*description.doubts, *doubts_in(survey.series, choice.skill, description.calibrated)]
    return Analysis(
        series=survey.series,
        fit=choice.fit,
        description=description,
        skill=choice.skill,
        tuning=choice.tuning,
        steps=steps,
        options=dataclasses.replace(options, draws=draws),
        choices=remarks + choice.reasons + description.remarks,
        warnings=tuple(dict.fromkeys(messages)),
        provenance=source.provenance,
        source=source.path,
        rates=measures.rates,
        sensitivity=measures.sensitivity,
        rate_bounds=measures.rate_bounds,
        sensitivity_bounds=measures.sensitivity_bounds,
        fitted=fitted_values(choice.fit),
        outlook=today,
        interactions=measures.interactions,
        verdict=judge(measures, doubts, description.proviso),
    )


def analyze(
    data: Data,
    *,
    tau: float | None = None,
    method: str | Estimator = "auto",
    units: Literal["std", "raw", "relative"] = "std",
    resample: bool = False,
    draws: int | None = None,
    seed: int = 0,
    period: float | None = None,
    effort: str | None = None,
    progress: bool = True,
    **reading: Any,
) -> Analysis:
    """Fit a monitoring series, and find when the community is fragile and which species suffer.

    This is what the `jaxperturb analyze` command runs. Its warnings are in the summary, and are
    issued as `ReliabilityWarning` too.

    Args:
        data: A path, a DataFrame or a `TimeSeries`.
        tau: The horizon in time units, rounded to whole samples; by default three samples.
        method: `"auto"` for `StateSpace`, or the S-map where that cannot be fitted; the name of an
            estimator, `"statespace"`, `"smap"` or `"latent"`; or an `Estimator` of your own.
        units: How a pulse is measured: in each species' standard deviation, in the data's own
            units, or as a fraction of each abundance.
        resample: Interpolate uneven samples to even times.
        draws: How many draws the intervals take; 0 for none. By default 99, size permitting.
        seed: Fixes all that is random.
        period: The length of the season or other cycle in time units, if it is not a dated year.
        effort: The column that holds each sample's effort or read depth.
        progress: Whether to report long steps on standard error.
        **reading: The options of `read_series`, such as `species=` and `by=`.

    Examples:
        >>> cycle = jp.scenarios.get("rosenzweig_macarthur_cycle")
        >>> run = jp.simulate(cycle.model, cycle.x0, np.arange(80) / 2, noise=0.05, key=key)
        >>> result = jp.analyze(run.to_dataframe(), method="smap", draws=0)
        >>> list(result.tables["growth_rates"])
        ['time', 'min', 'median', 'max']
    """
    estimator = method if isinstance(method, Estimator) else None
    if estimator is None:
        checks.one_of(method, "method", ["auto", *method_names()])
    options = Options(
        tau=None if tau is None else float(checks.array(tau, "tau", [])),
        method=method if isinstance(method, str) else type(method).__name__,
        units=units,
        resample=bool(resample),
        draws=draws,
        seed=checks.count(seed, "seed", 0),
        period=None if period is None else float(period),
        effort=effort,
    )
    source = load(data, reading, getattr(estimator, "effort", effort))
    with progress_shown(progress):
        analysis = run_analysis(source, options, estimator)
    for name, claim in analysis.verdict.claims().items():
        if claim.grade == "unreliable":
            warn(f"The {name} is unreliable: {claim.reason}.")
    for line in cautions(analysis):
        warn(line)
    return analysis
