"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from .communities import coherence, influence, reactivity
from .fitting import series, sweep, tuning
from .futures import outlook
from .links import interactions, network
from .long_term import covariant_vectors, largest_exponent, variability
from .rates import attractor, envelope, growth_rates
from .species import jacobians, shares, volume

__all__ = [
    "attractor",
    "coherence",
    "covariant_vectors",
    "envelope",
    "growth_rates",
    "influence",
    "interactions",
    "jacobians",
    "largest_exponent",
    "network",
    "outlook",
    "reactivity",
    "series",
    "shares",
    "sweep",
    "tuning",
    "variability",
    "volume",
]
