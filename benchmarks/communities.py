"""Recovery of large communities from many pulses."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from .harness import Entry, Job

COMMUNITIES, SPECIES, PULSES, DURATION = 50, 50, 100, 1000.0
PEER_PULSES = 2


@functools.cache
def communities() -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Feasible competitive communities: the matrix, the equilibrium and relative pulses."""
    rng, found = np.random.default_rng(0), []
    while len(found) < COMMUNITIES:
        A = -np.abs(rng.normal(0, 0.1, (SPECIES, SPECIES)))
        np.fill_diagonal(A, -1)
        state = np.linalg.solve(-A, np.ones(SPECIES))
        if state.min() > 0:
            z = rng.normal(size=(40 * PULSES, SPECIES))
            z *= 0.6 / np.sqrt((z**2).mean(1, keepdims=True))
            found.append((A, state, z[z.min(1) > -1][:PULSES]))
    return found


def ours() -> Callable[[], Any]:
    import jaxperturb as jp

    def one(A: np.ndarray, state: np.ndarray, z: np.ndarray) -> np.ndarray:
        model = jp.models.LotkaVolterra(np.ones(SPECIES), A)
        result = jp.community.response_intensity(model, state, z * state, DURATION)
        return np.hstack([result.intensity, result.predictability])[:PEER_PULSES]

    communities()
    return lambda: [one(*community) for community in communities()]


def scipy_loop(rtol: float = 1e-6) -> Callable[[], Any]:
    def one(A: np.ndarray, state: np.ndarray, z0: np.ndarray) -> np.ndarray:
        relative = A * state

        def rate(_: float, y: np.ndarray) -> np.ndarray:
            z, linear = y[:SPECIES], y[SPECIES : 2 * SPECIES]
            parts = (1 + z) * (relative @ z), relative @ linear, abs(z), abs(z - linear)
            return np.concatenate([*parts, [abs(state @ z)]])

        start = np.concatenate([z0, z0, np.zeros(2 * SPECIES + 1)])
        end = solve_ivp(rate, (0, DURATION), start, rtol=rtol, atol=rtol / 100).y[
            2 * SPECIES : -1, -1
        ]
        area, missed = end.reshape(2, -1)
        return np.concatenate([area / DURATION / np.linalg.norm(z0), np.exp(-missed / area)])

    communities()
    return lambda: [[one(A, x, z0) for z0 in z[:PEER_PULSES]] for A, x, z in communities()]


@functools.cache
def exact() -> np.ndarray:
    return np.array(scipy_loop(1e-9)())


JOBS = [
    Job(
        "communities",
        "Response intensity, 50 communities × 50 species × 100 pulses to T = 1,000",
        [
            Entry("`response_intensity`", ours),
            Entry("loop over SciPy's `solve_ivp`", scipy_loop, PEER_PULSES / PULSES),
        ],
        lambda result: np.abs(result / exact() - 1).max(),
    )
]
