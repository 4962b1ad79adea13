"""A state-space fit's part of a saved file."""

import dataclasses
from types import NoneType

import numpy as np

from ...data.series import TimeSeries
from ..archive import (
    Arrays,
    NewerFormat,
    Record,
    Types,
    as_group,
    check_arrays,
    check_record,
    group_of,
    require,
    sizes_of,
)
from .absence import absent_from_replicates
from .candidate import Draws
from .censoring import detection_limits
from .classes import in_classes
from .growth import Growth
from .members import Local, Member
from .mixture import Mixture
from .stopgaps import stopgaps, without
from .treatment import Treatment

# Saved draws mean what `Growth.terms` says, so a change there needs a new version and a migration.
VERSION = 9

_RECORD: Types = {
    "settings": (dict,),
    **dict.fromkeys(["models", "modulating"], (list,)),
    **dict.fromkeys(["memory", "synchrony"], (float,)),
    "memory_suspected": (bool,),
}
_SETTINGS: Types = {
    **dict.fromkeys(["dynamics", "density", "observations"], (str,)),
    "period": (int, float, NoneType),
    "effort": (str, NoneType),
    "links": (list, NoneType),
}
_MODEL: Types = {
    **dict.fromkeys(["dynamics", "density"], (str,)),
    "period": (int, float, NoneType),
    **dict.fromkeys(["replicate_levels", "drift", "outliers"], (bool,)),
    **dict.fromkeys(["log_evidence", "weight"], (float,)),
}
_ARRAYS = {
    "local/states": "f T S",
    "local/motion": "f T S",
    "local/matrices": "f T S S",
    "noise/observation": "f S",
    "noise/process": "f S S",
    "noise/counted": "b S",
    "key": "u two",
}
_TREATMENT = {
    **dict.fromkeys(["filled_in", "unseen", "absent"], "b T S"),
    **dict.fromkeys(["classed", "limited", "capped"], "b S"),
}
_BY_SPECIES = "drift_correction", "next_shock", "shock_autocorrelation"
_MEMBER = {
    "growth/flow": "b",
    "growth/additive": "b",
    "growth/simple_growth": "b",
    "growth/forcing_on_crowding": "b",
    "growth/power": "f",
    "growth/log_typical": "f S T",
    "growth/limits": "f two S",
    "growth/density": "f two S",
    "growth/curves": "f S D+2 D",
    "growth/shapes": "f S D+1 D",
    "growth/partners": "i S K",
    "growth/drivers": "f nodes E T",
    "growth/on_links": "i L",
    "growth/spans": "f T",
    **dict.fromkeys(_BY_SPECIES, "f S"),
    "draws/logs": "f N T S",
    "draws/weights": "f N S F",
    "draws/departures": "f N S F",
    "draws/forcing": "f N T H",
    "draws/autocorrelation": "f N one",
}


def packed(settings: Record, mixture: Mixture) -> tuple[Record, Arrays]:
    noise = {
        "observation": mixture.observation_noise,
        "process": mixture.process_covariance,
        "counted": mixture.counted,
    }
    arrays = as_group("local", mixture.local._asdict()) | as_group("noise", noise)
    arrays |= as_group("treatment", mixture.treatment._asdict())
    for number, member in enumerate(mixture.members):
        growth = dataclasses.asdict(member.growth)
        del growth["modulating"], growth["held"]
        parts = as_group("growth", growth) | as_group("draws", member.draws._asdict())
        arrays |= as_group(
            f"member{number}", parts | {name: getattr(member, name) for name in _BY_SPECIES}
        )
    record = {
        "version": VERSION,
        "settings": settings,
        "models": mixture.models,
        "modulating": [member.growth.modulating for member in mixture.members],
        "memory": mixture.memory,
        "memory_suspected": mixture.memory_suspected,
        "synchrony": mixture.synchrony,
    }
    return record, arrays | {"key": mixture.key_words}


def _from_version_1(arrays: Arrays, sizes: dict[str, int]) -> Arrays:
    """It had no hidden drivers, and its shared shocks did not last."""
    none = np.zeros((*arrays["draws/logs"].shape[:1], sizes["T"], 0))
    arrays = arrays | {"draws/forcing": none, "draws/autocorrelation": none.sum(1)}
    return dict.fromkeys(["next_shock", "shock_autocorrelation"], np.zeros(sizes["S"])) | arrays


def _member(arrays: Arrays, modulating: int, sizes: dict[str, int], version: int) -> Member:
    arrays = _from_version_1(arrays, sizes) if version == 1 else arrays
    arrays = arrays | {"growth/additive": np.array(False)} if version < 3 else arrays
    arrays = arrays | {"growth/on_links": np.zeros(0, int)} if version < 4 else arrays
    arrays = arrays | {"growth/forcing_on_crowding": np.array(False)} if version < 7 else arrays
    arrays = arrays | {"growth/simple_growth": np.array(False)} if version < 8 else arrays
    check_arrays(arrays, _MEMBER, sizes)
    require((sizes["H"], sizes["one"]) in [(0, 0), (sizes["S"], 1)], "the hidden drivers")
    degree, partners = sizes["D"], arrays["growth/partners"]
    require((sizes["D+1"], sizes["D+2"]) == (degree + 1, degree + 2), "the curves")
    require(((partners >= 0) & (partners < sizes["S"])).all(), "partners")
    on_links = arrays["growth/on_links"]
    require(((on_links >= 0) & (on_links < sizes["E"])).all(), "the drivers of links")
    terms = 1 + sizes["K"] * (1 + 2 * degree) + (sizes["K"] - 1) * sizes["L"]
    terms += sizes["E"] + modulating
    require(type(modulating) is int and sizes["F"] == terms and sizes["N"], "the weights")
    return Member(
        growth=Growth(**group_of(arrays, "growth"), modulating=modulating),  # type: ignore
        **{name: arrays[name] for name in _BY_SPECIES},
        draws=Draws(**group_of(arrays, "draws")),  # type: ignore
    )


def _treatment_before_version_6(series: TimeSeries, counted: np.ndarray, version: int) -> Treatment:
    """It was not stored. Version 5 was the first to look for filled gaps and classes."""
    filled_in = stopgaps(series) & (version == 5)
    sampled = without(series, filled_in)
    classed = in_classes(sampled, counted) & (version == 5)
    values = np.asarray(sampled.values)
    absent = absent_from_replicates(values, series.labels.replicate_codes())
    limited = np.isfinite(detection_limits(values, counted))
    # Once spread within their classes, samples pile up only at zero.
    limited = np.where(classed, np.nanmin(values, 0) == 0, limited)
    unseen, capped = np.zeros_like(absent), np.zeros_like(classed)
    return Treatment(filled_in, unseen, absent, classed, limited, capped)


def _treatment(series: TimeSeries, arrays: Arrays, version: int) -> Treatment:
    if version < 6:
        return _treatment_before_version_6(series, arrays["noise/counted"], version)
    stored = group_of(arrays, "treatment")
    stored |= {"capped": np.zeros(len(series.species), bool)} if version < 9 else {}
    check_arrays(stored, _TREATMENT, sizes_of(series))
    return Treatment(**stored)


def unpacked(series: TimeSeries, record: Record, arrays: Arrays) -> tuple[Record, Mixture]:
    """The estimator's arguments, and what it found."""
    require(type(record["version"]) is int and record["version"] > 0, "version")
    if record["version"] > VERSION:
        raise NewerFormat(record["version"])
    sizes = sizes_of(series) | {"two": 2}
    record = {"synchrony": 1.0, "memory_suspected": False} | record
    check_record(record, _RECORD)
    check_record(record["settings"], _SETTINGS)
    for model in record["models"]:
        check_record(model, _MODEL)
    require(0 < len(record["modulating"]) <= len(record["models"]), "the list of models")
    check_arrays(arrays, _ARRAYS, sizes)
    members = [
        _member(group_of(arrays, f"member{number}"), modulating, dict(sizes), record["version"])
        for number, modulating in enumerate(record["modulating"])
    ]
    return record["settings"], Mixture(
        models=record["models"],
        members=members,
        local=Local(**group_of(arrays, "local")),
        observation_noise=arrays["noise/observation"],
        process_covariance=arrays["noise/process"],
        counted=arrays["noise/counted"],
        treatment=_treatment(series, arrays, record["version"]),
        memory=record["memory"],
        memory_suspected=record["memory_suspected"],
        synchrony=record["synchrony"],
        key_words=np.asarray(arrays["key"]),
    )
