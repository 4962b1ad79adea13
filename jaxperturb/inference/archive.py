"""Reading a saved fit's file, and checking that all its parts are there and agree."""

import contextlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import NoneType

import numpy as np

from .._support.errors import DataError
from .latent.community_flow import DEGREE

FORMAT_VERSION = 1
Groups = dict[str, dict[str, np.ndarray]]
_Types = Mapping[str, tuple[type, ...]]

_NUMBER = (int, float)
_SERIES_RECORD: _Types = {
    **dict.fromkeys(["species", "covariate_names", "notes"], (list,)),
    **dict.fromkeys(["dates", "replicate"], (list, NoneType)),
    "max_gap": (*_NUMBER, NoneType),
    "time_unit": (str, NoneType),
}
_SMAP_RECORD: _Types = {
    **dict.fromkeys(["theta", "penalty", "l1_ratio"], _NUMBER),
    **dict.fromkeys(["response", "weighting", "kernel"], (str,)),
    **dict.fromkeys(["standardize", "leave_out"], (bool, int)),
    **dict.fromkeys(["exclusion_radius", "lags"], (int,)),
    "length_scales": (list, NoneType),
}
_LATENT_RECORD: _Types = {
    "message": (str,),
    "max_steps": (int,),
    "substeps": (int,),
    "model": (str, NoneType),
    "unknowns": (list, NoneType),
}
# Far above what a fit uses; a wild number would keep the loader integrating for hours.
_MOST_SUBSTEPS = 4096

# The kind of each array's dtype, then its axes. Axes of one name must have one length.
_SERIES = {"series/ts": "f T", "series/values": "f T S", "series/covariates": "f T C"}
_SMAP = {
    "estimates/coefficients": "f T S lagged",
    "estimates/covariate_coefficients": "f T S C",
    "estimates/intercept": "f T S",
    "estimates/fitted": "f T S",
    "estimates/predictions": "f T S",
    "estimates/determined": "b T",
    "estimates/present": "b T",
}
_LATENT = {
    "estimate/logs": "f T S",
    "estimate/unknowns": "f unknowns",
    "estimate/knee": "f S",
    "estimate/observation_sd": "f S",
    "estimate/process_sd": "f S",
    "estimate/scale": "f groups",
    "prior/group": "i unknowns",
    "prior/spread": "f unknowns",
    "prior/scale": "f groups",
    "prior/learned": "b groups",
    "prior/curved": "b groups",
    "problem/first_guess": "f T S",
    "problem/knees": "f knees S",
    "problem/key": "u words",
    "problem/log_evidence": "f",
}
_LEARNED = {
    "basis/typical": "f S",
    "basis/linear": "f S two",
    "basis/curves": "f S K+2 K",
    "basis/shapes": "f S K+1 K",
    "basis/covariate_mean": "f C",
    "basis/covariate_scale": "f C",
    "layout/places": "i unknowns",
    "layout/weights": "f S terms",
}


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Blame the file for any error: on bad bytes, zipfile and NumPy raise a dozen kinds."""
    try:
        yield
    except Exception as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise DataError(f"{path} is damaged, or is not a saved fit ({cause:.200})") from error


def _require(condition: object, part: str) -> None:
    if not condition:
        raise ValueError(f"{part} is not valid")


def _check_record(record: dict, types: _Types) -> None:
    for name, allowed in types.items():
        _require(type(record[name]) in allowed, name)


def _check_arrays(
    arrays: Mapping[str, np.ndarray], layout: Mapping[str, str], sizes: dict[str, int]
) -> None:
    for name, description in layout.items():
        (kind, *axes), array = description.split(), arrays[name]
        _require(array.dtype.kind == kind and array.ndim == len(axes), name)
        for axis, size in zip(axes, array.shape, strict=True):
            _require(sizes.setdefault(axis, size) == size, f"the shape of {name}")


def _check_indices(arrays: Mapping[str, np.ndarray], name: str, count: int) -> None:
    _require(((arrays[name] >= 0) & (arrays[name] < count)).all(), name)


def _check_own_model(record: dict, arrays: Mapping[str, np.ndarray], unknowns: int) -> None:
    guess = {
        name.removeprefix("guess/"): array
        for name, array in arrays.items()
        if name.startswith("guess/")
    }
    _require(all(array.dtype.kind in "biufc" for array in guess.values()), "a parameter")
    # Older files lack this list, which tells a lost parameter from a wrong `model=`.
    shapes = {name: list(array.shape) for name, array in guess.items()}
    _require(record.get("parameters", shapes) == shapes, "the list of parameters")
    sizes = [
        sum(array.size for name, array in guess.items() if f"{name}.".startswith(unknown + "."))
        for unknown in record["unknowns"]
    ]
    _require(sum(sizes) == unknowns, "the list of unknowns")


def _check_latent(record: dict, arrays: Mapping[str, np.ndarray], sizes: dict[str, int]) -> None:
    _check_record(record, _LATENT_RECORD)
    _require(record["max_steps"] > 0, "max_steps")
    _require(0 < record["substeps"] <= _MOST_SUBSTEPS, "substeps")
    _check_arrays(arrays, _LATENT, sizes)
    _check_indices(arrays, "prior/group", sizes["groups"])
    for name in _LATENT:
        _require(np.isfinite(arrays[name]).all(), name)
    if record["model"] is not None:
        _check_own_model(record, arrays, sizes["unknowns"])
        return
    degrees = {"two": 2, "K": DEGREE, "K+1": DEGREE + 1, "K+2": DEGREE + 2}
    _check_arrays(arrays, _LEARNED, sizes | degrees)
    _check_indices(arrays, "layout/places", arrays["layout/weights"].size)


def _check(header: dict, arrays: Mapping[str, np.ndarray]) -> None:
    series, record = header["series"], header["fit"]
    _check_record(series, _SERIES_RECORD)
    for name in "species", "covariate_names", "notes", "dates", "replicate":
        _require(all(isinstance(item, str) for item in series[name] or []), name)
    sizes = {"S": len(series["species"]), "C": len(series["covariate_names"])}
    _check_arrays(arrays, _SERIES, sizes)
    if header["kind"] == "LatentODE":
        _check_latent(record, arrays, sizes)
        return
    _require(header["kind"] == "SMap", "kind")
    _check_record(record, _SMAP_RECORD)
    _check_arrays(arrays, _SMAP, sizes | {"lagged": sizes["S"] * record["lags"]})
    scales = record["length_scales"]
    _require(scales is None or np.shape(scales) == (sizes["S"],), "length_scales")


def read_archive(path: Path) -> tuple[dict, Groups]:
    """The header, and the arrays by group. Only a file that cannot be read is an `OSError`."""
    content = path.read_bytes()
    with blaming(path), zipfile.ZipFile(io.BytesIO(content)) as archive:
        # Members are read whole, since a checksum is only compared at a member's end.
        arrays = {
            name.removesuffix(".npy"): np.lib.format.read_array(
                io.BytesIO(archive.read(name)), allow_pickle=False
            )
            for name in archive.namelist()
        }
        header = json.loads(arrays.pop("header").item())
        version = header["format_version"]
        _require(type(version) is int and version > 0, "format_version")
    if version > FORMAT_VERSION:
        raise DataError(f"{path} has format version {version}; upgrade jaxperturb to open it")
    with blaming(path):
        _check(header, arrays)
    groups: Groups = {}
    for name, array in arrays.items():
        group, _, field = name.partition("/")
        groups.setdefault(group, {})[field] = array
    return header, groups
