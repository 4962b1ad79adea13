"""The result of fitting a `LatentODE`."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._solve.adjoints import Status
from ..._solve.solver import Solver
from ..._support import checks
from ..._support.arrays import as_float, floats_to_arrays
from ..._support.results import SeriesResult, tidy
from ...data.series import TimeSeries, filled
from ...dynamics.tangent import along_rows
from ...dynamics.trajectory import raise_if_failed
from ...linearization import Linearization
from ...models.base import Flow
from ...models.forcing import Interpolated
from ..archive import Arrays, Record
from ..base import Description, Estimator, Fit
from ..future import FuturePlan
from ..skill import ForecastSkill, first_held_out_row, forecast_skill
from .dynamics import Dynamics, Mechanistic
from .evidence import LaplaceApproximation, StateSpaceProblem
from .filtering import one_step_forecasts
from .futures import Runs, run_on
from .saving import packed
from .search import LatentSettings, search

if TYPE_CHECKING:
    import pandas as pd


# Solver steps allowed per sampling interval, when the fitted model is linearised.
_MOST_SOLVER_STEPS = 2000


class Draw(NamedTuple):
    """The unknowns and the log states: one estimate, or a stack of draws."""

    unknowns: Float[Array, "*draws P"]
    logs: Float[Array, "*draws T S"]


def _model_at(dynamics: Dynamics, unknowns: Array, covariates: Interpolated | None) -> Flow:
    model = dynamics.at(unknowns)
    return model if covariates is None else dataclasses.replace(model, covariates=covariates)


@eqx.filter_jit
def _linearize_each(
    dynamics: Dynamics,
    covariates: Interpolated | None,
    series: TimeSeries,
    clock: Array,
    draws: Draw,
) -> Linearization:
    def one(draw: Draw) -> Linearization:
        model = _model_at(dynamics, draw.unknowns, covariates)
        labels = dataclasses.replace(series.labels, ts=clock)
        spacing = series.interval if series.even else None
        lin = along_rows(
            model,
            jnp.exp(draw.logs),
            labels,
            series.linked,
            spacing,
            Solver(max_steps=_MOST_SOLVER_STEPS),
        )
        return dataclasses.replace(lin, labels=series.labels)

    return jax.lax.map(one, draws) if draws.unknowns.ndim > 1 else one(draws)


@dataclasses.dataclass(frozen=True, eq=False)
class LatentSolution:
    """What later questions need of the fit. It is opaque to JAX."""

    problem: StateSpaceProblem
    outcome: LaplaceApproximation
    series: TimeSeries
    estimator: LatentSettings
    key: PRNGKeyArray

    def _covariates(self, clock: Array) -> Interpolated | None:
        if not self.series.covariate_names:
            return None
        return Interpolated(clock, filled(self.series, np.asarray(self.series.covariates)))

    def model(self, unknowns: Array) -> Flow:
        several = self.series.labels.replicate_codes().any()
        return _model_at(
            self.problem.dynamics, unknowns, None if several else self._covariates(self.series.ts)
        )

    def check_same_model(self) -> None:
        then = self.problem.dynamics
        if isinstance(then, Mechanistic):
            # The same equations are another program in another precision.
            with jax.enable_x64(then.double):
                now = Mechanistic(then.model, then.names, len(self.series.species))
            if now.equations != then.equations:
                raise ValueError(
                    "this fit is stale: something that its model reads, such as a global variable, "
                    "has changed since. Fit again"
                )

    def linearize(self, draws: Draw) -> Linearization:
        self.check_same_model()
        series, clock = self.series, self.series.ts
        if series.covariate_names:
            # Replicates laid end to end, so that one table can hold the covariates of all.
            clock = as_float(
                np.append(
                    0, np.cumsum(np.where(series.linked, np.diff(series.ts), series.interval or 1))
                )
            )
        return _linearize_each(
            floats_to_arrays(self.problem.dynamics),
            self._covariates(clock),
            series,
            clock,
            draws,
        )


class LatentFit(SeriesResult, Fit):
    """Dynamics, true states and noise levels, estimated together by a `LatentODE`.

    Attributes:
        model: The fitted `Flow`. Trust it only over the range of the data. With one replicate its
            covariates follow the data through time; with several they are held at their mean.
        states: The smoothed abundances, missing cells included. (T, S).
        additive_noise: The sd of the observation error at low abundance, in the data's units. (S,).
        proportional_noise: Its sd as a fraction of a high abundance, (S,).
        process_noise: σ in dx = f dt + σ x dW, (S,).
        log_evidence: The Laplace approximation to the log probability of the data. Higher is better
            between models of the same series.
        ok: Whether the fit converged.
        message: If it did not, why.
    """

    model: Flow
    states: Float[Array, "T S"]
    additive_noise: Float[Array, " S"]
    proportional_noise: Float[Array, " S"]
    process_noise: Float[Array, " S"]
    log_evidence: Float[Array, ""]
    ok: bool = eqx.field(static=True)
    message: str = eqx.field(static=True)
    workings: LatentSolution = eqx.field(static=True, repr=False)

    @property
    def estimator(self) -> Estimator:  # type: ignore
        """The `LatentODE` that made this fit."""
        return self.workings.estimator

    @property
    def series(self) -> TimeSeries:  # type: ignore
        """The data."""
        return self.workings.series

    @property
    def linearization(self) -> Linearization:
        """The fitted model's exact propagators at the smoothed states."""
        estimate = self.workings.outcome.estimate
        mode = Draw(unknowns=jnp.asarray(estimate.unknowns), logs=jnp.asarray(estimate.logs))
        lin = self.workings.linearize(mode)
        raise_if_failed(Status(lin.ok, -1), lin.ts)
        return lin

    def ensemble(self, draws: int, *, key: PRNGKeyArray) -> Linearization:
        """Draws of the dynamics and states from the Laplace posterior, for `jp.intervals`.

        The noise levels and prior scales are held at their estimates.

        Args:
            draws: How many, at least 2.
            key: A `jax.random.key`.
        """
        return self.workings.linearize(self._draws(draws, key))

    def model_ensemble(self, draws: int, *, key: PRNGKeyArray) -> Flow:
        """Draws of `model` itself, stacked along a first axis: for intervals of its parameters.

        Args:
            draws: How many, at least 2.
            key: A `jax.random.key`.
        """
        return eqx.filter_vmap(self.workings.model)(self._draws(draws, key).unknowns)

    def _draws(self, draws: int, key: PRNGKeyArray) -> Draw:
        estimate, posterior = self.workings.outcome.estimate, self.workings.outcome.posterior
        shapes = [
            (checks.count(draws, "draws", 2), *part.shape)
            for part in (estimate.unknowns, estimate.logs)
        ]
        unknowns, logs = posterior.sample(
            *(np.asarray(jr.normal(k, s)) for k, s in zip(jr.split(key), shapes, strict=True))
        )
        return Draw(
            unknowns=jnp.asarray(estimate.unknowns + unknowns),
            logs=jnp.asarray(estimate.logs + logs),
        )

    def futures(self, plan: FuturePlan, key: PRNGKeyArray) -> Linearization:
        """Each draw is run on, with a shock of the fitted size after each interval."""
        self.workings.check_same_model()
        (draw_key, shock_key), series = jr.split(key), self.series
        draws, sd = self._draws(plan.draws, draw_key), self.process_noise * np.sqrt(plan.interval)
        starts = jnp.exp(draws.logs[:, plan.rows]) * plan.factors
        shape = plan.draws, len(plan.rows), plan.steps + 1, len(sd)
        runs = Runs(
            starts=starts,
            ts=plan.labels.ts.reshape(len(plan.rows), -1),
            shocks=sd * jr.normal(shock_key, shape) - sd**2 / 2,
            covariates=as_float(filled(series, np.asarray(series.covariates))[plan.rows]),
        )
        dynamics = floats_to_arrays(self.workings.problem.dynamics)
        solver = Solver(max_steps=_MOST_SOLVER_STEPS)
        return plan.linearizations(*run_on(dynamics, draws.unknowns, runs, plan.interval, solver))

    def skill(self) -> ForecastSkill:
        """Held-out skill: refit to the first half, then forecast the second one step at a time.

        Each held-out row updates the dynamics once it has been forecast. So this compares with
        `SMapFit.skill("leave_future_out")`. It costs a second fit.
        """
        self.workings.check_same_model()
        series = self.workings.series
        ts = np.asarray(series.ts)
        start = float(np.sort(ts)[first_held_out_row(series)])
        problem, outcome = search(self.workings.estimator, series[ts <= start], self.workings.key)
        forecasts = one_step_forecasts(problem, outcome, series, start)
        return forecast_skill(
            series, jnp.asarray(np.where(ts[:, None] >= start, forecasts, np.nan))
        )

    def contents(self) -> tuple[Record, Arrays]:
        """What `save` writes beside the series."""
        workings = self.workings
        record, arrays = packed(workings.problem, workings.outcome, workings.key)
        return record | {"message": self.message, "max_steps": workings.estimator.max_steps}, arrays

    def describe(self) -> Description:
        """How a report speaks of this fit."""
        return Description(
            validation="on the held-out second half",
            caveat="The intervals assume that the fitted form of model and its noise levels are "
            "right.",
            settings={},
        )

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and species, with the observed and the smoothed abundance."""
        columns = {"observed": self.workings.series.values, "state": self.states}
        return tidy([self.labels.rows(), {"species": self.species}], columns)


def latent_fit(workings: LatentSolution, message: str) -> LatentFit:
    estimate = workings.outcome.estimate
    return LatentFit(  # type: ignore
        model=workings.model(jnp.asarray(estimate.unknowns)),
        states=as_float(np.exp(estimate.logs)),
        additive_noise=as_float(estimate.observation_sd * estimate.crossover),
        proportional_noise=as_float(estimate.observation_sd),
        process_noise=as_float(estimate.process_sd),
        log_evidence=as_float(workings.outcome.log_evidence),
        ok=message == "converged",
        message=message,
        workings=workings,
        labels=workings.series.labels,
    )
