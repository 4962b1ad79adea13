"""Responses summed over a whole recovery (Lajaaiti, Kéfi and Arnoldi 2024, eqs. 6, 7 and S4)."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._solve.adjoints import SolvePass, Status, differentiable
from .._solve.displacements import drop_runaways
from .._solve.field import Field
from .._solve.solver import Solver, integrate, worst
from .._solve.system import System
from .._support import checks, chunks
from .._support.arrays import concrete, epsilon, nan_unless, safe_sqrt
from .._support.errors import warn
from .._support.failures import solved
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..models.base import Flow
from .equilibrium import StableEquilibrium, checked_equilibrium

if TYPE_CHECKING:
    import pandas as pd

_CHUNK_FLOATS = 6000
# Of the Taylor series: enough for any step that the nonlinear deviations can take stably.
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


# z and ∫z over the current step, each (pulses, S).
_Deviations = tuple[Array, Array]


class _Areas(NamedTuple):
    """∫|z| and ∫|z − ẑ| for each species, and ∫|Δ total abundance|."""

    deviation: Float[Array, "S m"]
    missed: Float[Array, "S m"]
    total: Float[Array, " m"]


class _State(NamedTuple):
    deviations: _Deviations
    linear: Float[Array, "S m"]
    areas: _Areas


class _Recovery(System):
    """A batch of deviations z, the first undisturbed, and their linear predictions ẑ.

    A solver cannot judge its error across the kinks of |z|. So it integrates the smooth ∫z over
    each step, and `review` turns that into ∫|z|.

    z and ∫z have the batch axis first, which gives a large model's matrix products a faster kernel.
    """

    field: Field
    equilibrium: StableEquilibrium
    span: Array
    # The Taylor series of the linear propagator: (J / rate_scale)ᵏ / k!.
    series: Float[Array, "K S S"]
    rate_scale: Array

    def moving(self, y: _State) -> _Deviations:
        return y.deviations

    def rate(self, t: Array, y: _Deviations) -> _Deviations:
        velocity = jax.vmap(self.field, (None, 0))(t, self.equilibrium.state * (1 + y[0]))
        return velocity * (self.span / self.equilibrium.unit), y[0]

    def _predict(self, linear: Array, step: Array) -> tuple[Array, Array, Array]:
        """ẑ after the step, its mean over the step, and the error of the series."""
        reach = self.rate_scale * self.span * step
        powers = jnp.cumprod(jnp.full(_TERMS, reach).at[0].set(1))
        weights = jnp.stack([powers, powers / jnp.arange(1.0, _TERMS + 1)])
        end, mean = _times(jnp.tensordot(weights, self.series, 1, precision="highest"), linear)
        last = powers[-1] * jnp.abs(self.series[-1]).sum(1).max()
        # Step control expects an error that grows as about the sixth power of the step.
        return end, mean, self.rtol * jax.lax.stop_gradient(last / self.rtol) ** (6 / _TERMS)

    def review(
        self, t: Array, y0: _State, y1: _Deviations, error: _Deviations, step: Array
    ) -> tuple[_State, Array]:
        (start, _), linear, areas = y0
        before, after, mean = actual = start.T, y1[0].T, y1[1].T / step
        linear_after, linear_mean, series_error = self._predict(linear, step)
        missed = before - linear, after - linear_after, mean - linear_mean
        total = [_times(self.equilibrium.state, part) for part in actual]
        areas = _Areas(
            deviation=areas.deviation + step * _absolute_area(*actual),
            missed=areas.missed + step * _absolute_area(*missed),
            total=areas.total + step * _absolute_area(*total),
        )
        # A deviation matters for what it can still add to the area, not only for its own size.
        scale = la.largest(jnp.abs(after)) + areas.deviation + 100 * epsilon() / self.rtol
        errors = worst(jnp.abs(error[0].T) / scale, 0)
        after, largest = drop_runaways(before, after, errors, step, self.rtol)
        moved = _State(
            deviations=(after.T, jnp.zeros_like(start)), linear=linear_after, areas=areas
        )
        return moved, worst(jnp.stack([largest, series_error]))


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _taylor_series(matrix: Float[Array, "S S"]) -> Float[Array, "K S S"]:
    def following(term: Array, k: Array) -> tuple[Array, Array]:
        return _times(matrix, term) / k, term

    return jax.lax.scan(following, jnp.eye(len(matrix)), jnp.arange(1.0, _TERMS + 1))[1]


def _solve(
    arguments: tuple[Field, StableEquilibrium, Array, Array, Solver], run: SolvePass
) -> tuple[_Areas, Status]:
    field, equilibrium, z0, span, solver = arguments
    if run.status is not None:
        z0 = jnp.where(run.status.detail, z0, 0)
    span, zeros = jnp.where(equilibrium.ok & run.worth_solving, span, 0), jnp.zeros_like(z0)
    rate_scale = jax.lax.stop_gradient(jnp.abs(equilibrium.relative_jacobian).max())
    assert solver.rtol is not None
    system = _Recovery(
        rtol=solver.rtol,
        field=field,
        equilibrium=equilibrium,
        span=span,
        series=_taylor_series(equilibrium.relative_jacobian / rate_scale),
        rate_scale=rate_scale,
    )
    no_areas = _Areas(deviation=zeros, missed=zeros, total=zeros[0])
    y0 = _State(deviations=(z0.T, zeros.T), linear=z0, areas=no_areas)
    first_step = 1 / (1 + 10 * span * rate_scale)
    ((z, _), _, areas), _, ok = integrate(system, y0, solver, run, first_step=first_step)
    alive = ok & equilibrium.ok & jnp.isfinite(z).all(1)
    return jax.tree.map(lambda area: jnp.where(alive, area, 0), areas), Status(ok, alive)


@eqx.filter_jit
def _intensities(
    field: Field, equilibrium: StableEquilibrium, span: Array, solver: Solver, pulses: Array
) -> dict[str, Array]:
    """The arrays of a `ResponseIntensity`."""
    count, size = pulses.shape
    usable = jnp.isfinite(pulses).all(1) & ((pulses == 0) | equilibrium.present).all(1)
    z0 = jnp.where(usable, pulses.T, 0) / equilibrium.unit[:, None]

    def of_chunk(z0: Array) -> tuple[_Areas, Array]:
        arguments = field, equilibrium, jnp.pad(z0, [(0, 0), (1, 0)]), span, solver
        areas, status = differentiable(arguments, solve=_solve)
        return jax.tree.map(lambda leaf: leaf[..., 1:], (areas, status.detail))

    width = chunks.chunk_size(count, size, _CHUNK_FLOATS)
    (area, missed, total), ok = chunks.join(jax.lax.map(of_chunk, chunks.split(z0, width)), count)
    ok = usable & solved(ok | ~usable)

    def ratio(top: Array, bottom: Array) -> Array:
        return nan_unless(ok & (bottom > 0), top / jnp.where(bottom > 0, bottom, 1))

    present = equilibrium.present[:, None]
    intensity = nan_unless(present, ratio(area, safe_sqrt((z0**2).sum(0))))
    defined = present & ok & (area > 0)
    predictability = nan_unless(defined, jnp.exp(-missed / jnp.where(defined, area, 1)))
    return {
        "intensity": intensity.T,
        "community": ratio(total, jnp.abs(jnp.dot(equilibrium.state, z0, precision="highest"))),
        "predictability": predictability.T,
        "ok": ok,
    }


def response_intensity(
    model: Flow,
    x_star: ArrayLike | None,
    pulses: ArrayLike,
    tau: ArrayLike = 1000.0,
    *,
    rtol: float = 1e-5,
) -> ResponseIntensity:
    """Follow the full nonlinear recovery from each pulse, summing the deviations as it goes.

    With z = (x − x*)/x*, species i's intensity is ∫|zᵢ| dt / (τ·‖z(0)‖), from 0 to τ
    (Lajaaiti, Kéfi and Arnoldi 2024).

    Args:
        model: Any `Flow`.
        x_star: Its stable equilibrium, as for `species_reactivity`.
        pulses: Displacements of the abundances, (m, S), such as
            `jp.pulses.Proportional(0.6).draw(x_star[None], 100, key=key)[0]`.
        tau: The length of the averaging window.
        rtol: The solver's tolerance. The default gives results good to about 0.01%.
    """
    equilibrium, species = checked_equilibrium(model, x_star)
    pulses = checks.array(pulses, "pulses", ["m", len(species)], allow_nan=True)
    tau = checks.array(tau, "tau", [])
    checks.in_range(tau, "tau", strict=True)
    if concrete(((pulses != 0) & ~equilibrium.present).any()):
        raise ValueError(
            "a pulse adds a species that is absent; that is an invasion, not a recovery"
        )
    if rtol is None:
        raise ValueError("rtol must be a number, such as the default 1e-5")
    field = Field.trace(model, equilibrium.state)
    if field.switches.may_jump:
        warn(
            "response_intensity does not stop at the model's thresholds, so a recovery across "
            "one is less accurate, and its gradient misses the jump; pulse_response handles both"
        )
    results = _intensities(field, equilibrium, tau, Solver(rtol=rtol), pulses)
    if (ok := concrete(results["ok"])) is not None and not ok.all():
        warn(f"{(~ok).sum()} of {len(ok)} pulses failed to solve and are NaN; see .ok")
    return ResponseIntensity(**results, species=species)
