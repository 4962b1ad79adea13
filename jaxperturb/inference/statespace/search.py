"""Which members of the family to fit, and how far."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ..._support.errors import SolveError
from ..._support.progress import Tick
from .contenders import Contender, budget_for, improved, in_parallel
from .drivers import calendar_period
from .family import build, with_forcing
from .forcing import AUTOCORRELATIONS
from .forms import Data, Form, as_seen_by
from .memory import hints_at_forcing
from .prices import price_of
from .screening import Change, strays_worth_trying, variants_worth_trying, with_richer_drivers

# A lag in log evidence that will not be made up.
_HOPELESS = 12.0
# The rounds that a model is spared if it starts from the fit of a like one.
_HEAD_START = 4


def _ranked(contenders: Iterable[Contender]) -> list[Contender]:
    return sorted(contenders, key=lambda contender: -contender.log_evidence)


def _with_hidden_drivers(
    data: Data, field: list[Contender], known_period: float | None, tick: Tick
) -> list[Contender]:
    """The leading models again, if the errors of their forecasts hint at runs of good times.

    Such runs can pass for a drift, or for a bend in density dependence, so plainer forms get a try.
    """
    sound = [contender for contender in field if np.isfinite(contender.log_evidence)]
    steady = [contender for contender in sound if not contender.form.drifting]
    linear = [contender for contender in steady if contender.form.density == "linear"]
    if data.wide or not steady or not hints_at_forcing(data, *steady[0].filtered(data)):
        return []

    def forced(start: tuple[Contender, float]) -> Contender:
        plain, form = start[0], start[0].form._replace(forcing=start[1])
        model, fresh = build(data, form)
        progress = with_forcing(model, plain.progress)
        # Terms that were pruned may be needed now.
        progress = progress._replace(
            levels=progress.levels._replace(log_scale=fresh.levels.log_scale)
        )
        contender = Contender(
            form, model, progress, price_of(data, form, known_period), _HEAD_START
        )
        return improved(contender, budget_for(data).finishing)

    leading = {c.form: c for c in [field[0], steady[0], *linear[:1]]}.values()
    return in_parallel(forced, itertools.product(leading, AUTOCORRELATIONS), 2 * data.slopes, tick)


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
        start = Contender(form, *build(data, form), price=price_of(data, form, known_period))
        if like := openings.get(plain(form)):
            start = dataclasses.replace(start, progress=like.progress, rounds=like.rounds)
        return improved(start, budget.trial - start.rounds)

    def tried(forms: list[Form]) -> list[Contender]:
        if budget.shared:
            new = [form for form in dict.fromkeys(map(plain, forms)) if form not in openings]
            openings.update(zip(new, in_parallel(opened, new, data.slopes, tick), strict=True))
        return in_parallel(trial, forms, data.slopes, tick)

    def of_every_kind(form: Form) -> list[Form]:
        forms = [form._replace(flow=flow, density=kind) for flow in flows for kind in densities]
        return [f for f in forms if not (f.flow and f.dependence.for_maps)] or forms

    def refined(field: list[Contender], changes: Iterable[Change]) -> list[Contender]:
        """Each change is tried on the best form. Those that help are then made together."""
        first, form = field[0], field[0].form
        changes = [change for change in changes if change(form) != form]
        variants = tried([change(form) for change in changes])
        # Of two that conflict, the better is made last.
        for change, variant in sorted(
            zip(changes, variants, strict=True), key=lambda pair: pair[1].log_evidence
        ):
            # Another start is only worth repeating if it ended somewhere else.
            margin = 3 * variant.form.additive_start
            form = change(form) if variant.log_evidence > first.log_evidence + margin else form
        known = {contender.form for contender in field + variants}
        others = tried([other for other in of_every_kind(form) if other not in known])
        return _ranked(field + variants + others)

    base = with_richer_drivers(data, Form(flows[0], densities[0], known_period))
    field = _ranked(tried(of_every_kind(base)))
    strayed = refined(field, strays_worth_trying(data))
    # One that found no false zero is the plain model again, and leads only by a luckier start.
    strayed = [c for c in strayed if not c.form.false_zeros or c.strays >= 1]
    # A trial's evidence is rough, so a narrow lead does not decide where the search goes on from.
    field = strayed if strayed[0].log_evidence > field[0].log_evidence + _HOPELESS else field
    cleaned = as_seen_by(field[0].form, data)
    field = refined(field, variants_worth_trying(cleaned, known_period is not None))
    field = _ranked({contender.form: contender for contender in strayed + field}.values())
    if with_richer_drivers(data, field[0].form) != field[0].form:
        # A season that was only suspected has earned the terms that a known one starts with.
        seasonal = [contender.form for contender in field if contender.form.period]
        richer = tried([with_richer_drivers(data, form) for form in seasonal[: budget.finalists]])
        field = _ranked(richer + [contender for contender in field if not contender.form.period])
    if not np.isfinite(field[0].log_evidence):
        raise SolveError("no state-space model could be fitted to this series; try the S-map")
    close = [c for c in field if c.log_evidence > field[0].log_evidence - _HOPELESS]
    close = close[: budget.finalists]
    finished = in_parallel(lambda c: improved(c, budget.finishing), close, data.slopes, tick)
    field = _ranked(finished + field[len(close) :])
    field = _ranked(field + _with_hidden_drivers(data, field, known_period, tick))
    # Two starts of one model are one model.
    distinct = {c.form._replace(additive_start=False): c for c in reversed(field)}
    return _ranked(distinct.values())
