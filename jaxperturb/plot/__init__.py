"""Figures. Each function draws on the given Matplotlib axes, or on new ones, and returns them."""

from .rates import growth_rates

__all__ = ["growth_rates"]
