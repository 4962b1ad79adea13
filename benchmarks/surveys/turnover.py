"""Kinds of survey in which a species arrives, or is removed."""

import dataclasses

import numpy as np
from numpy.random import Generator

from .systems import community
from .truth import Case, case_of, counted, lognormal, simulated

# Stands for absence, since the simulation is of logarithms.
_NONE = 1e-200


def _reset(rng: Generator, before: float, after: float) -> Case:
    """The last species starts at `before`, and is set to `after` at some time."""
    growth, noise, ts = community(rng, 3, 0.3, 0.7), rng.uniform(0.12, 0.25), np.arange(150.0)
    row = rng.integers(40, 110)
    first = simulated(rng, growth, np.array([1, 1, before]), ts[: row + 1], noise)
    start = np.append(first.states[-1, :2], after)
    second = simulated(rng, growth, start, ts[row:], noise, warm_up=0)
    states, steps = [first.states[:-1], second.states], [first.steps, second.steps]
    run = dataclasses.replace(first, ts=ts, states=np.vstack(states), steps=np.vstack(steps))
    return counted(rng, run, rng.uniform(30, 100, 3), 50)


def invasion(rng: Generator) -> Case:
    return _reset(rng, _NONE, rng.uniform(0.003, 0.03))


def eradication(rng: Generator) -> Case:
    return _reset(rng, 1, _NONE)


def releases(rng: Generator, rows: int = 120) -> Case:
    """One species is restocked now and then, and nobody recorded when."""
    kicks = rng.uniform(0.8, 1.5) * (rng.uniform(size=(rows, 3)) < [0.08, 0, 0])
    growth, noise = community(rng, 3, 0.15, 0.5), rng.uniform(0.06, 0.12)
    run = simulated(rng, growth, np.ones(3), np.arange(float(rows)), noise, kicks=kicks)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.12))
