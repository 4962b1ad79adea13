"""Kinds of survey in which a season or a driver does more than add a wave to growth."""

import numpy as np
from numpy.random import Generator

from .systems import autoregression, community, dated, monthly
from .truth import Case, case_of, lognormal, simulated


def birth_pulse(rng: Generator) -> Case:
    """Each species breeds for about two months a year."""
    base, month, births = community(rng, 3, 0.15, 0.4), rng.uniform(2, 5, 3), rng.uniform(0.8, 1.5)

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        breeding = np.exp(6 * (np.cos(2 * np.pi * (t[:, None] - month) / 12) - 1))
        return base(t, x) + births * (breeding - 1 / 6)

    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.06, 0.12))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15), **monthly(150))


def _during(t: np.ndarray, first: int, length: int, period: int) -> np.ndarray:
    return (np.floor(t[:, None] + 1e-9) - first) % period < length


def cull(rng: Generator) -> Case:
    """Up to two thirds of each species are taken in one month of the year, with no record of it."""
    base, month, taken = community(rng, 3, 0.15, 0.5), rng.integers(12), rng.uniform(0, 1.2, 3)
    growth = lambda t, x: base(t, x) - taken * _during(t, month, 1, 12)  # noqa: E731
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.06, 0.12))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15), **monthly(150))


def harvest_week(rng: Generator) -> Case:
    """Four years of weekly samples, with a harvest in one week of each."""
    base, week, taken = community(rng, 3, 0.1, 0.3), rng.integers(52), rng.uniform(0.3, 1.5, 3)
    growth = lambda t, x: base(t, x) - taken * _during(t, week, 1, 52)  # noqa: E731
    run = simulated(rng, growth, np.ones(3), np.arange(208.0), rng.uniform(0.05, 0.1))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.12), **dated(208, "7D", "week"))


def monsoon(rng: Generator) -> Case:
    """A wet season that starts and ends abruptly."""
    base, first, months = community(rng, 3, 0.2, 0.6), rng.integers(12), rng.integers(3, 6)
    effect = rng.normal(0, 0.5, 3)

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return base(t, x) + effect * (_during(t, first, months, 12) - months / 12)

    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.06, 0.12))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15), **monthly(150))


def lunar(rng: Generator) -> Case:
    """Daily samples of a shore, under the spring tides or the moon."""
    base, period = community(rng, 3, 0.25, 0.7), rng.choice([14.77, 29.53])
    size, phase = rng.uniform(0.3, 0.7, 3), rng.random(3)

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return base(t, x) + size * np.sin(2 * np.pi * (t[:, None] / period + phase))

    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.1, 0.2))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15), **dated(150, "D", "day"))


def _under_a_wave(rng: Generator, period: float, size: np.ndarray, rows: int) -> Case:
    base, phase = community(rng, len(size), 0.2, 0.55), rng.random(len(size))

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return base(t, x) + size * np.sin(2 * np.pi * (t[:, None] / period + phase))

    ts = np.arange(float(rows))
    run = simulated(rng, growth, np.ones(len(size)), ts, rng.uniform(0.08, 0.16))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def weak_cycle(rng: Generator) -> Case:
    """A cycle from outside that is no stronger than the shocks."""
    return _under_a_wave(rng, rng.uniform(10, 35), rng.uniform(0.08, 0.2, 3), 150)


def slow_cycle(rng: Generator) -> Case:
    """One that turns only about three times in the record."""
    return _under_a_wave(rng, rng.uniform(35, 50), rng.uniform(0.15, 0.3, 3), 120)


def one_driven(rng: Generator) -> Case:
    """One that acts on a single species."""
    return _under_a_wave(rng, rng.uniform(7, 32), np.array([rng.uniform(0.25, 0.6), 0, 0]), 150)


def twice_yearly(rng: Generator) -> Case:
    """Forty years of samples in spring and in autumn, with growth in summer and loss in winter."""
    base, size = community(rng, 3, 0.25, 0.7), rng.uniform(0.3, 0.7, 3)
    growth = lambda t, x: base(t, x) + size * np.pi / 2 * np.sin(np.pi * t[:, None])  # noqa: E731
    run = simulated(rng, growth, np.ones(3), np.arange(80.0), rng.uniform(0.1, 0.2))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15))


def transfers(rng: Generator) -> Case:
    """Daily samples of a culture that is diluted once a week."""
    base, day, dilution = community(rng, 3, 0.3, 0.8), rng.integers(7), rng.uniform(0.7, 1.6)
    growth = lambda t, x: base(t, x) - dilution * _during(t, day, 1, 7)  # noqa: E731
    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.06, 0.12))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15), **dated(150, "D", "day"))


def seasonal_grazing(rng: Generator) -> Case:
    """A grazer that feeds most in summer, its food, and a rival plant that it leaves alone."""
    r, attack, death = rng.uniform(0.7, 1.2, 2), rng.uniform(0.6, 1), rng.uniform(0.25, 0.4)
    force, rivalry = rng.uniform(0.4, 0.8), rng.uniform(0.1, 0.4)

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        (food, rival, grazer), eaten = x.T, attack * (1 + force * np.sin(2 * np.pi * t / 12))
        plants = r * (1 - np.stack([food + rivalry * rival, rival + rivalry * food], 1) / 1.5)
        return np.column_stack([plants[:, 0] - eaten * grazer, plants[:, 1], eaten * food - death])

    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.06, 0.12))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.15), **monthly(150))


def rainfall(rng: Generator) -> Case:
    """Carrying capacities that follow a recorded driver."""
    base, effect = community(rng, 3, 0.3, 0.8), rng.normal(0, 0.4, 3)
    rain = autoregression(0.8, 0.6 * rng.normal(size=190))

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return base(t, x / np.exp(effect * np.interp(t, np.arange(-30, 161), rain)[:, None]))

    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.08, 0.15))
    values = lognormal(rng, run.states, 0.05, 0.12)
    return case_of([run], values, covariates={"rain": rain[30:180]})


def hidden_capacity(rng: Generator) -> Case:
    """Carrying capacities that follow the weather, which nobody recorded."""
    base, persistence = community(rng, 3, 0.3, 0.9), rng.uniform(0.5, 0.9)
    shocks = rng.normal(0, np.sqrt(1 - persistence**2), (190, 2))
    table = autoregression(persistence, shocks) @ rng.normal(0, 0.3, (2, 3))

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        capacities = np.stack([np.interp(t, np.arange(-30, 161), own) for own in table.T], 1)
        return base(t, x / np.exp(capacities))

    run = simulated(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.04, 0.1))
    return case_of([run], lognormal(rng, run.states, 0.05, 0.12))
