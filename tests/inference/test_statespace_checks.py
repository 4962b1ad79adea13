"""The tests that a state-space fit applies to its samples and errors; none needs a fit."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from benchmarks import surveys
from benchmarks.surveys.systems import autoregression
from jaxperturb.inference.statespace.candidate import cost_of_a_level
from jaxperturb.inference.statespace.censoring import detection_limits
from jaxperturb.inference.statespace.doubts import doubts_about
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.kicks import random_kicks
from jaxperturb.inference.statespace.memory import hints_at_forcing, hints_at_memory, memory_share
from jaxperturb.inference.statespace.mixture import _masked_by_a_map
from jaxperturb.inference.statespace.outside_cycles import with_a_faint_cycle
from jaxperturb.inference.statespace.periods import faint_period
from jaxperturb.inference.statespace.preparing import prepare
from jaxperturb.inference.statespace.screening import looks_like_life_stages, variants_worth_trying
from jaxperturb.inference.statespace.synchrony import SharedShocks, design_effect
from jaxperturb.inference.statespace.weighing import weighed, weights_of


def data_of(values, replicates=1):
    rows = len(values) // replicates
    ts, plots = np.tile(np.arange(rows), replicates), np.repeat(np.arange(replicates), rows)
    return prepare(jp.TimeSeries(ts, values, replicate=plots), "auto", None, None)


def model(**form):
    return {"density": "linear", "log_evidence": 0.0, "weight": 1.0} | form


def doubts(**found):
    nothing = {"memory": 0, "memory_suspected": False, "models": [], "synchrony": 1}
    return doubts_about(SimpleNamespace(**nothing | found))


@given(st.integers(0, 10_000), st.sampled_from([0, 0.5, 1]))
def test_a_detection_limit_is_found_whatever_stands_for_it(seed, stand_in):
    values = np.random.default_rng(seed).lognormal(0, 1, (200, 1))
    written = np.where(values < 0.5, 0.5 * stand_in, values)
    table = np.hstack([written, values, written])
    limit, *others = detection_limits(table, np.array([False, False, True]))
    assert ((written < limit) == (values < 0.5)).all() and others == [-np.inf, -np.inf]


def test_a_rounded_zero_is_below_half_a_unit():
    values = np.array([[0.0], [0.1], [0.2], [0.2], [0.7], [np.nan]])
    assert detection_limits(values, np.array([False])) == pytest.approx([0.05])


@pytest.mark.parametrize("correlation", [0, 0.3, 0.8])
def test_the_design_effect_is_kishs(correlation):
    rng = np.random.default_rng(0)
    errors = rng.normal(0, np.sqrt(correlation), (400, 2))
    errors = np.concatenate(errors + rng.normal(0, np.sqrt(1 - correlation), (6, 400, 2)))
    effect = design_effect(data_of(np.exp(errors), 6), errors)
    assert effect == pytest.approx(1 + 5 * correlation, rel=0.1)
    assert [doubt.grade for doubt in doubts(synchrony=effect)] == ["rough"] * (correlation > 0)


@pytest.mark.parametrize(
    ("found", "grade", "words"),
    [
        ({"memory": 0.2, "memory_suspected": True}, "unreliable", "explain 20%"),
        ({"memory_suspected": True}, "rough", "may be missing"),
        ({"models": [model(hidden_drivers=0.6, weight=0.45)]}, "rough", "may come in runs"),
        ({"models": [model(hidden_drivers=0.6, weight=0.9)]}, "rough", "times come in runs"),
        ({"models": [model(), model(density="stages", weight=0)]}, "rough", "life stages"),
    ],
)
def test_a_missing_cause_is_one_doubt_as_strong_as_its_signs(found, grade, words):
    (doubt,) = doubts(**found)
    assert doubt.grade == grade and words in doubt.reason


def test_shared_shocks_are_fitted_only_where_they_are_affordable():
    def shared_times(rows):
        rng = np.random.default_rng(0)
        logs = rng.normal(size=(rows, 2)) + rng.normal(size=(4, rows, 2))
        return data_of(np.exp(np.concatenate(logs)), 4).shared_times

    assert shared_times(20) == tuple(range(19)) and shared_times(400) == ()


@pytest.mark.parametrize("kind", ["beetles", "recruitment", "counts", "parasitoid", "weather"])
def test_life_stages_are_told_from_predators_and_shared_weather(kind):
    tables = [np.asarray(surveys.draw(kind, seed).series.values) for seed in range(5)]
    share = np.mean([looks_like_life_stages(data_of(table)) for table in tables])
    assert share >= 0.8 if kind in ("beetles", "recruitment") else share <= 0.2


def test_no_shift_is_tried_where_a_covariate_explains_it():
    rng, dose = np.random.default_rng(0), np.arange(100) >= 60
    data = data_of(np.exp(rng.normal(0, 0.2, (100, 2)) + np.roll(dose, 1)[:, None]))

    def shifts(data):
        return {change(Form(True, "log")).shift for change in variants_worth_trying(data, False)}

    assert shifts(data) == {None, 60}
    assert shifts(dataclasses.replace(data, covariates=1.0 * dose[:, None])) == {None}


@pytest.mark.parametrize(
    ("test", "persistence", "least", "most"),
    [
        (memory_share, 0, 0, 0.04),
        (memory_share, 0.3, 0.5, 1),
        (hints_at_memory, 0, 0, 0.1),
        (hints_at_memory, 0.5, 0.5, 1),
        (hints_at_forcing, 0, 0.1, 0.35),
        (hints_at_forcing, 0.3, 0.9, 1),
    ],
)
def test_persistent_shocks_are_memory(test, persistence, least, most):
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        logs, shock = np.zeros((150, 3)), 0
        for t in range(149):
            shock = persistence * shock + rng.normal(0, 0.2, 3)
            logs[t + 1] = 0.5 * logs[t] + shock
        errors = logs - np.roll(logs, 1, 0) @ np.linalg.lstsq(logs[:-1], logs[1:])[0]
        found.append(test(data_of(np.exp(logs)), logs, errors / errors.std(0)) > 0)
    assert least <= np.mean(found) <= most


def test_swings_that_were_put_down_to_sampling_error_are_memory():
    """An autoregression's last value explains the square of its slope."""
    rng = np.random.default_rng(0)
    logs, shocks = rng.normal(size=(2000, 2)), rng.normal(0, 0.7, (1999, 2))
    data = data_of(np.exp(logs))
    assert memory_share(data, logs, autoregression(0.7, shocks)) == pytest.approx(0.49, abs=0.05)


def regressed(flow, logs, lags):
    """A stand-in for a fit, whose errors are those of least squares on the last samples."""
    known = np.hstack([np.ones((len(logs), 1)), *(np.roll(logs, 1 + k, 0) for k in range(lags))])
    errors = logs - known @ np.linalg.lstsq(known[lags:], logs[lags:])[0]
    return SimpleNamespace(
        form=Form(flow, "linear"), filtered=lambda _: (logs, errors / errors[lags:].std(0))
    )


@pytest.mark.parametrize(
    ("last", "before", "masked"), [(1.4, -0.7, True), (0.7, 0, False), (-1.4, -0.7, False)]
)
def test_a_flow_shows_the_memory_that_a_map_hides_unless_samples_overshoot(last, before, masked):
    shocks = np.random.default_rng(0).normal(0, 0.1, (200, 2))
    logs = scipy.signal.lfilter([1], [1, -last, -before], shocks, axis=0)
    field = [regressed(False, logs, lags=2), regressed(True, logs, lags=1)]
    assert _masked_by_a_map(data_of(np.exp(logs)), field) == masked


def test_no_wave_is_fitted_to_hide_what_hare_and_lynx_lack(data):
    pelts = prepare(jp.read_series(data / "field/Hare_Lynx.csv"), "auto", None, None)
    assert faint_period(pelts) == pytest.approx(9.7, abs=0.2)
    trials = SimpleNamespace(data=pelts, with_rivals=True)
    assert with_a_faint_cycle(trials, regressed(True, pelts.logs, lags=1)) == []


def fitted(log_evidence, density="linear", least_weight=0.0, **form):
    form = Form(True, density, **form)
    return SimpleNamespace(form=form, log_evidence=log_evidence, least_weight=least_weight)


def test_an_account_that_cannot_be_refuted_keeps_its_weight_and_the_others_their_odds():
    field = [fitted(0.0), fitted(-2.0, taylor=True), fitted(-30.0, least_weight=0.2, period=9.5)]
    odds = scipy.special.expit(1)
    assert weights_of(field) == pytest.approx([0.8 * odds, 0.8 * (1 - odds), 0.2])


@given(st.floats(0, 5), st.lists(st.floats(-20, 0), max_size=4))
def test_more_shapes_of_one_account_take_no_weight_from_a_rival(lag, others):
    shapes = map(fitted, others, ["log", "curved", "saturating", "log_curved"])
    weights = weights_of([fitted(0.0), fitted(-lag, forcing=0.55), *shapes])
    assert weights.sum() == pytest.approx(1)
    assert weights[1] == pytest.approx(scipy.special.expit(-lag / 2))


def test_models_without_weight_come_last():
    field = [
        fitted(0.0),
        fitted(-4.5, "log"),
        fitted(-5.0, common_error=True),
        fitted(-np.inf, taylor=True),
    ]
    ordered, weights = weighed(field)
    assert [c.log_evidence for c in ordered] == [0, -5, -4.5, -np.inf]
    assert (weights > 0).tolist() == [True, True, False, False]


def odds_of_a_return_twice_as_slow(replicates=1, until=np.inf):
    rows = 200 // replicates
    series = jp.TimeSeries(
        np.tile(np.arange(float(rows)), replicates),
        np.random.default_rng(0).lognormal(size=(200, 1)),
        replicate=np.repeat(np.arange(replicates), rows),
    )
    model, start = build(prepare(series, "auto", None, None, until), Form(True, "log"))
    weights = start.point.weights.at[:, 1].set(-0.15 * model.growth.density[1])
    return np.exp(cost_of_a_level(model, 2 * weights) - cost_of_a_level(model, weights))


@pytest.mark.parametrize("until", [np.inf, 100])
def test_a_long_record_has_its_prior_on_the_mean_level_even_at_a_slow_return(until):
    """Growth's constant is the level times the rate, so its density goes as one over the rate."""
    slow, fast = (scipy.stats.norm(0, 100 * rate).pdf(0.1) for rate in (0.15, 0.3))
    assert odds_of_a_return_twice_as_slow(until=until) == pytest.approx(slow / fast, rel=0.05)


@pytest.mark.parametrize("density", ["log", "linear", "curved"])
def test_the_prior_on_mean_levels_counts_the_links_that_hold_them(density):
    """A predator and its prey have firm levels, even with no self-regulation."""
    table = np.random.default_rng(0).lognormal(size=(200, 2))
    model, start = build(data_of(table), Form(True, density))
    partners, spread = np.asarray(model.growth.partners), np.asarray(model.growth.density[1])

    def ours(matrix):
        links = np.take_along_axis(matrix * spread, partners, 1)
        return -cost_of_a_level(model, start.point.weights.at[:, 1:3].set(links))

    def exact(matrix):
        return scipy.stats.multivariate_normal(cov=1e4 * matrix @ matrix.T).logpdf([0.1, 0.1])

    cycle, damped = np.array([[0, -0.9], [0.6, 0]]), np.array([[-1, -0.7], [0.5, -0.6]])
    assert ours(cycle) - ours(damped) == pytest.approx(exact(cycle) - exact(damped), abs=0.01)
    rivals = np.array([[-0.5, -0.45], [-0.45, -0.5]])
    assert ours(rivals) == pytest.approx(ours(-0.5 * np.eye(2)))


def test_runs_too_short_to_show_a_level_lean_less_to_a_slow_return():
    assert 1 < odds_of_a_return_twice_as_slow(replicates=20) < odds_of_a_return_twice_as_slow()


@pytest.mark.parametrize(
    ("species", "density", "on_links"),
    [(1, "curved", ()), (3, "saturating", ("season",)), (6, "log_curved", ()), (14, "log", ())],
)
def test_growth_is_the_weighted_sum_of_its_terms(species, density, on_links):
    rng = np.random.default_rng(0)
    data = data_of(rng.lognormal(size=(30, species)))
    model, start = build(data, Form(True, density, period=12.0, on_links=on_links))
    weights, logs = rng.normal(size=start.point.weights.shape), rng.normal(size=(species, 30))
    ours = jax.jit(lambda growth: growth.weighted(weights)(logs, 3))(model.growth)
    terms = jax.jit(lambda growth: growth.terms(logs, 3))(model.growth)
    assert_allclose(ours, np.einsum("if,ift->it", weights, terms), rtol=1e-8, atol=1e-8)


def test_shared_shocks_are_foretold_by_their_autocorrelation():
    rng, shocks = np.random.default_rng(0), np.zeros((2, 4000))
    for t in range(3999):
        shocks[:, t + 1] = [0.7, -0.5] * shocks[:, t] + rng.normal(size=2)
    foretold = SharedShocks(slice(0), np.ones(4000, bool), shocks).foretold(2)
    assert foretold / shocks[:, -1:] == pytest.approx(np.array([[0.7, 0.49], [0, 0]]), abs=0.04)
    assert not SharedShocks(slice(0), np.ones(4, bool), shocks[:, :4]).foretold(2).any()


@pytest.mark.parametrize(("rows", "runs"), [(20, None), (200, 0.55)])
def test_a_rounds_random_numbers_are_independent_and_of_the_right_laws(rows, runs):
    data = data_of(np.random.default_rng(0).lognormal(size=(rows, 2)))
    _, (point, levels, *_) = build(data, Form(True, "linear", forcing=runs))
    rounds = [random_kicks(point, levels, jax.random.key(seed)) for seed in range(400)]
    assert rounds[0].states.shape[:2] == point.states.shape
    laws, ends = {"rungs": "gumbel_r", "groups": "uniform", "catastrophes": "uniform"}, []
    for name in rounds[0]._fields[1:]:
        drawn = np.array([np.ravel(getattr(kicks, name)) for kicks in rounds])
        assert scipy.stats.kstest(drawn.ravel(), laws.get(name, "norm")).pvalue > 1e-4
        ends += list(drawn.T[np.unique([0, drawn.shape[1] - 1])])
    # Five standard errors.
    assert np.abs(np.corrcoef(ends) - np.eye(len(ends))).max() < 0.25
