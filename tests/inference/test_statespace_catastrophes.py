"""Rare, large shocks to all the species, or to one."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from benchmarks.surveys.turnover import releases
from jaxperturb.inference.statespace.candidate import whitening
from jaxperturb.inference.statespace.catastrophes import log_chances, reweighted
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.kicks import no_kicks, random_kicks
from jaxperturb.inference.statespace.preparing import prepare

KEY = jax.random.key(0)
CHANCES = [0.94, 0.04, 0.02]


def struck(singly, rows=20, **form):
    values = np.random.default_rng(0).lognormal(size=(rows, 3))
    data = prepare(jp.TimeSeries(np.arange(float(rows)), values), "auto", None, None)
    model, start = build(
        data, Form(True, "linear", catastrophes=True, strike_singly=singly, **form)
    )
    return model, start.point, start.levels


@pytest.mark.parametrize("singly", [False, True])
@given(seed=st.integers(0, 10_000))
def test_the_evidence_for_a_catastrophe_is_that_of_a_normal_mixture(singly, seed):
    """Correlated shocks, seen with errors, and so far fitted with the sds `now`."""
    rng, (model, _, levels) = np.random.default_rng(seed), struck(singly)
    process, noise = (x @ x.T + 0.05 * np.eye(3) for x in rng.normal(size=(2, 3, 3)))
    seen, now = rng.normal(0, 4, 3), np.resize(rng.uniform(1, 7, 3 if singly else 1), 3)
    levels = levels._replace(process=process, calm=np.tile(now**-2, (20, 1)))
    prior, whiten = process * np.outer(now, now), np.asarray(whitening(model, levels))[0]
    gain = prior @ np.linalg.inv(prior + noise)
    shocks, leverage = whiten @ gain @ seen, whiten @ gain @ noise @ whiten.T
    found = jax.jit(log_chances)(
        model, levels, np.tile(shocks, (20, 1)), np.tile(leverage, (20, 1, 1))
    )

    def evidence(sds):
        return scipy.stats.multivariate_normal.logpdf(
            seen, cov=noise + process * np.outer(sds, sds)
        )

    changed = np.eye(3, dtype=bool) | (not singly)
    expected = [[evidence(np.where(row, m, now)) for m in (1, 3, 9)] for row in changed]
    assert_allclose(found[0], np.log(CHANCES) + expected - evidence(now), atol=1e-7)


@pytest.mark.parametrize("singly", [False, True])
def test_a_flood_is_believed_by_halves(singly):
    """It is surely one of the ninefold shocks, and counts once if it strikes all together."""
    model, point, levels = struck(singly)
    joint = np.broadcast_to([-90.0, -60.0, -2.0], (20, 3, 3))
    calm, gain = jax.jit(reweighted)(model, levels.calm, joint, no_kicks(point, levels))
    assert_allclose(calm[:-1], 1 / 9)
    assert gain == pytest.approx(-2 * 19 * (3 if singly else 1))


@pytest.mark.parametrize("singly", [False, True])
def test_a_walk_visits_each_multiple_by_its_chance(singly):
    model, point, levels = struck(singly, rows=1000)
    calm, joint = levels.calm, np.broadcast_to(np.log([0.5, 0.2, 0.3]), (1000, 3, 3))
    for key in jax.random.split(KEY, 25):
        calm, _ = jax.jit(reweighted)(model, calm, joint, random_kicks(point, levels, key))
    shares = [np.isclose(calm, multiple**-2).mean() for multiple in (1, 3, 9)]
    assert_allclose(shares, [0.5, 0.2, 0.3], atol=0.05)
    assert np.ptp(calm, axis=1).any() == singly


@pytest.mark.parametrize("singly", [False, True])
def test_only_a_flood_shakes_hidden_drivers_too(singly):
    """Or they would win beside floods, merely by giving calm times a covariance of their own."""
    model, _, levels = struck(singly, forcing=0.55)
    calm, sds = np.ones((20, 3)), np.array([3, 1, 1, 1, 1, 1]) if singly else np.full(6, 3)
    calm[7] = 1 / sds[:3] ** 2
    whiten = np.asarray(whitening(model, levels._replace(calm=calm)))
    hit, usual = (np.linalg.inv(x.T @ x) for x in whiten[[7, 8]])
    assert_allclose(usual, scipy.linalg.block_diag(levels.process, levels.forcing), atol=1e-12)
    assert_allclose(hit, usual * np.outer(sds, sds), atol=1e-12)


def test_unrecorded_releases_are_put_down_to_one_species():
    case = releases(np.random.default_rng(0), rows=150)
    fit = jp.StateSpace().fit(case.series, key=KEY)
    assert fit.models.query("catastrophes_of_one_species")["weight"].sum() > 0.8
    assert "large shocks to single species" in fit.describe().remarks[0]
    assert fit.process_noise[0] > 1.5 * fit.process_noise[1:].max()
    assert not fit.describe().doubts
