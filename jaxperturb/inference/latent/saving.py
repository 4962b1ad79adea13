"""A latent ODE's part of a saved fit."""

import dataclasses
from types import NoneType

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._support.arrays import as_float
from ..._support.errors import DataError
from ...data.series import TimeSeries
from ...models.base import Model
from ...models.naming import parameters, with_parameters
from ..archive import (
    Arrays,
    Record,
    Types,
    WrongModel,
    as_group,
    blaming_the_file,
    check_arrays,
    check_record,
    group_of,
    require,
    sizes_of,
)
from .community_flow import DEGREE, Basis, CommunityFlow
from .dynamics import Dynamics, Flexible, Mechanistic, Prior
from .evidence import Estimate, LaplaceApproximation, StateSpaceProblem, maximize_evidence
from .observations import Observations
from .problem import intervals_of

# The relative change in the log evidence that rounding and other library versions may cause.
_SAME_MODEL = 1e-3
# The same as an absolute change, for a log evidence near zero.
_SAME_EVIDENCE = 0.1
# Far above what a fit uses; a wild number would keep the loader integrating for hours.
_MOST_SUBSTEPS = 4096

_RECORD: Types = {
    "message": (str,),
    "max_steps": (int,),
    "substeps": (int,),
    "model": (str, NoneType),
    "unknowns": (list, NoneType),
}
_ARRAYS = {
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
    "problem/knees": "f candidates S",
    "problem/key": "u words",
    "problem/log_evidence": "f",
}
# The name in the file of each field of an `Estimate`.
_STORED_AS = {field.name: field.name for field in dataclasses.fields(Estimate)}
_STORED_AS["crossover"] = "knee"
_LEARNED_MODEL = {
    "basis/typical": "f S",
    "basis/linear": "f S two",
    "basis/curves": "f S K+2 K",
    "basis/shapes": "f S K+1 K",
    "basis/covariate_mean": "f C",
    "basis/covariate_scale": "f C",
    "layout/places": "i unknowns",
    "layout/weights": "f S terms",
}


def packed(
    problem: StateSpaceProblem, outcome: LaplaceApproximation, key: PRNGKeyArray
) -> tuple[Record, Arrays]:
    dynamics = problem.dynamics
    record: Record = {"substeps": problem.substeps, "key": str(jr.key_impl(key))}
    others = {
        "first_guess": problem.first_guess,
        "knees": problem.observations.crossovers,
        "key": jr.key_data(key),
        "log_evidence": outcome.log_evidence,
    }
    estimate = {stored: getattr(outcome.estimate, name) for name, stored in _STORED_AS.items()}
    arrays = as_group("estimate", estimate)
    arrays |= as_group("prior", problem.prior._asdict()) | as_group("problem", others)
    if isinstance(dynamics, Mechanistic):
        guess = parameters(dynamics.model)
        record["model"], record["unknowns"] = type(dynamics.model).__name__, dynamics.names
        record["parameters"] = {name: np.shape(value) for name, value in guess.items()}
        return record, arrays | as_group("guess", guess)
    assert isinstance(dynamics, Flexible)
    arrays |= as_group("layout", {"places": dynamics.places, "weights": dynamics.model.weights})
    arrays |= as_group("basis", dataclasses.asdict(dynamics.model.basis))
    return record | {"model": None, "unknowns": None}, arrays


def _check_indices(arrays: Arrays, name: str, count: int) -> None:
    require(((arrays[name] >= 0) & (arrays[name] < count)).all(), name)


def _check_own_model(record: Record, guess: Arrays, unknowns: int) -> None:
    require(all(array.dtype.kind in "biufc" for array in guess.values()), "a parameter")
    # Older files lack this list, which tells a lost parameter from a wrong `model=`.
    shapes = {name: list(array.shape) for name, array in guess.items()}
    require(record.get("parameters", shapes) == shapes, "the list of parameters")
    sizes = [
        sum(array.size for name, array in guess.items() if f"{name}.".startswith(unknown + "."))
        for unknown in record["unknowns"]
    ]
    require(sum(sizes) == unknowns, "the list of unknowns")


def _check(record: Record, arrays: Arrays, sizes: dict[str, int]) -> None:
    check_record(record, _RECORD)
    require(record["max_steps"] > 0, "max_steps")
    require(0 < record["substeps"] <= _MOST_SUBSTEPS, "substeps")
    check_arrays(arrays, _ARRAYS, sizes)
    _check_indices(arrays, "prior/group", sizes["groups"])
    for name in _ARRAYS:
        require(np.isfinite(arrays[name]).all(), name)
    if record["model"] is not None:
        _check_own_model(record, group_of(arrays, "guess"), sizes["unknowns"])
        return
    degrees = {"two": 2, "K": DEGREE, "K+1": DEGREE + 1, "K+2": DEGREE + 2}
    check_arrays(arrays, _LEARNED_MODEL, sizes | degrees)
    _check_indices(arrays, "layout/places", arrays["layout/weights"].size)


def _dynamics(series: TimeSeries, record: Record, arrays: Arrays, model: Model | None) -> Dynamics:
    if record["model"] is None:
        if model is not None:
            raise WrongModel("this fit learned its own model, so pass no model=")
        basis = Basis(**{name: as_float(x) for name, x in group_of(arrays, "basis").items()})
        weights = as_float(arrays["layout/weights"])
        flow = CommunityFlow(
            weights=weights, covariates=basis.covariate_mean, basis=basis, species=series.species
        )
        return Flexible(model=flow, places=jnp.asarray(arrays["layout/places"]))
    guess = group_of(arrays, "guess")
    if model is None or set(now := parameters(model)) != set(guess):
        raise WrongModel(
            f"code is not saved, so pass an instance of {record['model']} as model=, with any "
            f"values for {', '.join(guess)}"
        )
    saved = {
        name: x.item() if x.dtype.kind == "i" and not x.ndim else x for name, x in guess.items()
    }
    changed = {name: x for name, x in saved.items() if not np.array_equal(x, now[name])}
    return Mechanistic(with_parameters(model, changed), record["unknowns"], len(series.species))  # type: ignore


def unpacked(
    series: TimeSeries, record: Record, arrays: Arrays, model: Model | None
) -> tuple[StateSpaceProblem, LaplaceApproximation, PRNGKeyArray]:
    with blaming_the_file():
        _check(record, arrays, sizes_of(series))
        prior = Prior(**group_of(arrays, "prior"))
        field_of = {stored: name for name, stored in _STORED_AS.items()}
        stored = group_of(arrays, "estimate")
        estimate = Estimate(**{field_of.get(name, name): array for name, array in stored.items()})
        # Older files do not name the key's generator, but its length tells.
        words = arrays["problem/key"]
        generator = record.get("key", "rbg" if len(words) == 4 else "threefry2x32")
        key, intervals = jr.wrap_key_data(jnp.asarray(words), impl=generator), intervals_of(series)
    problem = StateSpaceProblem(
        dynamics=_dynamics(series, record, arrays, model),
        prior=prior,
        observations=Observations(
            values=np.asarray(series.values), crossovers=arrays["problem/knees"]
        ),
        intervals=intervals,
        linked=np.asarray(series.linked),
        first_guess=arrays["problem/first_guess"],
        substeps=record["substeps"],
    )
    outcome, saved = (
        maximize_evidence(problem, estimate, estimate, 0),
        arrays["problem/log_evidence"],
    )
    if outcome is None or not np.isclose(outcome.log_evidence, saved, _SAME_MODEL, _SAME_EVIDENCE):
        raise DataError("the model's equations are not those that this fit was made with")
    return problem, outcome, key
