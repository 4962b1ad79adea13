"""Kinds of survey in which the counts' own error is as large as the community's swings."""

import numpy as np
from numpy.random import Generator

from .systems import community
from .truth import Case, Run, counted, simulated

_TIMES = np.arange(150.0)


def _poorly_counted(rng: Generator, run: Run) -> Case:
    return counted(rng, run, rng.uniform(10, 80, 3), rng.uniform(10, 40))


def counted_chain(rng: Generator) -> Case:
    """A food chain with damped swings, under weather that its species share."""
    links = np.diag(rng.uniform(0.2, 0.6, 2), -1) - np.diag(rng.uniform(0.3, 0.9, 2), 1)
    links -= np.diag(rng.uniform(0.05, 0.35, 3))
    noise, shared = rng.uniform(0.07, 0.18), rng.uniform(0, 0.6)
    run = simulated(rng, lambda _, x: (x - 1) @ links.T, np.ones(3), _TIMES, noise, shared=shared)
    return _poorly_counted(rng, run)


def counted_generations(rng: Generator) -> Case:
    growth, noise = community(rng, 3, 1.5, 2.3, sd=0.15), rng.uniform(0.05, 0.12)
    return _poorly_counted(rng, simulated(rng, growth, np.ones(3), _TIMES, noise, flow=False))
