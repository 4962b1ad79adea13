"""Kinds of survey that count every species, and on which the fit was not tuned."""

import numpy as np
from numpy.random import Generator

from .systems import autoregression, community
from .truth import Case, case_of, counted, lognormal, simulated


def fishery(rng: Generator) -> Case:
    """A forage fish and its predator, under a recorded fishing effort."""
    r, attack, death = rng.uniform(0.6, 1.1), rng.uniform(0.4, 0.7), rng.uniform(0.1, 0.2)
    catchability = rng.uniform([0.05, 0.03], [0.25, 0.1])
    fishing = np.exp(autoregression(0.9, 0.2 * rng.normal(size=160)))

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        (prey, predator), effort = x.T, fishing[np.floor(t + 30 + 1e-9).astype(int), None]
        own = np.stack([r * (1 - prey / 2) - attack * predator, attack * prey - death], 1)
        return own - catchability * effort

    run = simulated(rng, growth, np.ones(2), np.arange(120.0), rng.uniform(0.1, 0.2))
    return case_of([run], lognormal(rng, run.states), covariates={"fishing": fishing[30:150]})


def patches(rng: Generator) -> Case:
    """One species in a source and two poorer patches, which exchange migrants."""
    r, moving = rng.uniform([0.5, 0.1, -0.2], [1, 0.4, 0.1]), rng.uniform(0.05, 0.2)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        return r - 0.5 * x + moving * (x.mean(1, keepdims=True) / x - 1)

    noise, shared = rng.uniform(0.2, 0.35), rng.uniform(0, 0.5)
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), noise, shared=shared)
    return counted(rng, run, rng.uniform(30, 120, 3), rng.uniform(40, 150))


def chemostat(rng: Generator) -> Case:
    """A nutrient, an alga and a grazer, all of them measured."""
    dilution, uptake = rng.uniform(0.15, 0.3), rng.uniform(1, 1.6)
    grazing, supply = rng.uniform(0.8, 1.2), rng.uniform(1.5, 3)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        nutrient, alga, grazer = x.T
        taken, eaten = uptake / (0.8 + nutrient), grazing / (1 + alga)
        renewal = dilution * supply / nutrient - taken * alga
        return np.stack([renewal, taken * nutrient - eaten * grazer, eaten * alga], 1) - dilution

    run = simulated(rng, growth, np.full(3, 0.6), np.arange(150.0), rng.uniform(0.06, 0.14))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def cold_winters(rng: Generator) -> Case:
    """A predator whose deaths follow weather that nobody recorded."""
    r, attack, death = rng.uniform(0.8, 1.3), rng.uniform(0.8, 1.2), rng.uniform(0.25, 0.4)
    capacity, persistence = rng.uniform(1.8, 2.8), rng.uniform(0.3, 0.8)
    cold = autoregression(persistence, rng.normal(0, 0.3 * np.sqrt(1 - persistence**2), 190))

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        (prey, predator), deaths = x.T, death * np.exp(np.interp(t, np.arange(-30, 161), cold))
        eaten = attack / (1 + prey)
        return np.stack([r * (1 - prey / capacity) - eaten * predator, eaten * prey - deaths], 1)

    run = simulated(rng, growth, np.ones(2), np.arange(150.0), rng.uniform(0.05, 0.12))
    return case_of([run], lognormal(rng, run.states))


def thirty_years(rng: Generator) -> Case:
    """Annual counts of three competitors, for as long as one career."""
    growth, noise = community(rng, 3, 0.4, 1.5, sd=0.3), rng.uniform(0.2, 0.35)
    shared = rng.uniform(0, 0.6)
    run = simulated(rng, growth, np.ones(3), np.arange(30.0), noise, flow=False, shared=shared)
    return counted(rng, run, rng.uniform(50, 300, 3), rng.uniform(50, 200))
