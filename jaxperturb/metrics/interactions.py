"""Who affects whom, through time (Deyle et al. 2016; Ushio et al. 2018)."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support import checks
from .._support.arrays import concrete, nan_unless
from .._support.links import allowed_by, as_links
from .._support.results import SeriesResult, tidy
from .._support.types import ArrayLike
from ..linearization import Linearization
from ..linearization.horizons import (
    check_ensemble,
    check_linearization,
    require_jacobians,
    undelayed,
)

if TYPE_CHECKING:
    import pandas as pd

Units = Literal["std", "relative"] | ArrayLike

# Drawn states that lie this often on one side of the estimate are in other units.
_ONE_SIDED, _FEWEST_COMPARED = 0.99, 200


class InteractionStrengths(SeriesResult):
    """In each matrix, `[i, j]` is the effect of species j on species i.

    Attributes:
        strength: The Jacobian at each time, (T, S, S).
        mean: Its mean over time, (S, S).
        mean_strength: The mean absolute strength of the links between species, (T,).
        weak_link_index: Their median over their largest, (T,). It is low when weak links prevail.
        links: The pairs that those two summaries count, (S, S).
        certainty: The share of the draws that agree with the sign of `strength`, (T, S, S). This
            and what follows are None without an ensemble.
        mean_certainty: The same for `mean`, (S, S).
        mean_lower: The lower end of an interval of `mean`, (S, S).
        mean_upper: Its upper end.
    """

    strength: Float[Array, "T S S"]
    mean: Float[Array, "S S"]
    mean_strength: Float[Array, " T"]
    weak_link_index: Float[Array, " T"]
    links: Bool[Array, "S S"] = eqx.field(repr=False)
    certainty: Float[Array, "T S S"] | None = None
    mean_certainty: Float[Array, "S S"] | None = None
    mean_lower: Float[Array, "S S"] | None = eqx.field(default=None, repr=False)
    mean_upper: Float[Array, "S S"] | None = eqx.field(default=None, repr=False)

    @property
    def certain(self) -> Bool[Array, "S S"]:
        """The links whose interval leaves out zero; without an ensemble, all of `links`."""
        if self.mean_lower is None or self.mean_upper is None:
            return self.links
        above, below = (
            jnp.minimum(self.mean_lower, self.mean),
            jnp.maximum(self.mean_upper, self.mean),
        )
        return self.links & ((above > 0) | (below < 0))

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and pair: the effect of `source` on `species`."""
        names = "strength", "certainty", "mean_strength", "weak_link_index"
        columns = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        axes = [self.labels.rows(), {"species": self.species}, {"source": self.species}]
        return tidy(axes, columns)

    def edges(self, *, certain_only: bool = True) -> "pd.DataFrame":
        """The links between species on average over time, the strongest first.

        `.to_csv(path, index=False)` writes an edge list for Gephi, Cytoscape, igraph or NetworkX.
        `weight` is the absolute `strength`, and `time_positive` the share of times at which the
        effect is positive.

        Args:
            certain_only: Leave out the links that are not `certain`.
        """
        strength = np.asarray(self.strength)
        columns = {
            "weight": np.abs(self.mean),
            "strength": self.mean,
            "lower": self.mean_lower,
            "upper": self.mean_upper,
            "certainty": self.mean_certainty,
            "certain": None if self.mean_certainty is None else self.certain,
            "time_positive": (strength > 0).sum(0) / np.isfinite(strength).sum(0).clip(1),
        }
        axes = [{"source": self.species}, {"target": self.species}]
        table = tidy(axes, {name: np.transpose(x) for name, x in columns.items() if x is not None})
        kept = np.asarray(self.certain if certain_only else self.links).T.ravel()
        return table.loc[kept].sort_values("weight", ascending=False, ignore_index=True)


def _time_mean(strength: Array) -> Array:
    known = jnp.isfinite(strength)
    return jnp.mean(jnp.where(known, strength, 0), -3, where=known)


def _agreement(estimate: Array, draws: Array) -> Array:
    """A draw at a time, since a reduction over all would first make whole copies of them."""

    def tally(counts: Array, draw: Array) -> tuple[Array, None]:
        known = jnp.isfinite(draw)
        return counts + jnp.stack([known & (jnp.sign(draw) * jnp.sign(estimate) > 0), known]), None

    (alike, known), _ = jax.lax.scan(tally, jnp.zeros((2, *estimate.shape)), draws)
    return nan_unless(jnp.isfinite(estimate), alike / known)


@eqx.filter_jit
def _summaries(
    strength: Array, allowed: Array, draws: Array | None, level: float
) -> dict[str, Array]:
    known = jnp.isfinite(strength).all((1, 2))
    sizes = jnp.abs(jnp.where(known[:, None, None], strength, 0))
    links = allowed & (sizes > 0).any(0)
    count = links.sum()
    # What is not a link sorts to the far end, as zeros.
    ordered = -jnp.sort(-jnp.where(links, sizes, 0).reshape(len(sizes), -1))
    median = (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2
    largest = jnp.where(ordered[:, 0] > 0, ordered[:, 0], 1)
    fields = {
        "mean": _time_mean(strength),
        "mean_strength": nan_unless(known & (count > 0), ordered.sum(1) / jnp.maximum(count, 1)),
        "weak_link_index": nan_unless(ordered[:, 0] > 0, median / largest),
        "links": links,
    }
    if draws is None:
        return fields
    means = jax.lax.map(_time_mean, draws)
    return fields | {
        "certainty": _agreement(strength, draws),
        "mean_certainty": _agreement(fields["mean"], means),
        "mean_lower": jnp.nanquantile(means, (1 - level) / 2, 0, method="lower"),
        "mean_upper": jnp.nanquantile(means, (1 + level) / 2, 0, method="higher"),
    }


@eqx.filter_jit
def _rescaled_jacobians(ensemble: Linearization, units: Units) -> Array | None:
    """Compiled as one, so that the draws' propagators are neither copied nor rescaled."""
    return jax.vmap(lambda draw: draw.rescale(units).jacobians)(ensemble)


def _drawn_jacobians(lin: Linearization, ensemble: Linearization, units: Units | None) -> Array:
    if units is not None:
        if not isinstance(units, str):
            units = checks.array(units, "units", [len(lin.species)])
        elif units == "std":
            # Each draw has standard deviations of its own, but all must share the units.
            units = jnp.nanstd(lin.states, 0, ddof=1)
        ensemble = dataclasses.replace(ensemble, jacobians=_rescaled_jacobians(ensemble, units))
    return require_jacobians(ensemble, "interaction_strengths")


def _check_same_units(lin: Linearization, ensemble: Linearization) -> None:
    own, drawn = concrete(lin.states), concrete(ensemble.states)
    if own is None or drawn is None:
        return
    known = np.isfinite(own) & np.isfinite(drawn) & (own != 0)
    above, below = ((known & (sign * (drawn - own) > 0)).sum((0, 1)) for sign in (1, -1))
    if (np.maximum(above, below) > _ONE_SIDED * known.sum((0, 1)).clip(_FEWEST_COMPARED)).any():
        raise ValueError(
            "the ensemble's states are not in the linearization's units; pass both as the fit "
            "gives them, and choose the units with units="
        )


def interaction_strengths(
    lin: Linearization,
    ensemble: Linearization | None = None,
    *,
    units: Units | None = None,
    links: Iterable | None = None,
    level: float = 0.95,
) -> InteractionStrengths:
    """Who affects whom, by how much, and how certain the sign is.

    The strength of j on i is the Jacobian's entry: ∂ẋᵢ/∂xⱼ for a flow, and ∂xᵢ(t+1)/∂xⱼ(t) in
    discrete time. The latter includes whatever passes through third species within one step.
    Strengths depend on the units, so compare links with `units="std"`.

    Args:
        lin: The local dynamics.
        ensemble: For a fit, its draws, as from `fit.ensemble(200, key=key)`.
        units: As for `Linearization.rescale`; by default, those of `lin`.
        links: The pairs that count as links: (source, target) names, or a matrix like `certain`. By
            default, all whose strength is not always zero.
        level: The share of the draws that the interval of each mean holds.

    Examples:
        >>> model = jp.models.LotkaVolterra(r=[1, -0.5], A=[[0, -1], [0.5, 0]])
        >>> lin = jp.linearize(model, [1, 1], [0, 1], species=["hare", "lynx"])
        >>> print(jp.interaction_strengths(lin).edges()[["source", "target", "strength"]])
          source target  strength
        0   lynx   hare      -1.0
        1   hare   lynx       0.5
    """
    check_linearization(lin)
    checks.in_range(level, "level", 0, 1, strict=True)
    if ensemble is not None:
        check_ensemble(ensemble, lin)
        _check_same_units(lin, ensemble)
    scaled = lin if units is None else lin.rescale(units)
    strength = require_jacobians(scaled, "interaction_strengths")
    draws = None if ensemble is None else _drawn_jacobians(lin, ensemble, units)
    # In delay coordinates, a species' past is no other species, and nothing affects it.
    targets = undelayed(lin)
    owners = np.arange(len(targets)) % targets.sum()
    between = targets[:, None] & (owners[:, None] != owners)
    allowed = jnp.asarray(allowed_by(as_links(links), lin.species) & between)
    fields = _summaries(strength, allowed, draws, float(level))
    return InteractionStrengths(strength=strength, **fields, labels=lin.labels)
