"""The `LatentODE` estimator."""

from jaxtyping import PRNGKeyArray

from ..._solve.field import Field
from ..._support.arrays import is_traced
from ..._support.errors import warn
from ...data.series import TimeSeries, check_is_series
from ...data.survey import Survey
from ...models.base import Model, species_of
from ...models.forcing import at_time
from ..archive import Arrays, Record
from ..base import Suggestion
from .dynamics import Mechanistic
from .evidence import too_coarse
from .fit import LatentFit, LatentSolution, latent_fit
from .saving import unpacked
from .search import MOST_SUBSTEPS, LatentSettings, search


class LatentODE(LatentSettings):
    """Fit a continuous-time model and the true states to a noisy series, together.

    The S-map regresses on noisy observations, which biases its Jacobians. Here the observations
    are a noisy view of a stochastic flow, and the states are integrated out. The observation model,
    both noise levels and the departure from Lotka-Volterra are all chosen by the evidence, in
    Laplace's approximation (MacKay 1992). For each species, with ε standard normal:

        log x(t + Δt) = log x(t) + ∫ f(x)/x dt + σ·√Δt·ε
        asinh(y / c) = asinh(x / c) + s·ε

    So an observation y has additive noise of s·c well below c, and proportional noise of s above.

    Attributes:
        model: Your own `Flow` of positive abundances, whose parameter values are the first guess.
            By default the per-capita growth rates are learned: linear, plus as much of a smooth
            functional response between each pair of species as the data support.
        parameters: Which of your model's parameters to estimate; by default all.
        max_steps: The most Gauss-Newton steps.
    """

    @classmethod
    def suggest(cls, survey: Survey) -> Suggestion:
        """The defaults, since the fit sets all else by the evidence.

        Args:
            survey: What is known of the series; not used.
        """
        reason = "A latent-state ODE is fitted, which allows for observation noise."
        return Suggestion(cls(), reasons=(reason,))

    @classmethod
    def restore(
        cls, series: TimeSeries, record: Record, arrays: Arrays, model: Model | None
    ) -> LatentFit:
        """Rebuild a saved fit, for `jp.load_fit`.

        Args:
            series: The data that it was fitted to.
            record: The first part of its `contents()`.
            arrays: The second part.
            model: An instance of your own model, if it was fitted with one.
        """
        problem, outcome, key = unpacked(series, record, arrays, model)
        dynamics, max_steps = problem.dynamics, record["max_steps"]
        if isinstance(dynamics, Mechanistic):
            estimator = cls(model=dynamics.model, parameters=dynamics.names, max_steps=max_steps)
        else:
            estimator = cls(max_steps=max_steps)
        solution = LatentSolution(
            problem=problem, outcome=outcome, series=series, estimator=estimator, key=key
        )
        return latent_fit(solution, record["message"])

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
            # Forcings are left out, since a table's knots are corners at worst.
            if Field.trace(at_time(self.model, 0.0), series.values).switches.may_jump:
                warn(
                    "LatentODE fits with fixed steps that do not stop at your model's switches, so "
                    "it may miss a short season, and cannot estimate a threshold or a date"
                )
        problem, outcome = search(self, series, key)
        estimate, message = outcome.estimate, "converged"
        if not outcome.converged:
            message = "the evidence had not settled; raise max_steps, or try another key"
        elif problem.substeps >= MOST_SUBSTEPS and too_coarse(problem, estimate):
            message = "the fitted dynamics are too fast for the sampling interval"
        if message != "converged":
            warn(f"LatentODE did not converge: {message}")
        solution = LatentSolution(
            problem=problem, outcome=outcome, series=series, estimator=self, key=key
        )
        return latent_fit(solution, message)
