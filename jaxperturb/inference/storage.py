"""Saved fits: a NumPy archive of plain arrays and one JSON record, with no pickle."""

import contextlib
import dataclasses
import json
import os
import tempfile
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import jax.random as jr
import numpy as np

from .._support.arrays import as_float
from .._support.errors import DataError
from .._support.paths import local_path
from ..data.series import TimeSeries
from ..models.base import Flow
from ..models.naming import parameters, with_parameters
from .archive import FORMAT_VERSION, Groups, blaming, read_archive
from .latent.community_flow import Basis, CommunityFlow
from .latent.dynamics import Dynamics, Flexible, Mechanistic, Prior
from .latent.estimator import LatentODE
from .latent.evidence import Estimate, Problem, maximize_evidence
from .latent.fit import LatentFit, Workings, latent_fit
from .latent.observations import Observations
from .latent.problem import intervals_of
from .smap.coefficients import Estimates
from .smap.estimator import SMap
from .smap.fit import SMapFit
from .smap.jacobians import embedded_states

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
        "key": str(jr.key_impl(key)),
    }
    groups = {"estimate": _fields(outcome.estimate), "prior": _fields(problem.prior)}
    groups["problem"] = {
        "first_guess": problem.first_guess,
        "knees": problem.observations.knees,
        "key": jr.key_data(key),
        "log_evidence": outcome.log_evidence,
    }
    if own:
        guess = parameters(dynamics.model)
        record["parameters"] = {name: np.shape(value) for name, value in guess.items()}
        return record, groups | {"guess": guess}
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
    path = local_path(path, "path")
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
        with (Path(scratch) / "fit").open("wb") as file:
            np.savez_compressed(file, header=json.dumps(header), **arrays)  # type: ignore
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, path)


def _check_model(record: dict, groups: Groups, model: Flow | None) -> None:
    if record["model"] is None:
        if model is not None:
            raise ValueError("this fit learned its own model, so pass no model=")
    elif model is None or set(parameters(model)) != set(groups["guess"]):
        raise ValueError(
            f"code is not saved, so pass an instance of {record['model']} as model=, with any "
            f"values for {', '.join(groups['guess'])}"
        )


def _load_dynamics(
    record: dict, groups: Groups, series: TimeSeries, model: Flow | None
) -> Dynamics:
    if model is None:
        basis = Basis(**{name: as_float(value) for name, value in groups["basis"].items()})
        flow = CommunityFlow(
            as_float(groups["layout"]["weights"]), basis.covariate_mean, basis, series.species
        )
        return Flexible(flow, jnp.asarray(groups["layout"]["places"]))
    saved = {
        name: value.item() if value.dtype.kind == "i" and not value.ndim else value
        for name, value in groups["guess"].items()
    }
    now = parameters(model)
    changed = {name: value for name, value in saved.items() if not np.array_equal(value, now[name])}
    return Mechanistic(with_parameters(model, changed), record["unknowns"], len(series.species))


def _load_latent(
    path: Path, record: dict, groups: Groups, series: TimeSeries, model: Flow | None
) -> LatentFit:
    _check_model(record, groups, model)
    extra = groups["problem"]
    with blaming(path):
        prior, estimate = Prior(**groups["prior"]), Estimate(**groups["estimate"])
        # Older files do not name the key's generator, but its length tells.
        generator = record.get("key", "rbg" if len(extra["key"]) == 4 else "threefry2x32")
        key = jr.wrap_key_data(jnp.asarray(extra["key"]), impl=generator)
        intervals = intervals_of(series)
    # An error in the user's own model is not the file's fault.
    with blaming(path) if model is None else contextlib.nullcontext():
        dynamics = _load_dynamics(record, groups, series, model)
        problem = Problem(
            dynamics,
            prior,
            Observations(np.asarray(series.values), extra["knees"]),
            intervals,
            np.asarray(series.linked),
            extra["first_guess"],
            record["substeps"],
        )
        outcome = maximize_evidence(problem, estimate, estimate, 0)
        if outcome is None or not np.isclose(
            outcome.log_evidence, extra["log_evidence"], _SAME_MODEL, 0.1
        ):
            raise DataError("the model's equations are not those that this fit was made with")
    own = (None, None) if model is None else (dynamics.model, tuple(record["unknowns"]))
    estimator = LatentODE(*own, record["max_steps"])
    return latent_fit(Workings(problem, outcome, series, estimator, key), record["message"])


def _load_series(described: dict, arrays: dict[str, np.ndarray]) -> TimeSeries:
    covariates = dict(zip(described.pop("covariate_names"), arrays["covariates"].T, strict=True))
    return TimeSeries(arrays["ts"], arrays["values"], covariates=covariates, **described)


def _load_smap(record: dict, groups: Groups, series: TimeSeries) -> SMapFit:
    scales = record.pop("length_scales")
    smap = SMap(**record, length_scales=None if scales is None else as_float(scales))
    estimates = Estimates(
        **{name: jnp.asarray(value) for name, value in groups["estimates"].items()}
    )
    return SMapFit(smap, series, estimates, embedded_states(smap, series), labels=series.labels)


def load_fit(path: str | os.PathLike, *, model: Flow | None = None) -> SMapFit | LatentFit:
    """Read a fit that its `.save` wrote. No code is stored in the file, and none is run.

    Args:
        path: The file.
        model: For a `LatentODE` fit of your own model, an instance of that model's class.

    Raises:
        DataError: If the file is damaged, or is not a saved fit.
    """
    path = local_path(path, "path")
    header, groups = read_archive(path)
    with blaming(path):
        series = _load_series(header["series"], groups["series"])
        if header["kind"] == "SMap":
            return _load_smap(header["fit"], groups, series)
    return _load_latent(path, header["fit"], groups, series, model)
