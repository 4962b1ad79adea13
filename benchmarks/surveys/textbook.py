"""Surveys of textbook systems, each of three species and 120 samples."""

import numpy as np
from numpy.random import Generator

from .systems import interactions
from .truth import Case, case_of, counted, lognormal, simulated

_TIMES = np.arange(120.0)


def logistic_maps(rng: Generator) -> Case:
    """As in Sugihara et al. (2012)."""
    r, crowding = rng.uniform(3.3, 3.75, 3), rng.uniform(0, 0.1, (3, 3))
    np.fill_diagonal(crowding, r)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(r - x @ crowding.T, 1e-3))

    run = simulated(rng, growth, np.full(3, 0.4), _TIMES, 0.008, flow=False)
    return case_of([run], lognormal(rng, run.states, 0.02, 0.08))


def leslie_gower(rng: Generator) -> Case:
    """Competitors with Beverton and Holt's crowding."""
    fecundity, crowding = rng.uniform(1.5, 6, 3), rng.uniform(0.1, 0.7, (3, 3))
    np.fill_diagonal(crowding, 1)
    crowding *= ((fecundity - 1) / crowding.sum(1))[:, None]

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.log(fecundity / (1 + x @ crowding.T))

    run = simulated(rng, growth, np.ones(3), _TIMES, rng.uniform(0.2, 0.4), flow=False)
    return case_of([run], lognormal(rng, run.states))


def theta_logistic(rng: Generator) -> Case:
    theta, pace = np.exp(rng.uniform(np.log(0.3), np.log(4), 3)), rng.uniform(0.3, 0.9, 3)
    links = interactions(rng, 3, 0.3) + np.eye(3)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        return pace * ((1 - x**theta) / theta + (x - 1) @ links.T)

    run = simulated(rng, growth, np.ones(3), _TIMES, rng.uniform(0.1, 0.2))
    return case_of([run], lognormal(rng, run.states, 0.03, 0.1))


def intraguild(rng: Generator) -> Case:
    """A predator that eats both a consumer and its resource."""
    grazing, sharing, hunting = np.array([1, 0.3, 0.5]) * rng.uniform(0.85, 1.15, 3)
    links = np.array(
        [
            [-0.48, -grazing, -sharing],
            [0.8 * grazing, -0.05, -hunting],
            [0.6 * sharing, 0.7 * hunting, -0.05],
        ]
    )

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.array([1.2, -0.35, -0.35]) + x @ links.T

    run = simulated(rng, growth, np.full(3, 0.7), _TIMES, rng.uniform(0.08, 0.15))
    return counted(rng, run, rng.uniform(20, 200, 3), rng.uniform(20, 100))


def ratio_dependent(rng: Generator) -> Case:
    """A predator of two prey, whose catch depends on how many it must share with."""
    attack = rng.uniform(0.9, 1.3)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        (first, second, predator), catch = x.T, attack / (x.sum(1) + 0.2)
        prey = 1 - first / 2 - catch * predator, 0.7 * (1 - second / 2) - 0.6 * catch * predator
        return np.stack([*prey, 0.8 * catch * (first + 0.6 * second) - 0.35], 1)

    run = simulated(rng, growth, np.ones(3), _TIMES, rng.uniform(0.12, 0.25))
    return case_of([run], lognormal(rng, run.states))


def quasi_cycles(rng: Generator) -> Case:
    """A food chain whose damped swings are kept up by shocks."""
    (lower, upper), crowding = rng.uniform(0.4, 0.9, 2), rng.uniform(0.1, 0.3)
    links = np.array(
        [[-crowding, -lower, 0], [0.7 * lower, -0.05, -upper / 2], [0, upper / 2, -0.1]]
    )
    noise = rng.uniform(0.08, 0.15)
    run = simulated(rng, lambda _, x: (x - 1) @ links.T, np.ones(3), _TIMES, noise)
    return case_of([run], lognormal(rng, run.states))


def two_states(rng: Generator) -> Case:
    """Grazed vegetation with two stable levels (May 1977), and two species that it acts on."""
    grazing = rng.uniform(1.9, 2.2)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        plant, helped, harmed = x.T
        own = 1 - plant / 10 - grazing * plant / (1 + plant**2)
        return np.stack([own, (1 - helped) / 2 + plant / 20, 0.4 * (1 - harmed) - 0.03 * plant], 1)

    run = simulated(rng, growth, np.array([3.0, 1, 1]), _TIMES, rng.uniform(0.2, 0.3))
    return case_of([run], lognormal(rng, run.states))
