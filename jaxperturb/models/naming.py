"""Reading and setting a model's parameters by name."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from .forcing import Forcing, ParameterLike, as_parameter

M = TypeVar("M")


def parameters(model: eqx.Module) -> dict[str, ArrayLike]:
    """Every number and array in a model, by name. Nested ones have names like `"K.amplitude"`.

    Args:
        model: A `Flow` or `Map`.
    """
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(model)
        if eqx.is_array_like(leaf) and not isinstance(leaf, bool)
    }


def continuous_names(model: eqx.Module, chosen: Sequence[str] | None) -> list[str]:
    """Those chosen, or else all floats and any whole numbers that were typed into a float field."""
    if chosen:
        return [chosen] if isinstance(chosen, str) else list(chosen)
    declared = {f.name for f in dataclasses.fields(model) if f.type in (float, "float")}
    names = [
        name
        for name, value in parameters(model).items()
        if eqx.is_inexact_array_like(value) or name in declared
    ]
    if not names:
        raise ValueError(
            f"{type(model).__name__} has no parameters to vary; declare them as fields"
        )
    return names


def _child(node: PyTree, key: str) -> PyTree:
    if isinstance(node, Mapping):
        return node[key]
    if isinstance(node, list | tuple) and key.isdigit():
        return node[int(key)]
    if dataclasses.is_dataclass(node):
        fields = [f.name for f in dataclasses.fields(node) if not f.metadata.get("static")]
        if key not in fields:
            raise KeyError(key)
    return getattr(node, key)


def parameter_named(model: PyTree, name: str) -> PyTree:
    node = model
    try:
        for key in name.split("."):
            node = _child(node, key)
    except (AttributeError, LookupError):
        raise ValueError(
            f"{type(model).__name__} has no parameter {name!r}; "
            f"it has {', '.join(parameters(model))}"
        ) from None
    return node


def with_parameters(
    model: M, values: Mapping[str, ParameterLike] | None = None, /, **named: ParameterLike
) -> M:
    """A copy of a model with some parameters replaced: `with_parameters(model, K=1.8)`.

    A new value is a number, an array, a `Forcing` or a function of time. A single number fills a
    whole array.

    Args:
        model: A `Flow` or `Map`.
        values: New values by name, for nested names such as `"K.amplitude"`.
        **named: New values as keywords.
    """
    for name, value in {**(values or {}), **named}.items():
        old, new = parameter_named(model, name), as_parameter(value)
        if eqx.is_array(old) and old.ndim and not isinstance(new, Forcing):
            if jnp.shape(new) not in ((), old.shape):
                raise ValueError(f"{name} has shape {old.shape}, got {jnp.shape(new)}")
            new = jnp.broadcast_to(new, old.shape)
        model = eqx.tree_at(lambda m, name=name: parameter_named(m, name), model, new)
    return model
