"""Argument checks. Shapes are always checked; values only when they are not being traced.

Each takes whatever a user passed, hence `object`.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Array

from .arrays import as_float, concrete, epsilon


def array(
    value: object, name: str, shape: Sequence[int | str], *, allow_nan: bool = False
) -> Array:
    """A finite float array. In `shape`, a letter stands for any size, the same each time."""
    result = as_float(value, name)
    if list(shape) == ["S"] and not result.ndim:
        # The state of one species may be a plain number.
        result = result[None] if (host := concrete(result)) is None else as_float(host[None])
    sizes: dict[str, int] = {}
    fits = result.ndim == len(shape) and all(
        size > 0 and size == (sizes.setdefault(want, size) if isinstance(want, str) else want)
        for size, want in zip(result.shape, shape, strict=True)
    )
    if not fits:
        wanted = ", ".join(map(str, shape)) + ("," if len(shape) == 1 else "")
        raise ValueError(f"{name} must have shape ({wanted}), got {result.shape}")
    host = concrete(result)
    if host is not None:
        bad = np.isinf(host) if allow_nan else ~np.isfinite(host)
        if bad.any():
            place = tuple(np.argwhere(bad)[0].tolist())
            label = f"{name}{list(place)}" if place else "it"
            raise ValueError(f"{name} must be finite, but {label} is {host[place]}")
    return result


def times(value: object, name: str = "ts") -> Array:
    ts = array(value, name, ["T"])
    host = concrete(ts)
    if host is not None and (np.diff(host) <= 0).any():
        i = int(np.argmax(np.diff(host) <= 0))
        raise ValueError(
            f"{name} must increase strictly, but {name}[{i}] = {host[i]:g} is followed by "
            f"{host[i + 1]:g}; sort the times and remove repeats"
        )
    return ts


def in_range(
    value: object, name: str, low: float = 0, high: float = np.inf, *, strict: bool = False
) -> None:
    """Require finite values from `low` to `high`; `strict` leaves the ends out."""
    host = concrete(value)
    if host is None:
        return
    if host.dtype.kind not in "fiu":
        raise ValueError(f"{name} must be a number, got {value!r:.80}")
    inside = (host > low) & (host < high) if strict else (host >= low) & (host <= high)
    inside &= np.isfinite(host)
    if not inside.all():
        if np.isinf(high):
            wanted = f"finite and {'above' if strict else 'at least'} {low:g}"
        else:
            wanted = f"{'strictly ' if strict else ''}between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {wanted}, got {host[~inside].flat[0]:g}")


def count(value: object, name: str, minimum: int = 1) -> int:
    host = concrete(value)
    if host is None or host.ndim or host.dtype.kind not in "iu" or host < minimum:
        raise ValueError(f"{name} must be a plain integer of at least {minimum}, got {value!r:.80}")
    return int(host)


def one_of(value: object, name: str, options: Iterable[str]) -> None:
    options = list(options)
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def covariance(value: object, name: str, size: int) -> Array:
    """A symmetric positive semidefinite matrix."""
    matrix = array(value, name, [size, size])
    host = concrete(matrix)
    if host is None:
        return matrix
    # Judged as a correlation matrix, so that a species in small units is not overlooked.
    spread = np.sqrt(np.abs(np.diag(host)))
    spread = np.where(spread > 0, spread, 1)
    scaled = host / spread / spread[:, None]
    tolerance = size * epsilon() ** 0.6
    if np.abs(scaled - scaled.T).max() > tolerance:
        raise ValueError(f"{name} must be symmetric; use (C + C.T) / 2")
    if np.linalg.eigvalsh(scaled)[0] < -tolerance:
        raise ValueError(
            f"{name} must be positive semidefinite, but it has the eigenvalue "
            f"{np.linalg.eigvalsh(host)[0]:.3g}; no random vector has such a covariance"
        )
    return matrix


def shared_or_by_row(value: object, name: str, shape: Sequence[int], rows: int) -> Array:
    """One finite array of this shape for all rows, or one for each, with NaN where unknown."""
    result = as_float(value, name)
    shared, by_row = tuple(shape), (rows, *shape)
    if result.shape not in (shared, by_row):
        raise ValueError(
            f"{name} must have shape {shared}, or {by_row} for one per row, got {result.shape}"
        )
    return array(result, name, result.shape, allow_nan=result.shape == by_row)


def covariances(value: object, name: str, size: int, rows: int) -> Array:
    """One covariance, (S, S), or one per row, (T, S, S). A row that holds NaN is unknown."""
    matrices = shared_or_by_row(value, name, [size, size], rows)
    if matrices.ndim == 2:
        return covariance(matrices, name, size)
    host = concrete(matrices)
    if host is None:
        return matrices
    host = np.where(np.isnan(host).any((1, 2), keepdims=True), 0, host)
    spread = np.sqrt(np.abs(host.diagonal(0, 1, 2)))
    spread = np.where(spread > 0, spread, 1)
    scaled = host / spread[:, None] / spread[..., None]
    faults = np.abs(scaled - scaled.swapaxes(1, 2)).max((1, 2)), -np.linalg.eigvalsh(scaled)[:, 0]
    # If the worst row for each fault passes, all do.
    for row in map(np.argmax, faults):
        covariance(host[row], f"{name}[{row}]", size)
    return matrices


def names(
    value: Iterable[object] | None, size: int, name: str = "species", prefix: str = "x"
) -> tuple[str, ...]:
    """`size` distinct names; x1, x2, ... when none are given."""
    if value is None:
        return tuple(f"{prefix}{i + 1}" for i in range(size))
    result = (value,) if isinstance(value, str) else tuple(map(str, value))
    if len(result) != size:
        raise ValueError(f"{name} must hold {size} names, one per column, got {len(result)}")
    if len(set(result)) != size:
        repeated = next(item for item in result if result.count(item) > 1)
        raise ValueError(f"{name} must be distinct, but {repeated!r} is repeated")
    return result


def same_species(labels: Iterable[object], species: Sequence[str], name: str) -> None:
    given = list(map(str, labels))
    if sorted(given) != sorted(species):
        raise ValueError(
            f"the species names of {name} do not match: it lacks "
            f"{[item for item in species if item not in given]}, and has the extra or repeated "
            f"{[item for item in given if item not in species or given.count(item) > 1]}"
        )


def interval(value: object, name: str) -> np.ndarray:
    limits = np.asarray(array(value, name, [2]))
    if limits[0] >= limits[1]:
        raise ValueError(f"{name} must be (low, high), got {value!r}")
    return limits
