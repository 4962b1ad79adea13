"""Simulating a survey, and its known answer. NumPy alone.

The truth is the product of the deterministic one-step propagators at the true states, over three
samples, in units of each observed column's standard deviation.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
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
    # The runs' species that the series holds.
    seen: list[int] = dataclasses.field(default_factory=list)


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


def simulated(
    rng: Generator,
    growth: Growth,
    start: np.ndarray,
    ts: np.ndarray,
    noise: float | np.ndarray,
    *,
    flow: bool = True,
    shared: float = 0.0,
    warm_up: int = 30,
    kicks: np.ndarray | None = None,
) -> Run:
    """`noise` is the sd of the log abundances' shocks over a usual interval.

    `kicks` (T, S) are further shocks, just before each sample.
    """
    usual, size, pieces = np.median(np.diff(ts)), len(start), 6 if flow else 1
    times, u, logs = np.append(ts[0] - usual * np.arange(warm_up, 0, -1), ts), np.log([start]), []
    kicks = np.zeros((len(times), 1)) if kicks is None else np.pad(kicks, ((warm_up, 0), (0, 0)))
    for t, span, kick in zip(times, np.diff(times, append=ts[-1] + usual), kicks, strict=True):
        u = u + kick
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


def case_of(
    runs: list[Run], values: np.ndarray, seen: list[int] | None = None, **options: object
) -> Case:
    seen = list(range(values.shape[1])) if seen is None else seen
    series = jp.TimeSeries(np.concatenate([run.ts for run in runs]), values, **options)
    return Case(series, *_answer(runs, seen, np.nanstd(values, 0, ddof=1), HORIZON), runs, seen)


def asked_otherwise(case: Case, units: str, steps: int) -> Case:
    """The same survey, with the truth in other units or over another number of samples."""
    if not case.runs:
        return case
    runs = [_in_logs(run) for run in case.runs] if units == "relative" else case.runs
    sd = np.nanstd(np.asarray(case.series.values), 0, ddof=1)
    median, share = _answer(runs, case.seen, sd if units == "std" else np.ones_like(sd), steps)
    return dataclasses.replace(case, median=median, share=share)


def _in_logs(run: Run) -> Run:
    ends = np.exp(run.move(run.ts[:-1], np.log(run.states[:-1]), np.diff(run.ts)))
    return dataclasses.replace(run, steps=run.steps * run.states[:-1, None] / ends[:, :, None])


def _answer(
    runs: list[Run], seen: list[int], unit: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    medians, shares = [], []
    for run in runs:
        for row in range(len(run.ts)):
            if row + steps >= len(run.ts):
                product, duration = np.full((len(seen),) * 2, np.nan), 1.0
            else:
                product = functools.reduce(np.matmul, run.steps[row : row + steps][::-1])
                product = product[np.ix_(seen, seen)] * unit / unit[:, None]
                duration = run.ts[row + steps] - run.ts[row]
            spread = (product**2).sum(1)
            medians.append(np.log(spread.mean()) / 2 / duration)
            shares.append(spread / spread.sum())
    return np.array(medians), np.array(shares)


def lognormal(
    rng: Generator, states: np.ndarray, low: float = 0.05, high: float = 0.2
) -> np.ndarray:
    return states * rng.lognormal(0, rng.uniform(low, high), states.shape)


def counted(rng: Generator, run: Run, means: np.ndarray, shape: float) -> Case:
    """Negative binomial counts with these means; a large `shape` gives Poisson's."""
    scale, move = means / run.states.mean(0), run.move
    shift, steps = np.log(scale), run.steps * scale[:, None] / scale
    run = Run(
        run.ts, run.states * scale, steps, lambda t, u, span: move(t, u - shift, span) + shift
    )
    return case_of([run], rng.poisson(rng.gamma(shape, run.states / shape)).astype(float))
