"""Kinds of survey whose columns are not the whole state, or have no dynamics."""

import numpy as np
from numpy.random import Generator

import jaxperturb as jp

from .in_family import counts, cycle
from .systems import food_chain
from .truth import Case, case_of, lognormal, simulated


def hidden_species(rng: Generator) -> Case:
    run, seen = food_chain(rng, rng.uniform(2.5, 4.5)), sorted(rng.permutation(3)[:2].tolist())
    return case_of([run], lognormal(rng, run.states[:, seen], 0.03, 0.1), seen)


def delayed(rng: Generator) -> Case:
    """Two competitors whose crowding acts a generation late."""
    r, rivalry = rng.uniform(0.7, 1.2, 2), rng.uniform(0, 0.3)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        now, before = x[:, :2], x[:, 2:]
        return np.hstack([r * (1 - before - rivalry * (now[:, ::-1] - 1)), np.log(now / before)])

    run = simulated(
        rng, growth, np.ones(4), np.arange(80.0), np.array([0.15, 0.15, 0, 0]), flow=False
    )
    return case_of([run], lognormal(rng, run.states[:, :2], 0.05, 0.15), [0, 1])


def _meaningless(values: np.ndarray) -> Case:
    series = jp.TimeSeries(np.arange(float(len(values))), values)
    return Case(series, np.full(len(values), np.nan), np.full(values.shape, np.nan))


def white_noise(rng: Generator) -> Case:
    return _meaningless(lognormal(rng, np.ones((150, 3)), 0.1, 0.8))


def shuffled(rng: Generator) -> Case:
    return _meaningless(rng.permutation(np.asarray(rng.choice([cycle, counts])(rng).series.values)))
