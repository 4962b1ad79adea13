"""Responses summed over a whole recovery (Lajaaiti, Kéfi and Arnoldi 2024, eqs. 6, 7 and S4)."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support import checks, chunks
from .._support.arrays import epsilon, floats_to_arrays, known, nan_unless, safe_sqrt
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..dynamics.autodiff import Pass, Status, differentiable
from ..dynamics.ensemble import drop_runaways
from ..dynamics.field import Field
from ..dynamics.solver import Solver, SolverLike, System, as_solver, integrate, worst
from ..models.base import Flow
from .rest import Rest, find_rest

if TYPE_CHECKING:
    import pandas as pd

_RTOL = 1e-4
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


class _Recovery(System):
    """y is z, ẑ, ∫|z|, ∫|z − ẑ| and ∫|Δ total|, for lanes of which the first is undisturbed."""

    field: Field
    rest: Rest
    span: Array

    def rate(self, t: Array, y: Any) -> Any:
        z, linear, *_ = y
        state, unit = self.rest.state[:, None], self.rest.unit[:, None]
        change = jax.vmap(self.field, (None, -1), -1)(t, state * (1 + z)) * (self.span / unit)
        return (
            change,
            jnp.matmul(self.span * self.rest.relative, linear, precision="highest"),
            jnp.abs(z),
            jnp.abs(z - linear),
            jnp.abs(jnp.matmul(self.rest.state, z, precision="highest")),
        )

    def review(self, y0: Any, y1: Any, error: Any, step: Array) -> tuple[Any, Array]:
        (z, _, area, _, total), error = jax.lax.stop_gradient((y1, error))
        noise = 100 * epsilon() / self.rtol
        # A deviation matters for what it can still add to the area, not for its own size.
        in_z = jnp.maximum(jnp.abs(error[0]), jnp.abs(error[1])) / (
            jnp.abs(z).max(0) + area + noise
        )
        in_area = jnp.maximum(jnp.abs(error[2]), jnp.abs(error[3])) / (
            area + area.mean(0) + noise * step
        )
        in_total = jnp.abs(error[4]) / (
            total + self.rest.state @ area + noise * step * self.rest.state.sum()
        )
        errors = jnp.maximum(worst(jnp.maximum(in_z, in_area), 0), in_total)
        z, error = drop_runaways(y0[0], y1[0], errors, step, self.rtol)
        return (z, *y1[1:]), error


def _solve(arguments: Any, run: Pass) -> tuple[Any, Status]:
    field, rest, z0, span, solver = arguments
    if run.status is not None:
        z0 = jnp.where(run.status.detail, z0, 0)
    span = jnp.where(rest.ok & run.worth_solving, span, 0)
    y0 = (z0, z0, jnp.zeros_like(z0), jnp.zeros_like(z0), jnp.zeros_like(z0[0]))
    first_step = 1 / (1 + 10 * span * jnp.abs(rest.relative).max())
    system = _Recovery(solver.rtol or _RTOL, field, rest, span)
    (z, _, *areas), _, ok = integrate(system, y0, solver, run, first_step=first_step, size=1e-4)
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
    solver: SolverLike = None,
) -> ResponseIntensity:
    """Follow the full nonlinear recovery from each pulse, summing the deviations as it goes.

    Args:
        model: Any `Flow`.
        x_star: Its stable equilibrium, as for `species_reactivity`.
        pulses: Displacements of the abundances, (m, S), such as
            `jp.pulses.Proportional(0.6).draw(x_star[None], 100, key=key)[0]`.
        tau: The length of the averaging window.
        solver: A `Solver`; the default tolerance is 1e-4.
    """
    rest, species = find_rest(model, x_star)
    pulses = checks.array(pulses, "pulses", ["m", len(species)], allow_nan=True)
    checks.in_range(checks.array(tau, "tau", []), "tau", strict=True)
    if known(((pulses != 0) & ~rest.present).any()):
        raise ValueError(
            "a pulse adds a species that is absent; that is an invasion, not a recovery"
        )
    results = _intensities(
        floats_to_arrays(model), rest, pulses, checks.array(tau, "tau", []), as_solver(solver)
    )
    return ResponseIntensity(*results, species)
