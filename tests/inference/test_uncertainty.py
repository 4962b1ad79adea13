import jax
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.inference.test_smap import SERIES, VALUES
from tests.references import svd_rates

MATRIX = np.array([[0.7, -0.4], [0.3, 0.6]])
TS = np.arange(150)


def linear_series(count):
    rng, states = np.random.default_rng(0), [np.zeros((count, 2))]
    for _ in range(199):
        states.append(states[-1] @ MATRIX.T + rng.normal(size=(count, 2)))
    return np.stack(states[50:], 1)


def test_standard_errors_are_the_textbook_ones_at_theta_zero():
    design = np.column_stack([VALUES[:-1], np.ones(79)])
    variances = np.linalg.lstsq(design, VALUES[1:])[1] / (79 - 4)
    expected = np.sqrt(np.outer(variances, np.diag(np.linalg.inv(design.T @ design))[:3]))
    assert_allclose(jp.SMap(0.0, leave_out=False).fit(SERIES).standard_errors()[7], expected)


def test_ninety_percent_intervals_cover_a_linear_system():
    true_median = svd_rates(np.linalg.matrix_power(MATRIX, 2), 2)[1]
    true_expected = (np.linalg.matrix_power(MATRIX, 2) ** 2).sum(1)

    def metrics(lin):
        return jp.growth_rates(lin, 2).median[:-2], jp.sensitivity(lin, 2).expected[:-2]

    def coverage(inputs):
        fit = jp.SMap(1.0).fit(jp.TimeSeries(TS, inputs[0]))
        bounds = jp.intervals(metrics, fit.ensemble(99, key=inputs[1]))
        by_formula = (abs(fit.coefficients - MATRIX) < 1.645 * fit.standard_errors()).mean()
        pairs = zip(bounds.lower, (true_median, true_expected), bounds.upper, strict=True)
        return by_formula, *(((low <= true) & (true <= high)).mean() for low, true, high in pairs)

    for share in jax.lax.map(coverage, (linear_series(200), jr.split(jr.key(0), 200))):
        assert 0.85 < share.mean() < 0.95


def test_intervals_of_a_result_keep_its_type_and_labels():
    ensemble = jp.SMap(1.0, "ricker").fit(SERIES).ensemble(19, key=jr.key(0))
    bounds = jp.intervals(lambda lin: jp.sensitivity(lin, steps=2), ensemble)
    ranks = jax.vmap(lambda lin: jp.sensitivity(lin, steps=2).rank)(ensemble)
    assert_allclose([bounds.lower.rank, bounds.upper.rank], np.sort(ranks, 0)[[0, -1]])
    table = bounds.to_dataframe()
    assert list(table)[:4] == ["time", "species", "expected_lower", "expected_upper"]
    assert_allclose(table["time"][::3], SERIES.ts)


def test_a_key_gives_the_same_draws_under_jit():
    fit = jp.SMap(1.0, "ricker").fit(SERIES)
    plain = fit.ensemble(3, key=jr.key(0)).steps
    assert_allclose(jax.jit(lambda key: fit.ensemble(3, key=key).steps)(jr.key(0)), plain)
    assert np.std(plain, 0).min() > 0


def test_state_dependence_is_found_where_it_exists_and_rarely_elsewhere():
    assert jp.state_dependence_test(jp.SMap(), SERIES, key=jr.key(0), draws=99).p_value == 0.01

    def p_value(inputs):
        series = jp.TimeSeries(TS[:60], inputs[0][:60])
        return jp.state_dependence_test(jp.SMap(), series, key=inputs[1], draws=19).p_value

    p_values = jax.lax.map(p_value, (linear_series(200), jr.split(jr.key(0), 200)))
    assert (p_values <= 0.1).mean() == pytest.approx(0.1, abs=0.05)
