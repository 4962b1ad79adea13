"""A user's function, traced once and run on chunks of points across all local devices."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._support import cores
from .._support.arrays import float_dtype
from .._support.chunks import padded_rows
from .jacobian import jacobian_and_aux


def gradient_name(output: str, parameter: str) -> str:
    return f"d_{output}_d_{parameter}"


def _checked(outputs: Any) -> dict[str, jax.Array]:
    try:
        if not isinstance(outputs, Mapping) or not outputs:
            raise TypeError
        return {str(name): jnp.asarray(value) for name, value in outputs.items()}
    except TypeError:
        raise TypeError(
            f'fn must return a dict of arrays, such as {{"rate": rate}}; got {outputs!r:.80}'
        ) from None


def _with_status(outputs: dict[str, jax.Array]) -> dict[str, jax.Array]:
    """Without an `ok` of the user's own, a point has failed if some output is all NaN."""
    if "ok" in outputs:
        return outputs | {"ok": outputs["ok"].astype(bool).all()}
    lost = [jnp.isnan(value).all() for value in outputs.values() if value.size]
    return outputs | {"ok": ~jnp.array(lost, bool).any()}


def _evaluate(
    fn: Callable, point: dict, varied: tuple[str, ...], extra: dict
) -> dict[str, jax.Array]:
    def smooth(values: dict) -> tuple[dict, dict]:
        outputs = _checked(fn(**point | values, **extra))
        return {k: v for k, v in outputs.items() if jnp.issubdtype(v.dtype, jnp.floating)}, outputs

    if not varied:
        return _with_status(smooth({})[1])
    values = {name: point[name].astype(float_dtype()) for name in varied}
    slopes, outputs = jacobian_and_aux(smooth, values)
    for name in slopes:
        for parameter, slope in slopes[name].items():
            missing = jnp.isnan(outputs[name]).reshape(
                outputs[name].shape + (1,) * values[parameter].ndim
            )
            slopes[name][parameter] = jnp.where(missing, jnp.nan, slope)
    flat = {gradient_name(name, p): slope for name in slopes for p, slope in slopes[name].items()}
    return _with_status(outputs) | flat


def _bytes(jaxpr: Jaxpr) -> int:
    """An upper estimate of the memory that one point needs: nothing at a level is ever freed."""
    variables = (v.aval for equation in jaxpr.eqns for v in equation.outvars)
    own = sum(aval.size * aval.dtype.itemsize for aval in variables if hasattr(aval, "dtype"))  # type: ignore
    inner = (_bytes(sub) for equation in jaxpr.eqns for sub in jaxprs_in_params(equation.params))
    return own + max(inner, default=0)


def _describe(jaxpr: Jaxpr) -> Iterator[str]:
    """The computation as text that is the same in every process."""
    numbers = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(v: Any) -> str:
        return str(np.asarray(v.val).tolist()) if isinstance(v, Literal) else f"v{numbers[v]}"

    def plain(value: Any) -> bool:
        return (
            all(map(plain, value))
            if isinstance(value, tuple)
            else isinstance(value, int | float | None)
        )

    for equation in jaxpr.eqns:
        options = sorted((k, repr(v)) for k, v in equation.params.items() if plain(v))
        yield f"{equation.primitive.name}{options}{[name(v) for v in equation.invars]}"
        numbers |= {v: len(numbers) + i for i, v in enumerate(equation.outvars)}
        for inner in jaxprs_in_params(equation.params):
            yield from _describe(inner)
    yield str([name(v) for v in jaxpr.outvars])


def _contents(value: Any) -> bytes:
    is_key = jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key)
    return np.asarray(jr.key_data(value) if is_key else value).tobytes()


@dataclasses.dataclass(frozen=True)
class _Trace:
    """Equal traces are the same computation. A function cannot be its own key, since the globals
    that it reads may have changed."""

    closed: ClosedJaxpr = dataclasses.field(compare=False)
    identity: tuple

    @classmethod
    def of(cls, closed: ClosedJaxpr) -> "_Trace":
        jaxpr = closed.jaxpr
        defined = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
        numbers = {v: i for i, v in enumerate(defined)}

        def names(variables: Any) -> tuple:
            return tuple(
                (v.aval, _contents(v.val) if isinstance(v, Literal) else numbers[v])
                for v in variables
            )

        # Nested programs compare by identity; JAX reuses them where nothing has changed.
        equations = [(e.primitive, *e.params.items(), names(e.invars)) for e in jaxpr.eqns]
        constants = [hashlib.sha256(_contents(value)).digest() for value in closed.consts]
        return cls(closed, (names(defined), *equations, names(jaxpr.outvars), *constants))


@functools.lru_cache(4)
def _prepare(trace: _Trace, mesh: Mesh) -> tuple[Callable, int, bool]:
    """The compiled program, its bytes per point, and whether copies of it may run at once."""
    batched, jaxpr = jax.vmap(jaxpr_as_fun(trace.closed)), trace.closed.jaxpr
    if mesh.size > 1:
        split = PartitionSpec("points")
        batched = jax.shard_map(
            batched, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
        )
    shareable = mesh.size == 1 and cores.can_share(jaxpr, vmapped=True)
    return jax.jit(batched), max(_bytes(jaxpr), 1), shareable


class Program:
    def __init__(self, fn: Callable, example: dict, varied: tuple[str, ...], key_data: Any) -> None:
        def one(point: dict, index: jax.Array) -> dict:
            # The key follows the point's number, so neither chunks nor devices can change it.
            extra = (
                {} if key_data is None else {"key": jr.fold_in(jr.wrap_key_data(key_data), index)}
            )
            return _evaluate(fn, point, varied, extra)

        self.closed, self.outputs = jax.make_jaxpr(one, return_shape=True)(example, np.uint32(0))
        self.mesh = Mesh(np.array(jax.local_devices()), ("points",))
        self.compiled, self.bytes_per_point, shareable = _prepare(_Trace.of(self.closed), self.mesh)
        self.threads = cores.available() if shareable else 1

    def fingerprint(self) -> str:
        digest = hashlib.sha256("\n".join(_describe(self.closed.jaxpr)).encode())
        for value in self.closed.consts:
            digest.update(_contents(value))
        return digest.hexdigest()

    def _start(self, points: dict, index: np.ndarray, size: int) -> list[jax.Array]:
        """Every chunk is padded to `size`, so that there is one compilation."""
        padded = padded_rows(len(index), size + -size % self.mesh.size)[0]
        inputs = [leaf[padded] for leaf in jax.tree.leaves((points, index.astype(np.uint32)))]
        if self.mesh.size > 1:
            inputs = jax.device_put(inputs, NamedSharding(self.mesh, PartitionSpec("points")))
        return self.compiled(*inputs)

    def _collect(self, leaves: list[jax.Array], count: int) -> dict[str, np.ndarray]:
        results = [np.asarray(leaf)[:count] for leaf in leaves]
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)

    def __call__(self, points: dict, index: np.ndarray, size: int) -> dict[str, np.ndarray]:
        return self._collect(self._start(points, index, size), len(index))

    def run(self, chunks: Iterable, size: int) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """Chunks of (number, points, index) to their numbers and outputs."""

        def start(chunk: Any) -> Any:
            number, points, index = chunk
            return number, self._start(points, index, size), len(index)

        for number, leaves, count in cores.in_threads(start, chunks, self.threads):
            yield number, self._collect(leaves, count)
