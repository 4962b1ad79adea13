"""Kinds of survey in which the samples mislead, beyond their noise."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from .systems import community, monthly, predator_prey
from .truth import Case, case_of, counted, lognormal, simulated


def _cycle_counts(rng: Generator) -> Case:
    return counted(rng, predator_prey(rng, 150), rng.uniform(10, 80, 2), rng.uniform(20, 60))


def failed_traps(rng: Generator) -> Case:
    """Counts with more zeros than chance gives."""
    case = _cycle_counts(rng)
    worked = rng.random((150, 2)) > rng.uniform(0.04, 0.2)
    return case_of(case.runs, np.asarray(case.series.values) * worked)


def slips(rng: Generator) -> Case:
    """A few counts have a digit too many."""
    case = _cycle_counts(rng)
    factors = np.where(rng.random((150, 2)) < 0.03, 10, 1)
    return case_of(case.runs, np.asarray(case.series.values) * factors)


def gap_filled(rng: Generator) -> Case:
    """Missed visits were filled in, by a line, the last sample or the column's mean."""
    growth, noise = community(rng, 3, 0.25, 0.7), rng.uniform(0.15, 0.3)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise)
    table = pd.DataFrame(lognormal(rng, run.states, 0.05, 0.15))
    table.iloc[1 + np.flatnonzero(rng.random(148) < rng.uniform(0.15, 0.4))] = np.nan
    filled = table.interpolate(), table.ffill(), table.fillna(table.mean())
    return case_of([run], filled[rng.integers(3)].to_numpy())


def off_season(rng: Generator) -> Case:
    """Nobody counts in winter, and the table has zeros there."""
    rivals, size = community(rng, 3, 0.3, 0.7), rng.uniform(0.1, 0.5, 3)
    peak = rng.uniform(3, 5, 3)

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return rivals(t, x) + size * np.cos(2 * np.pi * (t[:, None] - peak) / 12)

    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.12, 0.25))
    case = counted(rng, run, rng.uniform(30, 100, 3), 40)
    winter = (run.ts[:, None] + 1) % 12 < rng.integers(3, 6)
    return case_of(case.runs, np.where(winter, 0, case.series.values), **monthly(150))


def late_start(rng: Generator) -> Case:
    """The table opens with blank rows, and one species joins the survey later still."""
    growth, noise = community(rng, 3, 0.25, 0.7), rng.uniform(0.15, 0.3)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise)
    first = rng.integers(2, 6) + np.array([0, 0, rng.integers(20, 60)])
    values = lognormal(rng, run.states, 0.05, 0.15)
    return case_of([run], np.where(run.ts[:, None] < first, np.nan, values))


def cover_classes(rng: Generator) -> Case:
    """Percent cover, as the midpoints of Braun-Blanquet's classes."""
    growth, noise = community(rng, 3, 0.25, 0.7), rng.uniform(0.3, 0.45)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise)
    (run,) = counted(rng, run, rng.uniform(12, 35, 3), 1e6).runs
    classes = np.digitize(lognormal(rng, run.states, 0.05, 0.1), [1, 5, 25, 50, 75])
    return case_of([run], np.array([0.5, 3, 15, 37.5, 62.5, 87.5])[classes])


def classed_cycle(rng: Generator) -> Case:
    """A grazer and its food, as the midpoints of Daubenmire's cover classes."""
    (run,) = counted(rng, predator_prey(rng, 150), rng.uniform(15, 30, 2), 1e6).runs
    classes = np.digitize(lognormal(rng, run.states, 0.05, 0.1), [5, 25, 50, 75, 95])
    return case_of([run], np.array([2.5, 15, 37.5, 62.5, 85, 97.5])[classes])


def ceiling(rng: Generator) -> Case:
    """At its peaks, the prey is too numerous to count."""
    run = predator_prey(rng, 150)
    values = lognormal(rng, run.states, 0.05, 0.15)
    most = np.quantile(values[:, 0], rng.uniform(0.7, 0.9))
    return case_of([run], np.minimum(values, [most, np.inf]))


def census(rng: Generator) -> Case:
    """Small populations, counted in full."""
    growth, noise = community(rng, 3, 0.2, 0.5), rng.uniform(0.15, 0.3)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise)
    (run,) = counted(rng, run, rng.uniform(8, 25, 3), 1e6).runs
    return case_of([run], np.round(run.states))


def observers(rng: Generator) -> Case:
    """Ten observers in turn, each with a bias of their own for each species."""
    growth, noise = community(rng, 3, 0.25, 0.7), rng.uniform(0.15, 0.3)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise)
    bias = np.repeat(rng.lognormal(0, 0.15, (10, 3)), 15, 0)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.1) * bias)


def detectability(rng: Generator) -> Case:
    """The season changes how easily each species is seen, and not its growth."""
    growth, noise = community(rng, 3, 0.2, 0.6), rng.uniform(0.15, 0.3)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise)
    wave = rng.uniform(0.2, 0.5, 3) * np.sin(2 * np.pi * (run.ts[:, None] / 12 + rng.random(3)))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.1) * np.exp(wave), **monthly(150))
