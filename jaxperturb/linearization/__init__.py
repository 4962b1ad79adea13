"""The central type: times, states and the one-step propagators between them."""

from .core import Linearization, even_spacing
from .horizons import Horizon, resolve_horizon
from .propagators import Propagators
from .windows import over_windows, per_row_products

__all__ = [
    "Horizon",
    "Linearization",
    "Propagators",
    "even_spacing",
    "over_windows",
    "per_row_products",
    "resolve_horizon",
]
