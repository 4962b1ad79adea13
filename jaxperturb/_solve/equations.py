"""A user's equations, traced, with the usual first mistakes explained."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support.arrays import with_exact_products
from ..models.base import ModelLike, name_of

_NUMPY = (
    "passes the time, the state or a parameter to NumPy or SciPy, or uses one with a NumPy array. "
    "JAX has to follow the equations, so write them with jax.numpy: jnp.exp for np.exp, "
    "jnp.asarray(table)[i] for table[i], and jnp.array([...]) for the result"
)
_MISTAKES: list[tuple[type[Exception], str]] = [
    (
        jax.errors.TracerBoolConversionError,
        "uses a Python `if`, `and`, `or`, `min` or `max` on the time, the state or a parameter. "
        "Write jnp.where(condition, a, b), & and |, or jnp.minimum and jnp.maximum; the solver "
        "then finds each switch by itself",
    ),
    (jax.errors.TracerArrayConversionError, _NUMPY),
    (
        jax.errors.TracerIntegerConversionError,
        "indexes a list, or counts a loop, by a number that varies. Make the list an array: "
        "jnp.asarray(table)[jnp.floor(t).astype(int)]",
    ),
    (
        jax.errors.NonConcreteBooleanIndexError,
        "picks entries by a condition, as in x[x < 0]. Write jnp.where(x < 0, a, b)",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "turns the time, the state or a parameter into a Python number, as float(), int() and "
        "the math module do. Use jax.numpy: jnp.exp for math.exp, and jnp.floor for int",
    ),
]


def _advice(error: Exception) -> str | None:
    if isinstance(error, ValueError) and isinstance(error.__cause__, jax.errors.JAXTypeError):
        return _NUMPY
    if isinstance(error, TypeError) and "immutable" in str(error):
        return (
            "assigns to an entry of an array, and JAX arrays cannot be changed. Build the result "
            "with jnp.array([...]), or write dx = dx.at[i].set(value)"
        )
    return next((advice for kind, advice in _MISTAKES if isinstance(error, kind)), None)


@with_exact_products
def evaluate(model: ModelLike, t: Array, x: Array) -> Array:
    """f(t, x) as an array of the state's shape."""
    try:
        result = model(t, x)
    except (TypeError, ValueError, IndexError) as error:
        if (advice := _advice(error)) is None:
            raise
        raise TypeError(f"{name_of(model)} {advice}") from error
    if result is None:
        raise ValueError(f"{name_of(model)} returned nothing; it must return one value per species")
    result = jnp.asarray(result, x.dtype)
    if result.size == x.size == 1:
        return result.reshape(x.shape)
    if result.shape != x.shape:
        raise ValueError(
            f"{name_of(model)} returned shape {result.shape} for a state of shape {x.shape}; it "
            "must return one value per species"
        )
    return result
