"""How right `outlook` is on surveys that are cut off at random times.

Run with `python -m benchmarks.outlooks`. The fit sees no row after the cut, and the truth is what
the community went on to do. The fit, but not the outlook, was developed on some of these seeds.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd

import jaxperturb as jp

from . import surveys

AHEAD, DROP = 3, -0.3
KINDS = [
    "cycle",
    "chaos",
    "counts",
    "generations",
    "weather",
    "seasonal",
    "gompertz",
    "trend",
    "treated",
    "parasitoid",
]


def true_outlook(run: surveys.Run, row: int, unit: np.ndarray) -> dict[str, np.ndarray]:
    """The first species drops at `row`, and then meets the shocks that really came."""
    logs, spans, rows = np.log(run.states), np.diff(run.ts), range(row, row + AHEAD + 1)
    shocks = logs[1:] - run.move(run.ts[:-1], logs[:-1], spans)
    disturbed = [logs[row] + np.log1p(DROP) * (np.arange(len(unit)) == 0)]
    for t in rows[:-1]:
        disturbed.append(run.move(run.ts[[t]], disturbed[-1][None], spans[[t]])[0] + shocks[t])
    products = [np.linalg.multi_dot(run.steps[t : t + surveys.HORIZON][::-1]) for t in rows]
    spread = ((np.array(products) * unit / unit[:, None]) ** 2).sum(2)
    return {
        "rate": np.log(spread.mean(1)) / 2 / (surveys.HORIZON * spans[row]),
        "share": spread / spread.sum(1, keepdims=True),
        "abundance": run.states[rows],
        "response": np.expm1(disturbed - logs[rows]),
    }


def scores(fit: jp.Fit, run: surveys.Run) -> dict[str, float]:
    series, key = fit.series, jax.random.key(0)
    result = jp.outlook(fit, AHEAD, key=key, change={series.species[0]: DROP})
    truth = true_outlook(run, len(series) - 1, np.nanstd(series.values, 0, ddof=1))
    table, found = result.to_dataframe(), {}
    for name, values in truth.items():
        low, high = (
            table[f"{name}_{end}"].to_numpy().reshape(AHEAD + 1, -1) for end in ("lower", "upper")
        )
        values = values.reshape(AHEAD + 1, -1)
        held = ((low <= values) & (values <= high)).mean(1)
        found[f"{name} ahead"] = held[1:].mean()
        if name != "response":
            found[f"{name} now"] = held[0]
    return found | {
        "true sign now": (result.rates.median[0] > 0) == (truth["rate"][0] > 0),
        "true leader now": result.share[0].argmax() == truth["share"][0].argmax(),
    }


def one_run(kind: str, seed: int) -> dict[str, float]:
    case, rng = surveys.draw(kind, seed), np.random.default_rng([*kind.encode(), seed])
    last = len(case.series) - AHEAD - surveys.HORIZON
    # From few lengths, since each is compiled afresh.
    rows = rng.choice([length for length in (50, 71, 103, 140) if length <= last])
    with warnings.catch_warnings(action="ignore", category=jp.ReliabilityWarning):
        fit = jp.StateSpace().fit(case.series[:rows], key=jax.random.key(seed))
        return {name: float(value) for name, value in scores(fit, case.runs[0]).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--seeds", type=int, nargs=2, default=[3000, 3006], metavar=("FROM", "TO"))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(*arguments.seeds)
    runs = pd.DataFrame([{"kind": k} | one_run(k, s) for k in arguments.kinds for s in seeds])
    kinds = runs.groupby("kind", sort=False).mean()
    print(pd.concat([kinds, kinds.mean().to_frame("all").T]).round(2).to_string())


if __name__ == "__main__":
    main()
