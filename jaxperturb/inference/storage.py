"""Saved fits: a NumPy archive of plain arrays and one JSON record, with no pickle."""

import dataclasses
import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np

from .._support.arrays import as_float
from .._support.errors import DataError
from ..data.series import TimeSeries
from ..models.base import Flow
from ..models.naming import parameters, with_parameters
from .latent.community_flow import Basis, CommunityFlow
from .latent.dynamics import Flexible, Mechanistic, Prior
from .latent.estimator import LatentODE
from .latent.evidence import Estimate, Problem, maximize_evidence
from .latent.fit import LatentFit, Workings, latent_fit
from .latent.observations import Observations
from .latent.problem import intervals_of
from .smap.coefficients import Estimates
from .smap.estimator import SMap
from .smap.fit import SMapFit
from .smap.jacobians import embedded_states

FORMAT_VERSION = 1
_SAME_MODEL = 1e-3


def _fields(value: Any) -> dict[str, Any]:
    names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
    return {name: getattr(value, name) for name in names}


def _series_parts(series: TimeSeries) -> tuple[dict, dict]:
    replicate = series.labels.rows().get("replicate")
    record = {
        name: getattr(series, name)
        for name in ("species", "covariate_names", "max_gap", "time_unit", "notes")
    }
    record |= {
        "dates": series.labels.dates,
        "replicate": None if replicate is None else list(replicate),
    }
    return record, {"ts": series.ts, "values": series.values, "covariates": series.covariates}


def _latent_parts(fit: LatentFit) -> tuple[dict, dict]:
    problem, outcome, _, estimator, key = _fields(fit.workings).values()
    dynamics, own = problem.dynamics, estimator.model is not None
    record = {
        "message": fit.message,
        "max_steps": estimator.max_steps,
        "substeps": problem.substeps,
        "model": type(dynamics.model).__name__ if own else None,
        "unknowns": dynamics.names if own else None,
    }
    groups = {"estimate": _fields(outcome.estimate), "prior": _fields(problem.prior)}
    groups["problem"] = {
        "first_guess": problem.first_guess,
        "knees": problem.observations.knees,
        "key": jr.key_data(key),
        "log_evidence": outcome.log_evidence,
    }
    if own:
        return record, groups | {"guess": parameters(dynamics.model)}
    layout = {"places": dynamics.places, "weights": dynamics.model.weights}
    return record, groups | {"basis": _fields(dynamics.model.basis), "layout": layout}


def save_fit(fit: SMapFit | LatentFit, path: str | os.PathLike) -> None:
    if isinstance(fit, LatentFit):
        kind, series, (record, groups) = "LatentODE", fit.workings.series, _latent_parts(fit)
    else:
        record = {
            name: np.asarray(value).tolist() for name, value in _fields(fit.estimator).items()
        }
        kind, series, groups = "SMap", fit.series, {"estimates": _fields(fit.estimates)}
    described, groups["series"] = _series_parts(series)
    header = {"format_version": FORMAT_VERSION, "kind": kind, "series": described, "fit": record}
    arrays = {
        f"{group}/{name}": np.asarray(value)
        for group in groups
        for name, value in groups[group].items()
    }
    path = Path(path)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
        with (Path(scratch) / "fit").open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, header=json.dumps(header), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, path)


def _load_dynamics(record: dict, groups: dict, series: TimeSeries, model: Flow | None) -> Any:
    if record["model"] is None:
        if model is not None:
            raise ValueError("this fit learned its own model, so pass no model=")
        basis = Basis(**{name: as_float(value) for name, value in groups["basis"].items()})
        flow = CommunityFlow(
            as_float(groups["layout"]["weights"]), basis.covariate_mean, basis, series.species
        )
        return Flexible(flow, jnp.asarray(groups["layout"]["places"]))
    if model is None or set(parameters(model)) != set(groups["guess"]):
        raise ValueError(
            f"code is not saved, so pass an instance of {record['model']} as model=, with any "
            f"values for {', '.join(groups['guess'])}"
        )
    saved = {
        name: value.item() if value.dtype.kind == "i" and not value.ndim else value
        for name, value in groups["guess"].items()
    }
    now = parameters(model)
    changed = {name: value for name, value in saved.items() if not np.array_equal(value, now[name])}
    return Mechanistic(with_parameters(model, changed), tuple(record["unknowns"]))


def _load_latent(record: dict, groups: dict, series: TimeSeries, model: Flow | None) -> LatentFit:
    dynamics, extra = _load_dynamics(record, groups, series, model), groups["problem"]
    observations = Observations(np.asarray(series.values), extra["knees"])
    problem = Problem(
        dynamics,
        Prior(**groups["prior"]),
        observations,
        intervals_of(series),
        np.asarray(series.linked),
        extra["first_guess"],
        record["substeps"],
    )
    estimate = Estimate(**groups["estimate"])
    outcome = maximize_evidence(problem, estimate, estimate, 0)
    if outcome is None or not np.isclose(
        outcome.log_evidence, extra["log_evidence"], _SAME_MODEL, 0.1
    ):
        raise DataError("the model's equations are not those that this fit was made with")
    own = None if model is None else dynamics.model
    estimator = LatentODE(own, own and dynamics.names, record["max_steps"])
    return latent_fit(
        Workings(problem, outcome, series, estimator, jr.wrap_key_data(extra["key"])),
        record["message"],
    )


def load_fit(path: str | os.PathLike, *, model: Flow | None = None) -> SMapFit | LatentFit:
    """Read a fit that its `.save` wrote. No code is stored in the file, and none is run.

    Args:
        path: The file.
        model: For a `LatentODE` fit of your own model, an instance of that model's class.
    """
    groups: dict[str, dict] = {}
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            version = header["format_version"]
            for name in archive.files:
                group, _, field = name.partition("/")
                groups.setdefault(group, {})[field] = archive[name]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"{path} is damaged, or is not a saved fit") from error
    if version > FORMAT_VERSION:
        raise DataError(f"{path} has format version {version}; upgrade jaxperturb to open it")
    arrays, described = groups["series"], header["series"]
    covariates = dict(zip(described.pop("covariate_names"), arrays["covariates"].T, strict=True))
    series = TimeSeries(arrays["ts"], arrays["values"], covariates=covariates, **described)
    if header["kind"] == "LatentODE":
        return _load_latent(header["fit"], groups, series, model)
    scales = header["fit"].pop("length_scales")
    smap = SMap(**header["fit"], length_scales=None if scales is None else as_float(scales))
    estimates = Estimates(
        **{name: jnp.asarray(value) for name, value in groups["estimates"].items()}
    )
    return SMapFit(smap, series, estimates, embedded_states(smap, series), labels=series.labels)
