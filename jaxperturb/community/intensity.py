"""Responses summed over a whole recovery (Lajaaiti, Kéfi and Arnoldi 2024, eqs. 6, 7 and S4)."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._solve.adjoints import SolvePass, Status, differentiable
from .._solve.displacements import drop_runaways
from .._solve.field import Field
from .._solve.solver import Solver, System, integrate, worst
from .._support import checks, chunks
from .._support.arrays import concrete, epsilon, nan_unless, safe_sqrt
from .._support.errors import warn
from .._support.failures import solved
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..models.base import Flow
from .rest import Rest, checked_rest

if TYPE_CHECKING:
    import pandas as pd

_CHUNK_FLOATS = 6000
# Enough for any step that the nonlinear lanes can take stably.
_TERMS = 26


class ResponseIntensity(Result):
    """The recovery from each of m pulses, with z = (x − x*)/x*. Absent species are NaN.

    Attributes:
        intensity: The time average of |zᵢ|, over the length of z(0). (m, S). Multiply by rᵢ for a
            species' own time.
        community: The time average of |Δ total abundance|, over its initial value. (m,). A pulse
            that hardly changes the total gives a huge value, so summarise it by the median.
        predictability: exp(−∫|zᵢ − ẑᵢ| / ∫|zᵢ|), where ẑ is the linear prediction. (m, S).
        ok: False for a pulse whose solve failed, (m,); its results are NaN.
    """

    intensity: Float[Array, "m S"]
    community: Float[Array, " m"]
    predictability: Float[Array, "m S"]
    ok: Bool[Array, " m"]
    species: tuple[str, ...] = eqx.field(static=True)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per pulse and species."""
        names = "intensity", "predictability", "community", "ok"
        axes = [{"pulse": np.arange(self.ok.shape[-1])}, {"species": self.species}]
        return tidy(axes, {name: getattr(self, name) for name in names})


def _absolute_area(start: Array, end: Array, mean: Array) -> Array:
    """The mean of |q| on [0, 1], for the parabola q with these ends and this mean."""
    curve = 3 * (start + end) - 6 * mean
    slope = end - start - curve
    a, b, c = jax.lax.stop_gradient((curve, slope, start))
    half = -(b + jnp.where(b < 0, -1, 1) * jnp.sqrt(jnp.maximum(b**2 - 4 * a * c, 0))) / 2
    # Without real roots these are arbitrary points, and splitting there changes nothing.
    roots = [jnp.clip(jnp.nan_to_num(root), 0, 1) for root in (half / a, c / half)]
    first, second = (
        s * (start + s * (slope / 2 + s * curve / 3))
        for s in (jnp.minimum(*roots), jnp.maximum(*roots))
    )
    return jnp.abs(first) + jnp.abs(second - first) + jnp.abs(mean - second)


class _Recovery(System):
    """Lanes of deviations z, the first undisturbed, and their linear predictions ẑ.

    A solver cannot judge its error across the kinks of |z|. So it integrates the smooth ∫z over
    each step, and `review` turns that into ∫|z|. y is ((z, ∫z), ẑ, areas).

    z and ∫z have their lanes first, which gives a large model's matrix products a faster kernel.
    """

    field: Field
    rest: Rest
    span: Array
    # The Taylor series of the linear propagator: (J / pace)ᵏ / k!.
    series: Float[Array, "K S S"]
    pace: Array

    def moving(self, y: Any) -> Any:
        return y[0]

    def rate(self, t: Array, y: Any) -> Any:
        velocity = jax.vmap(self.field, (None, 0))(t, self.rest.state * (1 + y[0]))
        return velocity * (self.span / self.rest.unit), y[0]

    def _predict(self, linear: Array, step: Array) -> tuple[Array, Array, Array]:
        """ẑ after the step, its mean over the step, and the error of the series."""
        reach = self.pace * self.span * step
        powers = jnp.cumprod(jnp.full(_TERMS, reach).at[0].set(1))
        weights = jnp.stack([powers, powers / jnp.arange(1.0, _TERMS + 1)])
        end, mean = _times(jnp.tensordot(weights, self.series, 1, precision="highest"), linear)
        last = powers[-1] * jnp.abs(self.series[-1]).sum(1).max()
        # Step control expects an error that grows as about the sixth power of the step.
        return end, mean, self.rtol * jax.lax.stop_gradient(last / self.rtol) ** (6 / _TERMS)

    def review(self, y0: Any, y1: Any, error: Any, step: Array) -> tuple[Any, Array]:
        (start, _), linear, areas = y0
        before, after, mean = actual = start.T, y1[0].T, y1[1].T / step
        linear_after, linear_mean, series_error = self._predict(linear, step)
        parts = (
            actual,
            (before - linear, after - linear_after, mean - linear_mean),
            [_times(self.rest.state, a) for a in actual],
        )
        areas = [
            area + step * _absolute_area(*part) for area, part in zip(areas, parts, strict=True)
        ]
        # A deviation matters for what it can still add to the area, not only for its own size.
        scale = la.largest(jnp.abs(after)) + areas[0] + 100 * epsilon() / self.rtol
        errors = worst(jnp.abs(error[0].T) / scale, 0)
        after, largest = drop_runaways(before, after, errors, step, self.rtol)
        moved = (after.T, jnp.zeros_like(start)), linear_after, areas
        return moved, worst(jnp.stack([largest, series_error]))


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _taylor_series(matrix: Float[Array, "S S"]) -> Float[Array, "K S S"]:
    def following(term: Array, k: Array) -> tuple[Array, Array]:
        return _times(matrix, term) / k, term

    return jax.lax.scan(following, jnp.eye(len(matrix)), jnp.arange(1.0, _TERMS + 1))[1]


def _solve(arguments: Any, run: SolvePass) -> tuple[Any, Status]:
    field, rest, z0, span, solver = arguments
    if run.status is not None:
        z0 = jnp.where(run.status.detail, z0, 0)
    span, zeros = jnp.where(rest.ok & run.worth_solving, span, 0), jnp.zeros_like(z0)
    pace = jax.lax.stop_gradient(jnp.abs(rest.relative).max())
    system = _Recovery(solver.rtol, field, rest, span, _taylor_series(rest.relative / pace), pace)
    y0 = (z0.T, zeros.T), z0, [zeros, zeros, zeros[0]]
    first_step = 1 / (1 + 10 * span * pace)
    ((z, _), _, areas), _, ok = integrate(system, y0, solver, run, first_step=first_step)
    alive = ok & rest.ok & jnp.isfinite(z).all(1)
    return [jnp.where(alive, area, 0) for area in areas], Status(ok, alive)


@eqx.filter_jit
def _intensities(
    field: Field, rest: Rest, span: Array, solver: Solver, pulses: Array
) -> tuple[Array, Array, Array, Array]:
    count, size = pulses.shape
    usable = jnp.isfinite(pulses).all(1) & ((pulses == 0) | rest.present).all(1)
    z0 = jnp.where(usable, pulses.T, 0) / rest.unit[:, None]

    def of_chunk(z0: Array) -> Any:
        arguments = field, rest, jnp.pad(z0, [(0, 0), (1, 0)]), span, solver
        areas, status = differentiable(arguments, solve=_solve)
        return jax.tree.map(lambda leaf: leaf[..., 1:], (*areas, status.detail))

    width = chunks.chunk_size(count, size, _CHUNK_FLOATS)
    area, missed, total, ok = chunks.join(jax.lax.map(of_chunk, chunks.split(z0, width)), count)
    ok = usable & solved(ok | ~usable)

    def ratio(top: Array, bottom: Array) -> Array:
        return nan_unless(ok & (bottom > 0), top / jnp.where(bottom > 0, bottom, 1))

    present = rest.present[:, None]
    intensity = nan_unless(present, ratio(area, safe_sqrt((z0**2).sum(0))))
    defined = present & ok & (area > 0)
    predictability = nan_unless(defined, jnp.exp(-missed / jnp.where(defined, area, 1)))
    return intensity.T, ratio(total, jnp.abs(rest.state @ z0)), predictability.T, ok


def response_intensity(
    model: Flow,
    x_star: ArrayLike | None,
    pulses: ArrayLike,
    tau: ArrayLike = 1000.0,
    *,
    rtol: float = 1e-5,
) -> ResponseIntensity:
    """Follow the full nonlinear recovery from each pulse, summing the deviations as it goes.

    Args:
        model: Any `Flow`.
        x_star: Its stable equilibrium, as for `species_reactivity`.
        pulses: Displacements of the abundances, (m, S), such as
            `jp.pulses.Proportional(0.6).draw(x_star[None], 100, key=key)[0]`.
        tau: The length of the averaging window.
        rtol: The solver's tolerance. The default gives results good to about 0.01%.
    """
    rest, species = checked_rest(model, x_star)
    pulses = checks.array(pulses, "pulses", ["m", len(species)], allow_nan=True)
    tau = checks.array(tau, "tau", [])
    checks.in_range(tau, "tau", strict=True)
    if concrete(((pulses != 0) & ~rest.present).any()):
        raise ValueError(
            "a pulse adds a species that is absent; that is an invasion, not a recovery"
        )
    results = _intensities(Field.trace(model, rest.state), rest, tau, Solver(rtol=rtol), pulses)
    if (ok := concrete(results[-1])) is not None and not ok.all():
        warn(f"{(~ok).sum()} of {len(ok)} pulses failed to solve and are NaN; see .ok")
    return ResponseIntensity(*results, species)
