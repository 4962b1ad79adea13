"""Noisy series with known growth rates, after Medeiros, Neubert, Sosik and Munch (section S7.4)."""

import jax.random as jr
import numpy as np

import jaxperturb as jp

SAMPLES, HORIZON = 150, 10
# The process noise and the length of the record.
SYSTEMS = {"rosenzweig_macarthur_cycle": (0.04, 85), "hastings_powell_chaos": (0.01, 420)}


def observe(states: np.ndarray, spread: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal errors, redrawn until the value is positive."""
    observed = np.zeros_like(states)
    while (observed <= 0).any():
        observed = np.where(observed > 0, observed, rng.normal(states, spread))
    return observed


def noisy_series(name: str, seed: int) -> tuple[jp.TimeSeries, np.ndarray]:
    """A series with 10% observation noise, and its true median growth rate over ten samples."""
    s, (noise, length) = jp.scenarios.get(name), SYSTEMS[name]
    ts = np.linspace(0, length, SAMPLES)
    states = np.asarray(jp.simulate(s.model, s.x0, ts, noise=noise, key=jr.key(seed)).states)
    observed = observe(states, 0.1 * states.std(0), np.random.default_rng(seed))
    return jp.TimeSeries(ts, observed, s.species), median_rate(
        jp.linearize_along(s.model, states, ts)
    )


def median_rate(lin: jp.Linearization) -> np.ndarray:
    return jp.growth_rates(lin, steps=HORIZON).median[:-HORIZON]  # type: ignore


def score(estimate: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The correlation, and the RMSE over the truth's standard deviation."""
    errors = np.asarray(estimate - truth)
    return np.corrcoef(estimate, truth)[0, 1], np.sqrt(np.mean(errors**2)) / np.std(
        np.asarray(truth)
    )
