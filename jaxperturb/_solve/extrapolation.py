"""The default Diffrax solver and step controller.

The method is Gragg's smoothed midpoint rule with Richardson extrapolation (Hairer, Nørsett and
Wanner 1993, section II.9). A Runge-Kutta method of the same order takes fewer slopes, but it has
to store and recombine all of them, which XLA compiles slowly and runs slowly. Here each slope is
used once, in a short loop. The benchmarks compare the two.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.arrays import epsilon

# Above this many floats, reverse mode gains more from unrolled columns than they cost to compile.
_LARGE_STATE = 2000


def shortest_step() -> float:
    """The fraction of an interval at which a solve gives up."""
    return 4 * epsilon()


def _weights(substeps: range) -> np.ndarray:
    """Weights that extrapolate results in the squared substep size to zero."""
    return np.array([math.prod(n**2 / (n**2 - m**2) for m in substeps if m != n) for n in substeps])


def _add(y: Any, factor: Array, change: Any) -> Any:
    return jax.tree.map(lambda a, b: a + factor * b, y, change)


class ExtrapolatedMidpoint(diffrax.AbstractSolver):
    """An explicit method of order 2 · `columns`. Its `args` is a `System`, which judges the error.

    The error that it reports is the factor by which the step was too long.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable] = diffrax.LocalLinearInterpolation
    columns: int = eqx.field(static=True)
    reversible: bool = eqx.field(static=True)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def _repeat(self, times: Array | np.integer, body: Callable, start: Any) -> Any:
        if not self.reversible or isinstance(times, np.integer):
            return jax.lax.fori_loop(0, times, body, start)

        # Reverse mode needs a loop of fixed length.
        def maybe(carry: Any, index: Array) -> tuple[Any, None]:
            return jax.lax.cond(index < times, body, lambda _, same: same, index, carry), None

        return jax.lax.scan(maybe, start, jnp.arange(self.columns))[0]

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        whole, y0, step = y0, args.moving(y0), t1 - t0

        # Saving the model's intermediate values costs reverse mode more than recomputing them.
        @jax.jit
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def rate(t: Array, y: Any) -> Any:
            return args.rate(t, y)

        first_slope = rate(t0, y0)

        def column(sums: Any, inputs: Any) -> tuple[Any, None]:
            pairs, weight, error_weight = inputs
            h = step / jnp.asarray(2 * pairs, step.dtype)

            def leapfrog(done: Array, carry: Any) -> Any:
                even, odd = carry
                t = t0 + 2 * h * jnp.asarray(done + 1, step.dtype)
                even = _add(even, 2 * h, rate(t - h, odd))
                # The last leap is a half one, so that the mean of the two is Gragg's smoothing.
                return even, _add(odd, jnp.where(done + 1 < pairs, 2 * h, h), rate(t, even))

            ends = self._repeat(pairs, leapfrog, (y0, _add(y0, h, first_slope)))
            change = jax.tree.map(lambda start, even, odd: (even + odd) / 2 - start, y0, *ends)
            return (_add(sums[0], weight, change), _add(sums[1], error_weight, change)), None

        substeps = range(2, 2 * self.columns + 1, 2)
        weights = _weights(substeps)
        error_weights = weights - np.append(0, _weights(substeps[1:]))
        table = np.arange(1, self.columns + 1), *np.array([weights, error_weights], step.dtype)
        sums = y0, jax.tree.map(jnp.zeros_like, y0)
        if self.reversible and sum(leaf.size for leaf in jax.tree.leaves(y0)) > _LARGE_STATE:
            for inputs in zip(*table, strict=True):
                sums, _ = column(sums, inputs)
        else:
            sums, _ = jax.lax.scan(column, sums, table)
        y1, relative = args.review(whole, *sums, step)
        excess = jax.lax.stop_gradient(relative / args.rtol) ** (1 / (2 * self.columns - 1))
        return y1, excess, {"y0": whole, "y1": y1}, None, diffrax.RESULTS.successful


class EvenStepController(diffrax.AbstractStepSizeController):
    """Error control that splits what is left of [0, 1] evenly, so no step is a sliver."""

    first_step: Array

    def wrap(self, direction: Any) -> "EvenStepController":
        return self

    def _next(self, t: Array, step: Array) -> Array:
        pieces = jnp.ceil((1 - t) / step)
        return jnp.where(pieces > 1, t + (1 - t) / pieces, 1)

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        step = jax.lax.stop_gradient(self.first_step)
        return self._next(t0, step), step

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        excess, taken = jax.lax.stop_gradient((y_error, t1 - t0))
        accept = excess <= 1
        step = taken * jnp.clip(0.9 / excess, 0.1, 5)
        t = jnp.where(accept, t1, t0)
        results = diffrax.RESULTS
        stalled = (step < shortest_step()) & (t < 1)
        result = results.where(stalled, results.dt_min_reached, results.successful)
        return accept, t, self._next(t, step), False, step, result
