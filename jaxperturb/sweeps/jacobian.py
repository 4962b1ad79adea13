"""Derivatives by named parameters, in whichever mode is cheaper."""

from collections.abc import Callable
from typing import Any

import jax

from .._solve.adjoints import FEW_INPUTS


def jacobian_and_aux(function: Callable[[dict], tuple[Any, Any]], values: dict) -> tuple[Any, Any]:
    few = sum(value.size for value in values.values()) <= FEW_INPUTS
    return (jax.jacfwd if few else jax.jacrev)(function, has_aux=True)(values)
