"""Responses summed over a whole recovery (Lajaaiti, Kéfi and Arnoldi 2024, eqs. 6, 7 and S4)."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support import checks, chunks
from .._support.arrays import epsilon, floats_to_arrays, known, nan_unless, safe_sqrt
from .._support.errors import warn
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..dynamics.autodiff import Pass, Status, differentiable
from ..dynamics.ensemble import drop_runaways
from ..dynamics.field import Field
from ..dynamics.solver import Solver, System, integrate, worst
from ..models.base import Flow
from .rest import Rest, checked_rest

if TYPE_CHECKING:
    import pandas as pd

_CHUNK_FLOATS = 6000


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
    each step, and `review` turns that into ∫|z|. y is ((z, ∫z, linear), areas).
    """

    field: Field
    rest: Rest
    span: Array
    inverse: Array
    # ẑ is linear @ mix when the propagator is smaller than the lanes; otherwise it is `linear`.
    mix: Array | None

    def moving(self, y: Any) -> Any:
        return y[0]

    def rate(self, t: Array, y: Any) -> Any:
        z, _, linear = y
        state, unit = self.rest.state[:, None], self.rest.unit[:, None]
        change = jax.vmap(self.field, (None, -1), -1)(t, state * (1 + z)) * (self.span / unit)
        return change, z, _times(self.span * self.rest.relative, linear)

    def review(self, y0: Any, y1: Any, error: Any, step: Array) -> tuple[Any, Array]:
        ((before, _, linear_before), areas), (after, swept, linear_after) = y0, y1
        linear_mean = _times(self.inverse, linear_after - linear_before) / step
        predicted = jnp.stack([linear_before, linear_after, linear_mean, error[2]])
        predicted = predicted if self.mix is None else _times(predicted, self.mix)
        actual = before, after, swept / step
        parts = (
            actual,
            [a - b for a, b in zip(actual, predicted, strict=False)],
            [_times(self.rest.state, a) for a in actual],
        )
        areas = [
            area + step * _absolute_area(*part) for area, part in zip(areas, parts, strict=True)
        ]
        # A deviation matters for what it can still add to the area, not only for its own size.
        scale = la.largest(jnp.abs(after)) + areas[0] + 100 * epsilon() / self.rtol
        errors = worst(jnp.maximum(jnp.abs(error[0]), jnp.abs(predicted[3])) / scale, 0)
        after, largest = drop_runaways(before, after, errors, step, self.rtol)
        return ((after, jnp.zeros_like(swept), linear_after), areas), largest


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _solve(arguments: Any, run: Pass) -> tuple[Any, Status]:
    field, rest, z0, span, solver = arguments
    if run.status is not None:
        z0 = jnp.where(run.status.detail, z0, 0)
    inverse = jnp.linalg.inv(rest.relative) / span
    span, zeros = jnp.where(rest.ok & run.worth_solving, span, 0), jnp.zeros_like(z0)
    linear, mix = (jnp.eye(len(z0)), z0) if len(z0) < z0.shape[1] else (z0, None)
    system = _Recovery(solver.rtol, field, rest, span, inverse, mix)
    y0 = ((z0, zeros, linear), [zeros, zeros, zeros[0]])
    first_step = 1 / (1 + 10 * span * jnp.abs(rest.relative).max())
    ((z, _, _), areas), _, ok = integrate(system, y0, solver, run, first_step=first_step)
    alive = ok & rest.ok & jnp.isfinite(z).all(0)
    return [jnp.where(alive, area, 0) for area in areas], Status(ok, alive)


@eqx.filter_jit
def _intensities(
    model: Flow, rest: Rest, pulses: Array, span: Array, solver: Solver
) -> tuple[Array, Array, Array, Array]:
    field, (count, size) = Field.trace(model, rest.state), pulses.shape
    usable = jnp.isfinite(pulses).all(1) & ((pulses == 0) | rest.present).all(1)
    z0 = jnp.where(usable, pulses.T, 0) / rest.unit[:, None]

    def of_chunk(z0: Array) -> Any:
        arguments = field, rest, jnp.pad(z0, [(0, 0), (1, 0)]), span, solver
        areas, status = differentiable(arguments, solve=_solve)
        return jax.tree.map(lambda leaf: leaf[..., 1:], (*areas, status.detail))

    width = chunks.chunk_size(count, size, _CHUNK_FLOATS)
    area, missed, total, ok = chunks.join(jax.lax.map(of_chunk, chunks.split(z0, width)), count)
    ok &= usable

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
    if known(((pulses != 0) & ~rest.present).any()):
        raise ValueError(
            "a pulse adds a species that is absent; that is an invasion, not a recovery"
        )
    results = _intensities(floats_to_arrays(model), rest, pulses, tau, Solver(rtol=rtol))
    if (ok := known(results[-1])) is not None and not ok.all():
        warn(f"{(~ok).sum()} of {len(ok)} pulses failed to solve and are NaN; see .ok")
    return ResponseIntensity(*results, species)
