"""Communities with random parameters, which several kinds of survey share."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from .truth import Growth, Run, simulated


def predator_prey(rng: Generator, rows: int, uneven: bool = False) -> Run:
    r, attack, death = rng.uniform(0.8, 1.3), rng.uniform(0.9, 1.3), rng.uniform(0.25, 0.45)
    half = rng.uniform(0.3, 0.5)
    rest = half * death / (attack - death)
    capacity = (half + 2 * rest) * rng.uniform(1.05, 1.45)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        prey, predator = x.T
        eaten = attack / (half + prey)
        return np.stack([r * (1 - prey / capacity) - eaten * predator, eaten * prey - death], 1)

    spans = rng.uniform(0.8, 1.6) * (rng.uniform(0.5, 1.5, rows) if uneven else np.ones(rows))
    return simulated(
        rng, growth, np.array([rest, half / 2]), np.cumsum(spans), rng.uniform(0.03, 0.08)
    )


def food_chain(rng: Generator, spacing: float) -> Run:
    a1, a2, b1, d1, d2 = np.array([0.8036, 0.23008, 0.16129, 0.4, 0.08]) * rng.uniform(
        0.98, 1.02, 5
    )

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        plant, grazer, hunter = x.T
        grazing, hunting = a1 / (b1 + plant), a2 / (0.5 + grazer)
        losses = grazing * grazer, d1 + hunting * hunter, d2
        gains = 1 - plant / 0.99, grazing * plant, hunting * grazer
        return np.stack([gain - loss for gain, loss in zip(gains, losses, strict=True)], 1)

    start, ts = np.array([0.24, 0.25, 0.85]), spacing * np.arange(150)
    run = simulated(rng, growth, start, ts, rng.uniform(0.01, 0.025))
    # Noise can tip the chain into a state in which the top predator dies out.
    return run if run.states[:, 2].min() > 0.3 else food_chain(rng, spacing)


def interactions(rng: Generator, size: int, sd: float, links: float = 1.0) -> np.ndarray:
    """A stable matrix with -1 on the diagonal."""
    while True:
        A = rng.normal(-0.3 * sd, sd, (size, size)) * (rng.uniform(size=(size, size)) < links)
        np.fill_diagonal(A, -1)
        if np.linalg.eigvalsh(A + A.T).max() < -0.3:
            return A


def community(
    rng: Generator, size: int, low: float, high: float, sd: float = 0.4, links: float = 1.0
) -> Growth:
    """Lotka-Volterra, at rest where every abundance is 1."""
    rates = rng.uniform(low, high, (size, 1)) * interactions(rng, size, sd, links)
    return lambda _, x: (x - 1) @ rates.T


def autoregression(persistence: float, shocks: np.ndarray) -> np.ndarray:
    """A driver that starts from zero, with one row more than `shocks`."""
    rows = [np.zeros_like(shocks[0])]
    for shock in shocks:
        rows.append(persistence * rows[-1] + shock)
    return np.array(rows)


def dated(rows: int, frequency: str, time_unit: str) -> dict:
    """The options that date a series."""
    dates = pd.date_range("2001-01-01", periods=rows, freq=frequency).strftime("%Y-%m-%d")
    return {"dates": list(dates), "time_unit": time_unit}


def monthly(rows: int) -> dict:
    return dated(rows, "MS", "month")
