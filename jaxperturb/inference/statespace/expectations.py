"""What is expected of each kind of term before the data are seen."""

from typing import NamedTuple

import numpy as np

from .drivers import Term
from .forms import SEASONAL, Data, Form, as_array
from .growth import Growth
from .shrinkage import CONCENTRATION, GROUP_SIZE, LADDER, Prior

# Each further degree of a curve is expected to be this much smaller than the last.
_ROUGHNESS = 0.3


class Expectation(NamedTuple):
    """Before the data: the chance that a kind of term is absent, and otherwise its usual size."""

    absent: float
    size: float


KINDS = {
    "constant": Expectation(0.0, 4.0),
    "self": Expectation(0.0, 0.15),
    "link": Expectation(0.4, 0.2),
    "curve": Expectation(0.5, 0.15),
    "loss": Expectation(0.6, 0.15),
    "season": Expectation(0.3, 0.4),
    # Links and self-regulation would mimic whatever part of a driver's shape these held back.
    "overtone": Expectation(0.3, 0.3),
    "sharp season": Expectation(0.5, 0.2),
    "event": Expectation(0.25, 0.5),
    "trend": Expectation(0.85, 0.15),
    "bend": Expectation(0.93, 0.1),
    "covariate": Expectation(0.4, 0.3),
    "optimum": Expectation(0.4, 0.3),
    "replicate": Expectation(0.4, 0.2),
    "shared shock": Expectation(0.1, 0.5),
    "season on crowding": Expectation(0.7, 0.1),
    "trend on crowding": Expectation(0.95, 0.05),
    "slowing": Expectation(0.0, 0.08),
    "covariate on crowding": Expectation(0.8, 0.1),
    "season on link": Expectation(0.85, 0.15),
    "covariate on link": Expectation(0.9, 0.15),
}


def _expected(expectation: Expectation) -> np.ndarray:
    """A broad bell around the usual size, and the lowest rung for absence."""
    bell = np.exp(-0.5 * ((LADDER[1:] - np.log(expectation.size)) / 1.3) ** 2)
    return np.append(expectation.absent + 1e-6, (1 - expectation.absent) * bell / bell.sum())


def prior_of(
    data: Data, form: Form, growth: Growth, modulating: list[Term], additive: list[Term]
) -> Prior:
    """The groups follow the order of `Growth.terms`."""
    decay, curved = _ROUGHNESS ** np.arange(data.degree), form.dependence.curved
    plain = not form.dependence.saturating
    on_crowding = {term.kind: f"{term.kind} on crowding" for term in modulating}
    on_crowding |= {"trend": "slowing"} if form.slowing else {}
    groups: list[tuple[str, np.ndarray]] = []
    for allowed, pace in zip(data.allowed, data.changes(data.logs), strict=True):
        own = [("constant", np.ones(1))]
        own += [
            ("link" if k else "self", on * np.ones(1) * (plain or not k))
            for k, on in enumerate(allowed)
        ]
        if data.degree:
            own += [
                ("curve", decay * on * curved * (plain or k > 0)) for k, on in enumerate(allowed)
            ]
            own += [("loss", decay * on * curved * (k > 0)) for k, on in enumerate(allowed)]
            own += [
                (f"{term.kind} on link", on * np.ones(len(term.values)))
                for on in allowed[1:]
                for term in modulating
                if term.kind in form.on_links
            ]
        own += [(term.kind, np.ones(len(term.values))) for term in modulating + additive]
        own += [(on_crowding[term.kind], np.ones(len(term.values))) for term in modulating]
        groups += [
            (kind, spread * pace * (form.period is not None or kind not in SEASONAL))
            for kind, spread in own
        ]
    sizes = np.array([len(spread) for _, spread in groups])
    places = (np.cumsum(sizes) - sizes)[:, None] + np.arange(GROUP_SIZE)
    expected = np.array([_expected(expectation) for expectation in KINDS.values()])
    # Links that screening dropped count as absent, or those that it kept would look too good.
    expected[list(KINDS).index("link"), 0] += data.screened_out / CONCENTRATION
    lean = np.zeros(sizes.sum()).reshape(len(data.allowed), -1)
    lean[:, 1] = growth.density[1]
    kinds = [term.kind for term in modulating for _ in term.values]
    lean[:, kinds.index("trend") - len(kinds)] = -form.slowing * growth.density[1]
    return Prior(
        lean=as_array(lean.ravel()),
        group=as_array(np.repeat(np.arange(len(groups)), sizes)),
        spread=as_array(np.concatenate([spread for _, spread in groups])),
        members=as_array(np.where(np.arange(GROUP_SIZE) < sizes[:, None], places, -1)),
        kind=as_array([list(KINDS).index(kind) for kind, _ in groups]),
        learned=as_array([kind != "constant" and bool(spread.any()) for kind, spread in groups]),
        expected=as_array(expected),
    )
