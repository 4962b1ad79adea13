"""A few shapes of series serve all these tests, since each new shape is compiled afresh."""

import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from benchmarks import surveys
from benchmarks.trust import scores
from jaxperturb.analysis.verdict import rank_correlations
from jaxperturb.cli import main
from jaxperturb.inference.statespace import banded, candidate, forcing, laplace, prices
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.fit import held_out_half
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.preparing import prepare

pytestmark = pytest.mark.filterwarnings("ignore::jaxperturb.ReliabilityWarning")
KEY, TS = jr.key(0), np.arange(150.0)


def grades(result):
    return [claim.grade for claim in result.verdict.claims().values()]


def timing_correlation(fit, case):
    steps = fit.linearization.rescale(np.std(case.series.values, 0, ddof=1)).steps
    product = np.asarray(steps[2:] @ steps[1:-1] @ steps[:-2])
    return np.corrcoef(np.log((product**2).sum((1, 2))), case.median[:-3])[0, 1]


@given(st.integers(0, 10_000))
def test_banded_algebra_matches_dense(seed):
    rng, rows, size = np.random.default_rng(seed), 5, 2
    below = rng.normal(size=(rows, size, size)) * (np.arange(rows) < rows - 1)[:, None, None]
    diagonal = np.broadcast_to(9 * np.eye(size) + 1, below.shape)
    dense = np.zeros((rows, size, rows, size))
    for t in range(rows):
        dense[t, :, t] = diagonal[t]
        if t < rows - 1:
            dense[t + 1, :, t], dense[t, :, t + 1] = below[t], below[t].T
    inverse = np.linalg.inv(dense.reshape(10, 10))
    factored, eye = jax.jit(banded.factor)(diagonal, below), np.eye(10).reshape(rows, size, 10)
    assert_allclose(factored.log_determinant, -np.linalg.slogdet(inverse)[1])
    assert_allclose(jax.jit(banded.solve)(factored, eye).reshape(10, 10), inverse, atol=1e-13)
    root = jax.jit(banded.sample)(factored, eye).reshape(10, 10)
    assert_allclose(root @ root.T, inverse, atol=1e-13)
    own, with_next = jax.jit(banded.covariances)(factored)
    assert_allclose(own[2], inverse[4:6, 4:6], atol=1e-13)
    assert_allclose(with_next[2], inverse[4:6, 6:8], atol=1e-13)


def small_model(**form):
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.poisson(4, 14), rng.lognormal(0, 0.5, 14)])
    values[values[:, 1] < 0.7, 1] = 0
    data = prepare(jp.TimeSeries(np.arange(14.0), values), "auto", None, None)
    model, (point, levels, *_) = build(data, Form(flow=True, density="curved", taylor=True, **form))
    calm = jnp.linspace(0.2, 1, 28).reshape(14, 2)
    levels = levels._replace(taylor=jnp.array([0.5, 0.2]), calm=calm)
    weights = 0.3 * model.prior.sd(levels.log_scale) * rng.normal(size=point.weights.size)
    point = point._replace(forcing=jnp.asarray(rng.normal(0, 0.2, point.forcing.shape)))
    return model, levels, point._replace(weights=weights.reshape(point.weights.shape))


def test_counts_and_measurements_have_scipys_densities():
    model, levels, point = small_model()
    (counts, measured), x = model.observations.values.T, np.exp(point.logs + 0.2).T
    cost = model.observations.fitness(point.logs + 0.2, levels.sd, levels.crossover).cost.T
    size, unit = levels.sd[0] ** -2, levels.crossover[1]
    assert_allclose(cost[0], -scipy.stats.nbinom.logpmf(counts, size, size / (size + x[0])))
    error = scipy.stats.t(model.observations.tails, np.arcsinh(x[1] / unit), levels.sd[1])
    density = error.logpdf(np.arcsinh(measured / unit)) - np.log(np.hypot(measured, unit))
    censored = model.observations.censored[:, 1] < 0
    assert 0 < censored.sum() < 14
    assert_allclose(-cost[1][~censored], density[~censored])
    # The chance of a low value is exact only for normal errors, which these nearly are.
    chance = error.cdf(np.arcsinh(measured / unit))
    assert_allclose(np.exp(-cost[1][censored]), chance[censored], rtol=0.02)


@pytest.mark.parametrize(("common_error", "runs"), [(False, None), (True, 0.55)])
@pytest.mark.usefixtures("unoptimised")
def test_a_newton_step_solves_the_dense_equations(common_error, runs):
    """With the cost's gradient from finite differences, and the steps' slopes from JAX."""
    model, levels, point = small_model(forcing=runs)
    if common_error:
        # With counts too the step is only nearly Newton's, as it uses their expected curvature.
        model = eqx.tree_at(lambda m: m.observations.counted, model, jnp.zeros(2, bool))
        levels = levels._replace(common_sd=jnp.array(np.array(0.1)))
    sd = np.append(model.prior.sd(levels.log_scale), np.ones_like(point.persistence))
    posterior = jax.jit(laplace.posterior_at)(model, levels, point, np.eye(len(sd)))
    split, hidden = point.states.size, np.zeros_like(levels.forcing)

    def moved(change):
        step = point.with_values(change[:split].reshape(14, -1), change[split:] * sd)
        return jax.tree.map(jnp.add, point, step)

    def steps(at):
        return forcing.transitions(model.growth, at)

    @jax.jit
    def assessed(change):
        at = moved(change)
        return candidate.assess(model, levels, at, steps(at), posterior.information)

    eye = np.eye(split + len(sd))
    pairs = [(assessed(1e-6 * e), assessed(-1e-6 * e)) for e in eye]
    gradient = np.array([(a.cost - b.cost) / 2e-6 for a, b in pairs])
    slopes = np.array([jnp.ravel(a.shocks - b.shocks) / 2e-6 for a, b in pairs])
    # A row's samples have the covariance of their own errors, plus that of the common one.
    errors = [np.diag(1 / row) + levels.common_sd**2 for row in posterior.information]
    weights = scipy.linalg.block_diag(*(x for e in errors for x in (np.linalg.inv(e), hidden)))
    # Every log abundance has a weak anchor, and the first forcing a prior.
    anchor = np.tile(np.append([0.01, 0.01], np.diag(hidden)), (14, 1))
    anchor[0, 2:] = 1 / np.diag(levels.lasting)
    seen = weights + np.diag(anchor.ravel())
    hessian = slopes @ slopes.T + scipy.linalg.block_diag(seen, np.eye(len(sd)))
    expected = moved(-np.linalg.solve(hessian, gradient))
    for start, step, end in zip(point, posterior.newton_step, expected, strict=True):
        assert_allclose(start + step, end, atol=1e-5)
    covariance = np.linalg.inv(hessian)
    drawn = posterior.departures @ posterior.departures.T
    assert_allclose(drawn, covariance[split:, split:] * sd * sd[:, None], atol=1e-6)
    # Leverage is the slope of a sample's fitted value by the sample.
    unexplained = np.diag(weights - weights @ covariance[:split, :split] @ weights)
    unexplained = unexplained.reshape(14, -1)[:, :2]
    assert_allclose(posterior.observed_leverage, 1 - unexplained / posterior.information, atol=1e-6)


@pytest.mark.parametrize(("kind", "least"), [("chaos", 0.93), ("counts", 0.85)])
@pytest.mark.usefixtures("no_held_out_forecasts")
def test_accuracy_that_the_smap_lacks(kind, least):
    cases = [surveys.draw(kind, seed) for seed in range(3)]
    ours = pd.DataFrame([scores(case, jp.analyze(case.series)) for case in cases])
    smap = pd.DataFrame([scores(case, jp.analyze(case.series, method="smap")) for case in cases])
    assert ours["timing"].median() > least > smap["timing"].median()
    assert ours["ranking"].median() > smap["ranking"].median()
    assert ours["coverage"].mean() > 0.8 > smap["coverage"].mean()


@pytest.fixture(scope="module")
def weather():
    case = surveys.draw("weather", 0)
    return case, jp.StateSpace().fit(case.series, key=KEY)


def test_shared_shocks_are_found_and_units_do_not_matter(weather):
    case, fit = weather
    assert (fit.process_correlation[np.triu_indices(3, 1)] > 0.35).all() and fit.memory == 0
    assert fit.models["weight"].sum() == pytest.approx(1)
    units = np.array([1e-6, 1.0, 1e5])
    rescaled = jp.StateSpace().fit(jp.TimeSeries(TS, case.series.values * units), key=KEY)
    assert_allclose(rescaled.linearization.rescale(units).steps, fit.linearization.steps, atol=0.02)


def test_single_precision_gives_the_same_fit(weather):
    case, fit = weather
    with jax.enable_x64(False):
        single = jp.StateSpace().fit(jp.TimeSeries(TS, np.asarray(case.series.values)), key=KEY)
        steps, drawn = single.linearization.steps, single.ensemble(3, key=KEY).steps
    assert steps.dtype == drawn.dtype == np.float32 and np.isfinite(drawn).all()
    assert_allclose(steps, fit.linearization.steps, atol=0.02)


def test_demographic_noise_is_found(weather):
    rng, logs = np.random.default_rng(0), np.zeros((150, 3))
    for t in range(149):
        sd = 0.3 * np.exp(-np.maximum(logs[t], -2) / 2)
        logs[t + 1] = 0.85 * logs[t] + sd * rng.normal(size=3)
    models = jp.StateSpace().fit(jp.TimeSeries(TS, np.exp(logs)), key=KEY).models
    assert models.query("noisier_when_rare")["weight"].sum() > 0.9
    assert weather[1].models.query("noisier_when_rare")["weight"].sum() < 0.5


@pytest.fixture(scope="module")
def red_noise():
    case = surveys.draw("red_noise", 0)
    return case, jp.StateSpace(dynamics="flow").fit(case.series, key=KEY)


def test_runs_of_good_times_are_not_a_slow_return(red_noise):
    case, fit = red_noise
    unit = np.std(case.series.values, 0, ddof=1)
    steps = np.asarray(fit.ensemble(100, key=KEY).rescale(unit).steps)
    products = steps[:, 2:] @ steps[:, 1:-1] @ steps[:, :-2]
    rates = np.log((products**2).sum((2, 3)) / 3) / 6
    low, high = np.quantile(rates, [0.05, 0.95], axis=0)
    assert np.mean((low < case.median[:-3]) & (case.median[:-3] < high)) > 0.65
    assert fit.models.dropna(subset="hidden_drivers")["weight"].sum() > 0.5
    assert "runs of good and bad times" in fit.describe().remarks[0] and fit.describe().doubts


def test_hidden_drivers_are_tried_without_a_hint_of_them(weather):
    models = weather[1].models
    assert models["hidden_drivers"].notna().any() and not weather[1].describe().doubts
    assert len(weather[1].mixture.members) == np.flatnonzero(models["weight"])[-1] + 1


def test_a_run_of_good_times_goes_on_into_the_future(red_noise):
    """With a forcing of f, log abundance gains about f in the next interval, and ρf after that."""
    fit = red_noise[1]

    def forecast(extra):
        members = [
            m._replace(draws=m.draws._replace(forcing=m.draws.forcing + extra))
            for m in fit.mixture.members
            if m.draws.forcing.size
        ]
        mixture = dataclasses.replace(fit.mixture, members=members)
        states = dataclasses.replace(fit, mixture=mixture).forecast_ensemble(12, 50, key=KEY).states
        return np.median(np.log(states), 0).mean(-1).ravel()

    gain = forecast(0.2 * (np.arange(150) == 149)[:, None]) - forecast(0)
    assert gain[0] == 0 and 0.1 < gain[1] < 0.25 and gain[2] > 0.1 and abs(gain[-1]) < 0.05


@pytest.mark.usefixtures("no_hidden_drivers")
def test_floods_do_not_bend_the_dynamics(weather, monkeypatch):
    case, errors = surveys.draw("catastrophes", 0), []
    for allowed in True, False:
        fit = jp.StateSpace(dynamics="flow").fit(case.series, key=KEY)
        assert fit.models["catastrophes"][0] == allowed
        errors.append(np.abs(fit.linearization.steps - case.runs[0].steps).mean())
        monkeypatch.setattr(prices, "_PRICE_OF_CATASTROPHES", 1e3)
    assert errors[0] < errors[1]
    assert weather[1].models.query("catastrophes")["weight"].sum() < 0.5


def test_life_stages_need_more_than_per_capita_curves():
    """Pupae are a fixed share of larvae, and add to the adults that survive."""
    case, errors, timing = surveys.beyond_family.beetles(np.random.default_rng(0), 150), {}, {}
    for density in "curved", "log_curved", "stages":
        fit = jp.StateSpace(dynamics="map", density=density).fit(case.series, key=KEY)
        errors[density] = np.abs(fit.linearization.steps - case.runs[0].steps).mean()
        timing[density] = timing_correlation(fit, case)
    assert errors["stages"] < errors["curved"]
    assert min(timing["stages"], timing["log_curved"]) > timing["curved"]
    assert "survivors and recruits" in fit.describe().remarks[0]


@pytest.mark.parametrize("seed", [0, 7, 10])
@pytest.mark.usefixtures("no_hidden_drivers")
def test_a_common_error_and_a_sudden_shift_are_found(seed):
    """In the last two series, the common error shows only once the shift is fitted."""
    rng, logs = np.random.default_rng(seed), np.zeros((150, 3))
    for t in range(149):
        logs[t + 1] = 0.7 * logs[t] + (t >= 90) * np.array([0.4, -0.4, 0]) + rng.normal(0, 0.15, 3)
    values = np.exp(logs + rng.normal(0, 0.3, (150, 1)))
    fit = jp.StateSpace(dynamics="map", density="log").fit(jp.TimeSeries(TS, values), key=KEY)
    assert fit.models["common_error"][0] and abs(fit.models["shift"][0] - 90) <= 2
    assert_allclose(np.median(fit.linearization.steps, 0), 0.7 * np.eye(3), atol=0.2)
    assert "a sudden shift in levels at time" in fit.describe().remarks[0]


@pytest.mark.usefixtures("no_hidden_drivers", "no_held_out_forecasts")
def test_zeros_below_a_detection_limit_are_not_crashes():
    case = surveys.draw("detection_limit", 0)
    result = jp.analyze(case.series, method=jp.StateSpace(dynamics="flow", density="saturating"))
    assert scores(case, result)["timing"] > 0.95
    assert "too little to measure" in result.summary


@pytest.mark.usefixtures("no_hidden_drivers", "unoptimised")
def test_shocks_that_replicates_share_are_not_dynamics():
    """Taken as independent, twelve years' weather would pin down links that do not exist."""
    rng, logs = np.random.default_rng(0), np.zeros((12, 10, 2))
    logs[0] = rng.normal(0, 0.3, (10, 2))
    for t in range(11):
        logs[t + 1] = 0.6 * logs[t] + rng.normal(0, 0.4, 2) + rng.normal(0, 0.1, (10, 2))
    values, plots = np.exp(np.concatenate(logs.swapaxes(0, 1))), np.repeat(np.arange(10), 12)
    series = jp.TimeSeries(np.tile(np.arange(12.0), 10), values, replicate=plots)
    fit = jp.StateSpace(dynamics="map", density="log").fit(series, key=KEY)
    lin = fit.linearization
    slopes = lin.steps * lin.states[:-1, None] / lin.motion[:-1, :, None]
    assert fit.models["shared_shocks"].all()
    assert_allclose(np.median(slopes[series.linked], 0), 0.6 * np.eye(2), atol=0.15)
    assert_allclose(fit.process_noise, np.hypot(0.4, 0.1), rtol=0.4)

    def forecast(shock):
        lasting = {"next_shock": np.full(2, shock), "shock_autocorrelation": np.full(2, 0.5)}
        members = [member._replace(**lasting) for member in fit.mixture.members]
        pushed = dataclasses.replace(fit, mixture=dataclasses.replace(fit.mixture, members=members))
        return np.log(pushed.forecast_ensemble(2, 50, key=KEY).states).reshape(50, 10, 3, 2)

    # A bad year that is expected to last adds f at once, and then (0.6 + 0.5) f.
    gain = (forecast(-0.2) - forecast(0.0)).mean((0, 1, 3))
    assert_allclose(gain, [0, -0.2, -0.22], atol=0.03)


@pytest.mark.usefixtures("no_hidden_drivers")
def test_cover_classes_get_no_more_evidence_than_is_possible(weather):
    """Curves through four distinct values can stall a fit, which must not then seem the best."""
    values = np.asarray(weather[0].series.values)
    classes = (values[..., None] > np.quantile(values, [0.1, 0.5, 0.9], axis=0).T).sum(-1)
    cover = np.array([3.5, 15.5, 37.5, 62.5])[classes]
    fit = jp.StateSpace().fit(jp.TimeSeries(TS, cover), key=KEY)
    # A density that is over a unit wide is below 1.
    assert (fit.models["log_evidence"] < 0).all()
    assert np.abs(fit.linearization.rescale(cover.std(0)).steps).max() < 5


@pytest.mark.parametrize("mark", [0, np.nan])
@pytest.mark.usefixtures("no_hidden_drivers")
def test_a_species_that_is_absent_from_a_replicate_is_not_taken_as_rare(mark):
    """Lotka-Volterra rivals in three plots, and the first of them alone in two."""
    rng, rates = np.random.default_rng(0), np.array([[-0.5, -0.3], [-0.1, -0.4]])
    x, plots = np.ones((30, 5, 2)), np.repeat(np.arange(5), 30)
    x[0, 3:, 1] = 0
    for t in range(29):
        x[t + 1] = x[t] * np.exp((x[t] - 1) @ rates.T + rng.normal(0, 0.2, (5, 2)))
    x = np.concatenate(x.swapaxes(0, 1))
    values = np.where(x > 0, x * rng.lognormal(0, 0.03, x.shape), mark)
    series = jp.TimeSeries(np.tile(np.arange(30.0), 5), values, replicate=plots)
    fit = jp.StateSpace(dynamics="map").fit(series, key=KEY)
    truth = np.exp((x - 1) @ rates.T)[..., None] * (np.eye(2) + x[..., None] * rates)
    errors = np.abs(fit.linearization.steps - truth[:-1])[series.linked & (plots[:-1] < 3)]
    assert errors.mean() < 0.1
    if mark == 0:
        assert (fit.states[plots >= 3, 1] < 0.01).all()
    else:
        # A blank may also mean that the species was there, and not counted.
        assert fit.models.query("blanks_absent")["weight"].sum() > 0
    assert_allclose(fit.process_noise, 0.2, rtol=0.3)


def test_only_a_long_run_of_zeros_is_an_absence_and_densities_are_not_counts():
    rng, plots = np.random.default_rng(0), np.repeat(np.arange(10), 8)
    values = rng.poisson([5, 0.2, 5], (80, 3)) * [1, 1, 200]
    values[:8] = 0
    series = jp.TimeSeries(np.tile(np.arange(8.0), 10), values, replicate=plots)
    data = prepare(series, "auto", None, None)
    assert (data.absent == np.outer(plots == 0, [True, False, True])).all()
    assert data.counted.tolist() == [True, True, False]


def test_many_species_are_fitted_with_screened_links():
    case = surveys.many(np.random.default_rng(0), 24, 120)
    assert timing_correlation(jp.StateSpace(dynamics="map").fit(case.series, key=KEY), case) > 0.8


def test_a_saved_fit_gives_the_same_draws(red_noise, tmp_path):
    fit = red_noise[1]
    fit.save(tmp_path / "fit")
    loaded = jp.load_fit(tmp_path / "fit")
    assert loaded.estimator == fit.estimator and loaded.models.equals(fit.models)
    assert loaded.mixture.memory_suspected and loaded.describe() == fit.describe()
    for one, other in zip(
        *(jax.tree.leaves(f.ensemble(5, key=KEY)) for f in (fit, loaded)), strict=True
    ):
        assert np.array_equal(one, other)
    with np.load(tmp_path / "fit") as archive:
        arrays = dict(archive)
    for name in (
        "member0/draws/logs",
        "local/matrices",
        "member0/growth/curves",
        "member0/draws/forcing",
    ):
        np.savez(tmp_path / "damaged.npz", **arrays | {name: arrays[name][..., :-1]})
        with pytest.raises(jp.DataError, match="damaged"):
            jp.load_fit(tmp_path / "damaged.npz")
    header = json.loads(arrays["header"].item())
    header["fit"]["version"] = 99
    np.savez(tmp_path / "newer.npz", **arrays | {"header": json.dumps(header)})
    with pytest.raises(jp.DataError, match="version 99"):
        jp.load_fit(tmp_path / "newer.npz")


def test_a_fit_of_format_1_still_opens():
    """Ricker's map with r = 2.3, observed with 5% error. Each model kept three draws."""
    fit = jp.load_fit(Path(__file__).parent / "fits_format_1/statespace.npz")
    x = np.asarray(fit.states[:-1, 0])
    truth = np.exp(2.3 * (1 - x)) * (1 - 2.3 * x)
    assert fit.models["dynamics"][0] == "map" and fit.estimator == jp.StateSpace()
    assert_allclose(fit.linearization.steps[:, 0, 0], truth, rtol=0.1, atol=0.15)
    drawn = fit.ensemble(6, key=KEY).steps[..., 0, 0]
    assert np.abs(np.median(drawn, 0) - truth).mean() < 0.15 and np.ptp(drawn, 0).min() > 0


def test_a_fit_of_record_2_still_opens():
    """Ricker's map, with a forcing whose autocorrelation is 0.85. Each model kept three draws."""
    fit = jp.load_fit(Path(__file__).parent / "statespace_record_2/statespace.npz")
    assert fit.models["hidden_drivers"][0] == pytest.approx(0.85, abs=0.05)
    # The forcing is most of each change, so the draws follow the changes only if they keep it.
    logs, drawn = np.log(fit.series.values[:, 0]), np.log(fit.ensemble(6, key=KEY).motion[..., 0])
    assert np.corrcoef(np.diff(logs), (drawn.mean(0) - logs)[:-1])[0, 1] > 0.8
    assert np.isfinite(jp.outlook(fit, 2, draws=6, key=KEY).abundance).all()


def test_a_fit_of_record_3_still_opens():
    """Two stages, projected by a matrix beside steady arrivals. Each model kept three draws."""
    fit = jp.load_fit(Path(__file__).parent / "statespace_record_3/statespace.npz")
    assert fit.estimator == jp.StateSpace(density="stages")

    def departure(additive):
        """Of the draws' slopes, which are worked out anew, from those that were stored."""
        members = [
            m._replace(growth=dataclasses.replace(m.growth, additive=m.growth.additive & additive))
            for m in fit.mixture.members
        ]
        read = dataclasses.replace(fit, mixture=dataclasses.replace(fit.mixture, members=members))
        return np.std(read.ensemble(6, key=KEY).steps.mean(0) - fit.linearization.steps, 0).mean()

    assert departure(additive=True) < departure(additive=False)


@pytest.mark.usefixtures("no_hidden_drivers")
def test_forbidden_links_stay_absent(weather):
    series, names = weather[0].series, ["x1", "x2", "x3"]
    allowed = pd.DataFrame(False, names, names)
    allowed.loc["x2", "x1"] = True
    estimator = jp.StateSpace(links=[("x1", "x2")], dynamics="map")
    assert estimator == jp.StateSpace(links=allowed, dynamics="map")
    acts = np.abs(estimator.fit(series, key=KEY).ensemble(30, key=KEY).steps).max((0, 1)) > 0
    assert acts.tolist() == (allowed.to_numpy() | np.eye(3, dtype=bool)).tolist()


def test_forecasts_do_not_see_the_future(weather):
    values = np.array(weather[0].series.values)
    before = held_out_half(jp.StateSpace(dynamics="map"), jp.TimeSeries(TS, values))
    values[110:] *= 3
    after = held_out_half(jp.StateSpace(dynamics="map"), jp.TimeSeries(TS, values))
    assert np.isnan(before[:74]).all() and np.isfinite(before[74:-1]).all()
    assert_allclose(after[:110], before[:110], rtol=1e-6)


def test_effort_is_allowed_for_from_the_command_line(tmp_path, capsys):
    rng, case = np.random.default_rng(0), surveys.draw("cycle", 0)
    effort = rng.uniform(20, 200, 150)
    counts = rng.poisson(np.asarray(case.series.values) * effort[:, None])
    table = pd.DataFrame(
        {"time": case.series.ts, "a": counts[:, 0], "b": counts[:, 1], "Traps": effort}
    )
    table.to_csv(tmp_path / "traps.csv", index=False)
    assert (
        main(["analyze", str(tmp_path / "traps.csv"), "--effort=traps", f"--out={tmp_path}"]) == 0
    )
    assert "taken as counts" in capsys.readouterr().out
    rates = pd.read_csv(tmp_path / "growth_rates.csv")["median"]
    assert np.corrcoef(rates[:-3], case.median[:-3])[0, 1] > 0.9
    verdict = json.loads((tmp_path / "settings.json").read_text())["verdict"]
    assert list(verdict) == ["timing", "level", "ranking"]
    assert verdict["timing"]["grade"] == "reliable"


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("white_noise", "no sample says"),
        ("shuffled", "no sample says"),
        ("hidden_species", "is missing"),
    ],
)
@pytest.mark.usefixtures("no_held_out_forecasts")
def test_an_unreliable_claim_is_not_stated(kind, cause):
    with pytest.warns(jp.ReliabilityWarning, match=f"timing is unreliable.*{cause}"):
        result = jp.analyze(surveys.draw(kind, 0).series)
    assert grades(result) == ["unreliable"] * 3 and result.summary.startswith("Timing")
    assert not any(
        words in result.summary for words in ("Most fragile", "grows at", "Most sensitive")
    )


@pytest.mark.usefixtures("no_held_out_forecasts")
def test_shares_cannot_show_the_level(weather):
    values = np.asarray(weather[0].series.values)
    result = jp.analyze(jp.TimeSeries(TS, values / values.sum(1, keepdims=True)), draws=0)
    assert "reliable" not in grades(result) and result.verdict.level.grade == "unreliable"
    assert "shares of a total" in result.verdict.level.reason


@pytest.mark.usefixtures("no_held_out_forecasts")
def test_like_species_are_a_tie():
    rng, logs = np.random.default_rng(0), np.zeros((150, 2))
    for t in range(149):
        logs[t + 1] = 0.7 * logs[t] + 0.2 * rng.normal(size=2)
    result = jp.analyze(jp.TimeSeries(TS, np.exp(logs)))
    assert (
        set(result.verdict.leaders) == {"x1", "x2"} and result.verdict.ranking.grade != "reliable"
    )
    assert "a tie between" in result.summary


@given(st.integers(0, 10_000))
def test_rankings_agree_by_spearmans_correlation(seed):
    share, *draws = np.random.default_rng(seed).integers(1, 50, (3, 4, 6)) / 50
    expected = [
        np.mean([scipy.stats.spearmanr(a, b).statistic for a, b in zip(share, draw, strict=True)])
        for draw in draws
    ]
    assert_allclose(rank_correlations(share, np.array(draws)), expected, atol=1e-12)
    assert not rank_correlations(np.ones((4, 6)), np.ones((2, 4, 6))).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"links": [("x1", "wolf")]}, "'wolf'"),
        ({"links": np.ones((2, 2))}, r"shape \(3, 3\)"),
        ({"links": np.full((3, 3), 0.5)}, "true and false"),
        ({"period": 1.5}, "cannot be seen"),
        ({"effort": "traps"}, "covariates"),
        ({"observations": "counts"}, "whole numbers"),
        ({"density": "ricker"}, "'log'"),
        ({"density": "stages", "dynamics": "flow"}, "as a map"),
        ({"density": "logistic", "dynamics": "flow"}, "density='linear'"),
    ],
)
def test_mistakes_are_named(weather, options, message):
    with pytest.raises(ValueError, match=message):
        jp.StateSpace(**options).fit(weather[0].series, key=KEY)


def test_z_scores_fall_back_to_the_smap(weather):
    result = jp.analyze(weather[0].series.standardize(), draws=0)
    assert isinstance(result.fit, jp.SMapFit) and "like a z-score" in result.summary
    assert "reliable" not in grades(result)
