"""Which members of the family to fit, and how far."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.stats

from ..._support.errors import SolveError
from ..._support.progress import Tick
from .contenders import Contender, budget_for, improved, in_parallel
from .drivers import calendar_period, suspected_period
from .family import build
from .forms import Data, Form

# A lag in log evidence that will not be made up.
_HOPELESS = 12.0
# A correlation with time below which no drift is tried.
_LEAST_TREND = 0.3
# The sd of log abundance above which additive and proportional noise lead to different fits.
_WIDE_RANGE = 0.7
# What a form must earn, in log evidence, for being one of several that could have been tried.
_PRICE_OF_A_PERIOD, _PRICE_OF_A_LEVEL, _PRICE_OF_OUTLIERS = 8.0, 1.5, 2.0
_PRICE_OF_TAYLORS_LAW = 2.0
# A map can mimic a well-sampled flow, with worse slopes; true generations win by far more.
_PRICE_OF_A_MAP = 1.5


def _witnesses(data: Data) -> int:
    """How many species must show a trend or a season. Among many, a few will by chance."""
    return len(data.counted) // 4 if data.wide else 1


def _has_trend(data: Data) -> bool:
    ts = np.asarray(data.series.ts)[data.rows]
    trending = np.abs(np.corrcoef(ts, data.logs[data.rows].T)[0, 1:]) > _LEAST_TREND
    return bool(trending.sum() >= _witnesses(data))


def _is_noisier_when_rare(data: Data) -> bool:
    """Whether the errors of each species' own autoregression fall in size with its level."""
    scores = []
    for logs, present in zip(data.logs.T, data.present.T, strict=True):
        rows = np.flatnonzero(data.linked & present & np.roll(present, -1))
        now, following = logs[rows], logs[rows + 1]
        if len(rows) > 3 and np.ptp(now):
            errors = np.abs(following - np.polyval(np.polyfit(now, following, 1), now))
            size = (errors - errors.mean()) / (errors.std() + 1e-300)
            scores.append(-size @ scipy.stats.zscore(now) / np.sqrt(len(rows)))
    # Each score is standard normal if they do not.
    return bool(scores) and (max(scores) > 3.5 or sum(scores) > 2 * np.sqrt(len(scores)))


def _variants(data: Data, given_period: bool) -> Iterable[Callable[[Form], Form]]:
    """Changes to try, each on its own, on the best of the plain forms."""
    if not data.counted.all():
        if (data.logs[data.rows].std(0) > _WIDE_RANGE).any():
            yield lambda form: form._replace(additive_start=True)
        yield lambda form: form._replace(outliers=True)
    if _is_noisier_when_rare(data):
        yield lambda form: form._replace(taylor=True)
    if data.blanks.any():
        yield lambda form: form._replace(blanks_absent=True)
    if _has_trend(data):
        yield lambda form: form._replace(drifting=True)
    if data.series.labels.replicate_codes().any():
        yield lambda form: form._replace(levels=True)
    period = suspected_period(data.series, data.logs, data.present, _witnesses(data))
    if period and not given_period:
        yield lambda form: form._replace(period=period)


def _price(data: Data, form: Form, known_period: float | None) -> float:
    levels = form.levels * data.series.labels.replicate_codes().max() + form.drifting
    return float(
        _PRICE_OF_A_PERIOD * (form.period != known_period)
        + _PRICE_OF_A_LEVEL * levels * len(data.counted)
        + _PRICE_OF_OUTLIERS * form.outliers
        + _PRICE_OF_TAYLORS_LAW * form.taylor
        + _PRICE_OF_A_MAP * (not form.flow)
    )


def _ranked(contenders: Iterable[Contender]) -> list[Contender]:
    return sorted(contenders, key=lambda contender: -contender.log_evidence)


def search(
    data: Data, flows: Sequence[bool], densities: Sequence[str], period: float | None, tick: Tick
) -> list[Contender]:
    """Every form that was tried, the best first."""
    known_period, budget = period or calendar_period(data.series), budget_for(data)
    openings: dict[Form, Contender] = {}

    def plain(form: Form) -> Form:
        """A form whose weights mean nearly the same, and whose rounds are the cheapest."""
        return form._replace(flow=flows[-1], density=densities[0], outliers=False, taylor=False)

    def opened(form: Form) -> Contender:
        return improved(Contender(form, *build(data, form)), budget.shared)

    def trial(form: Form) -> Contender:
        start = Contender(form, *build(data, form), price=_price(data, form, known_period))
        if like := openings.get(plain(form)):
            start = dataclasses.replace(start, progress=like.progress, rounds=like.rounds)
        return improved(start, budget.trial - start.rounds)

    def tried(forms: list[Form]) -> list[Contender]:
        if budget.shared:
            new = [form for form in dict.fromkeys(map(plain, forms)) if form not in openings]
            openings.update(zip(new, in_parallel(opened, new, data.slopes, tick), strict=True))
        return in_parallel(trial, forms, data.slopes, tick)

    def of_every_kind(form: Form) -> list[Form]:
        return [
            form._replace(flow=flow, density=density) for flow in flows for density in densities
        ]

    field = _ranked(tried(of_every_kind(Form(flows[0], densities[0], known_period))))
    first = field[0]
    changes = list(_variants(data, known_period is not None))
    variants = tried([change(first.form) for change in changes])
    # The changes that helped are made together, and every kind of dynamics gets another try.
    form = first.form
    for change, variant in zip(changes, variants, strict=True):
        # Another start is only worth repeating if it ended somewhere else.
        margin = 3 * variant.form.additive_start
        form = change(form) if variant.log_evidence > first.log_evidence + margin else form
    field += variants
    known = {contender.form for contender in field}
    field = _ranked(field + tried([other for other in of_every_kind(form) if other not in known]))
    if not np.isfinite(field[0].log_evidence):
        raise SolveError("no state-space model could be fitted to this series; try the S-map")
    close = [c for c in field if c.log_evidence > field[0].log_evidence - _HOPELESS]
    close = close[: budget.finalists]
    finished = in_parallel(lambda c: improved(c, budget.finishing), close, data.slopes, tick)
    field = _ranked(finished + field[len(close) :])
    # Two starts of one model are one model.
    distinct = {c.form._replace(additive_start=False): c for c in reversed(field)}
    return _ranked(distinct.values())
