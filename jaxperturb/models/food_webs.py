"""Consumer-resource models in continuous time."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .base import Flow
from .forcing import parameter


class RosenzweigMacArthur(Flow):
    """A logistic resource and a consumer with a saturating response.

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
    r: Any = parameter(default=5.0)
    K: Any = parameter(default=1.0)
    a: Any = parameter(default=1.3)
    b: Any = parameter(default=1.0)
    e: Any = parameter(default=0.7)
    d: Any = parameter(default=0.2)

    def __call__(self, t: Any, x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        resource, consumer = x
        eaten = self.a * resource * consumer / (self.b + resource)
        growth = self.r * resource * (1 - resource * (1 / self.K))
        return jnp.stack([growth - eaten, self.e * eaten - self.d * consumer])


class HastingsPowell(Flow):
    """A three-level food chain (Hastings and Powell 1991), chaotic with the defaults.

    The parameters are those of `RosenzweigMacArthur`, with suffix 1 for the consumer and 2 for
    the predator.
    """

    species: ClassVar = ("resource", "consumer", "predator")
    r: Any = parameter(default=1.0)
    K: Any = parameter(default=0.99)
    a1: Any = parameter(default=0.8036)
    a2: Any = parameter(default=0.23008)
    b1: Any = parameter(default=0.16129)
    b2: Any = parameter(default=0.5)
    e1: Any = parameter(default=1.0)
    e2: Any = parameter(default=1.0)
    d1: Any = parameter(default=0.4)
    d2: Any = parameter(default=0.08)

    def __call__(self, t: Any, x: Float[Array, " 3"]) -> Float[Array, " 3"]:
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
    """A predator with a sigmoid response and its logistic prey (Yodzis 1989), predator first.

    Attributes:
        k: The conversion efficiency.
        a: The attack rate.
        h: The handling time.
        d: The predator's mortality.
        r: The prey's intrinsic growth rate.
        K: Its carrying capacity.
    """

    species: ClassVar = ("predator", "prey")
    k: Any = parameter(default=0.5)
    a: Any = parameter(default=0.002)
    h: Any = parameter(default=4.0)
    d: Any = parameter(default=0.1)
    r: Any = parameter(default=0.5)
    K: Any = parameter(default=100.0)

    def __call__(self, t: Any, x: Float[Array, " 2"]) -> Float[Array, " 2"]:
        predator, prey = x
        eaten = predator * self.a * prey**2 / (1 + self.a * self.h * prey**2)
        growth = self.r * prey * (1 - prey / self.K)
        return jnp.stack([self.k * eaten - self.d * predator, growth - eaten])


class Upadhyay(Flow):
    """A chaotic three-level food chain (Upadhyay 2000).

    Attributes:
        r: The producer's intrinsic growth rate.
        K: Its carrying capacity.
        a1: The attack rate on the producer, saturating with `b1`.
        a2: The attack rate on the consumer, saturating with `b2`.
        s: The consumer's mortality; `h` is its gain per unit of producer.
        l: The predator's mortality; `n` is its gain per unit of consumer.
    """

    species: ClassVar = ("producer", "consumer", "predator")
    r: Any = parameter(default=4.3)
    K: Any = parameter(default=50.0)
    a1: Any = parameter(default=0.1)
    b1: Any = parameter(default=0.1)
    a2: Any = parameter(default=0.1)
    b2: Any = parameter(default=0.1)
    s: Any = parameter(default=1.0)
    h: Any = parameter(default=0.05)
    l: Any = parameter(default=1.0)  # noqa: E741
    n: Any = parameter(default=0.03)

    def __call__(self, t: Any, x: Float[Array, " 3"]) -> Float[Array, " 3"]:
        producer, consumer, predator = x
        per_capita = [
            self.r * (1 - producer / self.K) - self.a1 * consumer / (1 + self.b1 * producer),
            self.h * producer - self.s - self.a2 * predator / (1 + self.b2 * consumer),
            self.n * consumer - self.l,
        ]
        return x * jnp.stack(per_capita)


class Deyle(Flow):
    """Two chaotic food chains that share one producer (Deyle et al. 2016).

    Attributes:
        nu1: The first predator's metabolic rate; `lambda1` is its top intake relative to that.
        mu1: The first consumer's metabolic rate; `kappa1` is its top intake relative to that.
        half3: The half-saturation density of the first consumer; `half4` is the second's, and
            `half5` the producer's.
        K: The producer's carrying capacity.
    """

    species: ClassVar = ("predator1", "predator2", "consumer1", "consumer2", "producer")
    nu1: Any = parameter(default=0.1)
    nu2: Any = parameter(default=0.07)
    lambda1: Any = parameter(default=3.2)
    lambda2: Any = parameter(default=2.9)
    mu1: Any = parameter(default=0.15)
    mu2: Any = parameter(default=0.15)
    kappa1: Any = parameter(default=2.5)
    kappa2: Any = parameter(default=2.0)
    half3: Any = parameter(default=0.5)
    half4: Any = parameter(default=0.5)
    half5: Any = parameter(default=0.3)
    K: Any = parameter(default=1.2)

    def __call__(self, t: Any, x: Float[Array, " 5"]) -> Float[Array, " 5"]:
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
