"""The paradox of enrichment: figure S13 of Medeiros, Neubert, Sosik and Munch."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from .harness import Entry, Job

GRID = {"K": np.linspace(0.7, 2.2, 26), "r": np.linspace(4, 14, 26)}
POINTS = [(K, r) for K in GRID["K"] for r in GRID["r"]]
STRIDE, TAU, SAMPLES = 27, 1.5, 128


def worst_rate(K: Any, r: Any) -> dict[str, Any]:
    import jaxperturb as jp

    found = jp.attractor(jp.models.RosenzweigMacArthur(K=K, r=r), [0.5, 4.9], transient=200)
    return {"rate": found.measure(jp.growth_rates, TAU).median.max(), "on_cycle": found.on_cycle}


def ours() -> Callable[[], Any]:
    import jaxperturb as jp

    return lambda: jp.sweep(worst_rate, GRID)["rate"].values.ravel()[::STRIDE]


def scipy_rate(K: float, r: float, rtol: float) -> float:
    """Run from peak to peak until nothing changes, then propagate all states in one solve."""

    def rate(_: float, x: np.ndarray) -> list:
        eaten = 1.3 * x[0] * x[1] / (1 + x[0])
        return [r * x[0] * (1 - x[0] / K) - eaten, 0.7 * eaten - 0.2 * x[1]]

    def peak(t: float, x: np.ndarray) -> float:
        return rate(t, x)[0]

    def variational(t: float, flat: np.ndarray) -> np.ndarray:
        x, y, a, b, c, d = flat.reshape(6, -1)
        by_x, by_y = 1.3 * y / (1 + x) ** 2, 1.3 * x / (1 + x)
        top, bottom = (r - 2 * r * x / K - by_x, -by_y), (0.7 * by_x, 0.7 * by_y - 0.2)
        changes = [row[0] * u + row[1] * v for row in (top, bottom) for u, v in ((a, c), (b, d))]
        return np.concatenate([*rate(t, np.array([x, y])), *changes])

    peak.direction = -1  # type: ignore
    solve = functools.partial(solve_ivp, method="DOP853", rtol=rtol, atol=rtol / 1000)
    x = np.array([0.5, 4.9])
    for _ in range(500):
        run = solve(rate, (0, 100), x, events=peak)
        x, peaks = run.y[:, -1], run.y_events[0]
        if np.abs(run.y[:, -4:] / x[:, None] - 1).max() < 100 * rtol:
            states = x[:, None]
            break
        if len(peaks) > 2 and np.abs(peaks[-1] / peaks[-2] - 1).max() < 10 * rtol:
            period = run.t_events[0][-1] - run.t_events[0][-2]
            states = solve(
                rate, (0, period), peaks[-1], t_eval=period * np.arange(SAMPLES) / SAMPLES
            ).y
            break
    else:
        raise RuntimeError(f"no attractor at K = {K}, r = {r}")
    start = np.concatenate([*states, *np.outer([1, 0, 0, 1], np.ones(states.shape[1]))])
    phi = solve(variational, (0, TAU), start).y[:, -1].reshape(6, -1)[2:]
    return np.log((phi**2).sum(0).max() / 2) / (2 * TAU)


def scipy_loop(rtol: float) -> Callable[[], Any]:
    return lambda: [scipy_rate(K, r, rtol) for K, r in POINTS[::STRIDE]]


exact = functools.cache(scipy_loop(1e-13))


def million() -> Callable[[], Any]:
    import jaxperturb as jp

    def reactivity(K: Any, r: Any) -> dict[str, Any]:
        return {
            "rate": jp.equilibrium(
                jp.models.RosenzweigMacArthur(K=K, r=r), [0.3, r / 1.3]
            ).reactivity
        }

    grid = {name: np.linspace(values[0], values[-1], 1000) for name, values in GRID.items()}
    return lambda: jp.sweep(reactivity, grid)["rate"].values


def many_parameters(metric: str, gradient: bool) -> Callable[[], Any]:
    import jax
    import jax.random as jr

    import jaxperturb as jp

    A = jp.community.random_interactions(50, key=jr.key(0), sd=0.05)
    model = jp.models.LotkaVolterra(-A.sum(1), A)

    def rate(model: Any) -> Any:
        if metric == "equilibrium":
            lin = jp.equilibrium(model, np.full(50, 0.9)).linearization
            return jp.growth_rates(lin, 1.5, frozen=True).max[0]
        return (
            jp.growth_rates(jp.linearize(model, np.full(50, 0.5), np.arange(21.0)), 5)
            .max[:16]
            .mean()
        )

    function = jax.jit((lambda model: jax.grad(rate)(model).A) if gradient else rate)
    return lambda: function(model)


JOBS = [
    Job(
        "sweep",
        "Sweep of the largest median rate on the attractor, 26 K × 26 r",
        [
            Entry("`sweep` + `attractor`", ours),
            *(
                Entry(
                    f"loop over SciPy's `solve_ivp`, rtol {rtol:.0e}",
                    functools.partial(scipy_loop, rtol),
                    len(POINTS[::STRIDE]) / len(POINTS),
                )
                for rtol in (1e-11, 1e-8)
            ),
        ],
        lambda result: np.abs(result - exact()).max(),
    ),
    Job("sweep-memory", "Sweep of 10⁶ equilibria", [Entry("`sweep` + `equilibrium`", million)]),
    *(
        Job(
            f"gradient-{metric}",
            f"A growth rate of a 50-species Lotka-Volterra {metric}, and its gradient",
            [
                Entry("the value", functools.partial(many_parameters, metric, False)),
                Entry(
                    "the gradient by all 2,550 parameters",
                    functools.partial(many_parameters, metric, True),
                ),
            ],
        )
        for metric in ("equilibrium", "trajectory")
    ),
]
