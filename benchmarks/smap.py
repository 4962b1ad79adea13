"""S-map fits and tuning."""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .harness import Entry, Job, data_file

THETAS = (0, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 2, 3, 4, 5, 6, 7, 8)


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


@functools.cache
def exact_loss(load: Callable[[], np.ndarray], theta: float) -> float:
    x, y = load()[:-1], load()[1:]
    design, errors = np.column_stack([np.ones(len(x)), x]), []
    for row in range(len(x)):
        distance = np.linalg.norm(x - x[row], axis=1)
        weights = np.exp(-theta * distance * (len(x) - 1) / distance.sum())[:, None]
        weights[row] = 0
        errors.append(design[row] @ np.linalg.lstsq(weights * design, weights * y)[0] - y[row])
    return float(np.sqrt(np.mean(np.square(errors), 0)).mean())


def grid_error(load: Callable[[], np.ndarray], losses: np.ndarray) -> float:
    return abs(losses[-1] - exact_loss(load, THETAS[-1]))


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
    )
]
