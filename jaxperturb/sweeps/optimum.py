"""Parameter values that minimise a metric, or at which it crosses zero."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._support import checks
from .._support.arrays import as_float, by_precision, concrete, is_traced, nan_unless
from .._support.descent import bounded, descend, unbounded
from .._support.errors import SolveError, warn
from .._support.failures import solved
from .._support.implicit import undefined_slope_if
from .._support.results import Result, tidy
from .._support.types import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

# The sign change is looked at from these distances on each side, in units of its tolerance.
_DISTANCES = np.array([4, 128, 4096])
# Towards a pole, even a logarithmic one, the size grows by more than this at each of them.
_POLE_GROWTH = 1.05


class Optimum(Result):
    """A local minimum, as `minimize` returns it.

    Attributes:
        parameters: The best values found, by name.
        value: The function there.
        ok: Whether the search converged.
        history: The function at every point tried; NaN in unused places.
    """

    parameters: dict[str, Array]
    value: Float[Array, ""]
    ok: Bool[Array, ""]
    history: Float[Array, " steps"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row."""
        import pandas as pd

        row = {**self.parameters, "value": self.value, "ok": self.ok}
        return pd.DataFrame([{name: np.asarray(value).tolist() for name, value in row.items()}])


class Threshold(Result):
    """Where a function crosses zero, as `find_threshold` returns it.

    Attributes:
        value: The parameter value.
        ok: False if none was found under `jit` or `vmap`; `value` is then NaN.
    """

    value: Float[Array, ""]
    ok: Bool[Array, ""]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row."""
        return tidy([], {"value": self.value, "ok": self.ok})


def _scalar(value: ArrayLike) -> Array:
    value = as_float(value, "the result of fn")
    if value.ndim:
        raise ValueError(f"fn must return one number, got shape {value.shape}")
    return value


def minimize(
    fn: Callable[..., ArrayLike],
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]],
    *,
    start: Mapping[str, ArrayLike] | None = None,
    max_steps: int = 100,
) -> Optimum:
    """Find a local minimum of `fn` within bounds, by Optax's L-BFGS. It steps back from any NaN.

    The search runs over angles u, with each parameter p = low + (high − low) sin²u, so it can
    reach a bound but never pass it.

    Args:
        fn: A JAX function that takes the parameters as keywords and returns one number.
        bounds: Each parameter's (low, high); arrays for a parameter that is an array.
        start: Where to begin; by default midway between the bounds.
        max_steps: The most evaluations of `fn` and its gradient.

    Raises:
        SolveError: If `fn` or its gradient is not finite at the start, in a plain call.

    Examples:
        A logistic stock with r = K = 1, fished with effort E, yields E(1 − E): most at E = 1/2.

        >>> best = jp.minimize(lambda effort: -effort * (1 - effort), {"effort": (0.0, 0.8)})
        >>> round(float(best.parameters["effort"]), 4), round(float(best.value), 4)
        (0.5, -0.25)
    """
    lows, highs, starts = {}, {}, {}
    for name in start or {}:
        checks.one_of(name, "each name in start", bounds)
    for name, limits in bounds.items():
        low, high = (as_float(limit, f"the bounds of {name}") for limit in limits)
        checks.in_range(high - low, f"the upper bound of {name} less its lower bound", strict=True)
        first = as_float((start or {}).get(name, (low + high) / 2), f"the start of {name}")
        checks.in_range(
            (first - low) / (high - low), f"the start of {name}, as a share of its range,", 0, 1
        )
        lows[name], highs[name], starts[name] = jnp.broadcast_arrays(low, high, first)
    (low, unravel), high = ravel_pytree(lows), ravel_pytree(highs)[0]

    def objective(angles: Array) -> Array:
        return _scalar(fn(**unravel(bounded(angles, low, high))))

    path = descend(
        objective,
        unbounded(ravel_pytree(starts)[0], low, high),
        steps=checks.count(max_steps, "max_steps"),
        tolerance=by_precision(1e-11, 1e-6),
    )
    if (known := concrete(path.value)) is not None and not np.isfinite(known):
        raise SolveError(
            "fn or its gradient is not finite at the start: a solve failed there, or the attractor "
            "is chaotic and has no gradient. Pass another start="
        )
    if concrete(path.converged) is not None and not path.converged:
        warn(f"the search did not converge in {max_steps} steps; raise max_steps")
    return Optimum(
        parameters=unravel(bounded(path.best, low, high)),
        value=path.value,
        ok=solved(path.converged),
        history=path.values,
    )


def _is_pole(sides: Float[Array, "2 3"], ends: Float[Array, " 2"]) -> Bool[Array, ""]:
    """Towards a root a function shrinks, and towards a jump it levels off."""
    sizes = jnp.abs(sides)
    growing = (sizes[:, :-1] > _POLE_GROWTH * sizes[:, 1:]).all(1)
    # Noise around a root may also grow, but it stays small.
    return (growing & (sizes[:, 0] > jnp.abs(ends).min())).any()


def find_threshold(fn: Callable[[Array], ArrayLike], low: ArrayLike, high: ArrayLike) -> Threshold:
    """Find where `fn` changes sign between `low` and `high`, by bisection.

        fn(x) = 0, and dx/dp = −(∂fn/∂p)/(∂fn/∂x) for anything else p that `fn` depends on

    For a Hopf point, let `fn` return an equilibrium's resilience. A jump across zero counts as a
    threshold, though the formula does not hold there and the derivative is NaN. A pole does not.

    Args:
        fn: A JAX function of one number that returns one number.
        low: The lower end of the range to search.
        high: The upper end, where `fn` has the other sign.

    Raises:
        SolveError: If there is no sign change, or it is at a pole, in a plain call. Under `jit` or
            `vmap`, see `.ok`.

    Examples:
        The carrying capacity at which the Rosenzweig-MacArthur model begins to cycle:

        >>> def resilience(K):
        ...     return jp.equilibrium(jp.models.RosenzweigMacArthur(K=K), [0.3, 4.0]).resilience
        >>> round(float(jp.find_threshold(resilience, 1.0, 2.0).value), 4)
        1.5634
    """
    low, high = checks.array(low, "low", []), checks.array(high, "high", [])
    checks.in_range(high - low, "high - low", strict=True)
    function = jax.jit(lambda x: _scalar(fn(x)))
    ends = jax.lax.stop_gradient((function(low), function(high)))
    bracketed, rise = (ends[0] * ends[1] <= 0) & (ends[0] != ends[1]), ends[1] - ends[0]
    if concrete(bracketed) is not None and not bracketed:
        raise SolveError(
            f"fn must change sign between low and high, but it is {ends[0]:.3g} and {ends[1]:.3g} "
            "there"
        )

    def rising(share: Array, _: None) -> Array:
        value = function(low + share * (high - low)) / jnp.where(bracketed, rise, 1)
        return jnp.where(bracketed, value, share - 0.5)

    # Only the bracket's width ends the search: a function that jumps never comes near zero.
    tolerance = by_precision(1e-12, 1e-6)
    search = optx.root_find(
        rising,
        optx.Bisection(tolerance, tolerance, flip=False),
        jnp.array(0.5),
        options={"lower": 0.0, "upper": 1.0},
        max_steps=int(-np.log2(tolerance)) + 2,
        throw=False,
    )
    # Bisection also closes in on a pole, or on the edge of a region of NaN, so look at both sides.
    share = jax.lax.stop_gradient(search.value)
    around = low + jnp.clip(share + np.outer([-1, 1], _DISTANCES) * tolerance, 0, 1) * (high - low)
    # In a plain call, the function has been compiled already.
    points = jax.lax.stop_gradient(around).ravel()
    sides = (
        jax.lax.map(function, points) if is_traced(points) else jnp.stack([*map(function, points)])
    )
    sides = jax.lax.stop_gradient(sides).reshape(2, -1)
    pole, finite = _is_pole(sides, jnp.stack(ends)), jnp.isfinite(sides[:, 0]).all()
    ok = bracketed & finite & ~pole
    if concrete(ok) is not None and not ok:
        if not pole:
            raise SolveError("fn is NaN or infinite between low and high; narrow the range")
        raise SolveError(
            f"fn changes sign at a pole near {float(around[0, 0]):.6g}, where it is unbounded and "
            "not zero. Search on one side of it, or multiply fn by the denominator that vanishes"
        )
    gaps = jnp.abs(sides[1] - sides[0])
    jump = (gaps[0] > 0.9 * gaps[-1]) & (gaps[0] > by_precision(1e-6, 1e-3) * jnp.abs(rise))
    value = low + search.value * (high - low)
    # What enters only a comparison would otherwise get a derivative of zero at the jump.
    for part in filter(is_traced, jax.make_jaxpr(lambda x: function(x))(low).consts):
        if jnp.issubdtype(part.dtype, jnp.floating):
            value += 0 * jnp.where(jnp.isfinite(part), part, 0).sum()
    value = undefined_slope_if(ok & jump, value)
    return Threshold(value=nan_unless(solved(ok), value), ok=ok)
