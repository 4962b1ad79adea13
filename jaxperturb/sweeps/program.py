"""A user's function, traced once and run on chunks of points across all local devices."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Wrapped
from jaxtyping import Array

from .._support import cores
from .._support.chunks import padded_rows
from .._support.fingerprints import fingerprint
from .._support.tracing import Traced, all_equations, digest, nested_programs
from .point import Outputs, PointFunction, run_point, trace_point, variables_of

Rows = dict[str, np.ndarray]
"""Variables by name, with one row per point."""

Batched = Callable[..., Outputs]

# The chunk that is compiled to learn what a point needs, and a bound on its size in bytes.
_PROBE_POINTS, _LARGEST_PROBE = 64, 2**28


class Chunk(NamedTuple):
    number: int
    points: Rows
    places: np.ndarray
    """Each point's number in the grid."""

    def inputs(self, size: int) -> list[np.ndarray]:
        """Every chunk is padded to `size`, so that there is one compilation."""
        padded = padded_rows(len(self.places), size)[0]
        leaves = jax.tree.leaves((self.points, self.places.astype(np.uint32)))
        return [leaf[padded] for leaf in leaves]

    def rows(self, outputs: Outputs) -> Rows:
        return {name: np.asarray(value)[: len(self.places)] for name, value in outputs.items()}


def local_mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("points",))


def over_devices(batched: Batched, mesh: Mesh) -> Wrapped:
    if mesh.size == 1:
        return jax.jit(batched)
    split = PartitionSpec("points")
    return jax.jit(
        jax.shard_map(batched, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    )


def start_chunk(compiled: Batched, mesh: Mesh, chunk: Chunk, size: int) -> Outputs:
    inputs = chunk.inputs(size + -size % mesh.size)
    if mesh.size > 1:
        inputs = jax.device_put(inputs, NamedSharding(mesh, PartitionSpec("points")))
    return compiled(*inputs)


def _bytes(jaxpr: Jaxpr) -> int:
    """One point's memory if nothing at a level were freed or fused: usually far too much."""
    variables = (v.aval for equation in jaxpr.eqns for v in equation.outvars)
    own = sum(aval.size * aval.dtype.itemsize for aval in variables if hasattr(aval, "dtype"))  # type: ignore
    inner = (_bytes(sub) for equation in jaxpr.eqns for sub in nested_programs(equation))
    return own + max(inner, default=0)


@dataclasses.dataclass(frozen=True)
class _Computation:
    """Equal ones give equal results, so they can share a compiled program."""

    point: Traced = dataclasses.field(compare=False)
    identity: tuple[Hashable, ...]


@functools.lru_cache(4)
def _prepare(computation: _Computation, mesh: Mesh) -> tuple[Batched, Wrapped, int]:
    """The program for one device, that for all of them, and the bytes in one point's trace."""
    batched = jax.vmap(functools.partial(run_point, computation.point))
    memory = _bytes(computation.point.operations.jaxpr)
    return batched, over_devices(batched, mesh), max(memory, 1)


class Program:
    def __init__(
        self,
        fn: PointFunction,
        example: Mapping[str, np.ndarray],
        varied: tuple[str, ...],
        seed: np.ndarray | None,
    ) -> None:
        self.recipe = fn, example, varied, seed
        self._point = point = trace_point(*self.recipe)
        self.closed, self.outputs = point.operations, variables_of(point)
        self.example = jax.tree.leaves((dict(example), np.uint32(0)))
        self.mesh = local_mesh()
        computation = _Computation(point, (point.operations, *map(digest, point.constants)))
        self.batched, self.compiled, self.traced_bytes = _prepare(computation, self.mesh)
        shareable = self.mesh.size == 1 and cores.can_share(self.closed.jaxpr)
        self.threads = cores.available() if shareable else 1

    @functools.cached_property
    def fingerprint(self) -> str:
        return fingerprint(functools.partial(run_point, self._point), *self.example)

    def chunk_bytes(self, size: int) -> int:
        """A chunk's memory over all devices, by XLA's count. Running it reuses this compilation."""
        devices, size = self.mesh.size, size + -size % self.mesh.size
        split = NamedSharding(self.mesh, PartitionSpec("points")) if devices > 1 else None
        like = (
            jax.ShapeDtypeStruct((size, *np.shape(x)), jax.typeof(x).dtype, sharding=split)
            for x in self.example
        )
        use = self.compiled.lower(*like).compile().memory_analysis()
        if use is None:
            return size * self.traced_bytes
        return devices * (
            use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes
        )

    @functools.cached_property
    def bytes_per_point(self) -> int:
        """From a small chunk, which costs a compilation of its own."""
        size = self.mesh.size * max(1, min(_PROBE_POINTS, _LARGEST_PROBE // self.traced_bytes))
        return max(1, self.chunk_bytes(size) // size)

    @property
    def calls_python(self) -> bool:
        """Whether results may come from a callback, whose code no fingerprint can see."""
        callbacks = (
            equation.params["callback"].callback_func
            for equation in all_equations(self.closed.jaxpr)
            if equation.primitive.name in ("pure_callback", "io_callback")
        )
        # Equinox's only raise errors.
        return any(not getattr(f, "__module__", "").startswith("equinox") for f in callbacks)

    def run(self, chunks: Iterable[Chunk], size: int) -> Iterator[tuple[int, Rows]]:
        """Each chunk's number and results."""

        def start(chunk: Chunk) -> tuple[Chunk, dict[str, Array]]:
            return chunk, start_chunk(self.compiled, self.mesh, chunk, size)

        for chunk, outputs in cores.in_threads(start, chunks, self.threads):
            yield chunk.number, chunk.rows(outputs)
