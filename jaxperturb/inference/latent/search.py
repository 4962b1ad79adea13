"""The whole search: several starts, then the best one to convergence."""

from collections.abc import Sequence

import equinox as eqx
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray
from threadpoolctl import threadpool_limits

from ..._support import checks
from ..._support.errors import SolveError
from ..._support.progress import working
from ...data.series import TimeSeries
from ...models.base import Flow, check_model
from ...models.impulses import Impulsive
from ...models.naming import continuous_names
from ..base import Estimator
from .evidence import (
    LEAST_SCALE,
    Estimate,
    LaplaceApproximation,
    StateSpaceProblem,
    maximize_evidence,
    too_coarse,
)
from .problem import make_problem, starting_points

# Tuning a prior scale buys some evidence by chance, so each curve in use has to earn this much.
_PRICE_OF_A_CURVE = 2.0
# A curve is in use if its prior scale is this many times the least allowed.
_IN_USE = 30
MOST_SUBSTEPS = 64
# The steps that every start gets before only the best goes on.
_TRIAL_STEPS = 25


class LatentSettings(Estimator):
    """The options of a `LatentODE`, apart from what can be done with them."""

    model: Flow | None = None
    parameters: Sequence[str] | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=200)

    def __check_init__(self) -> None:
        checks.count(self.max_steps, "max_steps")
        if self.model is not None:
            check_model(self.model, Flow)
            if not isinstance(self.model, Flow) or isinstance(self.model, Impulsive):
                raise TypeError(
                    "LatentODE needs a jp.Flow subclass with its parameters as fields, and no "
                    "impulses; give known harvests to jp.StateSpace as covariates instead"
                )
        elif self.parameters is not None:
            raise ValueError("parameters names the unknowns of your own model; pass model= too")


def _penalised_evidence(problem: StateSpaceProblem, outcome: LaplaceApproximation) -> float:
    prior = problem.prior
    in_use = prior.curved & (outcome.estimate.scale > _IN_USE * LEAST_SCALE * prior.scale)
    return outcome.log_evidence - _PRICE_OF_A_CURVE * in_use.sum()


def _best_start(
    problem: StateSpaceProblem, starts: Sequence[Estimate], steps: int
) -> tuple[StateSpaceProblem, LaplaceApproximation, Estimate]:
    """Try every start, with finer Runge-Kutta steps for as long as none can be integrated."""
    while True:
        trials = [(maximize_evidence(problem, start, start, steps), start) for start in starts]
        found = [(outcome, start) for outcome, start in trials if outcome is not None]
        if found:
            break
        if problem.substeps >= MOST_SUBSTEPS:
            raise SolveError(
                "the model cannot be integrated from the data with its starting parameters; "
                "give closer values, in the data's units"
            )
        problem = problem._replace(substeps=4 * problem.substeps)
    outcome, start = max(found, key=lambda pair: _penalised_evidence(problem, pair[0]))
    return problem, outcome, start


def _converge(
    problem: StateSpaceProblem, outcome: LaplaceApproximation, start: Estimate, steps: int
) -> tuple[StateSpaceProblem, LaplaceApproximation]:
    """Go on, and again with finer Runge-Kutta steps for as long as their error matters."""
    while True:
        if not outcome.converged and steps > 0:
            outcome = maximize_evidence(problem, outcome.estimate, start, steps) or outcome
        if problem.substeps >= MOST_SUBSTEPS or not too_coarse(problem, outcome.estimate):
            return problem, outcome
        problem = problem._replace(substeps=2 * problem.substeps)
        outcome = outcome._replace(converged=False)


def search(
    settings: LatentSettings, series: TimeSeries, key: PRNGKeyArray
) -> tuple[StateSpaceProblem, LaplaceApproximation]:
    model, max_steps = settings.model, settings.max_steps
    names = [] if model is None else continuous_names(model, settings.parameters)
    problem = make_problem(series, model, names)
    starts = starting_points(problem, np.asarray(jr.normal(key, (2, len(series.species)))))
    # The matrices are small, and BLAS threads that spin between calls starve XLA.
    with threadpool_limits(1, "blas"), working("Fitting a latent ODE"):
        problem, outcome, start = _best_start(problem, starts, min(_TRIAL_STEPS, max_steps))
        return _converge(problem, outcome, start, max_steps - _TRIAL_STEPS)
