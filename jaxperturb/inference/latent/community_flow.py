"""A flexible community model: Lotka-Volterra plus smooth functional responses."""

import itertools
from types import ModuleType
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...models.base import Flow
from ...models.forcing import Forcing, as_parameter

DEGREE = 4
# Each further degree of a curve is expected to be this much smaller than the last.
ROUGHNESS = 0.3
# This small ridge keeps a species with few distinct values from getting huge coefficients.
_RIDGE = 1e-9

AnyArray = TypeVar("AnyArray", Array, np.ndarray)


class Layout(NamedTuple):
    """For every weight, (S, F): its group, its prior spread within the group, and its kind."""

    group: np.ndarray
    spread: np.ndarray
    kind: np.ndarray


class Basis(eqx.Module):
    """The terms of each species' per-capita growth, scaled to unit spread over the data.

    For species i they are, in order: a constant; every abundance xⱼ; a curve in every xⱼ, as in a
    predator's saturating gain; every xⱼ times a curve in xᵢ, as in a prey's loss; products of two
    other species; and each covariate and its square. Curves are polynomials in x/(x + typical),
    which level off outside the data.
    """

    typical: Float[Array, " S"]
    # Maps (1, x, powers of the saturating x) to the standardised x and the curves.
    linear: Float[Array, "S 2"]
    curves: Float[Array, "S K+2 K"]
    shapes: Float[Array, "S K+1 K"]
    covariate_mean: Float[Array, " C"]
    covariate_scale: Float[Array, " C"]

    @classmethod
    def from_data(cls, states: np.ndarray, covariates: np.ndarray) -> "Basis":
        typical = states.mean(0)
        relative = states / typical
        powers = _powers(relative, np)
        curves, shapes = [], []
        for x, block in zip(relative.T, powers.transpose(1, 0, 2), strict=True):
            curves.append(_orthonormal(np.column_stack([np.ones_like(x), x, block]), 2))
            shapes.append(_orthonormal(np.column_stack([np.ones_like(x), block]), 1))
        linear = np.column_stack([-1 / relative.std(0), 1 / relative.std(0)])
        return cls(
            typical=jnp.asarray(typical),
            linear=jnp.asarray(linear),
            curves=jnp.asarray(np.array(curves)),
            shapes=jnp.asarray(np.array(shapes)),
            covariate_mean=jnp.asarray(covariates.mean(0)),
            covariate_scale=jnp.asarray(covariates.std(0)),
        )

    def growth(
        self, weights: Float[Array, "S F"], x: Array, covariates: Array
    ) -> Float[Array, " S"]:
        size, relative = len(x), x / self.typical
        powers, one = _powers(relative, jnp), jnp.ones((size, 1))
        z = self.linear[:, 0] + self.linear[:, 1] * relative
        curves = (jnp.hstack([one, relative[:, None], powers])[..., None] * self.curves).sum(1)
        shapes = (jnp.hstack([one, powers])[..., None] * self.shapes).sum(1)
        first, second = np.triu_indices(size, 1)
        drivers = (covariates - self.covariate_mean) / self.covariate_scale
        shared = jnp.concatenate(
            [
                one[0],
                z,
                curves.ravel(),
                shapes[first, 0] * shapes[second, 0],
                drivers,
                drivers**2 - 1,
            ]
        )
        from_shared = (weights[:, : len(shared)] * shared).sum(1)
        # Σⱼ xⱼ·curve(xᵢ): these terms alone differ between the species i.
        losses = weights[:, len(shared) :].reshape(size, size, DEGREE)
        return from_shared + (losses * shapes[:, None] * relative[:, None]).sum((1, 2))

    def layout(self) -> Layout:
        size, covariates = len(self.typical), len(self.covariate_mean)
        decay, rows, labels = ROUGHNESS ** np.arange(DEGREE), [], {}
        for i in range(size):
            terms = [("constant", 0, 1.0)] + [("linear", j, 1.0) for j in range(size)]
            terms += [("curve", j, spread) for j in range(size) for spread in decay]
            terms += [
                ("product", 0, float(i not in pair))
                for pair in itertools.combinations(range(size), 2)
            ]
            terms += [
                ("linear", size + c, spread)
                for spread in (1.0, ROUGHNESS)
                for c in range(covariates)
            ]
            terms += [("loss", j, spread * (j != i)) for j in range(size) for spread in decay]
            rows.append(
                [
                    (labels.setdefault((i, kind, j), len(labels)), spread, kind)
                    for kind, j, spread in terms
                ]
            )
        table = np.array(rows, object)
        return Layout(
            group=table[..., 0].astype(int),
            spread=table[..., 1].astype(float),
            kind=table[..., 2].astype(str),
        )


def _powers(relative: AnyArray, xp: ModuleType) -> AnyArray:
    saturating = (relative - 1) / (relative + 1)
    return xp.stack([saturating**k for k in range(1, DEGREE + 1)], -1)


def _orthonormal(design: np.ndarray, skipped: int) -> np.ndarray:
    """Coefficients that make the later columns uncorrelated with the earlier, at unit spread."""
    gram = design.T @ design / len(design)
    factor = np.linalg.cholesky(gram + _RIDGE * np.diag(np.diag(gram)))
    return np.linalg.inv(factor).T[:, skipped:]


class CommunityFlow(Flow):
    """The model that `LatentODE` learns when it is given none.

    dxᵢ/dt = xᵢ · Σₖ weightsᵢₖ · φᵢₖ(x, covariates), with φ the terms of `Basis`.

    Attributes:
        weights: The coefficients of each species' per-capita growth.
        covariates: The covariates' values: an array, or a `Forcing` that follows the data. Change
            it with `jp.with_parameters` to ask what other conditions would do.
        species: The species' names.
    """

    weights: Float[Array, "S F"]
    covariates: float | Array | Forcing = eqx.field(converter=as_parameter)
    basis: Basis = eqx.field(repr=False)
    species: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: ArrayLike, x: Float[Array, " S"]) -> Float[Array, " S"]:
        # In here a forcing has been replaced by its current value.
        return x * self.basis.growth(self.weights, x, cast(Array, self.covariates))
