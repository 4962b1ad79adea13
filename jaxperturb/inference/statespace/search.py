"""Which members of the family to fit, and how far."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ..._support.errors import SolveError
from ..._support.progress import Tick
from .contenders import Contender, Field, budget_for, improved, in_parallel, ranked
from .family import build, with_forcing
from .forcing import AUTOCORRELATIONS, USUAL_AUTOCORRELATION
from .forms import Data, Form, as_seen_by
from .memory import STRONG_MEMORY, hints_at_forcing, memory_share
from .orbits import undisturbed_period
from .periods import calendar_period, faint_period
from .prices import price_of
from .screening import (
    Change,
    events_worth_trying,
    strays_worth_trying,
    swing_in_step,
    variants_worth_trying,
    with_richer_drivers,
)

# A lag in log evidence that will not be made up.
_HOPELESS = 12.0
# And one that may be, once the rest of the model is right.
_NARROW_LOSS = 6.0
# The rounds that a model is spared if it starts from the fit of a like one.
_HEAD_START = 4
# In log evidence: another start is only worth repeating if it ended somewhere else.
_ANOTHER_PEAK = 3.0
# In a larger survey, hidden drivers that could earn their price leave a hint in the errors.
_FEW_SPECIES, _FEW_ROWS = 4, 500
# Enough to widen a 90% interval, and little enough to stay out of the middle half of the draws.
_WEIGHT_OF_A_DRIVEN_CYCLE = 0.2


@dataclasses.dataclass(frozen=True)
class _Trials:
    """Short fits, which show what is worth finishing."""

    data: Data
    flows: Sequence[bool]
    densities: Sequence[str]
    known_period: float | None
    tick: Tick
    # Whether to fit accounts that lag a little. They change intervals, but hardly forecasts.
    with_rivals: bool
    # The first rounds of plain forms, from which like forms go on.
    openings: dict[Form, Contender] = dataclasses.field(default_factory=dict)
    fitted: dict[Form, Contender] = dataclasses.field(default_factory=dict)

    def _plain(self, form: Form) -> Form:
        """A form whose weights mean nearly the same, and whose rounds are the cheapest."""
        kind = form._replace(flow=self.flows[-1], density=self.densities[0])
        return kind._replace(outliers=False, taylor=False)

    def started(self, form: Form) -> Contender:
        return Contender(
            form, *build(self.data, form), price_of(self.data, form, self.known_period)
        )

    def _opened(self, form: Form) -> Contender:
        return improved(self.started(form), budget_for(self.data).shared)

    def _trial(self, form: Form) -> Contender:
        start = self.started(form)
        if like := self.openings.get(self._plain(form)):
            start = dataclasses.replace(start, progress=like.progress, rounds=like.rounds)
        return improved(start, budget_for(self.data).trial - start.rounds)

    def of(self, forms: Sequence[Form]) -> list[Contender]:
        """In the order of `forms`. No form is fitted twice."""
        fitted, size = self.fitted, self.data.slopes
        fresh = [form for form in dict.fromkeys(forms) if form not in fitted]
        if budget_for(self.data).shared:
            new = [f for f in dict.fromkeys(map(self._plain, fresh)) if f not in self.openings]
            self.openings.update(
                (c.form, c) for c in in_parallel(self._opened, new, size, self.tick)
            )
        fitted |= {c.form: c for c in in_parallel(self._trial, fresh, size, self.tick)}
        return [fitted[form] for form in forms]

    def of_every_kind(self, form: Form) -> list[Contender]:
        kinds = itertools.product(self.flows, self.densities)
        forms = [form._replace(flow=flow, density=density) for flow, density in kinds]
        return self.of([f for f in forms if not (f.flow and f.dependence.for_maps)] or forms)


def _merged(*fields: Iterable[Contender]) -> Field:
    return ranked({contender.form: contender for contender in itertools.chain(*fields)}.values())


def _best_starts(field: Field) -> Field:
    """Two starts of one model are one model."""
    return ranked({c.form.from_any_start: c for c in reversed(field)}.values())


def _refined(trials: _Trials, field: Field, changes: Iterable[Change]) -> Field:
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
    if field[0].log_evidence < first.log_evidence + _HOPELESS:
        return field
    # A large misfit, now mended, may have hidden the need for a change that narrowly lost.
    near = (
        change
        for change, variant in zip(changes, variants, strict=True)
        if first.log_evidence - _NARROW_LOSS < variant.log_evidence <= first.log_evidence
    )
    return _merged(field, trials.of([change(field[0].form) for change in near]))


def _shortlist(trials: _Trials) -> Field:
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
    field = strayed if strayed[0].log_evidence > field[0].log_evidence + _HOPELESS else field
    changes = variants_worth_trying(as_seen_by(field[0].form, data), period is not None)
    field = _merged(strayed, _refined(trials, field, changes))
    if with_richer_drivers(data, field[0].form) == field[0].form:
        return field
    # A season that was only suspected has earned the terms that a known one starts with.
    seasonal = [c.form for c in field if c.form.period][: budget_for(data).finalists]
    richer = trials.of([with_richer_drivers(data, form) for form in seasonal])
    return _merged(richer, (contender for contender in field if not contender.form.period))


def _finalists(trials: _Trials, field: Field) -> Field:
    """The leaders, which often differ only in their curves, and the best of some rival accounts."""
    budget = budget_for(trials.data)
    close = [c for c in field if c.log_evidence > field[0].log_evidence - _HOPELESS]
    leaders = close[: budget.finalists]
    seen = {contender.form.account for contender in leaders}
    rivals = {c.form.account: c for c in reversed(close) if c.form.account not in seen}
    return leaders + ranked(rivals.values())[: budget.rivals * trials.with_rivals]


def _finished(trials: _Trials, field: Field) -> list[Contender]:
    rounds = budget_for(trials.data).finishing
    return in_parallel(lambda c: improved(c, rounds), field, trials.data.slopes, trials.tick)


def _hidden_drivers_worth_trying(trials: _Trials, best: Contender) -> bool:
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


def _with_hidden_drivers(trials: _Trials, field: Field) -> list[Contender]:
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
    within_reach = [c for c in steady if c.log_evidence > steady[0].log_evidence - 2 * _HOPELESS]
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


def _with_a_faint_cycle(trials: _Trials, best: Contender) -> list[Contender]:
    """The rival account of a weak or slow cycle, which passes for links and a slow return.

    A wave would also soak up the traces of an uncounted species, so strong ones are left to show.
    """
    data = trials.data
    if best.form.period or data.wide or not trials.with_rivals:
        return []
    period = faint_period(data)
    if not period or memory_share(data, *best.filtered(data)) > STRONG_MEMORY:
        return []
    plain = Form(trials.flows[0], trials.densities[0], period)
    trial = ranked(trials.of([plain, best.form._replace(period=period)]))[0]
    if trial.log_evidence < best.log_evidence - _NARROW_LOSS:
        return []
    kinds = ranked(trials.of_every_kind(with_richer_drivers(data, trial.form)))
    return _finished(trials, kinds[: budget_for(data).rivals])


def _driven_from_outside(trials: _Trials, best: Contender) -> list[Contender]:
    """The rival account of a cycle that is never disturbed, if it can draw that cycle as well.

    In simulations the evidence between the two is the same whichever is true.
    """
    data = trials.data
    if best.form.period or data.wide or not trials.with_rivals:
        return []
    if not (period := undisturbed_period(data.series, np.exp(best.progress.point.logs))):
        return []
    driven = best.form._replace(period=period, forcing=None, forcing_on_crowding=False)
    plain = driven._replace(flow=trials.flows[0], density=trials.densities[0])
    for form in dict.fromkeys([plain, driven]):
        (trial,) = trials.of([with_richer_drivers(data, form._replace(unlinked_start=True))])
        rival = improved(trial, budget_for(data).finishing)
        if rival.attained > best.attained - _HOPELESS:
            return [dataclasses.replace(rival, least_weight=_WEIGHT_OF_A_DRIVEN_CYCLE)]
    return []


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
    trials = _Trials(
        data, flows, densities, period or calendar_period(data.series), tick, with_rivals
    )
    field = _shortlist(trials)
    if not np.isfinite(field[0].log_evidence):
        raise SolveError("no state-space model could be fitted to this series; try the S-map")
    field = _merged(field, _finished(trials, _finalists(trials, field)))
    field = _merged(field, _with_a_faint_cycle(trials, field[0]))
    field = _best_starts(_merged(field, _with_hidden_drivers(trials, field)))
    return _merged(field, _driven_from_outside(trials, field[0]))
