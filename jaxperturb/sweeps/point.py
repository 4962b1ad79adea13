"""One point of a sweep: the user's outputs, their derivatives, and whether to trust them."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array

from .._support.arrays import float_dtype
from .._support.failures import run_watching_solves
from .._support.keys import key_from_words
from .._support.tracing import Traced, trace
from .._support.types import ArrayLike
from .jacobian import jacobian_and_aux

PointFunction = Callable[..., Mapping[str, ArrayLike]]
Outputs = dict[str, Array]
# Derivatives by output, then by parameter.
Slopes = dict[str, dict[str, Array]]


def gradient_name(output: str, parameter: str) -> str:
    return f"d_{output}_d_{parameter}"


def _checked(outputs: object) -> Outputs:
    try:
        if not isinstance(outputs, Mapping) or not outputs:
            raise TypeError
        return {str(name): jnp.asarray(value) for name, value in outputs.items()}
    except TypeError:
        raise TypeError(
            f'fn must return a dict of arrays, such as {{"rate": rate}}; got {outputs!r:.80}'
        ) from None


def _is_float(value: Array) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def trace_point(
    fn: PointFunction,
    example: Mapping[str, np.ndarray],
    varied: tuple[str, ...],
    seed: np.ndarray | None,
) -> Traced:
    """A function of a point's parameters and number, which gives its outputs and their slopes."""

    def evaluate(point: Outputs, index: Array) -> tuple[Outputs, Slopes]:
        # The key follows the point's number, so neither chunks nor devices can change it.
        extra = (
            {} if seed is None else {"key": jr.fold_in(key_from_words(jnp.asarray(seed)), index)}
        )

        def smooth(values: Outputs) -> tuple[Outputs, Outputs]:
            outputs = _checked(fn(**point | values, **extra))
            return {name: value for name, value in outputs.items() if _is_float(value)}, outputs

        if not varied:
            return smooth({})[1], {}
        values = {name: point[name].astype(float_dtype()) for name in varied}
        slopes, outputs = jacobian_and_aux(smooth, values)
        return outputs, slopes

    return trace(evaluate, dict(example), np.uint32(0), differentiable=False)


def with_status(outputs: Outputs, slopes: Slopes, solved: Array) -> Outputs:
    """The variables of the result. `solved` says whether every solve in the point succeeded."""
    if "ok" in outputs:
        ok = outputs["ok"].astype(bool).all()
    else:
        lost = [jnp.isnan(value).all() for value in outputs.values() if value.size]
        ok = ~jnp.array(lost, bool).any()
    # XLA's maximum of a failed solve's NaNs can be an infinity.
    outputs = {
        name: jnp.where(jnp.isinf(value) & ~solved, jnp.nan, value) if _is_float(value) else value
        for name, value in outputs.items()
    }
    variables = outputs | {"ok": ok & solved}
    for name, by_parameter in slopes.items():
        missing = jnp.isnan(outputs[name])
        for parameter, slope in by_parameter.items():
            where = missing.reshape(missing.shape + (1,) * (slope.ndim - missing.ndim))
            variables[gradient_name(name, parameter)] = jnp.where(where, jnp.nan, slope)
    return variables


def run_point(point: Traced, *inputs: Array) -> Outputs:
    """`inputs` are the parameters in alphabetical order, then the point's number."""
    leaves, solved = run_watching_solves(point.operations.jaxpr, [*point.constants, *inputs])
    outputs, slopes = point.operations.structure.unflatten(map(jnp.asarray, leaves))
    return with_status(outputs, slopes, solved)


def variables_of(point: Traced) -> dict[str, jax.ShapeDtypeStruct]:
    return jax.eval_shape(with_status, *point.operations.results, True)
