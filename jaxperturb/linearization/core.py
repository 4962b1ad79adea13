"""The `Linearization` type."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support import checks
from .._support.arrays import concrete, constant, nan_unless
from .._support.results import Labels, SeriesResult, tidy
from .._support.types import ArrayLike
from .propagators import Propagators

if TYPE_CHECKING:
    import pandas as pd

# Steps that differ by less than this share, beyond the rounding of the times, are even.
_EVEN = 1e-6
# A species whose sd is less than this share of its size is constant.
_CONSTANT = 1e-9


def even_spacing(ts: Array) -> float | None:
    """The step of evenly spaced times; None if they are uneven or traced."""
    host = concrete(ts)
    if host is None or len(host) < 2:
        return None
    spacing = (float(host[-1]) - float(host[0])) / (len(host) - 1)
    rounding = 4 * np.finfo(host.dtype).eps * np.abs(host).max()
    return spacing if np.abs(np.diff(host) - spacing).max() <= _EVEN * spacing + rounding else None


class Linearization(SeriesResult):
    """Local dynamics along a trajectory: the input of every metric.

    A small displacement follows δx(t + τ) = Φ·δx(t). For a flow dΦ/dt = J(t)·Φ, and for a map Φ is
    the product of the Jacobians, latest on the left (Medeiros, Neubert, Sosik and Munch).

    Get one from `linearize`, from a fit's `.linearization`, or from `from_jacobians`.

    Attributes:
        states: The state at each time, (T, S). NaN when only matrices were given.
        jacobians: ∂f/∂x at each time, (T, S, S): a rate for continuous time, a one-step
            multiplier for discrete time.
        ok: False if the solve behind it failed; everything else is then NaN.
        time: `"continuous"` or `"discrete"`.
        spacing: The time between neighbouring rows, or None if that is uneven or traced.
    """

    propagators: Propagators = eqx.field(repr=False)
    states: Float[Array, "T S"]
    jacobians: Float[Array, "T S S"] | None
    ok: Bool[Array, ""]
    time: str = eqx.field(static=True)
    spacing: float | None = eqx.field(static=True)
    # f(t, x) at each row, which turns a Jacobian into one for relative deviations.
    motion: Float[Array, "T S"] | None = eqx.field(default=None, repr=False)
    # The time that one multiplication by a discrete Jacobian stands for, if not the row spacing.
    jacobian_interval: float | None = eqx.field(static=True, default=None, repr=False)
    # Samples spanned by delay coordinates; 0 for native ones.
    delay: int = eqx.field(static=True, default=0, repr=False)
    # Where the step into each later row ends, before any shock multiplies it. Such a shock scales a
    # pulse along with the state, so the pulse's relative size is settled by then.
    arrivals: Float[Array, "T S"] | None = eqx.field(default=None, repr=False)

    @property
    def steps(self) -> Float[Array, "T-1 S S"]:
        """`steps[t, i, j]` is ∂xᵢ(t+1)/∂xⱼ(t). NaN across gaps and replicates."""
        return self.propagators.matrices

    def _shown(self) -> list[str]:
        return ["ts", "states", "steps", "time", "species"]

    @classmethod
    def from_jacobians(
        cls,
        ts: ArrayLike,
        jacobians: ArrayLike,
        time: Literal["continuous", "discrete"] = "continuous",
        *,
        states: ArrayLike | None = None,
        species: Sequence[str] | None = None,
    ) -> "Linearization":
        """Build a linearization from your own matrices.

        Args:
            ts: Increasing times, (T,).
            jacobians: One matrix per time, (T, S, S). One that holds NaN marks a gap.
            time: With `"continuous"` the matrices are rates and a step is exp(Δt·J). With
                `"discrete"` each matrix is itself the step to the next time.
            states: The states, (T, S), if you have them.
            species: Names for tables and plots.

        Examples:
            A decay rate of log 2 halves a displacement in each unit of time.

            >>> lin = jp.Linearization.from_jacobians([0, 1, 3], np.full((3, 1, 1), -np.log(2)))
            >>> print(lin.steps.ravel().round(3))
            [0.5  0.25]
        """
        checks.one_of(time, "time", ["continuous", "discrete"])
        ts = checks.times(ts)
        jacobians = checks.array(jacobians, "jacobians", [len(ts), "S", "S"], allow_nan=True)
        shape = jacobians.shape[:2]
        states = np.full(shape, np.nan) if states is None else states
        return cls(
            propagators=steps_from_jacobians(ts, jacobians, time),
            states=checks.array(states, "states", shape, allow_nan=True),
            jacobians=jacobians,
            ok=constant(np.True_),
            time=time,
            spacing=even_spacing(ts),
            labels=Labels(ts=ts, species=checks.names(species, shape[1])),
        )

    def rescale(self, units: Literal["std", "relative"] | ArrayLike) -> "Linearization":
        """Measure displacements in other units. Every short-term rate depends on this choice.

        Args:
            units: `"std"` for each species' standard deviation along the trajectory,
                `"relative"` for fractions of the current state, or one positive unit per species.
                A displacement and the states are divided by it. Each draw of an ensemble is
                rescaled on its own.
        """
        if jnp.ndim(self.ok):
            return eqx.filter_vmap(lambda one: one.rescale(units))(self)
        if not isinstance(units, str):
            units = checks.array(units, "units", [len(self.species)])
            checks.in_range(units, "units", strict=True)
            return _in_fixed_units(self, units)
        checks.one_of(units, "units", ["std", "relative"])
        states = concrete(self.states)
        if states is not None:
            self._check_can_scale_by_states(states, units)
        if units == "relative":
            return _in_relative_units(self)
        return _in_fixed_units(self, jnp.nanstd(self.states, axis=0, ddof=1))

    def _check_can_scale_by_states(self, states: np.ndarray, units: str) -> None:
        if np.isnan(states).all():
            raise ValueError(f"units={units!r} needs states; pass states= to from_jacobians")
        if units == "std":
            size = np.nanmax(np.abs(states), axis=0)
            bad, cause = ~(np.nanstd(states, axis=0) > _CONSTANT * size), "does not vary"
        else:
            bad, cause = (states <= 0).any(0), "is not always positive"
        if bad.any():
            raise ValueError(
                f"units={units!r} is undefined because {self.species[np.argmax(bad)]!r} {cause}; "
                "pass one unit per species instead"
            )

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and pair of species: the effect of `source` on `species`."""
        steps = np.asarray(self.steps)
        columns = {"step": np.concatenate([steps, np.full((1, *steps.shape[1:]), np.nan)])}
        if self.jacobians is not None:
            columns["jacobian"] = np.asarray(self.jacobians)
        axes = [self.labels.rows(), {"species": self.species}, {"source": self.species}]
        return tidy(axes, columns)


@eqx.filter_jit
def steps_from_jacobians(ts: Array, jacobians: Array, time: str) -> Propagators:
    build = Propagators.from_rates if time == "continuous" else Propagators.from_matrices
    # The last row is built and dropped, which spares the kernels an empty batch when T is 1.
    durations = jnp.diff(ts, append=ts[-1:] + 1)
    return build(la.batch_last(jacobians), durations).take(slice(-1))


def _divide_finite(values: Array, units: Array) -> Array:
    present = jnp.isfinite(values)
    return nan_unless(present, jnp.where(present, values, 0) / units)


@eqx.filter_jit
def _in_fixed_units(lin: Linearization, units: Array) -> Linearization:
    usable = (units > 0).all()
    units = jnp.where(usable, units, 1)
    column = units[:, None]
    return dataclasses.replace(
        lin,
        propagators=lin.propagators.in_units(column, column).only_where(usable),
        states=_divide_finite(lin.states, units),
        jacobians=None
        if lin.jacobians is None
        else nan_unless(usable, _divide_finite(lin.jacobians, column / units)),
        motion=None if lin.motion is None else _divide_finite(lin.motion, units),
        arrivals=None if lin.arrivals is None else _divide_finite(lin.arrivals, units),
    )


@eqx.filter_jit
def _in_relative_units(lin: Linearization) -> Linearization:
    usable = (lin.states > 0).all(1)
    units = jnp.where(usable[:, None], lin.states, 1)
    ends = (lin.states if lin.arrivals is None else lin.arrivals)[1:]
    valid = usable[:-1] & usable[1:] & (ends > 0).all(1)
    propagators = lin.propagators.in_units(units[:-1].T, jnp.where(valid[:, None], ends, 1).T)
    states = nan_unless(usable[:, None], jnp.ones_like(units))
    jacobians = motion = None
    if lin.jacobians is not None and lin.motion is not None:
        if lin.time == "continuous":
            drift = _divide_finite(lin.motion, units)[:, :, None] * jnp.eye(units.shape[1])
            jacobians = _divide_finite(lin.jacobians, units[:, :, None] / units[:, None]) - drift
            defined, motion = usable, jnp.zeros_like(units)
        else:
            defined, motion = usable & (lin.motion > 0).all(1), jnp.ones_like(units)
            following = jnp.where(defined[:, None], lin.motion, 1)
            jacobians = _divide_finite(lin.jacobians, following[:, :, None] / units[:, None])
        jacobians = nan_unless(defined[:, None, None], jacobians)
    return dataclasses.replace(
        lin,
        propagators=propagators.only_where(valid),
        states=states,
        jacobians=jacobians,
        motion=motion,
        arrivals=None if lin.arrivals is None else states,
    )
