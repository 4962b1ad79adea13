"""The default Diffrax solver and step controller.

The method is Gragg's smoothed midpoint rule with Richardson extrapolation (Hairer, Nørsett and
Wanner 1993, section II.9). A Runge-Kutta method of the same order takes fewer slopes, but it has
to store and recombine all of them, which XLA compiles slowly and runs slowly. Here each slope is
used once, in a short loop. The benchmarks compare the two.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.arrays import epsilon
from .system import Moving, State, System

Carry = TypeVar("Carry")
Time = float | Array | np.ndarray

# Above this many floats, reverse mode gains more from unrolled columns than they cost to compile.
_LARGE_STATE = 2000
# The tighter the tolerance, the higher the order that pays. Above both of these the order is 6.
_ORDER_8_BELOW, _ORDER_10_BELOW = 2e-6, 1e-9
# The next step aims below the tolerance, since a rejected step is wasted.
_SAFETY = 0.9
# An error estimate holds only near the step that gave it, so the step changes within these factors.
_LEAST_FACTOR, _GREATEST_FACTOR = 0.1, 5


def shortest_step() -> float:
    """The fraction of an interval at which a solve gives up."""
    return 4 * epsilon()


def columns_for(rtol: float) -> int:
    return 3 + (rtol < _ORDER_8_BELOW) + (rtol < _ORDER_10_BELOW)


def next_step(taken: Time, excess: Array) -> Array:
    """The step to try after one that was too long by the factor `excess`."""
    return jnp.multiply(taken, jnp.clip(_SAFETY / excess, _LEAST_FACTOR, _GREATEST_FACTOR))


class _Column(NamedTuple):
    """One run of the midpoint rule, over n = 2 · `pairs` substeps; or all of them, stacked."""

    pairs: Array | np.ndarray
    weight: Array | np.ndarray
    error_weight: Array | np.ndarray


class _Leapfrog(NamedTuple, Generic[Moving]):
    """The midpoint rule's latest states at an even and at an odd substep."""

    even: Moving
    odd: Moving


class _Estimate(NamedTuple, Generic[Moving]):
    """The step's end state and its error, summed over the columns so far."""

    end: Moving
    error: Moving


def _weights(substeps: range) -> np.ndarray:
    """wₙ = Πₘ n²/(n² − m²) over m ≠ n: the polynomial in h² through all results, at h = 0."""
    return np.array([math.prod(n**2 / (n**2 - m**2) for m in substeps if m != n) for n in substeps])


def _tableau(columns: int, dtype: np.dtype) -> _Column:
    """The columns for n = 2, 4, 6, ..."""
    substeps = range(2, 2 * columns + 1, 2)
    weights = _weights(substeps)
    # Leaving out the coarsest column costs two orders; the difference estimates the error.
    lower_order = np.append(0, _weights(substeps[1:]))
    return _Column(
        pairs=np.arange(1, columns + 1),
        weight=weights.astype(dtype),
        error_weight=(weights - lower_order).astype(dtype),
    )


def _add(y: Moving, factor: Array | np.ndarray, change: Moving) -> Moving:
    """y + factor · change."""
    return jax.tree.map(lambda a, b: a + factor * b, y, change)


class ExtrapolatedMidpoint(diffrax.AbstractSolver):
    """An explicit method of order 2 · `columns`. Its `args` is a `System`, which judges the error.

    The error that it reports is the factor by which the step was too long.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., diffrax.LocalLinearInterpolation]] = (
        diffrax.LocalLinearInterpolation
    )
    columns: int = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)

    def init(
        self, terms: diffrax.ODETerm, t0: Time, t1: Time, y0: State, args: System[State, Moving]
    ) -> None:
        return None

    def func(
        self, terms: diffrax.ODETerm, t0: Time, y0: State, args: System[State, Moving]
    ) -> State:
        return terms.vf(t0, y0, args)

    def _repeat(
        self, times: Array | np.ndarray, body: Callable[[Array, Carry], Carry], start: Carry
    ) -> Carry:
        if not self.reversible or isinstance(times, np.integer):
            return jax.lax.fori_loop(0, times, body, start)

        # Reverse mode needs a loop of fixed length.
        def maybe(carry: Carry, index: Array) -> tuple[Carry, None]:
            return jax.lax.cond(index < times, body, lambda _, same: same, index, carry), None

        return jax.lax.scan(maybe, start, jnp.arange(self.columns))[0]

    def extrapolate(
        self, rate: Callable[[Time, Moving], Moving], t0: Time, step: Array, y0: Moving
    ) -> _Estimate[Moving]:
        """y₁ = y₀ + Σₙ wₙ (Sₙ − y₀), where Sₙ is the smoothed result of n substeps."""
        first_slope = rate(t0, y0)

        def add_column(sums: _Estimate[Moving], column: _Column) -> tuple[_Estimate[Moving], None]:
            h = step / jnp.asarray(2 * column.pairs, step.dtype)

            def two_substeps(done: Array, z: _Leapfrog[Moving]) -> _Leapfrog[Moving]:
                # zₖ₊₁ = zₖ₋₁ + 2h f(tₖ, zₖ)
                t = t0 + 2 * h * jnp.asarray(done + 1, step.dtype)
                even = _add(z.even, 2 * h, rate(t - h, z.odd))
                # The last leap is a half one, so that the mean of the two is Gragg's smoothing.
                leap = jnp.where(done + 1 < column.pairs, 2 * h, h)
                return _Leapfrog(even=even, odd=_add(z.odd, leap, rate(t, even)))

            # z₀ = y₀ and z₁ = y₀ + h f(t₀, y₀)
            euler = _Leapfrog(even=y0, odd=_add(y0, h, first_slope))
            z = self._repeat(column.pairs, two_substeps, euler)
            # Sₙ = (zₙ + zₙ₋₁ + h f(tₙ, zₙ))/2
            change = jax.tree.map(lambda y, even, odd: (even + odd) / 2 - y, y0, z.even, z.odd)
            end = _add(sums.end, column.weight, change)
            return _Estimate(end=end, error=_add(sums.error, column.error_weight, change)), None

        tableau = _tableau(self.columns, step.dtype)
        sums = _Estimate(end=y0, error=jax.tree.map(jnp.zeros_like, y0))
        if self.reversible and sum(leaf.size for leaf in jax.tree.leaves(y0)) > _LARGE_STATE:
            for column in map(_Column, *tableau):
                sums, _ = add_column(sums, column)
            return sums
        return jax.lax.scan(add_column, sums, tableau)[0]

    def step(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Time,
        y0: State,
        args: System[State, Moving],
        solver_state: None,
        made_jump: bool | Array | np.ndarray,
    ) -> tuple[State, Array, dict[str, State], None, diffrax.RESULTS]:
        moving, step = args.moving(y0), jnp.asarray(t1 - t0)

        # Saving the model's intermediate values costs reverse mode more than recomputing them.
        @jax.jit
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def rate(t: Array, y: Moving) -> Moving:
            return args.rate(t, y)

        estimate = self.extrapolate(rate, t0, step, moving)
        y1, error = args.review(jnp.asarray(t0), y0, estimate.end, estimate.error, step)
        # error ∝ stepᵖ, so the step was too long by the factor (error/rtol)^(1/p).
        power = 2 * self.columns - 1
        excess = jax.lax.stop_gradient(error / args.rtol) ** (1 / power)
        return y1, excess, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class EvenStepController(diffrax.AbstractStepSizeController):
    """Error control that splits what is left of [0, 1] evenly, so no step is a sliver."""

    first_step: Array

    def wrap(self, direction: int | Array | np.ndarray) -> Self:
        return self

    def _next(self, t: Time, step: Array) -> Array:
        pieces = jnp.ceil((1 - t) / step)
        return jnp.where(pieces > 1, t + (1 - t) / pieces, 1)

    def init(
        self,
        terms: diffrax.ODETerm,
        t0: Time,
        t1: Time,
        y0: State,
        dt0: Time | None,
        args: System[State, Moving],
        func: Callable[[diffrax.ODETerm, Time, State, System[State, Moving]], State],
        error_order: Time | None,
    ) -> tuple[Array, Array]:
        step = jax.lax.stop_gradient(self.first_step)
        return self._next(t0, step), step

    def adapt_step_size(
        self,
        t0: Time,
        t1: Time,
        y0: State,
        y1_candidate: State,
        args: System[State, Moving],
        y_error: Array | None,
        error_order: Time | None,
        controller_state: Array,
    ) -> tuple[Array, Array, Array, bool, Array, diffrax.RESULTS]:
        assert y_error is not None
        excess, taken = jax.lax.stop_gradient((y_error, t1 - t0))
        accept = excess <= 1
        step = next_step(taken, excess)
        t = jnp.where(accept, t1, t0)
        results = diffrax.RESULTS
        stalled = (step < shortest_step()) & (t < 1)
        result = results.where(stalled, results.dt_min_reached, results.successful)
        return accept, t, self._next(t, step), False, step, result
