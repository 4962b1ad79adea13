"""Lyapunov spectra of the Lorenz system over many parameter values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .harness import Entry, Job

RHOS, WARMUP, DURATION, PEER_STRIDE = np.linspace(26, 60, 256), 20, 200, 16


def ours(rtol: float | None) -> Callable[[], Any]:
    import jax.numpy as jnp

    import jaxperturb as jp

    class Lorenz(jp.Flow):
        rho: float

        def __call__(self, t: Any, state: Any) -> Any:
            x, y, z = state
            return jnp.stack([10 * (y - x), x * (self.rho - z) - y, x * y - 8 / 3 * z])

    def spectrum(rho: Any) -> Any:
        lin = jp.linearize(
            Lorenz(rho), np.ones(3), np.arange(0, DURATION, 0.25), solver=jp.Solver(rtol=rtol)
        )
        return {"exponents": jp.lyapunov_spectrum(lin, warmup=WARMUP).exponents}

    return lambda: jp.sweep(spectrum, {"rho": RHOS})["exponents"].values


def pynamicalsys() -> Callable[[], Any]:
    from pynamicalsys import ContinuousDynamicalSystem

    system = ContinuousDynamicalSystem(model="lorenz system")
    system.integrator("rk4", time_step=0.01)
    return lambda: [
        system.lyapunov([1.0, 1, 1], DURATION, [10, rho, 8 / 3], WARMUP)
        for rho in RHOS[::PEER_STRIDE]
    ]


JOBS = [
    Job(
        "lyapunov",
        "Lorenz spectra, 256 values of ρ, 200 time units (error: RMS of the zero exponent)",
        [
            Entry("`sweep` + `linearize` + `lyapunov_spectrum`", partial(ours, None)),
            Entry("ours at rtol 1e-5", partial(ours, 1e-5)),
            Entry("pynamicalsys, RK4 at 0.01", pynamicalsys, 1 / PEER_STRIDE),
        ],
        lambda spectra: np.sqrt(np.mean(spectra[:, 1] ** 2)),
    )
]
