"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from .communities import coherence, reactivity
from .fitting import series, sweep, tuning
from .rates import attractor, envelope, growth_rates
from .species import jacobians, shares, volume

__all__ = [
    "attractor",
    "coherence",
    "envelope",
    "growth_rates",
    "jacobians",
    "reactivity",
    "series",
    "shares",
    "sweep",
    "tuning",
    "volume",
]
