"""Precision, conversion and masking of arrays."""

import datetime
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree

from .errors import warn

Tree = TypeVar("Tree")
Arguments = ParamSpec("Arguments")


@functools.cache
def _warn_about_float32() -> None:
    warn(
        "jaxperturb is running in float32, so expect about four correct digits. For float64, start "
        'your program with: import jax; jax.config.update("jax_enable_x64", True)'
    )


def float_dtype() -> np.dtype:
    """The widest float that JAX is set to use."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def by_precision(double: float, single: float) -> float:
    return double if float_dtype() == np.float64 else single


def near_underflow() -> float:
    """Below this size a number keeps no relative accuracy through a solver's arithmetic."""
    return by_precision(1e-280, 1e-28)


def with_exact_products(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """A GPU would otherwise round the factors of a float32 matrix product to three digits."""

    @functools.wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Tree:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return wrapped


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def concrete(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or None while JAX is tracing it."""
    return None if is_traced(value) else np.asarray(value)


def _check_not_dates(value: object, name: str) -> None:
    """NumPy would turn dates and durations into counts of whatever unit they are stored in."""
    try:
        host = np.asarray(value)
    except (TypeError, ValueError):
        return
    first = host.flat[0] if host.dtype == object and host.size else None
    if host.dtype.kind not in "mM" and not isinstance(first, datetime.date | datetime.timedelta):
        return
    remedy = "pass numbers in the model's unit, such as (ts - ts[0]) / np.timedelta64(1, 'D')"
    if first is not None or np.datetime_data(host.dtype) != ("D", 1):
        raise ValueError(f"{name} holds dates or durations, but rates have no known unit; {remedy}")
    origin = " since 1970" if host.dtype.kind == "M" else ""
    warn(f"{name} is read as days{origin}, so rates must be per day; or {remedy}")


def as_float(value: object, name: str = "the value") -> Array:
    """Convert to the working float type, leaving concrete values concrete under `jit`."""
    if float_dtype() != np.float64:
        _warn_about_float32()
    if is_traced(value):
        return jnp.asarray(value, float_dtype())
    if isinstance(value, jax.Array) and value.dtype == float_dtype() and not value.weak_type:
        return value
    _check_not_dates(value, name)
    try:
        if value is None or np.iscomplexobj(np.asarray(value)):
            raise TypeError
        # A copy: on a CPU, JAX may share the memory of an array that its owner goes on to edit.
        host = np.array(value, float_dtype())
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a real number or a rectangular array of them, got {value!r:.80}"
        ) from None
    return constant(host)


def constant(value: ArrayLike) -> Array:
    """A JAX array whose value stays concrete under `jit`, so that it can still be checked."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(value)


def rows_of(table: Array, rows: np.ndarray) -> Array:
    """By way of NumPy if it can, since JAX compiles several programs for each number of rows."""
    return table[rows] if is_traced(table) else constant(np.asarray(table)[rows])


def floats_to_arrays(tree: Tree) -> Tree:
    """Turn Python floats into arrays, so that a new value does not mean a new compilation."""

    def convert(leaf: object) -> object:
        if isinstance(leaf, float):
            return np.asarray(leaf, float_dtype())
        return as_float(leaf) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(convert, tree)


def nan_unless(keep: ArrayLike, tree: Tree) -> Tree:
    """NaN wherever `keep` is false; no gradient flows back from those places."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, jnp.nan), tree)


def safe_log(x: Array) -> Array:
    """log(x), with -inf and a zero derivative at zero."""
    zero = x == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, x)))


def safe_sqrt(x: Array) -> Array:
    """sqrt(x), with a zero derivative at zero."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def cast_float(mask: Array) -> Array:
    """A boolean or integer array in the working float type."""
    return jnp.asarray(mask).astype(float_dtype())
