"""How well each estimator recovers known dynamics. Run with `python -m benchmarks.accuracy`."""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.random as jr
import numpy as np
import pandas as pd

import jaxperturb as jp

from . import outlooks, surveys
from .harness import data_file
from .noisy_series import SYSTEMS, median_rate, noisy_series, observe, score

# The horizon of the high/low classes in Medeiros and Saavedra (2023).
CLASS_HORIZONS = {"yodzis": 3, "upadhyay": 0.5, "gilpin": 3, "vano": 3, "deyle": 3}
# Every cyclic or chaotic flow, sampled about fifteen times per recurrence.
INTERVALS = {
    "rosenzweig_macarthur_forced": 0.7,
    "rosenzweig_macarthur_cycle": 0.57,
    "yodzis": 3,
    "lotka_volterra_neutral": 2,
    "hastings_powell_trend": 3.3,
    "hastings_powell_chaos": 2.8,
    "upadhyay": 0.5,
    "gilpin": 3,
    "vano": 3,
    "deyle": 3,
}


def _assess(fit: Any, truth: np.ndarray, key: Any, *validation: str) -> dict[str, float]:
    bounds = jp.intervals(median_rate, fit.ensemble(99, key=key))
    correlation, error = score(median_rate(fit.linearization), truth)
    covered = np.mean((bounds.lower <= truth) & (truth <= bounds.upper))
    return {
        "correlation": correlation,
        "RMSE": error,
        "coverage": float(covered),
        "R2": float(fit.skill(*validation).r2.mean()),
    }


def noisy_benchmark(name: str, seeds: range) -> pd.DataFrame:
    rows = []
    for seed in seeds:
        (series, truth), key = noisy_series(name, seed), jr.key(seed)
        smaps = {
            response: jp.SMap(2.0, response, "linear", leave_out=False)
            for response in ("abundance", "growth", "ricker")
        }
        smaps["ricker, tuned"] = jp.tune(smaps["ricker"], series, method="grid").estimator
        for label, smap in smaps.items():
            rows.append(
                {"estimator": f"S-map {label}"}
                | _assess(smap.fit(series), truth, key, "leave_future_out")
            )
        fit = jp.LatentODE().fit(series, key=key)
        rows.append({"estimator": "LatentODE", "ok": fit.ok} | _assess(fit, truth, key))
    return pd.DataFrame(rows)


def state_space_benchmark(name: str, seeds: range) -> pd.DataFrame:
    """The same series as in `noisy_benchmark`."""
    rows = []
    for seed in seeds:
        (series, truth), key = noisy_series(name, seed), jr.key(seed)
        fit = jp.StateSpace().fit(series, key=key)
        rows.append({"estimator": "StateSpace"} | _assess(fit, truth, key))
    return pd.DataFrame(rows)


def frozen_at(model: Any, states: Any) -> jp.Linearization:
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda x: model(0.0, x))))(states)
    return jp.Linearization.from_jacobians(np.arange(len(states)), jacobians)


def ranking_scores(lin: jp.Linearization, model: Any, clean: np.ndarray) -> list[float]:
    """The mean Spearman correlation of both rankings with what 300 pulses show."""
    taus = jp.ranking.adaptive_horizon(clean)[249:-1]
    pulses = jp.pulses.Gaussian((0.15 * clean.std(0, ddof=1).mean()) ** 2, negative="clip")
    observed = jp.pulse_statistics(
        model, clean[249:-1], pulses, taus, count=300, key=jr.key(0), per_row=True
    )
    rankings = (
        jp.sensitivity(lin, taus, frozen=True, per_row=True).expected,
        jp.leading_eigenvector(lin).alignment,
    )
    return [float(jp.ranking.spearman(scores, observed.sensitivity).mean()) for scores in rankings]


def class_accuracy(name: str, found: jp.Linearization, true: jp.Linearization) -> float:
    logs = [
        jp.sensitivity(lin, CLASS_HORIZONS[name], frozen=True).log_correlation
        for lin in (found, true)
    ]
    return float(jp.correlations.accuracy(*logs))


def _tuned(series: jp.TimeSeries, response: str) -> jp.SMapFit:
    return jp.tune(jp.SMap(response=response), series, method="grid").estimator.fit(series)


def published_smap(folder: Path, name: str) -> float:
    """On the rows of `published_series`. The growth response takes a horizon of half a sample."""
    clean = pd.read_csv(folder / f"simulated/{name}_clean.csv").to_numpy()[249:-1, 1:]
    fit = _tuned(jp.read_series(folder / f"simulated/{name}_noisy.csv"), "growth")
    jacobians = np.asarray(fit.linearization.jacobians)[249:-1]
    found = jp.Linearization.from_jacobians(np.arange(len(clean)), jacobians)
    return class_accuracy(name, found, frozen_at(jp.scenarios.get(name).model, clean))


def smap_outlooks(seeds: range, rows: int = 71) -> pd.DataFrame:
    """How often the 90% intervals of `outlook` hold what a community went on to do."""
    runs = []
    for kind, seed in itertools.product(["cycle", "chaos", "generations", "weather"], seeds):
        case = surveys.draw(kind, seed)
        run = case.runs[0]
        for label, values in ("exact", run.states), ("noisy", case.series.values):
            series = jp.TimeSeries(np.arange(rows), np.asarray(values)[:rows])
            # Time is in samples, so that all series of one size share their programs.
            span = run.ts[1] - run.ts[0]
            in_samples = surveys.Run(
                np.arange(len(run.ts)),
                run.states,
                run.steps,
                lambda t, u, n, run=run, span=span: run.move(run.ts[t], u, n * span),
            )
            with warnings.catch_warnings(action="ignore", category=jp.ReliabilityWarning):
                held = outlooks.scores(_tuned(series, "ricker"), in_samples)
            runs.append({"samples": label, "kind": kind} | {k: float(v) for k, v in held.items()})
    return pd.DataFrame(runs)


def published_series(folder: Path, name: str) -> dict[str, float]:
    """A fit to the whole noisy series, scored on its second half."""
    clean = pd.read_csv(folder / f"simulated/{name}_clean.csv").to_numpy()[:, 1:]
    fit = jp.LatentODE().fit(jp.read_series(folder / f"simulated/{name}_noisy.csv"), key=jr.key(0))
    model = jp.scenarios.get(name).model
    found, true = frozen_at(fit.model, fit.states[249:-1]), frozen_at(model, clean[249:-1])
    expected, eigenvector = ranking_scores(found, model, clean)
    error = np.linalg.norm(found.jacobians - true.jacobians) / np.linalg.norm(true.jacobians)  # type: ignore
    return {
        "accuracy": class_accuracy(name, found, true),
        "expected": expected,
        "eigenvector": eigenvector,
        "Jacobian error": error,
        "ok": fit.ok,
    }


def _fits(series: jp.TimeSeries) -> dict[str, jp.Fit]:
    responses = "abundance", "growth", "ricker"
    smaps = {f"S-map {response}": _tuned(series, response) for response in responses}
    return {**smaps, "LatentODE": jp.LatentODE().fit(series, key=jr.key(0))}


def all_scenarios(name: str) -> pd.DataFrame:
    """One series per kind of noise, scored on one-step propagators in standard deviations."""
    s, ts, rows = jp.scenarios.get(name), INTERVALS[name] * np.arange(150), []
    start = s.x0 if s.recurrence_time else jp.simulate(s.model, s.x0, [0, 200]).states[-1]
    states = np.asarray(jp.simulate(s.model, start, ts, noise=0.01, key=jr.key(0)).states)
    truth = jp.linearize_along(s.model, states, ts).rescale(states.std(0))
    for kind, level in ("none", 0), *itertools.product(["additive", "proportional"], [0.1, 0.2]):
        spread = level * (states.std(0) if kind == "additive" else states)
        series = jp.TimeSeries(ts, observe(states, spread, np.random.default_rng(0)))
        for label, fit in _fits(series).items():
            lin = fit.linearization.rescale(states.std(0))
            error = np.linalg.norm(lin.steps - truth.steps, axis=(1, 2)) / np.linalg.norm(
                truth.steps, axis=(1, 2)
            )
            rates = [jp.growth_rates(one, steps=3).median[:-3] for one in (lin, truth)]
            rows.append(
                {
                    "scenario": name,
                    "noise": f"{kind} {level:.0%}",
                    "estimator": label,
                    "pattern": score(*map(np.asarray, rates))[0],
                    "error": np.median(error),
                    "ok": getattr(fit, "ok", None),
                }
            )
    return pd.DataFrame(rows)


def converged(table: pd.DataFrame) -> str:
    """Only the latent ODE says whether it did."""
    flags = table["ok"].dropna().map(bool)
    return f"{flags.sum()} of {len(flags)} latent fits converged"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    every = ["noisy", "statespace", "published", "published-smap", "outlook", "scenarios"]
    parser.add_argument("parts", nargs="*", default=every)
    parts = parser.parse_args().parts
    jax.config.update("jax_enable_x64", True)
    benchmarks = {"noisy": noisy_benchmark, "statespace": state_space_benchmark}
    for part, name in itertools.product([part for part in benchmarks if part in parts], SYSTEMS):
        table = benchmarks[part](name, range(20))
        groups = table.drop(columns="ok", errors="ignore").groupby("estimator")
        extra = {
            "coverage": groups["coverage"].mean(),
            "worst": groups["correlation"].min(),
        }
        print(
            name,
            groups.median(numeric_only=True).assign(**extra).round(3).to_string(),
            sep="\n",
            flush=True,
        )
        if "ok" in table:
            print(converged(table), flush=True)
    if "published" in parts:
        print(
            pd.DataFrame(
                {name: published_series(data_file(""), name) for name in CLASS_HORIZONS}
            ).T.to_string(),
            flush=True,
        )
    if "published-smap" in parts:
        accuracies = {name: published_smap(data_file(""), name) for name in CLASS_HORIZONS}
        print(pd.Series(accuracies).round(3).to_string(), flush=True)
    if "outlook" in parts:
        table = smap_outlooks(range(3000, 3015))
        for rows in ["samples", "kind"], "samples":
            print(table.groupby(rows).mean(numeric_only=True).round(2).to_string(), flush=True)
    if "scenarios" in parts:
        table = pd.concat(map(all_scenarios, INTERVALS))
        print(converged(table), flush=True)
        for name, runs in table.groupby("scenario"):
            print(f"{name}: {converged(runs)}")
        for rows in "noise", "scenario":
            print(
                table.pivot_table(["pattern", "error"], rows, "estimator", "median")
                .round(2)
                .to_string(),
                flush=True,
            )


if __name__ == "__main__":
    main()
