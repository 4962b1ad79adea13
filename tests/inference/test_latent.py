import json
from pathlib import Path

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp
from benchmarks.noisy_series import median_rate, noisy_series, score
from jaxperturb._support import progress
from jaxperturb.inference.latent.filtering import one_step_forecasts
from jaxperturb.inference.latent.gaussian import LeastSquares, Posterior
from tests.inference.test_smap import SERIES
from tests.references import central_difference
from tests.sweeps.jobs import Logistic

KEY = jr.key(0)


def test_the_banded_posterior_against_dense_algebra():
    rng, (rows, size, count) = np.random.default_rng(0), (6, 2, 3)
    shapes = (
        [(rows, size)] * 2
        + [(rows - 1, size)] * 2
        + [(rows - 1, size, size), (rows - 1, size, count), count]
    )
    p = LeastSquares(
        *(rng.normal(size=s) for s in shapes),
        np.array([1, 2, 0.5]),
        rng.normal(size=(rows, size)),
        0.1,
    )

    def residuals(change, p=p):
        du, dw = change[:-count].reshape(rows, size), change[-count:] * p.prior_sd
        drift = (
            p.drift
            + p.later * du[1:]
            - np.einsum("tij,tj->ti", p.earlier, du[:-1])
            - p.by_unknown @ dw
        )
        return np.concatenate(
            [p.observed - p.by_state * du, drift, p.prior + dw / p.prior_sd, p.anchor + 0.1 * du],
            None,
        )

    def jacobian(p):
        return central_difference(
            lambda change: residuals(change, p), np.zeros(rows * size + count), 1.0
        )

    posterior, design = Posterior(p), jacobian(p)
    step = np.append(posterior.state_step, posterior.unknown_step / p.prior_sd)
    assert_allclose(step, scipy.linalg.lstsq(design, -residuals(0 * step))[0])
    assert posterior.log_determinant == pytest.approx(np.linalg.slogdet(design.T @ design)[1])
    assert_allclose(
        np.concatenate(posterior.leverage(), None),
        np.diag(design @ np.linalg.pinv(design))[: -rows * size],
    )

    def half_log_determinant(propagators):
        states = jacobian(p._replace(earlier=p.later[..., None] * propagators))[:, :-count]
        return np.linalg.slogdet(states.T @ states)[1] / 2

    assert_allclose(
        posterior.determinant_slopes(),
        central_difference(half_log_determinant, p.earlier / p.later[..., None]),
        atol=1e-7,
    )
    normals = np.eye(len(step))
    unknowns, states = posterior.sample(
        normals[:, -count:], normals[:, :-count].reshape(-1, rows, size)
    )
    root = np.hstack([states.reshape(len(step), -1), unknowns / p.prior_sd])
    assert_allclose(root.T @ root, np.linalg.inv(design.T @ design), atol=1e-10)


@pytest.fixture(scope="module")
def cycle():
    series, truth = noisy_series("rosenzweig_macarthur_cycle", 0)
    return series, truth, jp.LatentODE().fit(series, key=KEY)


def test_rates_noise_levels_and_intervals_are_learned_from_the_data_alone(cycle):
    series, truth, fit = cycle
    correlation, error = score(median_rate(fit.linearization), truth)
    assert fit.ok and correlation > 0.9 and error < 0.55
    # The resource's process noise fades within a sample, so counting errors hide it.
    assert_allclose(fit.process_noise[1], 0.04, rtol=0.6)
    noise = jnp.hypot(fit.additive_noise, fit.proportional_noise * series.values.mean(0))
    assert_allclose(noise / series.values.std(0), 0.1, rtol=0.4)
    bounds = jp.intervals(median_rate, fit.ensemble(39, key=KEY))
    assert np.mean((bounds.lower < truth) & (truth < bounds.upper)) > 0.6
    assert (
        fit.skill().r2 > jp.SMap(response="ricker").fit(series).skill("leave_future_out").r2 - 0.01
    ).all()


def test_held_out_forecasts_learn_from_the_past_and_never_from_the_future(cycle):
    series, _, fit = cycle
    problem, outcome = fit.workings.problem, fit.workings.outcome

    def forecasts(values, fitted_until):
        return one_step_forecasts(problem, outcome, jp.TimeSeries(series.ts, values), fitted_until)

    # From row 100 on, the resource is half as plentiful again as the model expects.
    changed = np.array(series.values)
    changed[100:, 0] *= 1.5
    learning, fixed = forecasts(changed, 40), forecasts(changed, np.inf)
    assert_array_equal(learning[:100], forecasts(series.values, 40)[:100])
    errors = [np.mean((f[120:-1, 0] - changed[121:, 0]) ** 2) for f in (learning, fixed)]
    assert errors[0] < errors[1]


def test_replicates_covariates_uneven_times_missing_cells_and_zeros():
    rng, tables = np.random.default_rng(0), []
    for replicate in range(2):
        ts = np.cumsum(rng.uniform(0.5, 1.5, 60))
        temperature = np.sin(ts / (2 + replicate))
        model = jp.models.LotkaVolterra(
            jp.models.Interpolated(ts, 0.4 + 1.2 * temperature[:, None]), [[-0.01]]
        )
        tables.append([ts, jp.simulate(model, [50.0], ts).states[:, 0], temperature])
    ts, states, temperature = np.concatenate(tables, 1)
    counts = np.maximum(np.round(states + rng.normal(0, 8, 120)), 0)
    counts[[0, 17, 18, 90]] = np.nan
    assert (counts == 0).any()
    series = jp.TimeSeries(
        ts, counts, covariates={"temperature": temperature}, replicate=np.arange(120) // 60
    )
    fit = jp.LatentODE().fit(series, key=KEY)
    assert np.std(fit.states[:, 0] - states) < 4
    warm = jp.with_parameters(fit.model, covariates=[0.5])
    assert jp.equilibrium(warm, [90.0]).state[0] == pytest.approx(100, rel=0.1)
    assert np.flatnonzero(np.isnan(fit.linearization.steps)).tolist() == [59]


def test_a_direct_fit_shows_progress(cycle, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0)
    jp.LatentODE().fit(cycle[0], key=KEY)
    assert "Fitting a latent ODE" in capsys.readouterr().err


def logistic_fit():
    ts = np.arange(30) / 3
    values = np.exp(0.03 * np.random.default_rng(0).normal(size=30)) / (1 + 99 * np.exp(-1.3 * ts))
    return jp.LatentODE(Logistic(0.5)).fit(jp.TimeSeries(ts, values), key=KEY)


def test_a_mechanistic_model_and_its_saved_fit(tmp_path):
    fit = logistic_fit()
    assert abs(fit.model.r - 1.3) < 3 * fit.model_ensemble(200, key=KEY).r.std() < 0.05
    fit.save(tmp_path / "fit")
    assert jp.load_fit(tmp_path / "fit", model=Logistic(9.0)).model.r == fit.model.r
    with pytest.raises(ValueError, match="instance of Logistic"):
        jp.load_fit(tmp_path / "fit")

    class Other(Logistic):
        def __call__(self, t, x):
            return self.r * x

    with pytest.raises(jp.DataError, match="equations"):
        jp.load_fit(tmp_path / "fit", model=Other(1.0))


def test_failures_are_reported(cycle):
    with pytest.warns(jp.ReliabilityWarning, match="did not converge.*max_steps"):
        assert not jp.LatentODE(max_steps=2).fit(cycle[0], key=KEY).ok
    with pytest.raises(jp.DataError, match="not z-scores"):
        jp.LatentODE().fit(cycle[0].standardize(), key=KEY)


def test_saved_fits_come_back_whole(cycle, tmp_path):
    path = tmp_path / "fit"
    latent = cycle[2]
    smap = jp.SMap(1.0, "ricker", length_scales=[1, 2, 3]).fit(SERIES)
    for fit in smap, latent:
        fit.save(path)
        loaded = jp.load_fit(path)
        assert_array_equal(loaded.linearization.steps, fit.linearization.steps)
        assert loaded.to_dataframe().equals(fit.to_dataframe())
    assert_allclose(
        loaded.model_ensemble(2, key=KEY).weights,
        latent.model_ensemble(2, key=KEY).weights,
        atol=1e-9,
    )
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(jp.DataError, match="damaged"):
        jp.load_fit(path)
    np.savez(tmp_path / "later.npz", header=json.dumps({"format_version": 2}))
    with pytest.raises(jp.DataError, match="version 2"):
        jp.load_fit(tmp_path / "later.npz")


def test_fits_of_format_1_still_open():
    folder = Path(__file__).parent / "fits_format_1"
    truth = noisy_series("rosenzweig_macarthur_cycle", 0)[1]
    assert score(median_rate(jp.load_fit(folder / "latent.npz").linearization), truth)[0] > 0.9
    assert jp.load_fit(folder / "mechanistic.npz", model=Logistic(1.0)).model.r == pytest.approx(
        1.3, abs=0.02
    )
    assert_allclose(
        jp.load_fit(folder / "smap.npz").coefficients, jp.SMap().fit(SERIES).coefficients, atol=1e-9
    )


def test_the_raw_uneven_chemostat(data):
    series = jp.read_series(data / "series/blasius_2020_C1.csv")
    fit = jp.LatentODE().fit(series, key=KEY)
    jacobians = np.median(fit.linearization.jacobians, 0)
    assert fit.ok and jacobians[0, 1] < 0 < jacobians[1, 0]
    assert abs(jp.lyapunov_spectrum(fit.linearization).exponents[0]) < 0.5
