from pathlib import Path

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxperturb as jp
from benchmarks import networks, outlooks, surveys

KEY = jr.key(0)


@pytest.fixture(scope="module")
def seasonal():
    """A survey that was cut off ten months before its end."""
    case = surveys.draw("seasonal", 0)
    return case, jp.StateSpace().fit(case.series[:140], key=KEY)


def test_the_outlook_holds_what_the_community_went_on_to_do(seasonal):
    case, fit = seasonal
    held = outlooks.scores(fit, case.runs[0])
    assert np.mean([held[f"{name} ahead"] for name in ("rate", "abundance", "response")]) > 0.7
    year = jp.outlook(fit, 9, key=KEY)
    # Without the season, the forecasts would not follow the truth.
    forecast, truth = (
        np.log(x) - np.log(x).mean(0) for x in (year.abundance, case.runs[0].states[139:149])
    )
    assert np.corrcoef(forecast.ravel(), truth.ravel())[0, 1] > 0.7
    assert year.labels.dates == case.series.labels.dates[139:149]
    assert_allclose(year.share.sum(1), 1)


def test_a_tiny_change_follows_the_steps_and_a_large_one_does_not(seasonal):
    fit = seasonal[1]
    futures = fit.forecast_ensemble(6, 200, key=KEY)
    linear = np.asarray(futures.steps[:, 0, :, 1] * futures.states[:, 0, 1:2])
    for size, close in (1e-6, True), (-0.9, False):
        changed = fit.forecast_ensemble(6, 200, key=KEY, change={"x2": size})
        shocks = futures.states[:, 1] / futures.motion[:, 0]
        moved = (changed.states - futures.states)[:, 1] / shocks / size
        assert np.allclose(moved, linear, atol=1e-4) == close
    bounds = jp.intervals(lambda lin: jp.growth_rates(lin, steps=3), futures)
    result = jp.outlook(fit, 3, key=KEY, change={"x2": -0.3})
    assert_allclose(result.rate_bounds.lower.median[0], bounds.lower.median[0], atol=0.2)
    assert_allclose(result.response[0], [0, -0.3, 0], atol=1e-12)
    for show in "rate", "share", "abundance", "response":
        line = jp.plot.outlook(result, show, ax=Figure().add_subplot()).lines[0]
        assert_allclose(line.get_ydata(), result.to_dataframe()[show][::3])


def test_relative_steps_give_the_relative_change_under_the_same_shocks(seasonal):
    fit = seasonal[1]
    futures = fit.forecast_ensemble(6, 200, key=KEY)
    changed = fit.forecast_ensemble(6, 200, key=KEY, change={"x2": 1e-6})
    steps = np.asarray(futures.rescale("relative").steps)
    moved = (changed.states / futures.states - 1)[:, 2] / 1e-6
    assert_allclose((steps[:, 1] @ steps[:, 0])[:, :, 1], moved, atol=1e-4)
    past = fit.linearization.rescale("relative")
    assert_allclose(past.steps, past.jacobians[:-1], atol=1e-12)


def test_a_latent_fit_gives_the_closed_form_of_logistic_recovery():
    class Logistic(jp.Flow):
        r: float

        def __call__(self, t, x):
            return self.r * x * (1 - x)

    ts = np.arange(12.0)
    runs = [1 / (1 + (1 / x0 - 1) * np.exp(-0.5 * ts)) for x0 in (0.02, 0.1)]
    values = np.concatenate(runs) * np.random.default_rng(0).lognormal(0, 0.003, 24)
    series = jp.TimeSeries(np.tile(ts, 2), values, ["yeast"], replicate=np.repeat(["a", "b"], 12))
    fit = jp.LatentODE(model=Logistic(jnp.array(0.3))).fit(series, key=KEY)
    table = jp.outlook(fit, 4, key=KEY, change={"yeast": -0.6}, draws=40).to_dataframe()
    assert list(table["replicate"]) == ["a"] * 5 + ["b"] * 5
    now, decay = np.array(runs)[:, -1:], np.exp(-0.5 * np.arange(5))
    plain, hit = (1 / (1 + (1 / x - 1) * decay) for x in (now, 0.4 * now))
    assert_allclose(table["abundance"], plain.ravel(), rtol=0.01)
    assert_allclose(table["response"], (hit / plain - 1).ravel(), atol=0.01)


def test_a_fit_that_was_saved_in_format_1_has_an_outlook():
    fit = jp.load_fit(Path(__file__).parent / "fits_format_1/statespace.npz")
    result = jp.outlook(fit, 0, key=KEY)
    last = fit.states[np.diff(fit.labels.replicate_codes(), append=-1) != 0]
    assert (result.abundance_bounds.lower < last).all() & (
        last < result.abundance_bounds.upper
    ).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"change": {"wolf": -0.3}}, "each name in change"),
        ({"change": {"x1": -30}}, "as a fraction"),
        ({"change": -0.3}, "must be like"),
        ({"ahead": 1.5}, "ahead"),
    ],
)
def test_mistakes_are_named(seasonal, options, message):
    with pytest.raises(ValueError, match=message):
        jp.outlook(seasonal[1], key=KEY, **options)


def test_certain_links_are_real_and_shared_weather_makes_none(tmp_path):
    found = []
    for links in 2.5, 0:
        case, direct = surveys.sparse_web(np.random.default_rng(1), links, shared=0.7)
        fit = jp.StateSpace().fit(case.series, key=KEY)
        found.append(networks.counts(fit, direct))
    web, unlinked = found
    assert web["right"] >= 0.9 * web["reported"] > 0
    assert unlinked["reported"] <= 0.1 * unlinked["pairs"]
    jp.interaction_strengths(fit.linearization).edges().to_csv(tmp_path / "edges.csv", index=False)
    assert list(pd.read_csv(tmp_path / "edges.csv"))[:3] == ["source", "target", "weight"]
