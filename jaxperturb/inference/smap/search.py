"""Searching the continuous hyperparameters, by grid or by gradient."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support import cores
from ..._support.arrays import as_float, floats_to_arrays
from ..._support.descent import Descent, bounded, descend, unbounded
from ...data.series import TimeSeries
from .regression import Candidates
from .settings import Settings
from .validation import grid_losses, losses, losses_by_refitting

CONTINUOUS = ("theta", "penalty", "l1_ratio")
_SCAN_POINTS = {"theta": 7, "penalty": 3, "l1_ratio": 2}
_STARTS = 2
_MOST_STEPS = 40
# Of the loss. Its sampling error is some hundred times larger.
_TOLERANCE = 1e-4
# The penalty is searched on a log scale, which runs smoothly into zero below this.
_SMALL_PENALTY = 1e-4
# Length scales run from the reciprocal of this to this.
_LONGEST_SCALE = 30.0


class Trials(NamedTuple):
    """Every setting that was scored. A loss of NaN marks an unused slot."""

    theta: Float[Array, " H"]
    penalty: Float[Array, " H"]
    l1_ratio: Float[Array, " H"]
    length_scales: Float[Array, "H S"] | None
    loss: Float[Array, " H"]


class TuningProblem(eqx.Module):
    """What stays fixed during a search: the other settings, the data, and how to score."""

    settings: Settings
    series: TimeSeries
    validation: str = eqx.field(static=True)
    scored_lags: int = eqx.field(static=True)
    by_refitting: bool = eqx.field(static=True, default=False)


def search_grid(problem: TuningProblem, ranges: Mapping[str, np.ndarray]) -> Trials:
    """All combinations, ordered by θ, then λ, then α."""
    axes = [ranges.get(name, np.zeros(1)) for name in CONTINUOUS]
    columns = [
        mesh.ravel() if name in ranges else mesh.ravel() + getattr(problem.settings, name)
        for name, mesh in zip(CONTINUOUS, np.meshgrid(*axes, indexing="ij"), strict=True)
    ]
    candidates = Candidates.of(*columns)
    settings = floats_to_arrays(problem.settings)
    if problem.by_refitting:
        loss = losses_by_refitting(settings, problem.series, candidates)
    else:
        loss = grid_losses(
            settings, problem.series, candidates, problem.validation, problem.scored_lags
        )
    theta, penalty, l1_ratio = map(as_float, columns)
    return Trials(theta=theta, penalty=penalty, l1_ratio=l1_ratio, length_scales=None, loss=loss)


def _to_search_scale(name: str, value: Array) -> Array:
    return jnp.log1p(value / _SMALL_PENALTY) if name == "penalty" else value


def _from_search_scale(name: str, value: Array) -> Array:
    return _SMALL_PENALTY * jnp.expm1(value) if name == "penalty" else value


@eqx.filter_jit
def _descend_from_best(
    problem: TuningProblem,
    bounds: Mapping[str, Array],
    scan: Trials,
    like: Candidates,
    fit_scales: bool,
    ranks: Array,
) -> Trials:
    """One path from each of the scan's points that have these ranks, (ranks, steps, ...)."""
    names = [name for name in CONTINUOUS if name in bounds]
    limits = {name: _to_search_scale(name, bounds[name]) for name in names}

    def decode(point: Array) -> tuple[dict[str, Array], Array | None]:
        """The continuous settings at a point of the search, and the length scales."""
        values = {name: jnp.asarray(getattr(problem.settings, name), float) for name in CONTINUOUS}
        for i, name in enumerate(names):
            values[name] = _from_search_scale(name, bounded(point[i], *limits[name]))
        reach = np.log(_LONGEST_SCALE)
        scales = jnp.exp(bounded(point[len(names) :], -reach, reach)) if fit_scales else None
        return values, scales

    def objective(point: Array) -> Array:
        (values, scales), settings = decode(point), problem.settings
        if fit_scales:
            settings = dataclasses.replace(settings, length_scales=scales)
        choice = Candidates.of(*(values[name][None] for name in CONTINUOUS))
        choice = jax.tree.map(
            lambda wanted, part: None if wanted is None else part,
            like,
            choice,
            is_leaf=lambda node: node is None,
        )
        return losses(settings, problem.series, choice, problem.validation, problem.scored_lags)[0]

    def run(index: Array) -> Descent:
        start = [
            unbounded(_to_search_scale(name, getattr(scan, name)[index]), *limits[name])
            for name in names
        ]
        # `bounded` takes π/4 to the middle of the range, which is a scale of 1.
        even_scales = jnp.full(len(problem.series.species) * fit_scales, jnp.pi / 4)
        point = jnp.concatenate([jnp.asarray(start, float), even_scales])
        return descend(objective, point, steps=_MOST_STEPS, tolerance=_TOLERANCE)

    paths = jax.lax.map(run, jnp.argsort(scan.loss)[ranks])
    values, scales = jax.vmap(jax.vmap(decode))(paths.points)
    return Trials(**values, length_scales=scales, loss=paths.values)


@eqx.filter_jit
def _appended(scan: Trials, paths: Trials) -> Trials:
    if paths.length_scales is not None:
        even = jnp.ones((len(scan.loss), paths.length_scales.shape[-1]))
        scan = scan._replace(length_scales=even)
    return jax.tree.map(lambda first, rest: jnp.concatenate([first, *rest]), scan, paths)


def _scan_points(name: str, low: float, high: float, alone: bool) -> np.ndarray:
    count = _SCAN_POINTS[name]
    if name == "theta":
        return low + (high - low) * np.linspace(0, 1, count if alone else 4) ** 2
    inner = (np.arange(count) + 0.5) / count
    if name == "l1_ratio":
        return low + (high - low) * inner
    low, high = np.log1p(np.array([low, high]) / _SMALL_PENALTY)
    return _SMALL_PENALTY * np.expm1(low + (high - low) * inner)


def search_gradient(
    problem: TuningProblem, ranges: Mapping[str, np.ndarray], fit_scales: bool
) -> Trials:
    """A coarse scan, then L-BFGS from its best points, within the span of each range."""
    bounds = {name: np.array([values.min(), values.max()]) for name, values in ranges.items()}
    points = {
        name: _scan_points(name, span[0], span[1], len(bounds) == 1)
        for name, span in bounds.items()
    }
    if fit_scales:
        even = dataclasses.replace(problem.settings, length_scales=None)
        problem = dataclasses.replace(problem, settings=even)
    scan = search_grid(problem, points)
    like = Candidates.of(scan.theta, scan.penalty, scan.l1_ratio)
    shared = floats_to_arrays(problem), bounds, scan, like, fit_scales
    ranks, work = np.arange(min(_STARTS, len(scan.loss))), _MOST_STEPS * len(problem.series) ** 2
    return _appended(scan, cores.over_rows(_descend_from_best, shared, ranks, work))
