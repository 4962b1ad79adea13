"""S-map fits and tuning."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .harness import Entry, Job, data_file

THETAS = (0, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 2, 3, 4, 5, 6, 7, 8)
PAPER_THETAS = (0, 0.1, 0.5, *range(1, 11))
WINDOW, PEER_WINDOWS = 555, 1
WIDE_ROWS, WIDE_SPECIES, WIDE_THETA = 2000, 100, 2.0


@functools.cache
def plankton() -> np.ndarray:
    values = pd.read_csv(data_file("series/beninca_2009.csv")).to_numpy()[:, 1:]
    return (values - values.mean(0)) / values.std(0, ddof=1)


def our_grid(load: Callable[[], np.ndarray]) -> Callable[[], Any]:
    import jaxperturb as jp

    series = jp.TimeSeries(np.arange(len(load())), load())
    return lambda: jp.tune(jp.SMap(), series, method="grid").to_dataframe()["loss"].to_numpy()


def pyedm_loss(values: np.ndarray, theta: float) -> float:
    import pyEDM

    names = [f"x{i}" for i in range(values.shape[1])]
    frame = pd.DataFrame(values, columns=names).reset_index(names="time")
    errors = []
    for name in names:
        fit = pyEDM.SMap(
            dataFrame=frame,
            lib=[1, len(frame)],
            pred=[1, len(frame)],
            columns=names,
            target=name,
            theta=theta,
            embedded=True,
        )["predictions"]
        errors.append(np.sqrt(((fit["Observations"] - fit["Predictions"]) ** 2).mean()))
    return float(np.mean(errors))


def pyedm_grid(load: Callable[[], np.ndarray], thetas: Sequence[float]) -> Callable[[], Any]:
    values = load()
    return lambda: [pyedm_loss(values, theta) for theta in thetas]


def exact_coefficients(x: np.ndarray, y: np.ndarray, row: int, theta: float) -> np.ndarray:
    design, distance = np.column_stack([np.ones(len(x)), x]), np.linalg.norm(x - x[row], axis=1)
    weights = np.exp(-theta * distance * (len(x) - 1) / distance.sum())[:, None]
    weights[row] = 0
    return np.linalg.lstsq(weights * design, weights * y)[0]


def exact_prediction(x: np.ndarray, y: np.ndarray, row: int, theta: float) -> np.ndarray:
    return np.append(1, x[row]) @ exact_coefficients(x, y, row, theta)


@functools.cache
def exact_loss(load: Callable[[], np.ndarray], theta: float) -> float:
    x, y = load()[:-1], load()[1:]
    errors = [exact_prediction(x, y, row, theta) for row in range(len(x))] - y
    return float(np.sqrt(np.mean(errors**2, 0)).mean())


def grid_error(load: Callable[[], np.ndarray], losses: np.ndarray) -> float:
    return abs(losses[-1] - exact_loss(load, THETAS[-1]))


def our_rolling() -> Callable[[], Any]:
    import jaxperturb as jp

    series, smap = jp.TimeSeries(np.arange(791), plankton()[:791]), jp.SMap(standardize=False)
    return lambda: smap.fit_rolling(series, WINDOW).theta


def pyedm_rolling() -> Callable[[], Any]:
    windows = [plankton()[start : start + WINDOW] for start in range(PEER_WINDOWS)]
    return lambda: [min(THETAS, key=partial(pyedm_loss, window)) for window in windows]


def three_way_tuning(method: str) -> Callable[[], Any]:
    import jaxperturb as jp

    series = jp.TimeSeries(np.arange(794), plankton())
    over = {"theta": PAPER_THETAS, "penalty": None, "l1_ratio": None}
    return lambda: jp.tune(jp.SMap(), series, over=over, method=method).loss  # type: ignore


def large_fit(rows: int, species: int, **settings: Any) -> Callable[[], Any]:
    import jaxperturb as jp

    series = jp.TimeSeries(np.arange(rows), competitors(rows, species))
    return lambda: jp.SMap(**settings).fit(series).coefficients


@functools.cache
def competitors(rows: int, species: int = 4) -> np.ndarray:
    """Noisy chaotic Ricker competitors, as z-scores."""
    rng, values = np.random.default_rng(0), np.full((rows, species), 0.5)
    competition = np.eye(species) + rng.uniform(0, 0.5 / species, (species, species))
    for row in range(1, rows):
        growth = 2.8 * (1 - competition @ values[row - 1]) + rng.normal(0, 0.05, species)
        values[row] = values[row - 1] * np.exp(growth)
    return (values - values.mean(0)) / values.std(0, ddof=1)


def long_series() -> np.ndarray:
    return competitors(4000)


def our_embedding() -> Callable[[], Any]:
    import jaxperturb as jp

    series = jp.TimeSeries(np.arange(4000), long_series()[:, 0])
    return lambda: jp.SMap(2.0, lags=4).fit(series).predictions[3:, 0]


def kedm_embedding() -> Callable[[], Any]:
    import kedm

    values = np.ascontiguousarray(long_series()[:, 0], np.float32)
    return lambda: kedm.smap(values, values, E=4, tau=1, Tp=1, theta=2.0)


def embedding_error(predictions: np.ndarray) -> float:
    values = long_series()[:, 0]
    x = np.lib.stride_tricks.sliding_window_view(values, 4)[:-1]
    return max(
        abs(exact_prediction(x, values[4:, None], row, 2)[0] - predictions[row])
        for row in range(0, len(x), 100)
    )


def wide_series() -> np.ndarray:
    return competitors(WIDE_ROWS, WIDE_SPECIES)


def our_wide() -> Callable[[], Any]:
    import jaxperturb as jp

    series = jp.TimeSeries(np.arange(WIDE_ROWS), wide_series())
    return lambda: jp.SMap(WIDE_THETA).fit(series).coefficients


def normal_equations(values: np.ndarray, rows: np.ndarray, slopes: np.ndarray) -> None:
    """Fill in these rows of `slopes`: one Cholesky factor at each serves all the targets."""
    from scipy.linalg import cho_factor, cho_solve

    x, y = values[:-1], values[1:]
    design, squares = np.column_stack([np.ones(len(x)), x]), (x**2).sum(1)
    scaled = np.empty_like(design)
    for row in rows:
        focal, others = values[row], np.arange(len(x)) != row
        distance = np.sqrt(np.maximum(squares - 2 * (x @ focal) + focal @ focal, 0))
        weights = others * np.exp(-WIDE_THETA * distance / distance[others].mean())
        np.multiply(design, weights[:, None], out=scaled)
        gram = scaled.T @ scaled  # NumPy calls syrk for this.
        scaled *= weights[:, None]
        factor = cho_factor(gram, overwrite_a=True, check_finite=False)
        slopes[row] = cho_solve(factor, scaled.T @ y, check_finite=False)[1:].T


def numpy_wide() -> Callable[[], Any]:
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    values = wide_series()
    threads = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )

    def run() -> np.ndarray:
        slopes = np.empty((WIDE_ROWS, WIDE_SPECIES, WIDE_SPECIES))
        shares = np.array_split(np.arange(WIDE_ROWS), threads)
        with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda rows: normal_equations(values, rows, slopes), shares))
        return slopes

    return run


def wide_error(slopes: np.ndarray) -> float:
    """Against least squares by SVD, at the same rows for every entry."""
    x, y = wide_series()[:-1], wide_series()[1:]
    return max(
        np.abs(exact_coefficients(x, y, row, WIDE_THETA)[1:].T - slopes[row]).max()
        for row in range(0, len(x), 111)
    )


JOBS = [
    Job(
        "smap-grid",
        "S-map, 15 θ, all 4 species of Benincà et al. (2009), T = 794",
        [
            Entry('`tune(method="grid")`', partial(our_grid, plankton)),
            Entry("pyEDM", partial(pyedm_grid, plankton, THETAS)),
        ],
        partial(grid_error, plankton),
        needs_data=True,
    ),
    Job(
        "smap-grid-long",
        "S-map, 15 θ, 4 simulated species, T = 4,000",
        [
            Entry('`tune(method="grid")`', partial(our_grid, long_series)),
            Entry("pyEDM", partial(pyedm_grid, long_series, THETAS[-1:]), 1 / 15),
        ],
        partial(grid_error, long_series),
    ),
    Job(
        "smap-embedding",
        "S-map, one series, E = 4, one θ, T = 4,000",
        [Entry("`SMap(lags=4).fit`", our_embedding), Entry("kEDM (float32)", kedm_embedding)],
        embedding_error,
    ),
    Job(
        "smap-rolling",
        "Rolling S-map of Benincà et al. (2009), 237 windows × 15 θ",
        [Entry("`fit_rolling`", our_rolling), Entry("pyEDM", pyedm_rolling, PEER_WINDOWS / 237)],
        needs_data=True,
    ),
    Job(
        "smap-tuning",
        "Tuning θ, λ and α on Benincà et al. (2009); the error column holds the loss reached",
        [
            Entry("by gradient", partial(three_way_tuning, "gradient")),
            Entry("our own grid of 1,144 points", partial(three_way_tuning, "grid")),
        ],
        float,
        needs_data=True,
    ),
    Job(
        "smap-wide",
        "S-map, 100 simulated species, one θ, T = 2,000",
        [
            Entry("`SMap().fit`", our_wide),
            Entry("weighted normal equations in NumPy, a thread to a core", numpy_wide),
        ],
        wide_error,
    ),
    Job(
        "smap-large",
        "Large S-map fits",
        [
            Entry("T = 2,000, S = 5", partial(large_fit, 2000, 5)),
            *(Entry(f"T = 2,000, S = {n}", partial(large_fit, 2000, n)) for n in (2, 16, 17, 20)),
            Entry("T = 20,000, S = 5", partial(large_fit, 20_000, 5)),
            Entry("T = 500, S = 50, ridge", partial(large_fit, 500, 50, penalty=0.05)),
            Entry(
                "T = 500, S = 50, elastic net",
                partial(large_fit, 500, 50, penalty=0.05, l1_ratio=0.5),
            ),
        ],
    ),
]
