"""Which members of the family to fit, and how far."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ..._support.errors import SolveError
from ..._support.progress import Tick
from .contenders import Contender, Field, budget_for, improved, in_parallel, ranked
from .family import with_forcing
from .forcing import AUTOCORRELATIONS, USUAL_AUTOCORRELATION
from .forms import Data, Form, as_seen_by
from .memory import hints_at_forcing
from .outside_cycles import driven_from_outside, with_a_faint_cycle
from .periods import calendar_period
from .screening import (
    Change,
    events_worth_trying,
    strays_worth_trying,
    swing_in_step,
    variants_worth_trying,
    with_richer_drivers,
)
from .trials import HOPELESS, NARROW_LOSS, Trials

# The rounds that a model is spared if it starts from the fit of a like one.
_HEAD_START = 4
# In log evidence: another start is only worth repeating if it ended somewhere else.
_ANOTHER_PEAK = 3.0
# In a larger survey, hidden drivers that could earn their price leave a hint in the errors.
_FEW_SPECIES, _FEW_ROWS = 4, 500


def _merged(*fields: Iterable[Contender]) -> Field:
    return ranked({contender.form: contender for contender in itertools.chain(*fields)}.values())


def _best_starts(field: Field) -> Field:
    """Two starts of one model are one model."""
    return ranked({c.form.from_any_start: c for c in reversed(field)}.values())


def _refined(trials: Trials, field: Field, changes: Iterable[Change]) -> Field:
    """Each change is tried on the best form. Those that help are then made together."""
    first, form = field[0], field[0].form
    changes = [change for change in changes if change(form) != form]
    variants = trials.of([change(form) for change in changes])
    # Of two that conflict, the better is made last.
    for change, variant in sorted(
        zip(changes, variants, strict=True), key=lambda pair: pair[1].log_evidence
    ):
        if variant.log_evidence > first.log_evidence + _ANOTHER_PEAK * variant.form.additive_start:
            form = change(form)
    field = _merged(field, variants, trials.of_every_kind(form))
    if trials.data.wide:
        return field
    # Changes that mend the same misfit do worse together, and the best one alone has only one kind.
    field = _merged(field, trials.of_every_kind(field[0].form))
    if field[0].log_evidence < first.log_evidence + HOPELESS:
        return field
    # A large misfit, now mended, may have hidden the need for a change that narrowly lost.
    near = (
        change
        for change, variant in zip(changes, variants, strict=True)
        if first.log_evidence - NARROW_LOSS < variant.log_evidence <= first.log_evidence
    )
    return _merged(field, trials.of([change(field[0].form) for change in near]))


def _shortlist(trials: Trials) -> Field:
    """Strays and events come first, then the other parts, and last the finer points of a season."""
    data, period = trials.data, trials.known_period
    base = with_richer_drivers(data, Form(trials.flows[0], trials.densities[0], period))
    starts = [base, base._replace(unlinked_start=True)] if swing_in_step(data) else [base]
    field = _best_starts(_merged(*map(trials.of_every_kind, starts)))
    early = [*strays_worth_trying(data), *events_worth_trying(data, period)]
    strayed = _refined(trials, field, early)
    # One that found no false zero is the plain model again, and leads only by a luckier start.
    strayed = [c for c in strayed if not c.form.false_zeros or c.strays >= 1]
    # A trial's evidence is rough, so a narrow lead does not decide where the search goes on from.
    field = strayed if strayed[0].log_evidence > field[0].log_evidence + HOPELESS else field
    changes = variants_worth_trying(as_seen_by(field[0].form, data), period is not None)
    field = _merged(strayed, _refined(trials, field, changes))
    if with_richer_drivers(data, field[0].form) == field[0].form:
        return field
    # A season that was only suspected has earned the terms that a known one starts with.
    seasonal = [c.form for c in field if c.form.period][: budget_for(data).finalists]
    richer = trials.of([with_richer_drivers(data, form) for form in seasonal])
    return _merged(richer, (contender for contender in field if not contender.form.period))


def _finalists(trials: Trials, field: Field) -> Field:
    """The leaders, which often differ only in their curves, and the best of some rival accounts."""
    budget = budget_for(trials.data)
    close = [c for c in field if c.log_evidence > field[0].log_evidence - HOPELESS]
    leaders = close[: budget.finalists]
    seen = {contender.form.account for contender in leaders}
    rivals = {c.form.account: c for c in reversed(close) if c.form.account not in seen}
    return leaders + ranked(rivals.values())[: budget.rivals * trials.with_rivals]


def _hidden_drivers_worth_trying(trials: Trials, best: Contender) -> bool:
    """A small survey cannot rule them out, and its intervals must allow for that."""
    data = trials.data
    if trials.with_rivals and len(data.counted) <= _FEW_SPECIES and len(data.linked) <= _FEW_ROWS:
        return True
    return not data.wide and hints_at_forcing(data, *best.filtered(data))


def _forced_forms(plain: Contender) -> list[Form]:
    """In Gompertz's form, a change of carrying capacity is the same as a term added to growth."""
    form = plain.form
    forms = [form._replace(forcing=autocorrelation) for autocorrelation in AUTOCORRELATIONS]
    # Forecasts carry on the replicates' shared shocks as part of the forcing, so it must add.
    if form.dependence.logarithmic or form.dependence.recruits or plain.model.shared_shocks:
        return forms
    return [*forms, form._replace(forcing=USUAL_AUTOCORRELATION, forcing_on_crowding=True)]


def _with_hidden_drivers(trials: Trials, field: Field) -> list[Contender]:
    """The leading models again, with runs of good and bad times.

    Such runs can pass for a drift, or for a bend in density dependence, so plainer forms get a try.
    """
    data = trials.data
    sound = [contender for contender in field if np.isfinite(contender.log_evidence)]
    steady = [
        contender for contender in sound if not (contender.form.drifting or contender.form.slowing)
    ]
    if not (steady and _hidden_drivers_worth_trying(trials, steady[0])):
        return []
    within_reach = [c for c in steady if c.log_evidence > steady[0].log_evidence - 2 * HOPELESS]
    linear = [contender for contender in within_reach if contender.form.density == "linear"]

    def forced(pair: tuple[Contender, Form]) -> Contender:
        plain, fresh = pair[0], trials.started(pair[1])
        progress = with_forcing(fresh.model, plain.progress)
        # Terms that were pruned may be needed now.
        levels = progress.levels._replace(log_scale=fresh.progress.levels.log_scale)
        start = dataclasses.replace(
            fresh, progress=progress._replace(levels=levels), rounds=_HEAD_START
        )
        return improved(start, budget_for(data).finishing)

    leading = {c.form: c for c in [field[0], steady[0], *linear[:1]]}.values()
    pairs = [(plain, form) for plain in leading for form in _forced_forms(plain)]
    return in_parallel(forced, pairs, 2 * data.slopes, trials.tick)


def search(
    data: Data,
    flows: Sequence[bool],
    densities: Sequence[str],
    period: float | None,
    tick: Tick,
    *,
    with_rivals: bool,
) -> Field:
    """Every form that was tried."""
    trials = Trials(
        data, flows, densities, period or calendar_period(data.series), tick, with_rivals
    )
    field = _shortlist(trials)
    if not np.isfinite(field[0].log_evidence):
        raise SolveError("no state-space model could be fitted to this series; try the S-map")
    field = _merged(field, trials.finished(_finalists(trials, field)))
    field = _merged(field, with_a_faint_cycle(trials, field[0]))
    field = _best_starts(_merged(field, _with_hidden_drivers(trials, field)))
    return _merged(field, driven_from_outside(trials, field[0]))
