"""Getting the caller's very program to a worker.

It travels as compiler input, so the worker needs none of the caller's classes, modules or globals.
A program with a callback cannot. Its Python function is pickled instead, and the worker shows
that tracing it there gives the same fingerprint.
"""

import dataclasses
import functools
import io
import pickle
import threading
from typing import Self, cast

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from .._support.arrays import float_dtype
from .program import Batched, Chunk, Program, Rows, local_mesh, over_devices, start_chunk

# JAX makes no promise that other versions can load its general eigensolvers for GPUs.
GPU_EIGENSOLVERS = (
    "cusolver_geev_ffi",
    *(f"{vendor}hybrid_eig_{kind}" for vendor in ("cu", "hip") for kind in ("real", "comp")),
)
_UNPACKING = threading.Lock()
_ADVICE = (
    "fn holds a callback, so it goes to workers as Python code. Give them the same versions of "
    "JAX, jaxperturb and your own modules, and pass values as arguments or model fields rather "
    "than by editing another module's globals"
)


@dataclasses.dataclass(frozen=True)
class Worker:
    """What a program has to be packed for."""

    platform: str
    devices: int
    jax_version: tuple[int, ...]

    @classmethod
    def here(cls) -> Self:
        platform = jax.export.default_export_platform()
        return cls(platform, jax.local_device_count(), jax.__version_info__)


@dataclasses.dataclass(frozen=True)
class Shipment:
    """`content` is an exported program, or if there is a `fingerprint`, a pickled recipe."""

    worker: Worker
    size: int
    double: bool
    # Bytes until they are used, or float64 arrays would be rounded on arrival.
    content: bytes = dataclasses.field(repr=False)
    fingerprint: str | None = None


def _export(program: Program, worker: Worker, size: int) -> bytes:
    rows = -(-size // worker.devices)
    like = [
        jax.ShapeDtypeStruct((rows, *np.shape(x)), jax.typeof(x).dtype) for x in program.example
    ]
    unchecked = list(map(jax.export.DisabledSafetyCheck.custom_call, GPU_EIGENSOLVERS))
    exporter = jax.export.export(
        jax.jit(program.batched), platforms=[worker.platform], disabled_checks=unchecked
    )
    return bytes(exporter(*like).serialize())


def _pickle(recipe: object) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        """Equinox learns a class's fields when it is made, and cloudpickle makes it empty."""

        def reducer_override(self, obj: object) -> object:  # type: ignore
            reduced: tuple | object = super().reducer_override(obj)
            if isinstance(reduced, tuple) and isinstance(obj, type) and issubclass(obj, eqx.Module):
                namespace = cast(dict[str, object], reduced[1][3])  # type: ignore
                fields = dataclasses.fields(obj)
                namespace["__annotations__"] = dict.fromkeys((f.name for f in fields), object)
                for field in fields:
                    static = field.metadata.get("static", False)
                    converter = field.metadata.get("converter")
                    namespace[field.name] = eqx.field(
                        static=static, converter=converter, init=field.init, kw_only=True
                    )
            return reduced

    file = io.BytesIO()
    Pickler(file).dump(recipe)
    return file.getvalue()


def _fingerprint_as_on_a_cpu(program: Program) -> str:
    """One that a caller and a worker with different devices can compare."""
    with jax.default_device(jax.devices("cpu")[0]):
        return Program(*program.recipe).fingerprint


def pack(program: Program, worker: Worker, size: int) -> Shipment:
    if worker.jax_version < jax.__version_info__:
        raise RuntimeError(
            f"a worker has JAX {'.'.join(map(str, worker.jax_version))}, which cannot be trusted "
            f"to run a program from JAX {jax.__version__}; install the same version there"
        )
    shipment = functools.partial(Shipment, worker, size, float_dtype() == np.float64)
    try:
        return shipment(_export(program, worker, size))
    except (NotImplementedError, ValueError):
        return shipment(_pickle(program.recipe), _fingerprint_as_on_a_cpu(program))


@functools.lru_cache(maxsize=2)
def _unpack(shipment: Shipment) -> tuple[Batched, Mesh]:
    if shipment.fingerprint is None:
        mesh = local_mesh()
        exported = jax.export.deserialize(bytearray(shipment.content))
        return over_devices(exported.call, mesh), mesh  # type: ignore
    try:
        program = Program(*pickle.loads(shipment.content))
    except Exception as error:
        raise RuntimeError(f"a worker could not rebuild fn ({error!r}). {_ADVICE}") from error
    if _fingerprint_as_on_a_cpu(program) != shipment.fingerprint:
        raise RuntimeError(f"on a worker, fn is not the function that it is here. {_ADVICE}")
    return program.compiled, program.mesh


def run_shipment(shipment: Shipment, chunk: Chunk) -> Rows:
    with jax.enable_x64(shipment.double):
        with _UNPACKING:
            compiled, mesh = _unpack(shipment)
        return chunk.rows(start_chunk(compiled, mesh, chunk, shipment.size))
