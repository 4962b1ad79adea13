"""Kinds of survey that have no shocks, like a model that was run in a notebook."""

import numpy as np
from numpy.random import Generator

from .truth import Case, Run, case_of, lognormal, simulated

_TIMES = np.arange(140.0)


def _predation(rng: Generator, enrichment: float, forcing: float) -> Run:
    """The rest point is stable while `enrichment` is below 1."""
    attack, half, death = rng.uniform([0.9, 0.3, 0.25], [1.3, 0.5, 0.45])
    rest, period = half * death / (attack - death), rng.uniform(9, 22)
    capacity = (half + 2 * rest) * enrichment

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        (prey, predator), wave = x.T, 1 + forcing * np.sin(2 * np.pi * t / period)
        eaten = attack / (half + prey)
        return np.stack([1 - prey / capacity / wave - eaten * predator, eaten * prey - death], 1)

    return simulated(rng, growth, np.array([rest, half / 2]), _TIMES, 0.0, warm_up=300)


def limit_cycle(rng: Generator) -> Case:
    run = _predation(rng, rng.uniform(1.1, 1.45), 0)
    return case_of([run], lognormal(rng, run.states, 0.01, 0.15))


def forced_cycle(rng: Generator) -> Case:
    """A stable pair, kept swinging by a driver of no customary period."""
    run = _predation(rng, rng.uniform(0.5, 0.8), rng.uniform(0.2, 0.5))
    return case_of([run], lognormal(rng, run.states, 0.01, 0.15))


def exact_chaos(rng: Generator) -> Case:
    """Ricker competitors, with no sampling error either."""
    r, crowding = rng.uniform(2.85, 3.05, 2), rng.uniform(0.02, 0.15, (2, 2))
    np.fill_diagonal(crowding, 1)
    start = rng.uniform(0.5, 1.5, 2)
    run = simulated(rng, lambda _, x: r * (1 - x @ crowding.T), start, _TIMES, 0.0, flow=False)
    return case_of([run], run.states)
