"""The chaotic Hastings-Powell food chain, written out for the peers."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

X0 = np.array([0.2445642, 0.2500377, 0.8477652])


def rates(x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    grazed, hunted = 0.8036 * x * y / (0.16129 + x), 0.23008 * y * z / (0.5 + y)
    return x * (1 - x / 0.99) - grazed, grazed - 0.4 * y - hunted, hunted - 0.08 * z


def exact(start: np.ndarray, ts: np.ndarray) -> np.ndarray:
    """States at `ts` from time 0. A complex start gives derivatives by the complex step."""
    solution = solve_ivp(
        lambda _, x: rates(*x), (0, ts[-1]), start, "DOP853", t_eval=ts, rtol=1e-13, atol=1e-40
    )
    return solution.y.T


def heyoka_system() -> list[tuple[Any, Any]]:
    import heyoka

    variables = heyoka.make_vars("x", "y", "z")
    return list(zip(variables, rates(*variables), strict=True))


def diffrax_states(start: Any, ts: Any, solver: Any, rtol: float, **options: Any) -> Any:
    import diffrax
    import jax.numpy as jnp

    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, x, _: jnp.stack(rates(*x))),
        solver,
        0.0,
        ts[-1],
        None,
        start,
        saveat=diffrax.SaveAt(ts=ts) if len(ts) > 1 else diffrax.SaveAt(t1=True),
        stepsize_controller=diffrax.PIDController(rtol, rtol / 100),
        max_steps=100_000,
        **options,
    ).ys
