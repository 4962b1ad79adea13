"""The `LatentODE` estimator."""

from collections.abc import Sequence

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray
from threadpoolctl import threadpool_limits

from ..._support import checks
from ..._support.arrays import is_traced
from ..._support.errors import SolveError, warn
from ...data.series import TimeSeries, check_is_series
from ...data.survey import Survey
from ...models.base import Flow, Model, check_model, species_of
from ...models.naming import continuous_names
from ..archive import Arrays, Record
from ..base import Estimator, Suggestion
from .evidence import LEAST_SCALE, Outcome, Problem, maximize_evidence, too_coarse
from .fit import LatentFit, Workings, latent_fit
from .problem import make_problem, starting_points
from .saving import unpacked

# Tuning a prior scale buys some evidence by chance, so each curve in use has to earn this much.
_PRICE_OF_A_CURVE = 2.0
_MOST_SUBSTEPS = 64
# The steps that every start gets before only the best goes on.
_TRIAL_STEPS = 25


def _merit(problem: Problem, outcome: Outcome) -> float:
    in_use = problem.prior.curved & (
        outcome.estimate.scale > 30 * LEAST_SCALE * problem.prior.scale
    )
    return outcome.log_evidence - _PRICE_OF_A_CURVE * in_use.sum()


class LatentODE(Estimator):
    """Fit a continuous-time model and the true states to a noisy series, together.

    The S-map regresses on noisy observations, which biases its Jacobians. Here the observations
    are a noisy view of a stochastic flow, and the states are integrated out. The observation model,
    both noise levels and the departure from Lotka-Volterra are all chosen by the evidence.

    Attributes:
        model: Your own `Flow` of positive abundances, whose parameter values are the first guess.
            By default the per-capita growth rates are learned: linear, plus as much of a smooth
            functional response between each pair of species as the data support.
        parameters: Which of your model's parameters to estimate; by default all.
        max_steps: The most Gauss-Newton steps.
    """

    model: Flow | None = None
    parameters: Sequence[str] | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=200)

    def __check_init__(self) -> None:
        checks.count(self.max_steps, "max_steps")
        if self.model is not None:
            check_model(self.model, Flow)
        elif self.parameters is not None:
            raise ValueError("parameters names the unknowns of your own model; pass model= too")

    @classmethod
    def suggest(cls, survey: Survey) -> Suggestion:
        """The defaults, since the fit sets all else by the evidence."""
        reason = "A latent-state ODE is fitted, which allows for observation noise."
        return Suggestion(cls(), reasons=(reason,))

    @classmethod
    def restore(
        cls, series: TimeSeries, record: Record, arrays: Arrays, model: Model | None
    ) -> LatentFit:
        """Rebuild a saved fit, for `jp.load_fit`."""
        problem, outcome, key = unpacked(series, record, arrays, model)
        own = (None, None) if model is None else (problem.dynamics.model, tuple(record["unknowns"]))
        estimator = cls(*own, max_steps=record["max_steps"])
        return latent_fit(Workings(problem, outcome, series, estimator, key), record["message"])

    def _solve(self, series: TimeSeries, key: PRNGKeyArray) -> tuple[Problem, Outcome]:
        names = [] if self.model is None else continuous_names(self.model, self.parameters)
        problem = make_problem(series, self.model, names)
        starts = starting_points(problem, np.asarray(jr.normal(key, (2, len(series.species)))))
        # The matrices are small, and BLAS threads that spin between calls starve XLA.
        with threadpool_limits(1, "blas"):
            while True:
                trials = [
                    maximize_evidence(problem, start, start, min(_TRIAL_STEPS, self.max_steps))
                    for start in starts
                ]
                found = [
                    (trial, start) for trial, start in zip(trials, starts, strict=True) if trial
                ]
                if found or problem.substeps >= _MOST_SUBSTEPS:
                    break
                problem = problem._replace(substeps=4 * problem.substeps)
            if not found:
                raise SolveError(
                    "the model cannot be integrated from the data with its starting parameters; "
                    "give closer values, in the data's units"
                )
            outcome, start = max(found, key=lambda pair: _merit(problem, pair[0]))
            while True:
                if not outcome.converged and self.max_steps > _TRIAL_STEPS:
                    outcome = (
                        maximize_evidence(
                            problem, outcome.estimate, start, self.max_steps - _TRIAL_STEPS
                        )
                        or outcome
                    )
                if problem.substeps >= _MOST_SUBSTEPS or not too_coarse(problem, outcome.estimate):
                    return problem, outcome
                problem = problem._replace(substeps=2 * problem.substeps)
                outcome = outcome._replace(converged=False)

    def fit(self, series: TimeSeries, *, key: PRNGKeyArray) -> LatentFit:
        """Fit a series as it comes: uneven, with missing cells, zeros, replicates or covariates.

        The fit runs outside `jit`, `grad` and `vmap`; the model that it returns works under all.

        Args:
            series: Abundances in any units, not standardised.
            key: A `jax.random.key`. It varies the starting points, and should hardly matter.
        """
        check_is_series(series)
        if is_traced((series, self)):
            raise ValueError("LatentODE.fit runs outside jit, grad and vmap")
        if self.model is not None:
            species_of(self.model, len(series.species))
            if series.covariate_names:
                raise ValueError(
                    "your model cannot see the series' covariates; leave them out, and force its "
                    "parameters with jp.models.Interpolated"
                )
        problem, outcome = self._solve(series, key)
        estimate, message = outcome.estimate, "converged"
        if not outcome.converged:
            message = "the evidence had not settled; raise max_steps, or try another key"
        elif problem.substeps >= _MOST_SUBSTEPS and too_coarse(problem, estimate):
            message = "the fitted dynamics are too fast for the sampling interval"
        if message != "converged":
            warn(f"LatentODE did not converge: {message}")
        return latent_fit(Workings(problem, outcome, series, self, key), message)
