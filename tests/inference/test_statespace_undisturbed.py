"""Series without shocks or without sampling error, as a model in a notebook gives them."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxperturb as jp
from benchmarks import surveys, trust
from jaxperturb.inference.statespace.orbits import undisturbed_period

KEY = jax.random.key(0)
pytestmark = pytest.mark.usefixtures("no_hidden_drivers")


def cycle(phases):
    """Two species, one with an overtone that is stronger than the wave itself."""
    angle = 2 * np.pi * phases
    return np.exp(np.stack([0.3 * np.sin(angle) + np.cos(2 * angle), np.sin(2 * angle)], 1))


def period_of(ts, states, **options):
    return undisturbed_period(jp.TimeSeries(ts, states, **options), states)


@given(st.floats(7, 40), st.sampled_from([0.01, 1, 30]), st.booleans())
def test_a_cycle_that_is_never_left_gives_its_period(samples, unit, even):
    ts = np.cumsum(np.ones(140) if even else np.random.default_rng(0).uniform(0.5, 1.5, 140))
    assert period_of(unit * ts, cycle(ts / samples)) == pytest.approx(unit * samples, rel=0.002)


@pytest.mark.parametrize("seed", range(5))
def test_a_cycle_whose_phase_wanders_was_disturbed(seed):
    ts, wandering = np.arange(140.0), np.random.default_rng(seed).normal(0, 0.015, 140).cumsum()
    assert period_of(ts, cycle(ts / 13.3 + wandering)) is None


def test_species_that_hardly_swing_do_not_hide_the_cycle():
    ts, jitter = np.arange(140.0), np.random.default_rng(0).normal(size=(140, 2))
    calm, lively = (np.hstack([cycle(ts / 13.3), np.exp(sd * jitter)]) for sd in (0.03, 0.4))
    assert period_of(ts, calm) == pytest.approx(13.3, rel=0.002)
    assert period_of(ts, lively) is None


def test_an_approach_to_the_cycle_shows_the_return():
    ts = np.arange(140.0)
    states, start = cycle(ts / 13.3), np.exp(2 * np.exp(-ts / 5))[:, None]
    assert period_of(ts, start * states) is None
    both, replicate = np.tile(ts, 2), np.repeat([0, 1], 140)
    assert period_of(both, np.vstack([states, start * states]), replicate=replicate) is None
    assert period_of(both, np.vstack([states, cycle(ts / 13.3 + 0.4)]), replicate=replicate)


def test_fits_of_a_driven_cycle_allow_for_the_driver_and_say_so(no_held_out_forecasts):
    cases = [surveys.draw("forced_cycle", seed) for seed in (20, 21, 22)]
    results = [jp.analyze(case.series, progress=False) for case in cases]
    for result in results:
        for claim in result.verdict.claims().values():
            assert claim.grade != "reliable"
        assert any("repeats one cycle" in doubt.reason for doubt in result.description.doubts)
        assert result.fit.models["weight"].sum() == pytest.approx(1)
    assert (
        np.mean([trust.scores(*pair)["coverage"] for pair in zip(cases, results, strict=True)])
        > 0.8
    )


def test_fits_of_exact_chaos_do_not_blame_a_missing_species():
    rng, r = np.random.default_rng(0), np.array([3.8, 3.5])
    crowding, x = np.diag(r) + np.array([[0, 0.02], [0.1, 0]]), [rng.uniform(0.2, 0.6, 2)]
    for _ in range(139):
        x.append(x[-1] * (r - crowding @ x[-1]))
    fit = jp.StateSpace().fit(jp.TimeSeries(np.arange(140.0), np.array(x)), key=KEY)
    assert not fit.describe().doubts
    truth = [np.diag(r - crowding @ row) - row[:, None] * crowding for row in x[:-1]]
    assert np.abs(fit.linearization.steps - np.array(truth)).mean() < 0.02


def test_fits_of_exact_samples_still_notice_a_species_that_is_missing():
    def chain(_, x):
        """Hastings and Powell (1991)."""
        grazed, hunted = 5 * x[0] * x[1] / (1 + 3 * x[0]), 0.1 * x[1] * x[2] / (1 + 2 * x[1])
        return [x[0] * (1 - x[0]) - grazed, grazed - hunted - 0.4 * x[1], hunted - 0.01 * x[2]]

    ts = 200 + 3 * np.arange(140.0)
    run = solve_ivp(chain, (0, ts[-1]), [0.8, 0.2, 8], t_eval=ts, rtol=1e-9, atol=1e-12)
    assert jp.StateSpace().fit(jp.TimeSeries(ts, run.y[:2].T), key=KEY).memory > 0.1
