"""A pace of return, or a noise, that changes through the record."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.inference.statespace.candidate import whitening
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.forms import Form, NoiseChange
from jaxperturb.inference.statespace.preparing import prepare
from jaxperturb.inference.statespace.unsteady import suspected_noise_changes, suspected_slowing
from jaxperturb.inference.units import in_units

KEY = jax.random.key(0)
TS = np.arange(240.0)
LATE = TS >= 150
pytestmark = pytest.mark.usefixtures("no_hidden_drivers")


def gompertz(seed, persistence=0.7, shocks=0.2, errors=0.04):
    """Three unlinked species. Each argument is a number, or one for each row."""
    rng, logs = np.random.default_rng(seed), [np.zeros(3)]
    persistence, shocks, errors, _ = np.broadcast_arrays(persistence, shocks, errors, TS)
    for kept, sd in zip(persistence[:-1], shocks[:-1], strict=True):
        logs.append(kept * logs[-1] + rng.normal(0, sd, 3))
    return jp.TimeSeries(TS, np.exp(logs + rng.normal(0, errors[:, None], (len(TS), 3))))


def data_of(series):
    return prepare(series, "auto", None, None)


def test_steady_records_seldom_raise_a_suspicion():
    records = [data_of(gompertz(seed)) for seed in range(60)]
    assert np.mean([bool(suspected_slowing(data)) for data in records]) < 0.15
    assert np.mean([bool(suspected_noise_changes(data)) for data in records]) < 0.15


def test_short_records_raise_none():
    data = data_of(jp.TimeSeries(TS[:20], np.asarray(gompertz(0).values)[:20]))
    assert (suspected_slowing(data), suspected_noise_changes(data)) == (0, [])


def test_each_era_has_its_own_noise():
    data = data_of(gompertz(0))
    model, (point, levels, *_) = build(
        data, Form(False, "log", noise_change=NoiseChange("samples", 150, 4))
    )
    cost = model.observations.fitness(point.logs + 0.1, levels.sd, levels.crossover).cost
    unit, sd = np.asarray(levels.crossover), np.where(LATE, 4, 1) / np.sqrt(1 + 15 * LATE.mean())
    error = scipy.stats.t(200, np.arcsinh(np.exp(point.logs + 0.1) / unit), np.outer(sd, levels.sd))
    stretch = np.log(np.hypot(data.values, unit))
    assert_allclose(cost, stretch - error.logpdf(np.arcsinh(data.values / unit)), atol=1e-9)

    model, _ = build(data, Form(False, "log", noise_change=NoiseChange("shocks", 150, 4)))
    for row, whiten in zip([149, 150], whitening(model, levels)[149:151], strict=True):
        assert_allclose(np.linalg.inv(whiten.T @ whiten), sd[row] ** 2 * levels.process)


@pytest.mark.parametrize(("ends", "word"), [((0.2, 0.95), "slows"), ((0.95, 0.2), "quickens")])
def test_a_changing_return_is_followed(ends, word):
    persistence = np.linspace(*ends, len(TS))
    fit = jp.StateSpace().fit(gompertz(0, persistence), key=KEY)
    assert f"a return that {word} through the record" in fit.describe().remarks[0]
    rates = jp.growth_rates(in_units(fit.linearization, "relative"), steps=1).median
    assert np.corrcoef(rates[:-1], np.log(persistence[:-1]))[0, 1] > 0.9


def test_more_exact_samples_do_not_pass_for_a_slower_return():
    series = gompertz(0, errors=np.where(LATE, 0.04, 0.5))
    assert suspected_slowing(data_of(series)) > 0
    fit = jp.StateSpace().fit(series, key=KEY)
    best = fit.models.iloc[0]
    assert "smaller sampling errors from" in fit.describe().remarks[0]
    assert abs(best["noise_change"]["time"] - 150) < 15
    assert not best["slowing"]


def test_futures_meet_the_shocks_of_the_present(tmp_path):
    fit = jp.StateSpace(density="log").fit(gompertz(0, shocks=np.where(LATE, 0.4, 0.1)), key=KEY)
    fit.save(tmp_path / "fit.npz")
    fit = jp.load_fit(tmp_path / "fit.npz")
    assert "larger shocks from" in fit.describe().remarks[0]
    logs = np.log(fit.forecast_ensemble(20, 40, key=KEY).states)
    # The whole record's shocks have the sd 0.26.
    assert np.std(logs[:, 1:] - 0.7 * logs[:, :-1]) == pytest.approx(0.4, abs=0.06)


def test_a_change_that_is_best_alone_is_tried_in_every_shape():
    """Outliers and catastrophes each help here too, until the shocks are allowed to change."""
    models = jp.StateSpace().fit(gompertz(1, shocks=np.where(LATE, 0.4, 0.1)), key=KEY).models
    assert {"linear", "log"} <= set(models.query("weight > 0")["density"])
