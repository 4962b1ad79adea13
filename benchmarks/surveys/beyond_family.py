"""Kinds of survey that count every species, but that no model of `StateSpace` describes."""

import numpy as np
from numpy.random import Generator

from .systems import community, predator_prey
from .truth import Case, case_of, lognormal, simulated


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


def beetles(rng: Generator) -> Case:
    """Larvae, pupae and adults, which eat their young (Costantino et al. 1997)."""
    eggs, deaths, eaten = rng.uniform(5, 10), rng.uniform(0.3, 0.9), rng.uniform(0.2, 1)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        larvae, pupae, adults = x.T
        young = eggs * adults * np.exp(-1.2 * larvae - 1.15 * adults)
        grown = pupae * np.exp(-eaten * adults) + (1 - deaths) * adults
        return np.log(np.stack([young, 0.8 * larvae, grown], 1) / x)

    run = simulated(rng, growth, np.ones(3), np.arange(80.0), rng.uniform(0.1, 0.2), flow=False)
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
