"""Rival accounts, in which a cycle that seems the community's own comes from outside."""

import dataclasses

import numpy as np

from .contenders import Contender, budget_for, improved, ranked
from .forms import Form
from .memory import STRONG_MEMORY, memory_share
from .orbits import undisturbed_period
from .periods import faint_period
from .screening import with_richer_drivers
from .trials import HOPELESS, NARROW_LOSS, Trials

# Enough to widen a 90% interval, and little enough to stay out of the middle half of the draws.
_WEIGHT_OF_A_DRIVEN_CYCLE = 0.2


def with_a_faint_cycle(trials: Trials, best: Contender) -> list[Contender]:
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
    if trial.log_evidence < best.log_evidence - NARROW_LOSS:
        return []
    kinds = ranked(trials.of_every_kind(with_richer_drivers(data, trial.form)))
    return trials.finished(kinds[: budget_for(data).rivals])


def driven_from_outside(trials: Trials, best: Contender) -> list[Contender]:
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
        if rival.attained > best.attained - HOPELESS:
            return [dataclasses.replace(rival, least_weight=_WEIGHT_OF_A_DRIVEN_CYCLE)]
    return []
