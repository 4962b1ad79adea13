"""Turning a user's `tau` or `steps` into the window of every row."""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import checks
from .._support.arrays import as_float, by_precision, cast_float, concrete, is_traced
from .._support.results import Axis
from .._support.types import ArrayLike
from .core import Linearization

# However long a horizon, it may miss a whole number of samples by no more than this.
_MOST_OFF_GRID = 0.05
# Counts are 32-bit integers.
_MOST_STEPS = 2**30


class Horizon(eqx.Module):
    """The horizons that a result was computed for, as the user gave them."""

    values: Array
    name: str = eqx.field(static=True)
    frozen: bool = eqx.field(static=True)
    per_row: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that the horizons add to a result."""
        return () if self.per_row else self.values.shape

    def flat(self) -> Array | np.ndarray:
        """(H, T) with a horizon per row, otherwise (H, 1)."""
        host = concrete(self.values)
        values = self.values if host is None else host
        return values[None] if self.per_row else values.reshape(-1, 1)

    def table_axes(self, rows: Axis) -> list[Axis]:
        values = np.asarray(self.values)
        values = values.astype(int) if self.name == "steps" else values
        if self.per_row:
            return [{**rows, self.name: values}]
        return [rows, {self.name: values.ravel()}] if self.shape else [rows]

    def table_column(self, column: Array) -> np.ndarray:
        """A result array with its horizon axes merged into one."""
        values = np.asarray(column)
        if len(self.shape) < 2:
            return values
        return values.reshape(len(values), -1, *values.shape[1 + len(self.shape) :])


def check_linearization(lin: object) -> None:
    if not isinstance(lin, Linearization):
        raise TypeError(
            f"expected a Linearization, got {type(lin).__name__}; use jp.linearize(...), a fit's "
            ".linearization or jp.Linearization.from_jacobians(...)"
        )
    if lin.ts.ndim != 1:
        raise ValueError("this Linearization holds a batch; apply the metric with jax.vmap")


def undelayed(lin: Linearization) -> np.ndarray:
    """Which coordinates are the species themselves, and not their earlier samples."""
    return np.arange(len(lin.species)) < len(lin.species) // (lin.delay + 1)


def check_ensemble(ensemble: object, lin: Linearization | None = None) -> None:
    """`lin` is the estimate that the draws should belong to."""
    if not isinstance(ensemble, Linearization) or ensemble.ts.ndim != 2:
        raise ValueError("ensemble must be a batch of linearizations, as from fit.ensemble(...)")
    if lin is not None and (ensemble.ts.shape[1:], ensemble.species) != (lin.ts.shape, lin.species):
        raise ValueError("the ensemble has other times or species; take both from the same fit")


def resolve_horizon(
    lin: Linearization,
    tau: ArrayLike | None,
    steps: ArrayLike | None,
    *,
    frozen: bool,
    per_row: bool,
    allow_zero: bool = False,
) -> Horizon:
    check_linearization(lin)
    if (tau is None) == (steps is None):
        raise ValueError("give exactly one of tau (a length of time) and steps (a sample count)")
    name = "tau" if steps is None else "steps"
    values = as_float(tau if steps is None else steps, name)
    if values.size == 0:
        raise ValueError(f"{name} is empty; give at least one horizon")
    if per_row and values.shape != lin.ts.shape:
        raise ValueError(
            f"with per_row=True, {name} must have shape {lin.ts.shape}, got {values.shape}"
        )
    host = concrete(values)
    if host is not None:
        given = host[~np.isnan(host)] if per_row else host
        checks.in_range(given, name, strict=not (allow_zero and name == "tau"))
        if name == "steps" and (given != np.round(given)).any():
            raise ValueError("steps must be whole numbers; use tau= for a length of time")
    if frozen:
        require_jacobians(lin, "frozen=True")
    return Horizon(values=values, name=name, frozen=frozen, per_row=per_row)


def require_jacobians(lin: Linearization, purpose: str) -> Array:
    if lin.jacobians is None:
        raise ValueError(
            f"{purpose} needs Jacobians, which rescale('relative') cannot convert without the "
            "model; rescale by a vector of units instead"
        )
    return lin.jacobians


def row_intervals(lin: Linearization) -> Array:
    """The sampling interval at each row; a row with no next sample takes the one before."""
    if lin.spacing is not None or len(lin.ts) == 1:
        return jnp.full_like(lin.ts, lin.spacing or 1.0)
    rows = jnp.arange(len(lin.ts))
    has_step = jnp.append(lin.propagators.valid, False)
    source = jax.lax.cummax(jnp.where(has_step, rows, jnp.argmax(has_step)))
    return jnp.diff(lin.ts)[source]


def frozen_durations(lin: Linearization, horizon: Horizon) -> Array:
    values = jnp.asarray(horizon.flat())
    intervals = row_intervals(lin)
    return values * (intervals if horizon.name == "steps" else jnp.ones_like(intervals))


def step_counts(lin: Linearization, horizon: Horizon) -> Array | np.ndarray:
    """The factors in each window, (H, 1) or (H, T); 0 where there is no such window.

    The result is a NumPy array whenever the counts are known before tracing.
    """
    values, unit = horizon.flat(), lin.spacing
    if horizon.frozen and lin.jacobian_interval is not None:
        if horizon.name == "steps":
            values = values * (unit / lin.jacobian_interval if unit else np.nan)
        unit = lin.jacobian_interval
    elif horizon.name == "steps":
        unit = 1.0
    if unit is None and not is_traced(lin.ts) and len(lin.ts) > 1:
        raise ValueError(
            "tau needs evenly spaced times; for uneven ones count samples instead, with steps="
        )
    tolerance = by_precision(1e-6, 1e-3)
    if is_traced(values):
        message = (
            f"{horizon.name} counts whole samples here; only frozen flows vary smoothly with it"
        )
        values = eqxi.nondifferentiable(values, msg=message)
    if unit is None:
        return _counts_on_traced_times(lin, horizon, jnp.asarray(values), tolerance)
    if isinstance(values, np.ndarray):
        return _concrete_counts(np.nan_to_num(values) / unit, unit, tolerance)
    counts = jnp.round(values / unit)
    whole = jnp.abs(values / unit - counts) <= tolerance * counts
    return jnp.where(whole, counts, 0).astype(int)


def _concrete_counts(ratio: np.ndarray, unit: float, tolerance: float) -> np.ndarray:
    counts = np.round(ratio)
    off_grid = np.abs(ratio - counts) > np.minimum(tolerance * counts, _MOST_OFF_GRID)
    if off_grid.any():
        given = ratio[off_grid][0]
        raise ValueError(
            f"tau = {given * unit:g} is not a whole number of sampling intervals ({unit:.8g}); "
            f"use steps={max(1, round(given))}, sample more finely, or for a flow set frozen=True"
        )
    return np.minimum(counts, _MOST_STEPS).astype(np.int32)


def _counts_on_traced_times(
    lin: Linearization, horizon: Horizon, taus: Array, tolerance: float
) -> Array:
    if horizon.frozen:
        intervals = row_intervals(lin)
        counts = jnp.round(taus / intervals)
        reached = counts * intervals
    else:
        ends = jnp.searchsorted(lin.ts, lin.ts + taus * (1 - tolerance))
        counts = cast_float(ends - jnp.arange(len(lin.ts)))
        reached = lin.ts[jnp.minimum(ends, len(lin.ts) - 1)] - lin.ts
    return jnp.where(jnp.abs(reached - taus) <= tolerance * taus, counts, 0).astype(int)
