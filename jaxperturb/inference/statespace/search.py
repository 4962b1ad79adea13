"""Which members of the family to fit, and how far."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray
from threadpoolctl import threadpool_limits

from ..._support import cores
from ..._support.errors import SolveError
from ..._support.progress import Tick
from .drivers import calendar_period, suspected_period
from .family import build
from .forms import MOST_SLOPES, Data, Form
from .laplace import Candidate, Draws, Point
from .learning import Progress, fit_round

# The first rounds leave the noise levels alone, until the dynamics have taken shape.
_SETTLING_ROUNDS, _PRUNING_ROUND, _TRIAL_ROUNDS, _MOST_ROUNDS = 2, 6, 14, 30
# In log evidence: a change that no longer matters, and a lag that will not be made up.
_TOLERANCE, _HOPELESS = 0.2, 12.0
# The change in a log noise level below which it has come to rest.
_STILL = 0.02
# Laplace's method errs by a few units of log evidence, so differences count for this much.
_TRUST_IN_EVIDENCE = 0.5
_LEAST_WEIGHT = 0.06
# A correlation with time below which no drift is tried.
_LEAST_TREND = 0.3
# The sd of log abundance above which additive and proportional noise lead to different fits.
_WIDE_RANGE = 0.7
# What a form must earn, in log evidence, for being one of several that could have been tried.
_PRICE_OF_A_PERIOD, _PRICE_OF_A_LEVEL, _PRICE_OF_OUTLIERS = 8.0, 1.5, 2.0
# A map can mimic a well-sampled flow, with worse slopes; true generations win by far more.
_PRICE_OF_A_MAP = 1.5
_WARM_UP_ROUNDS, _EXPLORING_ROUNDS = 6, 67


Item = TypeVar("Item")
Done = TypeVar("Done")


@dataclasses.dataclass(frozen=True)
class Contender:
    form: Form
    model: Candidate
    progress: Progress
    price: float = 0.0
    rounds: int = 0
    settled: bool = False
    # The lower of the last two rounds', since the gain from the scales is only a local estimate.
    attained: float = -np.inf

    @property
    def log_evidence(self) -> float:
        return self.attained - self.price


def _improved(contender: Contender, rounds: int) -> Contender:
    progress, history, key = contender.progress, [], jr.key(0)
    settled, done = contender.settled, contender.rounds
    while not settled and done < contender.rounds + rounds:
        stage = np.array(int(done >= _SETTLING_ROUNDS) + int(done >= _PRUNING_ROUND))
        progress, _ = fit_round(contender.model, progress, stage, np.array(False), key)
        history.append(float(progress.log_evidence))
        done += 1
        steady = len(history) >= 4 and np.ptp(np.nan_to_num(history[-4:], neginf=-1e9)) < _TOLERANCE
        steady &= np.abs(progress.velocity).max() < _STILL
        settled = bool(steady and done > _PRUNING_ROUND + 4)
    attained = min(history[-2:], default=contender.attained)
    return dataclasses.replace(
        contender, progress=progress, rounds=done, settled=settled, attained=attained
    )


def _each(
    function: Callable[[Item], Done], items: Iterable[Item], size: int, tick: Tick
) -> list[Done]:
    """Candidates are independent, so each core takes its own, as far as memory allows."""

    def run(item: Item) -> Done:
        result = function(item)
        tick()
        return result

    # The matrices are small, and BLAS threads that spin between calls starve XLA.
    with threadpool_limits(1, "blas"):
        return cores.map_in_threads(run, items, max(1, int(2 * MOST_SLOPES // size)))


def _has_trend(data: Data) -> bool:
    ts = np.asarray(data.series.ts)[data.rows]
    return bool((np.abs(np.corrcoef(ts, data.logs[data.rows].T)[0, 1:]) > _LEAST_TREND).any())


def _variants(data: Data, given_period: bool) -> Iterable[Callable[[Form], Form]]:
    """Changes to try, each on its own, on the best of the plain forms."""
    if not data.counted.all():
        if (data.logs[data.rows].std(0) > _WIDE_RANGE).any():
            yield lambda form: form._replace(additive_start=True)
        yield lambda form: form._replace(outliers=True)
    if _has_trend(data):
        yield lambda form: form._replace(drifting=True)
    if data.series.labels.replicate_codes().any():
        yield lambda form: form._replace(levels=True)
    if not given_period and (period := suspected_period(data.series, data.logs, data.present)):
        yield lambda form: form._replace(period=period)


def search(
    data: Data, flows: Sequence[bool], densities: Sequence[str], period: float | None, tick: Tick
) -> list[Contender]:
    """Every form that was tried, the best first."""
    known_period = period or calendar_period(data.series)
    replicate_levels = data.series.labels.replicate_codes().max() * len(data.counted)

    def tried(form: Form) -> Contender:
        price = _PRICE_OF_A_PERIOD * (form.period != known_period)
        price += _PRICE_OF_A_LEVEL * (
            form.levels * replicate_levels + form.drifting * len(data.counted)
        )
        price += _PRICE_OF_OUTLIERS * form.outliers + _PRICE_OF_A_MAP * (not form.flow)
        return _improved(Contender(form, *build(data, form), price=float(price)), _TRIAL_ROUNDS)

    def ranked(contenders: list[Contender]) -> list[Contender]:
        return sorted(contenders, key=lambda contender: -contender.log_evidence)

    def of_every_kind(form: Form) -> list[Form]:
        return [
            form._replace(flow=flow, density=density) for flow in flows for density in densities
        ]

    field = ranked(
        _each(tried, of_every_kind(Form(flows[0], densities[0], known_period)), data.slopes, tick)
    )
    first = field[0]
    changes = list(_variants(data, known_period is not None))
    variants = _each(tried, [change(first.form) for change in changes], data.slopes, tick)
    # The changes that helped are made together, and every kind of dynamics gets another try.
    form = first.form
    for change, variant in zip(changes, variants, strict=True):
        # Another start is only worth repeating if it ended somewhere else.
        margin = 3 * variant.form.additive_start
        form = change(form) if variant.log_evidence > first.log_evidence + margin else form
    field += variants
    if form != first.form:
        known = {contender.form for contender in field}
        field += _each(tried, [f for f in of_every_kind(form) if f not in known], data.slopes, tick)
    field = ranked(field)
    if not np.isfinite(field[0].log_evidence):
        raise SolveError("no state-space model could be fitted to this series; try the S-map")
    close = [c for c in field if c.log_evidence > field[0].log_evidence - _HOPELESS][:6]
    field = ranked(
        _each(lambda c: _improved(c, _MOST_ROUNDS), close, data.slopes, tick) + field[len(close) :]
    )
    # Two starts of one model are one model.
    distinct = {c.form._replace(additive_start=False): c for c in reversed(field)}
    return ranked(list(distinct.values()))


def refitted(field: Sequence[Contender], data: Data, tick: Tick) -> list[Contender]:
    """The same forms, fitted afresh to other data."""

    def fitted(old: Contender) -> Contender:
        return _improved(
            Contender(old.form, *build(data, old.form), price=old.price), _TRIAL_ROUNDS
        )

    return _each(fitted, field, data.slopes, tick)


def weights_of(field: Sequence[Contender]) -> np.ndarray:
    log_evidence = np.array([contender.log_evidence for contender in field])
    weights = np.exp(_TRUST_IN_EVIDENCE * (log_evidence - log_evidence.max()))
    weights *= weights >= min(_LEAST_WEIGHT * weights.sum(), 1)
    return weights / weights.sum()


class Chain(NamedTuple):
    """One model's posterior: the mode at each noise level visited, and draws about them."""

    modes: Point
    draws: Draws


def explore(
    field: Sequence[Contender], weights: np.ndarray, key: PRNGKeyArray, tick: Tick
) -> list[Chain]:
    """A chain for each contender, with a length in proportion to its weight."""

    def run(index: int) -> Chain:
        model, progress, kept = field[index].model, field[index].progress, []
        rounds = _WARM_UP_ROUNDS + max(1, round(_EXPLORING_ROUNDS * weights[index]))
        for round_key in jr.split(jr.fold_in(key, index), rounds):
            progress, draws = fit_round(model, progress, np.array(2), np.array(True), round_key)
            if np.isfinite(progress.log_evidence):
                kept.append((progress.point, draws))
            else:
                progress = field[index].progress
        if not kept:
            raise SolveError("the fitted model's posterior could not be explored; try the S-map")
        kept = kept[min(_WARM_UP_ROUNDS, len(kept) - 1) :]
        modes, draws = jax.tree.map(lambda *leaves: np.stack(leaves), *kept)
        return Chain(modes, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws))

    point = field[0].progress.point
    size = point.logs.size * point.weights.size
    return _each(run, range(len(field)), size, tick)
