"""Models in discrete time."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .base import Map
from .forcing import Parameter, parameter


class CrowleyMartin(Map):
    """A prey N and a predator P with mutual interference (Zhang et al. 2018).

        N(t+1) = N + scale·N·[a − N − b·P/((1 + α·N)(1 + β·P))]
        P(t+1) = P + scale·P·[d·N/((1 + α·N)(1 + β·P)) − c]

    The defaults give a 5-cycle.

    Attributes:
        scale: The time scale of one step.
        a: The prey's intrinsic growth rate.
        b: The attack rate.
        c: The predator's mortality.
        d: The predator's gain.
        alpha: α, interference among prey.
        beta: β, interference among predators.
    """

    species: ClassVar = ("prey", "predator")
    scale: Parameter = parameter(default=1.1)
    a: Parameter = parameter(default=2.0)
    b: Parameter = parameter(default=2.0)
    c: Parameter = parameter(default=2.0)
    d: Parameter = parameter(default=1.85)
    alpha: Parameter = parameter(default=0.1)
    beta: Parameter = parameter(default=0.1)

    def __call__(self, t: ArrayLike, x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        prey, predator = x
        interference = (1 + self.alpha * prey) * (1 + self.beta * predator)
        per_capita = [
            self.a - prey - self.b * predator / interference,
            self.d * prey / interference - self.c,
        ]
        return x * (1 + self.scale * jnp.stack(per_capita))


class LPA(Map):
    """Larvae, pupae and adults of flour beetles (Costantino et al. 1997), chaotic by default.

        L(t+1) = b·A·exp(−c_el·L − c_ea·A)
        P(t+1) = (1 − mu_l)·L
        A(t+1) = P·exp(−c_pa·A) + (1 − mu_a)·A

    Attributes:
        b: Larval recruits per adult without cannibalism.
        c_el: Cannibalism of eggs by larvae.
        c_ea: Cannibalism of eggs by adults.
        c_pa: Cannibalism of pupae by adults.
        mu_l: The fraction of larvae that die.
        mu_a: The fraction of adults that die.
    """

    species: ClassVar = ("larvae", "pupae", "adults")
    b: Parameter = parameter(default=6.598)
    c_el: Parameter = parameter(default=0.01209)
    c_ea: Parameter = parameter(default=0.01155)
    c_pa: Parameter = parameter(default=0.35)
    mu_l: Parameter = parameter(default=0.2055)
    mu_a: Parameter = parameter(default=0.96)

    def __call__(self, t: ArrayLike, x: Float[Array, " 3"]) -> Float[Array, " 3"]:
        larvae, pupae, adults = x
        return jnp.stack(
            [
                self.b * adults * jnp.exp(-self.c_el * larvae - self.c_ea * adults),
                (1 - self.mu_l) * larvae,
                pupae * jnp.exp(-self.c_pa * adults) + (1 - self.mu_a) * adults,
            ]
        )
