"""Three models, each also written out for the peers, so that nothing is tuned to one."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

_PAIRS = np.random.default_rng(0).normal(0, 0.15, (20, 20))
# Predator-prey pairs with little self-limitation, which go on oscillating around 1.
WEB = _PAIRS - _PAIRS.T - 0.001 * np.eye(20)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def seasonal_pair(t: Any, x: Sequence[Any], xp: ModuleType) -> list[Any]:
    eaten, growth = 1.3 * x[0] * x[1] / (1 + x[0]), 5 + 2 * xp.sin(2 * np.pi / 7 * t)
    return [growth * x[0] * (1 - x[0] * (1 / 1.8)) - eaten, 0.7 * eaten - 0.2 * x[1]]


def chain_rates(x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    grazed, hunted = 0.8036 * x * y / (0.16129 + x), 0.23008 * y * z / (0.5 + y)
    return x * (1 - x * (1 / 0.99)) - grazed, grazed - 0.4 * y - hunted, hunted - 0.08 * z


def web_rates(t: Any, x: Any, xp: ModuleType) -> Any:
    if xp.__name__ == "heyoka":
        terms = [[a * other for a, other in zip(row, x, strict=True)] for row in WEB]
        return [own * (xp.sum(t) - r) for own, t, r in zip(x, terms, WEB.sum(1), strict=True)]
    return x * xp.tensordot(WEB, x - 1, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """`rates(t, x, library)` has the species on the first axis. Pulses are followed for `tau`."""

    name: str
    title: str
    x0: np.ndarray
    rates: Callable[[Any, Any, ModuleType], Any]
    tau: float

    def model(self) -> Any:
        from jaxperturb import models

        return {
            "pair": lambda: models.RosenzweigMacArthur(r=models.Periodic(5, 2, 7), K=1.8),
            "chain": models.HastingsPowell,
            "web": lambda: models.LotkaVolterra(-WEB.sum(1), WEB),
        }[self.name]()

    def exact(self, starts: np.ndarray, t0: Any, spans: Any) -> np.ndarray:
        """The states after each span, (spans, S, ...). Complex starts give derivatives."""

        def rate(t: float, flat: np.ndarray) -> np.ndarray:
            return np.ravel(self.rates(t0 + t, flat.reshape(starts.shape), np))

        options = {"t_eval": spans, "rtol": 1e-13, "atol": 1e-40}
        run = solve_ivp(rate, (0, spans[-1]), starts.ravel(), "DOP853", **options)
        return run.y.T.reshape(-1, *starts.shape)

    def exact_steps(self, states: np.ndarray, ts: np.ndarray) -> np.ndarray:
        """The propagators over one time unit from each state, (N, S, S)."""
        starts = states.T[..., None] + 1e-20j * np.eye(len(self.x0))[:, None]
        return self.exact(starts, ts[:, None], [1.0])[0].imag.swapaxes(0, 1) * 1e20

    def for_heyoka(self) -> list[tuple[Any, Any]]:
        import heyoka

        variables = heyoka.make_vars(*(f"x{i}" for i in range(len(self.x0))))
        return list(zip(variables, self.rates(heyoka.time, variables, heyoka), strict=True))

    def by_diffrax(
        self, start: Any, t0: Any, ts: Any, solver: Any, rtol: float, **more: Any
    ) -> Any:
        """The states at `t0 + ts`."""
        import diffrax
        import jax.numpy as jnp

        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, _: jnp.asarray(self.rates(t0 + t, x, jnp))),
            solver,
            0.0,
            ts[-1],
            None,
            start,
            saveat=diffrax.SaveAt(ts=ts) if len(ts) > 1 else diffrax.SaveAt(t1=True),
            stepsize_controller=diffrax.PIDController(rtol, rtol / 100),
            max_steps=1_000_000,
            **more,
        ).ys


PAIR = System("pair", "a forced pair", np.array([0.5, 4.0]), seasonal_pair, 2.0)
CHAIN = System(
    "chain",
    "a chaotic chain of 3",
    np.array([0.2445642, 0.2500377, 0.8477652]),
    lambda t, x, xp: chain_rates(*x),
    8.0,
)
WEB_OF_20 = System("web", "a web of 20", np.linspace(0.6, 1.4, 20), web_rates, 2.0)
SYSTEMS = PAIR, CHAIN, WEB_OF_20
