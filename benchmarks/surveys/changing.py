"""Kinds of survey in which the dynamics or the noise change through the record."""

import numpy as np
from numpy.random import Generator

from .systems import community
from .truth import Case, case_of, lognormal, simulated

_TIMES = np.arange(120.0)


def slowing_down(rng: Generator) -> Case:
    """A return that grows ever slower, as before a tipping point."""
    at_first = community(rng, 3, 0.6, 1.2, sd=0.3)

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return at_first(t, x) * np.clip(1 - t / 135, 0, 1)[:, None]

    run = simulated(rng, growth, np.ones(3), _TIMES, rng.uniform(0.08, 0.15))
    return case_of([run], lognormal(rng, run.states, 0.02, 0.06))


def rewired(rng: Generator) -> Case:
    """Other links, and a slower return, from some time on. The levels stay as they were."""
    before, after = community(rng, 3, 0.3, 0.9, sd=0.5), community(rng, 3, 0.1, 0.4, sd=0.5)
    time = rng.integers(40, 80)

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.where(t[:, None] < time, before(t, x), after(t, x))

    run = simulated(rng, growth, np.ones(3), _TIMES, rng.uniform(0.12, 0.2))
    return case_of([run], lognormal(rng, run.states, 0.02, 0.08))


def new_method(rng: Generator) -> Case:
    """Samples that become more exact, or less."""
    run = simulated(rng, community(rng, 3, 0.2, 0.7), np.ones(3), _TIMES, rng.uniform(0.15, 0.25))
    errors = rng.permutation(rng.uniform([0.03, 0.25], [0.1, 0.4]))
    sd = np.where(rng.uniform(30, 90) > _TIMES, *errors)
    return case_of([run], run.states * rng.lognormal(0, sd[:, None], run.states.shape))


def wilder_weather(rng: Generator) -> Case:
    """Shocks that grow steadily."""
    kicks = rng.normal(size=(120, 3)) * np.linspace(0, rng.uniform(0.25, 0.45), 120)[:, None]
    run = simulated(rng, community(rng, 3, 0.2, 0.7), np.ones(3), _TIMES, 0.08, kicks=kicks)
    return case_of([run], lognormal(rng, run.states, 0.03, 0.12))
