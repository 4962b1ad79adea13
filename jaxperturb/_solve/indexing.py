"""Finding a fixed index that lies outside its array, which JAX would clamp without a word."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array

from .._support.arrays import concrete
from .._support.programs import FlatProgram


def _broadcast(x: np.ndarray, *, shape: Sequence[int], **options: Sequence[int]) -> np.ndarray:
    new_axes = tuple(i for i in range(len(shape)) if i not in options["broadcast_dimensions"])
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


# The arithmetic by which JAX prepares an index, in NumPy so that nothing is compiled.
_FOLDED: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda a, b, **_: a + b,
    "lt": lambda a, b: a < b,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, **_: x,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
}


def _starts(equation: JaxprEqn, inputs: list[np.ndarray | None]) -> dict[int, np.ndarray | None]:
    """The indices that an equation uses along each axis of its first input."""
    name, options = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        sizes = options["slice_sizes"]
        return {axis: start for axis, start in enumerate(inputs[1:]) if sizes[axis] == 1}
    if name == "gather" and options["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = options["dimension_numbers"].start_index_map
    elif name.startswith("scatter") and options["mode"] != jax.lax.GatherScatterMode.CLIP:
        axes = options["dimension_numbers"].scatter_dims_to_operand_dims
    else:
        return {}
    return {} if inputs[1] is None else {axis: inputs[1][..., i] for i, axis in enumerate(axes)}


def stray_index(program: FlatProgram, constants: Sequence[Array]) -> tuple[int, int] | None:
    """The first index out of range, as it was written, and the length of its axis."""
    if not (equations := _about_indices(tuple(program.equations))):
        return None
    given = program.constants | dict(zip(program.inputs, constants, strict=False))
    known = {v: concrete(x) for v, x in given.items() if np.dtype(bool) == x.dtype or _is_whole(x)}

    def read(atom: Var | Literal) -> np.ndarray | None:
        return np.asarray(atom.val) if isinstance(atom, Literal) else known.get(atom)

    for equation in equations:
        inputs = list(map(read, equation.invars))
        for axis, starts in _starts(equation, inputs).items():
            length = getattr(equation.invars[0].aval, "shape", ())[axis]
            if starts is not None and (outside := (starts < 0) | (starts >= length)).any():
                index = int(starts[outside].flat[0])
                return index if index > 0 else index - length, length
        if equation.primitive.name in _FOLDED and all(x is not None for x in inputs):
            fold = _FOLDED[equation.primitive.name]
            known[equation.outvars[0]] = np.asarray(fold(*inputs, **equation.params))
    return None


def _is_whole(x: object) -> bool:
    return jax.numpy.issubdtype(getattr(x, "dtype", float), np.integer)


@functools.lru_cache(256)
def _about_indices(equations: tuple[JaxprEqn, ...]) -> list[JaxprEqn]:
    """The equations up to the last that indexes, less the arithmetic on floats."""
    names = ("dynamic_slice", "gather", "scatter")
    kept: list[JaxprEqn] = []
    for equation in reversed(equations):
        counts = (
            _is_whole(aval := equation.outvars[0].aval) or getattr(aval, "dtype", 0) == np.bool_
        )
        if equation.primitive.name.startswith(names) or (kept and counts):
            kept.append(equation)
    return kept[::-1]
