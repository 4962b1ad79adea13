"""Which species may act on which, in the forms that users give it."""

from collections.abc import Iterable, Sequence

import numpy as np

from . import checks

Links = tuple[tuple[bool, ...], ...] | tuple[tuple[str, str], ...]
"""A matrix of flags, or (source, target) names."""


def as_links(links: Iterable | None) -> Links | None:
    """From a list of pairs, a matrix or a DataFrame, to something that can be hashed and saved."""
    if links is None:
        return None
    if hasattr(links, "columns"):
        sources, targets = (list(map(str, getattr(links, axis))) for axis in ("columns", "index"))
        checks.same_species(sources, targets, "the columns of links")
        return tuple((sources[j], targets[i]) for i, j in np.argwhere(_flags(links)))
    rows = [row if isinstance(row, str) else list(row) for row in links]
    if all(isinstance(row, list) and len(row) == 2 and isinstance(row[0], str) for row in rows):
        return tuple((str(source), str(target)) for source, target in rows)
    return tuple(map(tuple, _flags(rows).tolist()))


def _flags(links: object) -> np.ndarray:
    matrix = np.asarray(links)
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2 or not np.isin(matrix, [0, 1]).all():
        raise ValueError(
            "links must be a matrix of true and false, or a list of (source, target) names"
        )
    return matrix.astype(bool)


def allowed_by(links: Links | None, species: Sequence[str]) -> np.ndarray:
    """`[i, j]` says whether j may act on i. Each may always act on itself."""
    size = len(species)
    if links is None:
        return np.ones((size, size), bool)
    allowed = np.eye(size, dtype=bool)
    if links and isinstance(links[0][0], bool):
        if np.shape(links) != allowed.shape:
            raise ValueError(f"links must have shape ({size}, {size}), got {np.shape(links)}")
        return allowed | np.array(links)
    for source, target in links:
        for name in source, target:
            checks.one_of(name, "each name in links", species)
        allowed[species.index(str(target)), species.index(str(source))] = True
    return allowed
