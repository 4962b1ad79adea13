"""Held-out forecasts of real series. Run with `python -m benchmarks.real_forecasts`.

Every method forecasts one sample ahead through the second half, from the past alone, and all are
scored on the cells that all of them can forecast.
"""

import argparse
import warnings

import jax
import jax.random as jr
import numpy as np
import pandas as pd

import jaxperturb as jp
from jaxperturb.inference.skill import first_held_out_row
from jaxperturb.inference.smap.regression import Candidates
from jaxperturb.inference.smap.validation import future_predictions
from jaxperturb.inference.statespace.fit import held_out_half

from .harness import data_file

SERIES = {
    "series/becks_2005_panel_g.csv": {},
    "series/beninca_2009.csv": {},
    "series/beninca_2015.csv": {},
    "series/blasius_2020_C1.csv": {},
    "field/Hare_Lynx.csv": {},
    "field/chemostat_C6.csv": {"species": ["algae", "rotifers"]},
    "field/Maizuru_dominant_sp.csv": {"covariates": ["surf.t", "bot.t"]},
    "field/lakeWAplankton.csv": {
        "species": ["diatoms", "unicells", "cyclops"],
        "covariates": "temp",
    },
    "field/knz_001d.csv": {
        "by": "subplot",
        "absent": "zero",
        "species": ["andropogon gerardii", "sorghastrum nutans", "ambrosia psilostachya"],
    },
    "field/predator_prey_density.tsv": {
        "by": ["treatment", "replicate"],
        "species": ["ciliate_per_ml", "worm_per_ml", "OD"],
    },
}


def mar_forecasts(series: jp.TimeSeries, start: float) -> np.ndarray:
    """Least squares on log abundances (Ives et al. 2003), refitted at every time."""
    values, ts = np.asarray(series.values), np.asarray(series.ts)
    offset = (values <= 0).any(0) * np.nanmin(np.where(values > 0, values, np.nan), 0)
    logs, linked = np.log(values + offset), np.append(series.linked, False)
    design = np.column_stack([np.ones(len(ts)), logs, series.covariates])
    usable = linked & np.isfinite(design).all(1) & np.roll(np.isfinite(logs).all(1), -1)
    forecasts = np.full(values.shape, np.nan)
    for time in np.unique(ts[ts >= start]):
        past = np.flatnonzero(usable & (np.roll(ts, -1) <= time))
        slopes = np.linalg.lstsq(design[past], logs[past + 1])[0]
        forecasts[ts == time] = np.exp(design[ts == time] @ slopes) - offset
    return forecasts


def smap_forecasts(series: jp.TimeSeries, start: float) -> np.ndarray:
    """Response, θ and penalty are tuned on the first half. Uneven samples count as even."""
    order = np.unique(series.ts, return_inverse=True)[1]
    drivers = dict(zip(series.covariate_names, np.asarray(series.covariates).T, strict=True))
    even = jp.TimeSeries(
        order, series.values, covariates=drivers, replicate=series.labels.replicate_codes()
    )
    responses = ["abundance", *["ricker"] * bool(np.nanmin(series.values) > 0)]
    over = {
        "theta": (0, 0.5, 1, 2, 3, 4, 6, 8),
        "penalty": (1e-4, 0.01, 0.1),
        "response": responses,
    }
    smap = jp.tune(
        jp.SMap(), even[np.asarray(series.ts) <= start], over=over, method="grid"
    ).estimator
    return np.asarray(future_predictions(smap, even, Candidates.from_settings(smap)))


def compare(series: jp.TimeSeries) -> dict[str, float]:
    start = float(np.sort(series.ts)[first_held_out_row(series)])
    forecasts = {
        "state-space": held_out_half(jp.StateSpace(), series),
        "S-map": smap_forecasts(series, start),
        "MAR(1)": mar_forecasts(series, start),
        "persistence": np.asarray(series.values),
    }
    common = np.all([np.isfinite(x) for x in forecasts.values()], 0)
    return {
        name: float(np.nanmean(jp.ForecastSkill.of(series, np.where(common, x, np.nan)).r2))
        for name, x in forecasts.items()
    }


def gut_series(taxa: int) -> jp.TimeSeries:
    """Absolute abundances in the four healthy mice of Gibson et al., with their treatments."""
    counts = pd.read_csv(data_file("gut/counts.tsv"), sep="\t", index_col=0).T
    loads = pd.read_csv(data_file("gut/qpcr.tsv"), sep="\t", index_col=0)
    samples = pd.read_csv(data_file("gut/metadata.tsv"), sep="\t", index_col=0)
    treatments = pd.read_csv(data_file("gut/perturbations.tsv"), sep="\t").drop_duplicates("name")
    # The first days are the colonisation of germ-free mice.
    samples = samples.apply(pd.to_numeric, errors="coerce")
    samples = samples[samples["subject"].between(2, 5) & (samples["time"] >= 5)]
    samples = samples.loc[samples.index.intersection(loads.index).intersection(counts.index)]
    samples = samples.sort_values(["subject", "time"])
    counts = counts.loc[samples.index]
    shares = counts.div(counts.sum(axis=1), axis=0)
    commonest = shares[samples["subject"] < 5].mean().nlargest(taxa).index
    load = np.exp(np.log(loads.loc[samples.index]).mean(axis=1))
    doses = {
        row.name: ((samples["time"] >= row.start) & (samples["time"] < row.end)).to_numpy(float)
        for row in treatments.itertuples()
    }
    values = shares[commonest].mul(load / load.median(), axis=0).to_numpy()
    return jp.TimeSeries(
        samples["time"],
        values,
        commonest,
        covariates=doses,
        replicate=samples["subject"],
        max_gap=5,
    )


def gut_recovery(taxa: int = 20, days: float = 7) -> pd.DataFrame:
    """Fit three mice. From the fourth's state as each treatment ends, forecast the week after.

    The figures are root mean square errors in log10 abundance, over taxa and samples.
    """
    series = gut_series(taxa)
    ts, values = np.asarray(series.ts), np.asarray(series.values)
    fourth, dosed = series.labels.replicate_codes() == 3, np.asarray(series.covariates) > 0
    # Its later samples are hidden, so its smoothed states there are forecasts.
    floor, rows = 1e-4, []
    for column, name in enumerate(series.covariate_names):
        end = ts[fourth & ~dosed[:, column] & (ts > ts[dosed[:, column]].max())][0]
        kept = ~fourth | ((ts >= end) & (ts <= end + days))
        hidden = fourth & (ts > end)
        part = jp.TimeSeries(
            ts[kept],
            np.where(hidden[:, None], np.nan, values)[kept],
            covariates=dict(zip(series.covariate_names, dosed[kept].T, strict=True)),
            replicate=series.labels.replicate_codes()[kept],
            max_gap=5,
        )
        states = np.asarray(jp.StateSpace().fit(part, key=jr.key(0)).states)[hidden[kept]]
        target, logs = hidden & kept, np.log10(values + floor)
        others = [
            [np.interp(ts[target], ts[mouse], column[mouse]) for column in logs.T]
            for mouse in (series.labels.replicate_codes() == code for code in range(3))
        ]
        guesses = {
            "state-space": np.log10(states + floor),
            "no recovery": logs[fourth & (ts == end)],
            "mean of the other mice": logs[~fourth].mean(0),
            "the other mice on the same days": np.mean(others, 0).T,
        }
        errors = {k: np.sqrt(np.mean((x - logs[target]) ** 2)) for k, x in guesses.items()}
        rows.append({"treatment": name} | errors)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", default=[*SERIES, "gut"])
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.ReliabilityWarning)
    for name in parser.parse_args().files:
        if name == "gut":
            print(gut_recovery().round(2).to_string(index=False), flush=True)
        else:
            scores = compare(jp.read_series(data_file(name), **SERIES[name]))
            print(
                name,
                *(f"{method} {r2:.2f}" for method, r2 in scores.items()),
                sep=" | ",
                flush=True,
            )


if __name__ == "__main__":
    main()
