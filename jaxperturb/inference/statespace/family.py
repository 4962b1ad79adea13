"""From a series and the form of a model to a `Candidate`, and where to start fitting it."""

import dataclasses

import numpy as np

from .candidate import Candidate, Levels
from .censoring import detection_limits
from .drivers import Term
from .expectations import KINDS, prior_of
from .forcing import Point, persistence_of
from .forms import Data, Form, as_array, as_seen_by, terms_of
from .growth import Growth, saturating_powers
from .learning import Progress
from .observation import Observations

_LIGHT_TAILS, _HEAVY_TAILS = 200.0, 3.0
_FEW_VALUES = 12
# A scale from which a term can still come back.
_FAINT = 0.005


def _orthonormal(columns: list[np.ndarray], skipped: int) -> np.ndarray:
    """Coefficients that make the later columns uncorrelated with the earlier, at unit spread."""
    design = np.stack(columns, -1).transpose(1, 0, 2)
    gram = design.mT @ design / design.shape[1]
    # The small ridge keeps a species with few distinct values from getting huge coefficients.
    factor = np.linalg.cholesky(gram * (1 + 1e-9 * np.eye(len(columns))))
    return np.linalg.inv(factor).mT[..., skipped:]


def _dithered(v: np.ndarray) -> np.ndarray:
    """Cover classes and small counts take few values, between which a curve could do anything."""
    distinct = np.array([len(np.unique(column)) for column in v.T])
    gaps = (distinct < _FEW_VALUES) * np.ptp(v, 0) / distinct
    # Multiples of the golden ratio fill an interval evenly.
    return v + gaps * (np.arange(len(v))[:, None] * 0.618034 % 1 - 0.5)


def _log_typical(data: Data, form: Form) -> np.ndarray:
    x, codes = np.exp(data.logs), data.series.labels.replicate_codes()
    typical = np.broadcast_to(x[data.rows].mean(0), x.shape).copy()
    occurring = np.where(data.absent, np.nan, x)[data.rows]
    for code in np.unique(codes[data.rows]) if form.levels else ():
        # The upper quartile is little moved by a transient or by zeros.
        own = np.quantile(x[data.rows & (codes == code)], 0.75, axis=0)
        typical[codes == code] *= own / np.nanquantile(occurring, 0.75, axis=0)
    typical = np.where(data.absent, x[data.rows].mean(0), typical)
    if not form.drifting:
        return np.log(typical)
    ts = np.asarray(data.series.ts, float)
    elapsed = np.minimum(ts, ts[data.rows].max()) if form.shift is None else ts >= form.shift
    # An arrival or a loss is no trend in a species' level.
    there, elapsed = data.rows[:, None] & ~data.absent, elapsed[:, None] + np.zeros_like(x)
    elapsed = np.where(data.absent, 0, elapsed - elapsed.mean(0, where=there))
    trend = (elapsed * (data.logs - np.log(typical))).sum(0, where=there)
    return np.log(typical) + elapsed * trend / ((elapsed**2).sum(0, where=there) + 1e-300)


def _held(data: Data) -> np.ndarray:
    return np.where(data.absent, data.logs, np.nan).T


def _growth(data: Data, form: Form, modulating: list[Term], additive: list[Term]) -> Growth:
    log_typical, power = _log_typical(data, form), form.dependence.power
    v = _dithered((data.logs - log_typical)[data.rows])
    raw, one = np.expm1(power * v) / power, np.ones_like(v)
    powers = saturating_powers(np.exp(v), data.degree)
    drivers = [values for term in modulating + additive for values in term.values]
    kinds = [term.kind for term in modulating for _ in term.values]
    curves, shapes = _orthonormal([one, raw, *powers], 2), _orthonormal([one, *powers], 1)
    if form.dependence.saturating:
        # The first gain is x / (x + typical), and the first loss 1 / (x + typical): Holling's
        # type II. The later ones correct for another half-saturation.
        curves = np.insert(shapes, 1, 0, axis=1)
        rest = _orthonormal([one - powers[0], *powers[:-1]], 0)
        shapes = np.concatenate([rest[:, :1], rest[:, 1:], 0 * rest[:, :1]], 1)
        shapes[:, 1] -= rest[:, 0]
    arrays = {
        "flow": form.flow,
        "additive": form.dependence.recruits,
        "simple_growth": form.dependence.simple_growth,
        "forcing_on_crowding": form.forcing_on_crowding,
        "power": power,
        "log_typical": log_typical.T,
        "limits": [v.min(0) - 10, v.max(0) + 1.5],
        "density": [raw.mean(0), raw.std(0)],
        "curves": curves,
        "shapes": shapes,
        "partners": data.partners,
        "drivers": np.stack(drivers, 1),
        "on_links": np.flatnonzero([kind in form.on_links for kind in kinds]),
        "spans": data.spans,
        "held": _held(data),
    }
    return Growth(**{name: as_array(x) for name, x in arrays.items()}, modulating=len(kinds))


def _as_stray(data: Data, form: Form) -> np.ndarray:
    """A slip in a count may land anywhere up to the highest, evenly in the logarithm."""
    counts = np.abs(np.nan_to_num(data.values))
    anywhere = np.log1p(1 / (counts + 1)) / np.log(counts.max(0) + 2)
    slips, zeros = form.outliers & data.may_slip, form.false_zeros & (data.values == 0)
    return data.present * (slips * anywhere + zeros) / np.maximum(1.0 * slips + zeros.any(0), 1)


def _relative_noise(data: Data, form: Form, of: str) -> np.ndarray:
    """Each row's sd, over the root mean square of all."""
    change, ts = form.noise_change, np.asarray(data.series.ts, float)
    if change is None or change.of != of:
        return np.ones(len(ts))
    sd = np.where(ts >= change.time, change.factor, 1)
    return sd / np.sqrt(np.mean(sd**2))


def _class_error(data: Data) -> np.ndarray:
    """The root mean square, for each species."""
    classed = data.present & (data.class_errors > 0)
    return np.sqrt((data.class_errors**2).sum(0, where=classed) / classed.sum(0).clip(1))


def _observations(data: Data, form: Form) -> Observations:
    middle = np.maximum(np.nanmean(data.values, 0) / 300, data.least)
    crossovers = np.vstack([data.least, np.geomspace(middle, 10 * np.nanmax(data.values, 0), 15)])
    limits = detection_limits(data.values, data.counted)
    below, above = data.values < limits, data.values >= data.ceilings
    # By the whole series, so that a part of it needs no program of its own.
    bounds = np.stack([limits, detection_limits(data.series.values, data.counted), data.ceilings])
    class_error, errors = _class_error(data), data.class_errors
    by_class = np.divide(errors, class_error, np.ones_like(errors), where=errors * class_error > 0)
    return Observations(
        censored=as_array(1 * above - below) if np.isfinite(bounds).any() else None,
        values=as_array(np.where(below, limits, np.nan_to_num(data.values))),
        present=as_array(data.present),
        log_effort=as_array(np.log(data.effort)),
        coarseness=as_array(_relative_noise(data, form, "samples")[:, None] * by_class),
        least_error=as_array(class_error),
        counted=as_array(data.counted),
        tails=as_array(_HEAVY_TAILS if form.outliers else _LIGHT_TAILS),
        crossovers=as_array(crossovers),
        as_stray=as_array(_as_stray(data, form)),
        soundness=as_array(np.ones(data.present.shape)),
    )


def _rarity(logs: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Within the range of the `fitted` cells, so that Taylor's law is not extrapolated."""
    known = np.where(fitted, logs, np.nan)
    return np.nanmean(known, 0) - np.clip(logs, *np.nanquantile(known, [0.02, 0.98], axis=0))


def shown(model: Candidate, data: Data, form: Form, fitted: np.ndarray) -> Candidate:
    """The same terms, with other samples. `fitted` are the cells that its noise was fitted to."""
    return dataclasses.replace(
        model,
        growth=dataclasses.replace(model.growth, held=as_array(_held(data))),
        observations=_observations(data, form),
        linked=as_array(data.linked),
        first_guess=as_array(data.first_guess),
        rarity=as_array(form.taylor * _rarity(data.logs, fitted)),
    )


def build(data: Data, form: Form) -> tuple[Candidate, Progress]:
    """A model, and its start: no dynamics, and the samples taken almost at their word."""
    data = as_seen_by(form, data)
    terms, observations = terms_of(data, form), _observations(data, form)
    logs = data.first_guess
    crossover = np.asarray(observations.crossovers)[8 if form.additive_start else 0]
    if form.additive_start:
        logs = np.maximum(logs, np.log(0.05 * np.nanstd(data.values, 0)))
    growth = _growth(data, form, *terms)
    # The prior on a wave's size already leans towards a slow return, as one mean level does.
    mean_levels = (form.period is None or bool(form.events)) + form.drifting
    mean_levels += form.levels * data.series.labels.replicate_codes().max()
    model = Candidate(
        growth=growth,
        observations=observations,
        prior=prior_of(data, form, growth, *terms),
        linked=as_array(data.linked),
        first_guess=as_array(data.first_guess),
        pace=as_array(data.changes(data.logs)),
        mean_levels=as_array(float(mean_levels)),
        rarity=as_array(form.taylor * _rarity(data.logs, data.present)),
        unrest=as_array(_relative_noise(data, form, "shocks")),
        catastrophes=as_array(form.catastrophes),
        strike_singly=as_array(form.strike_singly),
        persistence=as_array(persistence_of(form.forcing)),
        shared_shocks=len(data.shared_times),
    )
    # Every kind starts at its usual size, or smaller the likelier it is to be absent.
    log_sizes = np.log([size * (1 - absent) * 1.5 for absent, size in KINDS.values()])
    log_sizes[list(KINDS).index("self")] = 0
    if form.unlinked_start:
        log_sizes[[list(KINDS).index(kind) for kind in ("link", "curve", "loss")]] = np.log(_FAINT)
    sd, changes = 0.5 * data.changes(logs), np.diff(logs, axis=0)[data.linked[:-1]]
    correlation = np.nan_to_num(np.atleast_2d(np.corrcoef(changes.T)))
    levels = Levels(
        sd=as_array(0.4 * data.changes(np.arcsinh(np.exp(logs) / crossover))),
        crossover=as_array(crossover),
        process=as_array((correlation + np.eye(len(sd))) / 2 * sd * sd[:, None]),
        regulation=as_array(0.0),
        taylor=as_array(np.zeros(len(sd))),
        common_sd=as_array(form.common_error * np.median(sd)),
        log_scale=as_array(log_sizes[model.prior.kind]),
        calm=as_array(np.ones(logs.shape)),
        soundness=as_array(np.ones(logs.shape) - data.doubted),
        forcing=as_array(np.zeros((0, 0))),
    )
    weights = np.zeros(len(model.prior.group)).reshape(len(data.counted), -1)
    start = Progress(
        point=Point(*map(as_array, (logs, weights, logs[:, :0], np.zeros(0)))),
        levels=levels,
        velocity=as_array(np.zeros((2, len(sd)))),
        step_length=as_array(1.0),
        log_evidence=as_array(-np.inf),
    )
    return model, start if form.forcing is None else with_forcing(model, start)


def with_forcing(model: Candidate, plain: Progress) -> Progress:
    """A start for a model with hidden drivers, which take over most of the shocks' variance."""
    point, levels, *_ = plain
    point = point._replace(forcing=0 * point.logs, persistence=model.persistence)
    share = (1 - point.autocorrelation**2) / 2
    return plain._replace(
        point=point,
        levels=levels._replace(forcing=share * levels.process, process=0.4 * levels.process),
        velocity=as_array(np.zeros((3, len(levels.sd)))),
    )
