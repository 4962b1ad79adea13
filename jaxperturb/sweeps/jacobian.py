"""Derivatives by named parameters, in whichever mode is cheaper."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, PyTree

from .._solve.adjoints import FEW_INPUTS

Aux = TypeVar("Aux")


def jacobian_and_aux(
    function: Callable[[dict[str, Array]], tuple[PyTree, Aux]], values: dict[str, Array]
) -> tuple[PyTree, Aux]:
    """The first result, with a dict of derivatives in place of each array, and the second."""
    few = sum(value.size for value in values.values()) <= FEW_INPUTS
    return (jax.jacfwd if few else jax.jacrev)(function, has_aux=True)(values)
