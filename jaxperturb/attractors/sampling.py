"""`attractor`: statistics over where a model ends up, differentiable in its parameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._solve.diagnosis import UNKNOWN_CAUSE, cause_of_failure
from .._solve.field import Field
from .._solve.solver import Solver, SolverLike, as_solver
from .._solve.states import flow_states, map_states
from .._support import checks
from .._support.arrays import (
    as_float,
    cast_float,
    concrete,
    epsilon,
    floats_to_arrays,
    is_traced,
    nan_unless,
    with_exact_products,
)
from .._support.errors import SolveError, warn
from .._support.failures import solved
from .._support.implicit import undefined_slope_if
from .._support.results import Labels, SeriesResult, wide
from .._support.types import ArrayLike
from ..dynamics.tangent import separate_windows
from ..dynamics.trajectory import whole_steps
from ..linearization import Linearization
from ..models.base import ModelLike, check_model, species_of
from ..models.impulses import check_repeats, schedules
from .doubts import REASONS, Doubt
from .settling import settle
from .survey import LONGEST_MAP_CYCLE

if TYPE_CHECKING:
    import pandas as pd

Measured = TypeVar("Measured")


class Attractor(SeriesResult):
    """States spread over an attractor: copies of an equilibrium, one turn of a cycle, or a run.

    Attributes:
        states: The states, (N, S).
        weights: The share of time that each stands for, (N,), for averages.
        at_equilibrium: Whether the run converges to a stable equilibrium.
        on_cycle: Whether it converges to a stable cycle. If neither is known, it is `undecided`.
        period: The cycle's least period; otherwise NaN.
        ok: False if the run failed under `jit` or `vmap`; `states` is then NaN.
    """

    states: Float[Array, "N S"]
    weights: Float[Array, " N"]
    at_equilibrium: Bool[Array, ""]
    on_cycle: Bool[Array, ""]
    period: Float[Array, ""]
    ok: Bool[Array, ""]
    model: ModelLike = eqx.field(repr=False)
    solver: Solver = eqx.field(repr=False)
    # The model's value at each state, by which `measure` knows that it is still the same model.
    motion: Float[Array, "N S"] = eqx.field(repr=False)
    doubt: Int[Array, ""] = eqx.field(repr=False)

    @property
    def undecided(self) -> Bool[Array, ""]:
        """Whether the run is not known to converge to an equilibrium or a cycle; see `reason`.

        Statistics then describe a finite run, and their gradients are NaN.
        """
        return ~(self.at_equilibrium | self.on_cycle)

    @property
    def reason(self) -> "str | np.ndarray | None":
        """Why it is undecided, or None if it is not. For a batch, an array of those."""
        codes = concrete(self.doubt)
        if codes is None:
            raise ValueError("reason is text, so read it outside jit and vmap; use .undecided here")
        return np.array([REASONS[doubt] for doubt in Doubt], object)[codes]

    def _shown(self) -> list[str]:
        return [*super()._shown(), "undecided"]

    def __repr__(self) -> str:
        summary, codes = super().__repr__(), concrete(self.doubt)
        if codes is None or codes.ndim or not codes:
            return summary
        return f"{summary[:-1]}, reason={self.reason!r})"

    def measure(self, metric: Callable[..., Measured], tau: ArrayLike) -> Measured:
        """Apply a metric to a pulse at each of the states, over the exact horizon `tau`.

        For example, `attractor.measure(jp.growth_rates, 1.5).median.max()`.

        Args:
            metric: `growth_rates`, `sensitivity`, or any function `metric(lin, steps=1)` whose
                results have one row per time.
            tau: One horizon; a whole number for a map.
        """
        tau = checks.array(tau, "tau", [])
        checks.in_range(tau, "tau", strict=True)
        lin: Linearization = separate_windows(
            self.model, self.states, self.labels, tau, self.solver
        )
        self._check_same_model(lin)

        def starts(node: Labels | Array) -> Labels | Array:
            if isinstance(node, Labels):
                return self.labels
            return node[::2] if eqx.is_array(node) and node.shape[:1] == lin.ts.shape else node

        return jax.tree.map(
            starts, metric(lin, steps=1), is_leaf=lambda node: isinstance(node, Labels)
        )

    def _check_same_model(self, pairs: Linearization) -> None:
        parts = (self.states, self.motion, pairs.motion, pairs.jacobians)
        if is_traced(parts):
            return
        states, then, now, jacobians = map(np.asarray, parts)
        # |f| + |J||x| is the size of the terms of f, which may cancel in f itself.
        size = np.abs(then) + np.einsum("nij,nj->ni", np.abs(jacobians[::2]), np.abs(states))
        if (np.abs(now[::2] - then) > epsilon() ** 0.5 * size).any():
            raise ValueError(
                "this attractor is stale: something that its model reads, such as a global "
                "variable, has changed since. Call jp.attractor again"
            )

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per state and one column per species."""
        return wide([self.labels.rows()], self.species, self.states)


class _Samples(NamedTuple):
    """The arrays of an `Attractor`."""

    ts: Array
    states: Array
    weights: Array
    motion: Array
    at_equilibrium: Array
    on_cycle: Array
    period: Array
    doubt: Array
    ok: Array


@eqx.filter_jit
@with_exact_products
def _find(
    field: Field,
    x0: Array,
    transient: Array,
    forcing: Array | None,
    iterations: int | None,
    samples: int,
    solver: Solver,
) -> _Samples:
    if field.depends_on_time() != (forcing is not None) or (
        forcing is not None and iterations is not None
    ):
        raise ValueError(
            "forcing_period is needed for a periodically forced flow, and only for that. A model "
            "with a trend has no attractor; for a forced map, use periodic_orbit"
        )
    if forcing is not None:
        transient = forcing * jnp.ceil(transient / forcing)
    found = settle(field, x0, transient, forcing, iterations, solver)
    index = cast_float(jnp.arange(samples))
    irregular = found.ok & ~found.at_equilibrium & ~found.on_cycle
    weights = jnp.full(samples, 1 / samples)
    if iterations is None:
        ts = found.span * index / samples
        run, status = flow_states(field, found.start, ts, solver)
    else:
        turn = jnp.where(found.on_cycle, found.span, samples)
        ts = index % turn
        orbit, status = map_states(field, found.start, index[0], samples - 1)
        # Each point of the cycle has the weight 1/turn, shared among its repeats in the samples.
        repeats = jnp.ceil((samples - ts) / turn)
        run, weights = orbit[ts.astype(int)], 1 / turn / repeats
    ok = solved(found.ok & (found.at_equilibrium | status.ok))
    states = undefined_slope_if(irregular, jnp.where(found.at_equilibrium, found.start, run))
    period = nan_unless(found.on_cycle, found.span)
    motion = jax.vmap(jax.lax.stop_gradient(field))(*jax.lax.stop_gradient((ts, states)))
    return _Samples(
        ts=ts,
        states=nan_unless(ok, states),
        weights=weights,
        motion=motion,
        at_equilibrium=found.at_equilibrium,
        on_cycle=found.on_cycle,
        period=period,
        doubt=jnp.where(ok, found.doubt, Doubt.FAILED.value),
        ok=ok,
    )


def attractor(
    model: ModelLike,
    x0: ArrayLike,
    transient: ArrayLike,
    *,
    samples: int = 128,
    forcing_period: ArrayLike | None = None,
    solver: SolverLike = None,
) -> Attractor:
    """Run a model from `x0`, see what it settles on, and solve for that exactly.

    Equilibria and cycles are refined by Newton's method and differentiated implicitly, so neither
    values nor gradients keep any trace of the transient. The time average of any g is then

        ⟨g⟩ ≈ Σₙ weights[n] · g(states[n])

    One is reported only if the run converges to it; otherwise the result is `undecided`, and gives
    a `reason`. The run keeps the conserved totals of `x0`, and a species that is absent stays so.

    Args:
        model: A `Flow` or `Map`.
        x0: The starting state, (S,).
        transient: How long to run first. Allow at least ten turns of any cycle. A run that is still
            changing is continued, to at most 32 times this length.
        samples: The number of states on the attractor. A maximum over them falls short of the true
            one by an amount that shrinks as 1/samples².
        forcing_period: The period of a periodically forced flow.
        solver: A `Solver`, or any adaptive Diffrax solver.

    Raises:
        SolveError: If the run fails in a plain call. Under `jit` or `vmap`, see `.ok`.

    Examples:
        At r = 3.2 the logistic map settles on a 2-cycle, whose mean is (r + 1)/(2r).

        >>> class Logistic(jp.Map):
        ...     r: float
        ...     def __call__(self, t, x):
        ...         return self.r * x * (1 - x)
        >>> found = jp.attractor(Logistic(3.2), [0.3], 100)
        >>> float(found.period), round(float(found.weights @ found.states[:, 0]), 6)
        (2.0, 0.65625)
    """
    check_model(model)
    x0, transient = checks.array(x0, "x0", ["S"]), checks.array(transient, "transient", [])
    checks.in_range(transient, "transient", strict=True)
    if forcing_period is not None:
        forcing_period = checks.array(forcing_period, "forcing_period", [])
        checks.in_range(forcing_period, "forcing_period", strict=True)
        check_repeats(model, forcing_period, "forcing_period")
    if any(layer.times is not None for layer in schedules(model)):
        raise ValueError("impulses at listed times leave no attractor; give them a period=")
    iterations = whole_steps(model, transient, "transient")
    samples = checks.count(samples, "samples", LONGEST_MAP_CYCLE if iterations else 2)
    species, solver, model = species_of(model, len(x0)), as_solver(solver), floats_to_arrays(model)
    field = Field.trace(model, x0)
    found = _find(field, x0, transient, forcing_period, iterations, samples, solver)
    result = Attractor(
        states=found.states,
        weights=found.weights,
        at_equilibrium=found.at_equilibrium,
        on_cycle=found.on_cycle,
        period=found.period,
        ok=found.ok,
        model=model,
        solver=solver,
        motion=found.motion,
        doubt=found.doubt,
        labels=Labels(found.ts, species),
    )
    if concrete(result.ok) is not None:
        if not result.ok:
            ts = as_float([0, concrete(jax.lax.stop_gradient(transient))])
            cause = cause_of_failure(field, x0, ts, solver, species)
            raise SolveError(f"the run failed before it settled: {cause or UNKNOWN_CAUSE}")
        if is_traced(result.states) and result.undecided:
            warn(
                f"the attractor is undecided: {result.reason}. Gradients through a chaotic or "
                "unsettled run say nothing about an attractor, so they are NaN"
            )
    return result
