"""Kinds of survey that some model of `StateSpace` describes."""

import numpy as np
from numpy.random import Generator

from .systems import autoregression, community, food_chain, interactions, monthly, predator_prey
from .truth import Case, case_of, counted, lognormal, simulated


def cycle(rng: Generator) -> Case:
    run = predator_prey(rng, 150)
    return case_of([run], lognormal(rng, run.states))


def chaos(rng: Generator) -> Case:
    run = food_chain(rng, rng.uniform(2, 3))
    additive = np.abs(rng.normal(run.states, 0.1 * run.states.std(0)))
    return case_of(
        [run], additive if rng.uniform() < 0.5 else lognormal(rng, run.states, 0.03, 0.1)
    )


def counts(rng: Generator) -> Case:
    run, shape = predator_prey(rng, 150), rng.uniform(6, 30)
    return counted(rng, run, rng.uniform(5, 25, 2), shape)


def short(rng: Generator) -> Case:
    run = predator_prey(rng, 40)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def patchy(rng: Generator) -> Case:
    """Uneven times, and a tenth of the cells empty."""
    run = predator_prey(rng, 150, uneven=True)
    values = lognormal(rng, run.states)
    return case_of([run], np.where(rng.uniform(size=values.shape) < 0.1, np.nan, values))


def _seasonal(rng: Generator, dated: bool) -> Case:
    base, phase = community(rng, 3, 0.3, 0.9), rng.uniform(0, 2 * np.pi, 3)
    strength, crowding = rng.uniform(0.2, 0.7, 3), rng.uniform() < 0.5

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        wave = strength * np.sin(2 * np.pi * t[:, None] / 12 + phase)
        return base(t, x * np.exp(wave)) if crowding else base(t, x) + wave

    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.08, 0.18))
    return case_of([run], lognormal(rng, run.states), **monthly(150) if dated else {})


def seasonal(rng: Generator) -> Case:
    return _seasonal(rng, dated=True)


def undated_season(rng: Generator) -> Case:
    return _seasonal(rng, dated=False)


def generations(rng: Generator) -> Case:
    growth = community(rng, 3, 1.6, 2.5, sd=0.15)
    run = simulated(
        rng, growth, rng.uniform(0.5, 1.5, 3), np.arange(80.0), rng.uniform(0.04, 0.12), flow=False
    )
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def unlinked(rng: Generator) -> Case:
    """A slow return, and counts so poor that they hide it."""
    growth = community(rng, 4, 0.12, 0.35, links=0)
    run = simulated(rng, growth, np.ones(4), np.arange(120.0), rng.uniform(0.1, 0.18))
    return case_of([run], lognormal(rng, run.states, 0.2, 0.3))


def weather(rng: Generator) -> Case:
    growth, noise = community(rng, 3, 0.3, 0.8), rng.uniform(0.15, 0.3)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise, shared=rng.uniform(0.5, 0.85))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def gompertz(rng: Generator) -> Case:
    linear = community(rng, 4, 0.2, 0.6)
    growth = lambda t, x: linear(t, 1 + np.log(x))  # noqa: E731
    run = simulated(rng, growth, np.ones(4), np.arange(120.0), rng.uniform(0.2, 0.4), flow=False)
    return case_of([run], lognormal(rng, run.states))


def plots(rng: Generator) -> Case:
    """Five replicates with the same dynamics at different levels."""
    base, runs = community(rng, 3, 0.2, 0.6), []
    for level in rng.lognormal(0, 0.4, (5, 3)):
        start = level * rng.lognormal(-0.7, 0.7, 3)
        growth = lambda t, x, level=level: base(t, x / level)  # noqa: E731
        runs.append(simulated(rng, growth, start, np.arange(30.0), 0.12, warm_up=0))
    values = lognormal(rng, np.vstack([run.states for run in runs]), 0.05, 0.15)
    return case_of(runs, values, replicate=np.repeat(np.arange(5), 30))


def trend(rng: Generator) -> Case:
    base, drift = community(rng, 3, 0.3, 0.8), rng.uniform(-1.2, 1.2, 3) / 150
    growth = lambda t, x: base(t, x * np.exp(drift * t[:, None]))  # noqa: E731
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.12, 0.25))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def treated(rng: Generator) -> Case:
    """Three known treatments, given as a covariate that holds until the next sample."""
    base, harm, dose = community(rng, 3, 0.3, 0.8), rng.uniform(0, 0.9, 3), np.zeros(200)
    for first in rng.integers(5, 40, 3) + np.array([0, 50, 100]):
        dose[first : first + 5] = 1
    growth = lambda t, x: base(t, x) - harm * dose[np.floor(t + 1e-9).astype(int), None]  # noqa: E731
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.08, 0.15))
    return case_of([run], lognormal(rng, run.states), covariates={"dose": dose[:150]})


def many(rng: Generator, size: int = 10, rows: int = 150) -> Case:
    growth = community(rng, size, 0.25, 0.7, sd=0.4 if size < 20 else 0.25, links=2.5 / size)
    run = simulated(rng, growth, np.ones(size), np.arange(float(rows)), rng.uniform(0.15, 0.3))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.12))


def sparse_web(rng: Generator, links: float, shared: float) -> tuple[Case, np.ndarray]:
    """Five or ten species with about `links` partners each, and the matrix of their direct effects.

    Pairs are predator and prey, with weak one-way effects besides.
    """
    size, noise = rng.choice([5, 10]), rng.uniform(0.12, 0.25)
    eats = np.triu(rng.uniform(0.3, 1.2, (size, size)), 1) * (
        rng.random((size, size)) < links / size
    )
    A = interactions(rng, size, 0.3, links / size / 4) + eats.T - eats
    direct = rng.uniform(0.25, 0.7, (size, 1)) * A
    growth = lambda _, x: (x - 1) @ direct.T  # noqa: E731
    run = simulated(rng, growth, np.ones(size), np.arange(150.0), noise, shared=shared)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15)), direct


def outliers(rng: Generator) -> Case:
    """One sample in twenty is wrong by a factor of two or three."""
    run = predator_prey(rng, 150)
    slips = rng.lognormal(0, 1, run.states.shape) ** (rng.uniform(size=run.states.shape) < 0.05)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15) * slips)


def rare(rng: Generator) -> Case:
    """Poisson counts of a few individuals."""
    growth, noise = community(rng, 3, 0.2, 0.5), rng.uniform(0.25, 0.4)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise)
    return counted(rng, run, rng.uniform(2, 10, 3), 1e6)


def bloom(rng: Generator) -> Case:
    """Plankton with a forced season, sampled every two weeks but not under the ice."""
    r, attack, death = rng.uniform(0.8, 1.4), rng.uniform(0.7, 1.1), rng.uniform(0.2, 0.35)
    force, half = rng.uniform(0.4, 0.8), rng.uniform(0.8, 1.5)

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        (algae, grazer), light = x.T, 1 + force * np.sin(2 * np.pi * t / 26)
        eaten = attack / (half + algae)
        return np.stack([r * (light - algae / 2) - eaten * grazer, eaten * algae - death], 1)

    run = simulated(rng, growth, np.ones(2), np.arange(156.0), rng.uniform(0.08, 0.15))
    frozen = np.isin(run.ts % 26, [18, 19, 20, 21])[:, None]
    return case_of([run], np.where(frozen, np.nan, lognormal(rng, run.states)))


def frequent(rng: Generator) -> Case:
    """So many samples that little changes between them."""
    growth, noise = community(rng, 3, 0.04, 0.12), rng.uniform(0.05, 0.1)
    run = simulated(rng, growth, np.ones(3), np.arange(300.0), noise)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def shared_years(rng: Generator) -> Case:
    """Eight plots that have their good and bad years together."""
    growth, sd = community(rng, 3, 0.3, 0.8), rng.uniform(0.15, 0.3)
    years = rng.normal(-(sd**2) / 2, sd, (20, 3))
    runs = [simulated(rng, growth, np.ones(3), np.arange(20.0), 0.1, kicks=years) for _ in range(8)]
    values = lognormal(rng, np.vstack([run.states for run in runs]), 0.05, 0.15)
    return case_of(runs, values, replicate=np.repeat(np.arange(8), 20))


def detection_limit(rng: Generator) -> Case:
    """The lowest values are written as zero."""
    run = predator_prey(rng, 150)
    values = lognormal(rng, run.states)
    return case_of([run], values * (values > np.quantile(values, rng.uniform(0.1, 0.25), axis=0)))


def catchability(rng: Generator) -> Case:
    """On a poor day for sampling, all species seem scarce."""
    growth, noise = community(rng, 3, 0.25, 0.7), rng.uniform(0.15, 0.3)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise)
    day = lognormal(rng, np.ones((150, 1)), 0.15, 0.3)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.1) * day)


def regime_shift(rng: Generator) -> Case:
    """The carrying capacities change once, for a reason that is in no column."""
    base, change = community(rng, 3, 0.3, 0.8), rng.lognormal(0, 0.6, 3)
    when = rng.integers(40, 110)
    growth = lambda t, x: base(t, x * change ** (t[:, None] > when))  # noqa: E731
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.12, 0.25))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def hidden_driver(rng: Generator) -> Case:
    """A slow, unrecorded driver that acts on every species."""
    base, effect = community(rng, 3, 0.3, 0.8), rng.normal(0, 0.25, 3)
    weather = autoregression(0.85, 0.5 * rng.normal(size=200))

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return base(t, x) + effect * np.interp(t, np.arange(-40, 161), weather)[:, None]

    run = simulated(rng, growth, np.ones(3), np.arange(150.0), 0.08)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def red_noise(rng: Generator) -> Case:
    """Each species has runs of good and bad times."""
    base = community(rng, 3, 0.3, 0.8)
    persistence, sd = rng.uniform(0.4, 0.8), rng.uniform(0.15, 0.3)
    table = autoregression(persistence, rng.normal(0, sd * np.sqrt(1 - persistence**2), (200, 3)))
    growth = lambda t, x: base(t, x) + table[np.floor(t + 40 + 1e-9).astype(int)]  # noqa: E731
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), 0.03)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def intransitive(rng: Generator) -> Case:
    """Three competitors, each of which beats the next (May and Leonard 1975)."""
    strong, weak, pace = rng.uniform(1.2, 1.5), rng.uniform(0.1, 0.35), rng.uniform(0.7, 1.3, 3)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        return pace * (1 - x - strong * np.roll(x, 1, 1) - weak * np.roll(x, -1, 1))

    run = simulated(rng, growth, np.full(3, 0.4), np.arange(120.0), rng.uniform(0.08, 0.15))
    return case_of([run], lognormal(rng, run.states))


def succession(rng: Generator) -> Case:
    """One cleared plot, as it fills."""
    growth, start = community(rng, 4, 0.1, 0.4), rng.uniform(0.01, 0.1, 4)
    run = simulated(rng, growth, start, np.arange(60.0), rng.uniform(0.05, 0.12), warm_up=0)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def die_offs(rng: Generator) -> Case:
    """Annual generations, in which disease now and then strikes one species."""
    kicks = -rng.uniform(1, 2.5, (80, 3)) * (rng.uniform(size=(80, 3)) < 0.03)
    growth, noise = community(rng, 3, 0.5, 1.4, sd=0.25), rng.uniform(0.1, 0.2)
    run = simulated(rng, growth, np.ones(3), np.arange(80.0), noise, flow=False, kicks=kicks)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))
