"""Consumer-resource models in continuous time."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .base import Flow
from .forcing import Parameter, parameter


class RosenzweigMacArthur(Flow):
    """A logistic resource R and a consumer C with a saturating response.

        dR/dt = r·R(1 − R/K) − a·R·C/(b + R)
        dC/dt = e·a·R·C/(b + R) − d·C

    Rosenzweig and MacArthur (1963). With the other defaults, the equilibrium gives way to a cycle
    at K = 1.5634.

    Attributes:
        r: The resource's intrinsic growth rate.
        K: Its carrying capacity.
        a: The attack rate.
        b: The half-saturation density.
        e: The conversion efficiency.
        d: The consumer's mortality.
    """

    species: ClassVar = ("resource", "consumer")
    r: Parameter = parameter(default=5.0)
    K: Parameter = parameter(default=1.0)
    a: Parameter = parameter(default=1.3)
    b: Parameter = parameter(default=1.0)
    e: Parameter = parameter(default=0.7)
    d: Parameter = parameter(default=0.2)

    def __call__(self, t: ArrayLike, x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        resource, consumer = x
        eaten = self.a * resource * consumer / (self.b + resource)
        growth = self.r * resource * (1 - resource * (1 / self.K))
        return jnp.stack([growth - eaten, self.e * eaten - self.d * consumer])


class HastingsPowell(Flow):
    """A food chain of a resource R, a consumer C and a predator P, chaotic with the defaults.

        dR/dt = r·R(1 − R/K) − a1·R·C/(b1 + R)
        dC/dt = e1·a1·R·C/(b1 + R) − d1·C − a2·C·P/(b2 + C)
        dP/dt = e2·a2·C·P/(b2 + C) − d2·P

    Hastings and Powell (1991).

    Attributes:
        r: The resource's intrinsic growth rate.
        K: Its carrying capacity.
        a1: The consumer's attack rate.
        a2: The predator's.
        b1: The consumer's half-saturation density.
        b2: The predator's.
        e1: The consumer's conversion efficiency.
        e2: The predator's.
        d1: The consumer's mortality.
        d2: The predator's.
    """

    species: ClassVar = ("resource", "consumer", "predator")
    r: Parameter = parameter(default=1.0)
    K: Parameter = parameter(default=0.99)
    a1: Parameter = parameter(default=0.8036)
    a2: Parameter = parameter(default=0.23008)
    b1: Parameter = parameter(default=0.16129)
    b2: Parameter = parameter(default=0.5)
    e1: Parameter = parameter(default=1.0)
    e2: Parameter = parameter(default=1.0)
    d1: Parameter = parameter(default=0.4)
    d2: Parameter = parameter(default=0.08)

    def __call__(self, t: ArrayLike, x: Float[Array, " 3"]) -> Float[Array, " 3"]:
        resource, consumer, predator = x
        grazed = self.a1 * resource * consumer / (self.b1 + resource)
        hunted = self.a2 * consumer * predator / (self.b2 + consumer)
        return jnp.stack(
            [
                self.r * resource * (1 - resource * (1 / self.K)) - grazed,
                self.e1 * grazed - self.d1 * consumer - hunted,
                self.e2 * hunted - self.d2 * predator,
            ]
        )


class Yodzis(Flow):
    """A predator P with a sigmoid response and its logistic prey N (Yodzis 1989), predator first.

        dP/dt = k·a·N²·P/(1 + a·h·N²) − d·P
        dN/dt = r·N(1 − N/K) − a·N²·P/(1 + a·h·N²)

    Attributes:
        k: The conversion efficiency.
        a: The attack rate.
        h: The handling time.
        d: The predator's mortality.
        r: The prey's intrinsic growth rate.
        K: Its carrying capacity.
    """

    species: ClassVar = ("predator", "prey")
    k: Parameter = parameter(default=0.5)
    a: Parameter = parameter(default=0.002)
    h: Parameter = parameter(default=4.0)
    d: Parameter = parameter(default=0.1)
    r: Parameter = parameter(default=0.5)
    K: Parameter = parameter(default=100.0)

    def __call__(self, t: ArrayLike, x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        predator, prey = x
        eaten = predator * self.a * prey**2 / (1 + self.a * self.h * prey**2)
        growth = self.r * prey * (1 - prey / self.K)
        return jnp.stack([self.k * eaten - self.d * predator, growth - eaten])


class Upadhyay(Flow):
    """A chaotic food chain of a producer R, a consumer C and a predator P (Upadhyay 2000).

        dR/dt = R·[r(1 − R/K) − a1·C/(1 + b1·R)]
        dC/dt = C·[h·R − s − a2·P/(1 + b2·C)]
        dP/dt = P·[n·C − l]

    Attributes:
        r: The producer's intrinsic growth rate.
        K: Its carrying capacity.
        a1: The attack rate on the producer.
        b1: How fast that saturates.
        a2: The attack rate on the consumer.
        b2: How fast that saturates.
        s: The consumer's mortality.
        h: Its gain per unit of producer.
        l: The predator's mortality.
        n: Its gain per unit of consumer.
    """

    species: ClassVar = ("producer", "consumer", "predator")
    r: Parameter = parameter(default=4.3)
    K: Parameter = parameter(default=50.0)
    a1: Parameter = parameter(default=0.1)
    b1: Parameter = parameter(default=0.1)
    a2: Parameter = parameter(default=0.1)
    b2: Parameter = parameter(default=0.1)
    s: Parameter = parameter(default=1.0)
    h: Parameter = parameter(default=0.05)
    l: Parameter = parameter(default=1.0)  # noqa: E741
    n: Parameter = parameter(default=0.03)

    def __call__(self, t: ArrayLike, x: Float[Array, " 3"]) -> Float[Array, " 3"]:
        producer, consumer, predator = x
        per_capita = [
            self.r * (1 - producer / self.K) - self.a1 * consumer / (1 + self.b1 * producer),
            self.h * producer - self.s - self.a2 * predator / (1 + self.b2 * consumer),
            self.n * consumer - self.l,
        ]
        return x * jnp.stack(per_capita)


class Deyle(Flow):
    """Two chaotic food chains that share one producer (Deyle et al. 2016).

    With predators Pᵢ, consumers Cᵢ and the producer R, for i = 1, 2:

        dPᵢ/dt = νᵢλᵢ·Pᵢ·Cᵢ/(Cᵢ + Hᵢ) − νᵢ·Pᵢ
        dCᵢ/dt = μᵢκᵢ·Cᵢ·R/(R + H) − νᵢλᵢ·Pᵢ·Cᵢ/(Cᵢ + Hᵢ) − μᵢ·Cᵢ
        dR/dt = R(1 − R/K) − Σᵢ μᵢκᵢ·Cᵢ·R/(R + H)

    Attributes:
        nu1: ν₁, the first predator's metabolic rate.
        nu2: ν₂, the second's.
        lambda1: λ₁, the first predator's top intake relative to its metabolic rate.
        lambda2: λ₂, the second's.
        mu1: μ₁, the first consumer's metabolic rate.
        mu2: μ₂, the second's.
        kappa1: κ₁, the first consumer's top intake relative to its metabolic rate.
        kappa2: κ₂, the second's.
        half3: H₁, the half-saturation density of the first consumer.
        half4: H₂, that of the second.
        half5: H, that of the producer.
        K: The producer's carrying capacity.
    """

    species: ClassVar = ("predator1", "predator2", "consumer1", "consumer2", "producer")
    nu1: Parameter = parameter(default=0.1)
    nu2: Parameter = parameter(default=0.07)
    lambda1: Parameter = parameter(default=3.2)
    lambda2: Parameter = parameter(default=2.9)
    mu1: Parameter = parameter(default=0.15)
    mu2: Parameter = parameter(default=0.15)
    kappa1: Parameter = parameter(default=2.5)
    kappa2: Parameter = parameter(default=2.0)
    half3: Parameter = parameter(default=0.5)
    half4: Parameter = parameter(default=0.5)
    half5: Parameter = parameter(default=0.3)
    K: Parameter = parameter(default=1.2)

    def __call__(self, t: ArrayLike, x: Float[Array, " 5"]) -> Float[Array, " 5"]:
        predator1, predator2, consumer1, consumer2, producer = x
        hunted1 = self.nu1 * self.lambda1 * predator1 * consumer1 / (consumer1 + self.half3)
        hunted2 = self.nu2 * self.lambda2 * predator2 * consumer2 / (consumer2 + self.half4)
        saturation = producer / (producer + self.half5)
        grazed1 = self.mu1 * self.kappa1 * consumer1 * saturation
        grazed2 = self.mu2 * self.kappa2 * consumer2 * saturation
        return jnp.stack(
            [
                hunted1 - self.nu1 * predator1,
                hunted2 - self.nu2 * predator2,
                grazed1 - hunted1 - self.mu1 * consumer1,
                grazed2 - hunted2 - self.mu2 * consumer2,
                producer * (1 - producer / self.K) - grazed1 - grazed2,
            ]
        )
