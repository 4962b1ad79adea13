"""Simulated surveys of many kinds, with random parameters and known answers. NumPy alone.

The truth is the product of the deterministic one-step propagators at the true states, over three
samples, in units of each observed column's standard deviation.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator

import jaxperturb as jp

HORIZON = 3
Growth = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Per-capita growth from times (N,) and abundances (N, S). For a map, the log of the ratio."""


@dataclasses.dataclass
class Run:
    ts: np.ndarray
    states: np.ndarray
    steps: np.ndarray
    # Log abundances (N, S) at times (N,), after spans (N,) without shocks.
    move: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclasses.dataclass
class Case:
    series: jp.TimeSeries
    median: np.ndarray
    share: np.ndarray
    runs: list[Run] = dataclasses.field(default_factory=list)


def _move(
    growth: Growth, t: np.ndarray, u: np.ndarray, span: np.ndarray, pieces: int
) -> np.ndarray:
    """Log abundances after `span`, by Runge-Kutta; with no pieces, one iteration of a map."""
    if not pieces:
        return u + growth(t, np.exp(u))
    h = span / pieces
    for i in range(pieces):
        now, k = t + i * h, h[:, None]
        a = growth(now, np.exp(u))
        b = growth(now + h / 2, np.exp(u + k * a / 2))
        c = growth(now + h / 2, np.exp(u + k * b / 2))
        u = u + k * (a + 2 * b + 2 * c + growth(now + h, np.exp(u + k * c))) / 6
    return u


def _run(
    rng: Generator,
    growth: Growth,
    start: np.ndarray,
    ts: np.ndarray,
    noise: float | np.ndarray,
    *,
    flow: bool = True,
    shared: float = 0.0,
    warm_up: int = 30,
) -> Run:
    """`noise` is the sd of the log abundances' shocks over a usual interval."""
    usual, size, pieces = np.median(np.diff(ts)), len(start), 6 if flow else 1
    times, u, logs = np.append(ts[0] - usual * np.arange(warm_up, 0, -1), ts), np.log([start]), []
    for t, span in zip(times, np.diff(times, append=ts[-1] + usual), strict=True):
        logs.append(u[0])
        for i in range(pieces):
            h, sd = np.array([span / pieces]), noise * np.sqrt(span / pieces / usual)
            shock = np.sqrt(shared) * rng.normal() + np.sqrt(1 - shared) * rng.normal(size=size)
            u = _move(growth, t + i * h, u, h, int(flow)) + sd * shock - flow * sd**2 / 2
    logs = np.array(logs[warm_up:])
    move = functools.partial(_move, growth, pieces=16 * flow)
    # The complex step gives derivatives to rounding.
    ends = [np.exp(move(ts[:-1], logs[:-1] + 1e-20j * e, np.diff(ts))) for e in np.eye(size)]
    states = np.exp(logs)
    return Run(ts, states, np.stack(ends, -1).imag * 1e20 / states[:-1, None], move)


def _case(
    runs: list[Run], values: np.ndarray, seen: list[int] | None = None, **options: object
) -> Case:
    seen = list(range(values.shape[1])) if seen is None else seen
    unit, medians, shares = np.nanstd(values, 0, ddof=1), [], []
    for run in runs:
        for row in range(len(run.ts)):
            if row + HORIZON >= len(run.ts):
                product, duration = np.full((len(seen),) * 2, np.nan), 1.0
            else:
                product = np.linalg.multi_dot(run.steps[row : row + HORIZON][::-1])
                product = product[np.ix_(seen, seen)] * unit / unit[:, None]
                duration = run.ts[row + HORIZON] - run.ts[row]
            spread = (product**2).sum(1)
            medians.append(np.log(spread.mean()) / 2 / duration)
            shares.append(spread / spread.sum())
    series = jp.TimeSeries(np.concatenate([run.ts for run in runs]), values, **options)
    return Case(series, np.array(medians), np.array(shares), runs)


def _lognormal(
    rng: Generator, states: np.ndarray, low: float = 0.05, high: float = 0.2
) -> np.ndarray:
    return states * rng.lognormal(0, rng.uniform(low, high), states.shape)


def _predator_prey(rng: Generator, rows: int, uneven: bool = False) -> Run:
    r, attack, death = rng.uniform(0.8, 1.3), rng.uniform(0.9, 1.3), rng.uniform(0.25, 0.45)
    half = rng.uniform(0.3, 0.5)
    rest = half * death / (attack - death)
    capacity = (half + 2 * rest) * rng.uniform(1.05, 1.45)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        prey, predator = x.T
        eaten = attack / (half + prey)
        return np.stack([r * (1 - prey / capacity) - eaten * predator, eaten * prey - death], 1)

    spans = rng.uniform(0.8, 1.6) * (rng.uniform(0.5, 1.5, rows) if uneven else np.ones(rows))
    return _run(rng, growth, np.array([rest, half / 2]), np.cumsum(spans), rng.uniform(0.03, 0.08))


def _food_chain(rng: Generator, spacing: float) -> Run:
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
    run = _run(rng, growth, start, ts, rng.uniform(0.01, 0.025))
    # Noise can tip the chain into a state in which the top predator dies out.
    return run if run.states[:, 2].min() > 0.3 else _food_chain(rng, spacing)


def _interactions(rng: Generator, size: int, sd: float, links: float = 1.0) -> np.ndarray:
    """A stable matrix with -1 on the diagonal."""
    while True:
        A = rng.normal(-0.3 * sd, sd, (size, size)) * (rng.uniform(size=(size, size)) < links)
        np.fill_diagonal(A, -1)
        if np.linalg.eigvalsh(A + A.T).max() < -0.3:
            return A


def _community(
    rng: Generator, size: int, low: float, high: float, sd: float = 0.4, links: float = 1.0
) -> Growth:
    """Lotka-Volterra, at rest where every abundance is 1."""
    rates = rng.uniform(low, high, (size, 1)) * _interactions(rng, size, sd, links)
    return lambda _, x: (x - 1) @ rates.T


def cycle(rng: Generator) -> Case:
    run = _predator_prey(rng, 150)
    return _case([run], _lognormal(rng, run.states))


def chaos(rng: Generator) -> Case:
    run = _food_chain(rng, rng.uniform(2, 3))
    additive = np.abs(rng.normal(run.states, 0.1 * run.states.std(0)))
    return _case([run], additive if rng.uniform() < 0.5 else _lognormal(rng, run.states, 0.03, 0.1))


def counts(rng: Generator) -> Case:
    run, shape = _predator_prey(rng, 150), rng.uniform(6, 30)
    scale = rng.uniform(5, 25, 2) / run.states.mean(0)
    shift, move = np.log(scale), run.move
    steps = run.steps * scale[:, None] / scale
    run = Run(
        run.ts, run.states * scale, steps, lambda t, u, span: move(t, u - shift, span) + shift
    )
    return _case([run], rng.poisson(rng.gamma(shape, run.states / shape)).astype(float))


def short(rng: Generator) -> Case:
    run = _predator_prey(rng, 40)
    return _case([run], _lognormal(rng, run.states, 0.05, 0.15))


def patchy(rng: Generator) -> Case:
    """Uneven times, and a tenth of the cells empty."""
    run = _predator_prey(rng, 150, uneven=True)
    values = _lognormal(rng, run.states)
    return _case([run], np.where(rng.uniform(size=values.shape) < 0.1, np.nan, values))


def _seasonal(rng: Generator, dated: bool) -> Case:
    base, phase = _community(rng, 3, 0.3, 0.9), rng.uniform(0, 2 * np.pi, 3)
    strength, crowding = rng.uniform(0.2, 0.7, 3), rng.uniform() < 0.5

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        wave = strength * np.sin(2 * np.pi * t[:, None] / 12 + phase)
        return base(t, x * np.exp(wave)) if crowding else base(t, x) + wave

    run = _run(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.08, 0.18))
    dates = pd.date_range("2001-01-01", periods=150, freq="MS").strftime("%Y-%m-%d")
    options = {"dates": list(dates), "time_unit": "month"} if dated else {}
    return _case([run], _lognormal(rng, run.states), **options)


def generations(rng: Generator) -> Case:
    growth = _community(rng, 3, 1.6, 2.5, sd=0.15)
    run = _run(
        rng, growth, rng.uniform(0.5, 1.5, 3), np.arange(80.0), rng.uniform(0.04, 0.12), flow=False
    )
    return _case([run], _lognormal(rng, run.states, 0.05, 0.15))


def unlinked(rng: Generator) -> Case:
    """A slow return, and counts so poor that they hide it."""
    growth = _community(rng, 4, 0.12, 0.35, links=0)
    run = _run(rng, growth, np.ones(4), np.arange(120.0), rng.uniform(0.1, 0.18))
    return _case([run], _lognormal(rng, run.states, 0.2, 0.3))


def weather(rng: Generator) -> Case:
    growth, noise = _community(rng, 3, 0.3, 0.8), rng.uniform(0.15, 0.3)
    run = _run(rng, growth, np.ones(3), np.arange(150.0), noise, shared=rng.uniform(0.5, 0.85))
    return _case([run], _lognormal(rng, run.states, 0.05, 0.15))


def gompertz(rng: Generator) -> Case:
    linear = _community(rng, 4, 0.2, 0.6)
    growth = lambda t, x: linear(t, 1 + np.log(x))  # noqa: E731
    run = _run(rng, growth, np.ones(4), np.arange(120.0), rng.uniform(0.2, 0.4), flow=False)
    return _case([run], _lognormal(rng, run.states))


def plots(rng: Generator) -> Case:
    """Five replicates with the same dynamics at different levels."""
    base, runs = _community(rng, 3, 0.2, 0.6), []
    for level in rng.lognormal(0, 0.4, (5, 3)):
        start = level * rng.lognormal(-0.7, 0.7, 3)
        growth = lambda t, x, level=level: base(t, x / level)  # noqa: E731
        runs.append(_run(rng, growth, start, np.arange(30.0), 0.12, warm_up=0))
    values = _lognormal(rng, np.vstack([run.states for run in runs]), 0.05, 0.15)
    return _case(runs, values, replicate=np.repeat(np.arange(5), 30))


def trend(rng: Generator) -> Case:
    base, drift = _community(rng, 3, 0.3, 0.8), rng.uniform(-1.2, 1.2, 3) / 150
    growth = lambda t, x: base(t, x * np.exp(drift * t[:, None]))  # noqa: E731
    run = _run(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.12, 0.25))
    return _case([run], _lognormal(rng, run.states, 0.05, 0.15))


def treated(rng: Generator) -> Case:
    """Three known treatments, given as a covariate that holds until the next sample."""
    base, harm, dose = _community(rng, 3, 0.3, 0.8), rng.uniform(0, 0.9, 3), np.zeros(200)
    for first in rng.integers(5, 40, 3) + np.array([0, 50, 100]):
        dose[first : first + 5] = 1
    growth = lambda t, x: base(t, x) - harm * dose[np.floor(t + 1e-9).astype(int), None]  # noqa: E731
    run = _run(rng, growth, np.ones(3), np.arange(150.0), rng.uniform(0.08, 0.15))
    return _case([run], _lognormal(rng, run.states), covariates={"dose": dose[:150]})


def many(rng: Generator, size: int = 10, rows: int = 150) -> Case:
    growth = _community(rng, size, 0.25, 0.7, sd=0.4 if size < 20 else 0.25, links=2.5 / size)
    run = _run(rng, growth, np.ones(size), np.arange(float(rows)), rng.uniform(0.15, 0.3))
    return _case([run], _lognormal(rng, run.states, 0.05, 0.12))


def sparse_web(rng: Generator, links: float, shared: float) -> tuple[Case, np.ndarray]:
    """Five or ten species with about `links` partners each, and the matrix of their direct effects.

    Pairs are predator and prey, with weak one-way effects besides.
    """
    size, noise = rng.choice([5, 10]), rng.uniform(0.12, 0.25)
    eats = np.triu(rng.uniform(0.3, 1.2, (size, size)), 1) * (
        rng.random((size, size)) < links / size
    )
    A = _interactions(rng, size, 0.3, links / size / 4) + eats.T - eats
    direct = rng.uniform(0.25, 0.7, (size, 1)) * A
    growth = lambda _, x: (x - 1) @ direct.T  # noqa: E731
    run = _run(rng, growth, np.ones(size), np.arange(150.0), noise, shared=shared)
    return _case([run], _lognormal(rng, run.states, 0.05, 0.15)), direct


def parasitoid(rng: Generator) -> Case:
    """Outside the family: a host with Beverton-Holt crowding, and clumped attacks."""
    fecundity, clumping, capacity = rng.uniform(2, 4), rng.uniform(1.2, 3), rng.uniform(6, 12)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        host, wasp = x.T
        escape = (1 + wasp / clumping) ** -clumping
        crowding = 1 + (fecundity - 1) * host / capacity
        return np.log(np.stack([fecundity * escape / crowding, host * (1 - escape) / wasp], 1))

    run = _run(rng, growth, np.ones(2), np.arange(80.0), rng.uniform(0.1, 0.25), flow=False)
    return _case([run], _lognormal(rng, run.states, 0.05, 0.15))


def interference(rng: Generator) -> Case:
    """Outside the family: θ-logistic prey, and a predator that switches and hinders itself."""
    r, power, attack = rng.uniform(0.6, 1.1, 2), rng.uniform(0.5, 2.5), rng.uniform(1.5, 3)
    hindrance, death = rng.uniform(0.1, 0.5), rng.uniform(0.2, 0.35)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        prey, predator = x[:, :2], x[:, 2:]
        risk = attack * prey / (1 + 2 * (prey**2).sum(1, keepdims=True) + hindrance * predator)
        gain = (risk * prey).sum(1, keepdims=True) - death
        return np.hstack([r * (1 - prey**power) - risk * predator, gain])

    run = _run(rng, growth, np.full(3, 0.5), np.arange(150.0), rng.uniform(0.1, 0.2))
    return _case([run], _lognormal(rng, run.states, 0.05, 0.12))


def outliers(rng: Generator) -> Case:
    """One sample in twenty is wrong by a factor of two or three."""
    run = _predator_prey(rng, 150)
    slips = rng.lognormal(0, 1, run.states.shape) ** (rng.uniform(size=run.states.shape) < 0.05)
    return _case([run], _lognormal(rng, run.states, 0.05, 0.15) * slips)


def hidden_species(rng: Generator) -> Case:
    run, seen = _food_chain(rng, rng.uniform(2.5, 4.5)), sorted(rng.permutation(3)[:2].tolist())
    return _case([run], _lognormal(rng, run.states[:, seen], 0.03, 0.1), seen)


def hidden_driver(rng: Generator) -> Case:
    """A slow, unrecorded driver that acts on every species."""
    base, effect, weather = _community(rng, 3, 0.3, 0.8), rng.normal(0, 0.25, 3), [0.0]
    for shock in rng.normal(size=200):
        weather.append(0.85 * weather[-1] + 0.5 * shock)

    def growth(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return base(t, x) + effect * np.interp(t, np.arange(-40, 161), weather)[:, None]

    run = _run(rng, growth, np.ones(3), np.arange(150.0), 0.08)
    return _case([run], _lognormal(rng, run.states, 0.05, 0.15))


def delayed(rng: Generator) -> Case:
    """Two competitors whose crowding acts a generation late."""
    r, rivalry = rng.uniform(0.7, 1.2, 2), rng.uniform(0, 0.3)

    def growth(_: np.ndarray, x: np.ndarray) -> np.ndarray:
        now, before = x[:, :2], x[:, 2:]
        return np.hstack([r * (1 - before - rivalry * (now[:, ::-1] - 1)), np.log(now / before)])

    run = _run(rng, growth, np.ones(4), np.arange(80.0), np.array([0.15, 0.15, 0, 0]), flow=False)
    return _case([run], _lognormal(rng, run.states[:, :2], 0.05, 0.15), [0, 1])


def _meaningless(values: np.ndarray) -> Case:
    series = jp.TimeSeries(np.arange(float(len(values))), values)
    return Case(series, np.full(len(values), np.nan), np.full(values.shape, np.nan))


def white_noise(rng: Generator) -> Case:
    return _meaningless(_lognormal(rng, np.ones((150, 3)), 0.1, 0.8))


def shuffled(rng: Generator) -> Case:
    return _meaningless(rng.permutation(np.asarray(rng.choice([cycle, counts])(rng).series.values)))


COMPLETE: dict[str, Callable[[Generator], Case]] = {
    **{
        f.__name__: f for f in (cycle, chaos, counts, short, patchy, generations, unlinked, weather)
    },
    "seasonal": lambda rng: _seasonal(rng, dated=True),
    "undated_season": lambda rng: _seasonal(rng, dated=False),
    **{f.__name__: f for f in (gompertz, plots, trend, treated, many)},
    **{f.__name__: f for f in (parasitoid, interference, outliers)},
}
INCOMPLETE = {f.__name__: f for f in (hidden_species, hidden_driver, delayed)}
MEANINGLESS = {f.__name__: f for f in (white_noise, shuffled)}
KINDS = COMPLETE | INCOMPLETE | MEANINGLESS


def draw(kind: str, seed: int) -> Case:
    return KINDS[kind](np.random.default_rng([seed, *kind.encode()]))
