"""Kinds of survey that count every species, but that no model of `StateSpace` describes."""

import numpy as np
from numpy.random import Generator

from .systems import autoregression, community, predator_prey
from .truth import Case, case_of, counted, lognormal, simulated


def parasitoid(rng: Generator) -> Case:
    """A host with Beverton-Holt crowding, and clumped attacks."""
    fecundity, clumping, capacity = rng.uniform(2, 4), rng.uniform(1.2, 3), rng.uniform(6, 12)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        host, wasp = x.T
        escape = (1 + wasp / clumping) ** -clumping
        crowding = 1 + (fecundity - 1) * host / capacity
        return np.log(np.stack([fecundity * escape / crowding, host * (1 - escape) / wasp], 1))

    run = simulated(rng, growth, np.ones(2), np.arange(80.0), rng.uniform(0.1, 0.25), flow=False)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def interference(rng: Generator) -> Case:
    """θ-logistic prey, and a predator that switches and hinders itself."""
    r, power, attack = rng.uniform(0.6, 1.1, 2), rng.uniform(0.5, 2.5), rng.uniform(1.5, 3)
    hindrance, death = rng.uniform(0.1, 0.5), rng.uniform(0.2, 0.35)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        prey, predator = x[:, :2], x[:, 2:]
        risk = attack * prey / (1 + 2 * (prey**2).sum(1, keepdims=True) + hindrance * predator)
        gain = (risk * prey).sum(1, keepdims=True) - death
        return np.hstack([r * (1 - prey**power) - risk * predator, gain])

    run = simulated(rng, growth, np.full(3, 0.5), np.arange(150.0), rng.uniform(0.1, 0.2))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.12))


def beetles(rng: Generator, rows: int = 80) -> Case:
    """Larvae, pupae and adults, which eat their young (Costantino et al. 1997)."""
    eggs, deaths, eaten = rng.uniform(5, 10), rng.uniform(0.3, 0.9), rng.uniform(0.2, 1)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        larvae, pupae, adults = x.T
        young = eggs * adults * np.exp(-1.2 * larvae - 1.15 * adults)
        grown = pupae * np.exp(-eaten * adults) + (1 - deaths) * adults
        return np.log(np.stack([young, 0.8 * larvae, grown], 1) / x)

    ts = np.arange(float(rows))
    run = simulated(rng, growth, np.ones(3), ts, rng.uniform(0.1, 0.2), flow=False)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.12))


def immigration(rng: Generator) -> Case:
    base, arrivals = community(rng, 3, 0.2, 0.6), rng.uniform(0.03, 0.2, 3)
    growth = lambda t, x: base(t, 1.3 * x) + arrivals / x  # noqa: E731
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.25, 0.4))
    return case_of([run], lognormal(rng, run.states))


def catastrophes(rng: Generator) -> Case:
    """Floods that nobody recorded."""
    kicks = -rng.uniform(0.5, 1.5, 3) * (rng.uniform(size=(150, 1)) < 0.04)
    growth, noise = community(rng, 3, 0.25, 0.7), rng.uniform(0.06, 0.12)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise, kicks=kicks)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def densities(rng: Generator) -> Case:
    """Small counts, divided by the volume that was searched."""
    run, volume = predator_prey(rng, 150), rng.uniform(4, 15, 2)
    volume /= run.states.mean(0)
    return case_of([run], rng.poisson(run.states * volume) / volume)


def mutualists(rng: Generator) -> Case:
    """Two plants and the pollinator that they need, whose benefits level off."""
    pace, benefit, rivalry = rng.uniform(0.2, 0.5, 3), rng.uniform(1, 2, 3), rng.uniform(0.1, 0.5)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        partners = np.stack([x[:, 2], x[:, 2], x[:, 0] + x[:, 1]], 1)
        crowding = x + rivalry * x[:, [1, 0, 2]] * [1, 1, 0]
        return pace * (0.4 + benefit * partners / (1 + partners) - crowding)

    run = simulated(rng, growth, np.ones(3), np.arange(120.0), rng.uniform(0.15, 0.3))
    return counted(rng, run, rng.uniform(30, 150, 3), rng.uniform(30, 100))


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


def recruitment(rng: Generator) -> Case:
    """Young and adult fish; the young vary far more (Ricker 1954)."""
    eggs, survival, maturing = rng.uniform(3, 10), rng.uniform(0.3, 0.7), rng.uniform(0.3, 0.6)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        young, adults = x.T
        born, grown = eggs * adults * np.exp(-adults), survival * adults + maturing * young
        return np.log(np.stack([born, grown], 1) / x)

    noise = rng.uniform([0.3, 0.05], [0.6, 0.15])
    run = simulated(rng, growth, np.ones(2), np.arange(60.0), noise, flow=False)
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def annuals(rng: Generator) -> Case:
    """Three annual plants, whose seeds may wait in the soil (Levine and HilleRisLambers 2009)."""
    seeds, dormant = rng.uniform(3, 8, 3), rng.uniform(0.1, 0.5, 3)
    rivalry = np.maximum(rng.uniform(0.1, 0.5, (3, 3)), np.eye(3))

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.log(dormant + (1 - dormant) * seeds / (1 + (seeds - 1) * (x @ rivalry.T)))

    noise, shared = rng.uniform(0.25, 0.5), rng.uniform(0.2, 0.6)
    run = simulated(rng, growth, np.ones(3), np.arange(80.0), noise, flow=False, shared=shared)
    return counted(rng, run, rng.uniform(50, 300, 3), rng.uniform(50, 200))


def allee(rng: Generator) -> Case:
    """Prey that do poorly when rare, which a predator holds near a steady level."""
    r, threshold = rng.uniform(1.2, 2.4), rng.uniform(0.05, 0.15)
    attack, rest = rng.uniform(0.6, 1), rng.uniform(0.62, 0.72)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        prey, predator = x.T
        own = r * (1 - prey) * (prey - threshold)
        return np.stack([own - attack * predator, attack * (prey - rest)], 1)

    ts, noise = 1.5 * np.arange(150), rng.uniform(0.04, 0.07)
    run = simulated(rng, growth, np.array([rest, 0.3]), ts, noise)
    return case_of([run], lognormal(rng, run.states, 0.03, 0.08))
