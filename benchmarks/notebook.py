"""What a notebook's user waits for: the first cell, that cell after a change, and stiff models."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .harness import Entry, Job
from .systems import SYSTEMS, System

ROWS, HORIZON = 400, 5


def _cell(system: System) -> Callable[..., Any]:
    from jaxperturb import growth_rates, linearize, sensitivity

    def cell(rows: int = ROWS, horizon: int = HORIZON) -> Any:
        lin = linearize(system.model(), system.x0, np.arange(float(rows)))
        return np.asarray(growth_rates(lin, horizon).max), sensitivity(lin, horizon).share

    return cell


def first_cell(system: System) -> Callable[[], Any]:
    cell = _cell(system)
    return lambda: cell()[1]


def changed_cell(system: System) -> Callable[[], Any]:
    cell = _cell(system)
    cell()
    return lambda: cell(ROWS * 6 // 5, 2 * HORIZON)[1]


def diffrax_jacobians(system: System) -> Callable[[], Any]:
    import diffrax
    import jax

    def later(x: Any, t: Any) -> Any:
        ends, mode = np.array([float(HORIZON)]), diffrax.ForwardMode()
        return system.by_diffrax(x, t, ends, diffrax.Tsit5(), 1e-8, adjoint=mode)[0]

    ts = np.arange(float(ROWS))
    return partial(jax.jit(jax.vmap(jax.jacfwd(later))), system.exact(system.x0, 0, ts), ts)


def plankton(x: Any, xp: Any) -> Any:
    uptake = 1e4 * x[0] / (0.01 + x[0]) * x[1]
    grazed = x[1] * x[2]
    return xp.array(
        [1 - uptake - 0.1 * x[0], uptake - grazed - 0.1 * x[1], 0.3 * grazed - 0.2 * x[2]]
    )


def our_stiff() -> Callable[[], Any]:
    import diffrax
    import jax.numpy as jnp

    import jaxperturb as jp

    def run() -> Any:
        options = {"x0": [1, 0.1, 0.1], "ts": np.arange(51.0), "solver": diffrax.Kvaerno5()}
        return jp.linearize(lambda t, x: plankton(x, jnp), **options).steps

    return run


def lsoda_loop(rtol: float = 1e-8) -> Callable[[], np.ndarray]:
    from scipy.integrate import solve_ivp

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        # One complex step along each column of Φ gives J Φ, and the rates too.
        pushed = plankton(y[:3, None] + 1e-30j * y[3:].reshape(3, 3), np)
        return np.append(pushed[:, 0].real, pushed.imag * 1e30)

    def run() -> np.ndarray:
        rows = [np.array([1, 0.1, 0.1])]
        for _ in range(50):
            start = np.append(rows[-1][:3], np.eye(3))
            rows.append(
                solve_ivp(rate, (0, 1), start, "LSODA", rtol=rtol, atol=rtol / 1e4).y[:, -1]
            )
        return np.array(rows[1:])[:, 3:].reshape(-1, 3, 3)

    return run


JOBS = [
    *(
        Job(
            f"cell-{system.name}",
            f"`linearize`, `growth_rates` and `sensitivity` of {system.title}, first call",
            [
                Entry("the first cell", partial(first_cell, system)),
                Entry(
                    "a first `jit(vmap(jacfwd(diffeqsolve)))`", partial(diffrax_jacobians, system)
                ),
                Entry("20% longer, at twice the horizon", partial(changed_cell, system)),
            ],
            first_calls=True,
        )
        for system in SYSTEMS
    ),
    Job(
        "stiff",
        "50 propagators of a stiff model of 3 species",
        [Entry("`linearize` with `Kvaerno5`", our_stiff), Entry("a loop over LSODA", lsoda_loop)],
        lambda steps: np.abs(steps - lsoda_loop(1e-12)()).max(),
    ),
]
