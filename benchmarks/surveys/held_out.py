"""Kinds of survey that count every species, and on which the fit was not tuned."""

import numpy as np
from numpy.random import Generator

from .systems import autoregression, community
from .truth import Case, case_of, counted, lognormal, simulated


def mutualists(rng: Generator) -> Case:
    """Two plants and the pollinator that they need, whose benefits level off."""
    pace, benefit, rivalry = rng.uniform(0.2, 0.5, 3), rng.uniform(1, 2, 3), rng.uniform(0.1, 0.5)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        partners = np.stack([x[:, 2], x[:, 2], x[:, 0] + x[:, 1]], 1)
        crowding = x + rivalry * x[:, [1, 0, 2]] * [1, 1, 0]
        return pace * (0.4 + benefit * partners / (1 + partners) - crowding)

    run = simulated(rng, growth, np.ones(3), np.arange(120.0), rng.uniform(0.15, 0.3))
    return counted(rng, run, rng.uniform(30, 150, 3), rng.uniform(30, 100))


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


def temperature(rng: Generator) -> Case:
    """A recorded driver, with another optimum for each species."""
    base, best = community(rng, 3, 0.3, 0.8), rng.uniform(-1, 1, 3)
    warmth = autoregression(0.8, 0.6 * rng.normal(size=160))

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        now = np.interp(t, np.arange(-30, 131), warmth)[:, None]
        return base(t, x) + 0.5 * np.exp(-((now - best) ** 2) / 2) - 0.3

    run = simulated(rng, growth, np.ones(3), np.arange(120.0), rng.uniform(0.06, 0.12))
    return case_of([run], lognormal(rng, run.states), covariates={"warmth": warmth[30:150]})


def scramble(rng: Generator) -> Case:
    """Two insects whose crowding overcompensates (Maynard Smith and Slatkin 1973)."""
    fecundity, abruptness = rng.uniform(3, 6, 2), rng.uniform(2, 3.2, 2)
    rivalry = rng.uniform(0.1, 0.4, 2)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.log(fecundity / (1 + (x + rivalry * x[:, ::-1]) ** abruptness))

    run = simulated(rng, growth, np.ones(2), np.arange(60.0), rng.uniform(0.08, 0.2), flow=False)
    return counted(rng, run, rng.uniform(80, 300, 2), 200)


def epidemic(rng: Generator) -> Case:
    """Healthy and infected hosts, with steady births."""
    births, removal, spread = rng.uniform(0.04, 0.1), rng.uniform(0.5, 1), rng.uniform(3, 6)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        healthy, infected = x.T
        losses = births + spread * removal * infected
        return np.stack([births / healthy - losses, removal * (spread * healthy - 1)], 1)

    start = np.array([1 / spread, births / removal])
    run = simulated(rng, growth, start, np.arange(150.0), rng.uniform(0.08, 0.15))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def droughts(rng: Generator) -> Case:
    """Counts of a grazer and its food, whose capacity follows rain that nobody recorded."""
    r, attack, death = rng.uniform(0.7, 1.2), rng.uniform(0.6, 1), rng.uniform(0.2, 0.35)
    persistence, sd = rng.uniform(0.5, 0.9), rng.uniform(0.2, 0.4)
    rain = autoregression(persistence, rng.normal(0, sd * np.sqrt(1 - persistence**2), 190))

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        (food, grazer), capacity = x.T, 2 * np.exp(np.interp(t, np.arange(-30, 161), rain))
        eaten = attack / (1 + food)
        return np.stack([r * (1 - food / capacity) - eaten * grazer, eaten * food - death], 1)

    run = simulated(rng, growth, np.ones(2), np.arange(150.0), rng.uniform(0.05, 0.1))
    return counted(rng, run, rng.uniform(60, 200, 2), rng.uniform(60, 200))


def die_offs(rng: Generator) -> Case:
    """Annual generations, in which disease now and then strikes one species."""
    kicks = -rng.uniform(1, 2.5, (80, 3)) * (rng.uniform(size=(80, 3)) < 0.03)
    growth, noise = community(rng, 3, 0.5, 1.4, sd=0.25), rng.uniform(0.1, 0.2)
    run = simulated(rng, growth, np.ones(3), np.arange(80.0), noise, flow=False, kicks=kicks)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))
