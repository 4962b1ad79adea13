"""Models in discrete time."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .base import Map
from .forcing import parameter


class CrowleyMartin(Map):
    """A predator and its prey with mutual interference (Zhang et al. 2018); a 5-cycle by default.

    Attributes:
        scale: The time scale of one step.
        a: The prey's intrinsic growth rate.
        b: The attack rate.
        c: The predator's mortality.
        d: The predator's gain.
        alpha: Interference among prey.
        beta: Interference among predators.
    """

    species: ClassVar = ("prey", "predator")
    scale: Any = parameter(default=1.1)
    a: Any = parameter(default=2.0)
    b: Any = parameter(default=2.0)
    c: Any = parameter(default=2.0)
    d: Any = parameter(default=1.85)
    alpha: Any = parameter(default=0.1)
    beta: Any = parameter(default=0.1)

    def __call__(self, t: Any, x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        prey, predator = x
        interference = (1 + self.alpha * prey) * (1 + self.beta * predator)
        per_capita = [
            self.a - prey - self.b * predator / interference,
            self.d * prey / interference - self.c,
        ]
        return x * (1 + self.scale * jnp.stack(per_capita))


class LPA(Map):
    """Larvae, pupae and adults of flour beetles (Costantino et al. 1997), chaotic by default.

    Attributes:
        b: Larval recruits per adult without cannibalism.
        c_el: Cannibalism of eggs by larvae.
        c_ea: Cannibalism of eggs by adults.
        c_pa: Cannibalism of pupae by adults.
        mu_l: The fraction of larvae that die.
        mu_a: The fraction of adults that die.
    """

    species: ClassVar = ("larvae", "pupae", "adults")
    b: Any = parameter(default=6.598)
    c_el: Any = parameter(default=0.01209)
    c_ea: Any = parameter(default=0.01155)
    c_pa: Any = parameter(default=0.35)
    mu_l: Any = parameter(default=0.2055)
    mu_a: Any = parameter(default=0.96)

    def __call__(self, t: Any, x: Float[Array, " 3"]) -> Float[Array, " 3"]:
        larvae, pupae, adults = x
        return jnp.stack(
            [
                self.b * adults * jnp.exp(-self.c_el * larvae - self.c_ea * adults),
                (1 - self.mu_l) * larvae,
                pupae * jnp.exp(-self.c_pa * adults) + (1 - self.mu_a) * adults,
            ]
        )
