import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet
from sklearn.metrics import r2_score

import jaxperturb as jp
from tests.inference.test_smap import SERIES, VALUES
from tests.references import central_difference, smap_weights


def elastic_net(x, y, weights, penalty, l1_ratio):
    model = ElasticNet(alpha=penalty, l1_ratio=l1_ratio, tol=1e-13, max_iter=200_000)
    return model.fit(x, y, sample_weight=weights)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*l1_ratio")
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    ("penalty", "l1_ratio"), [(0.1, 0.0), (0.01, 0.5), (0.1, 1.0), (1e-4, 0.9)]
)
def test_elastic_net_against_scikit_learn(penalty, l1_ratio, standardize):
    fit = jp.SMap(2.0, penalty=penalty, l1_ratio=l1_ratio, standardize=standardize).fit(SERIES)
    scale = VALUES.std(0, ddof=1) if standardize else np.ones(3)
    z = VALUES / scale
    for row in 3, 50, 79:
        model = elastic_net(
            z[:-1], z[1:], smap_weights(z[:-1], z[row], 2, np.arange(79) != row), penalty, l1_ratio
        )
        found = fit.coefficients[row] * scale / scale[:, None]
        assert_allclose(found, model.coef_, atol=1e-6)
        assert ((found == 0) == (model.coef_ == 0)).all()
        assert_allclose(fit.intercept[row] / scale, model.intercept_, atol=1e-6)


def test_more_species_than_rows_with_a_lasso():
    series = jp.TimeSeries(
        np.arange(16), np.random.default_rng(0).normal(size=(16, 20))
    ).standardize()
    fit, z = jp.SMap(1.0, penalty=0.02, l1_ratio=1.0).fit(series), np.asarray(series.values)
    model = elastic_net(z[:-1], z[1:], smap_weights(z[:-1], z[5], 1, np.arange(15) != 5), 0.02, 1)
    assert fit.determined.all()
    assert_allclose(fit.coefficients[5], model.coef_, atol=1e-6)


def test_gradient_of_the_tuning_loss():
    @jax.jit
    def loss(p):
        smap = jp.SMap(p[0], penalty=p[1], l1_ratio=p[2], length_scales=p[3:])
        return jp.tune(smap, SERIES, over={"lags": [1]}, method="grid").loss

    p = np.array([2.0, 0.02, 0.4, 1.0, 0.7, 1.5])
    assert_allclose(
        jax.jit(jax.grad(loss))(p), central_difference(loss, p, 1e-7), rtol=1e-5, atol=1e-8
    )


def test_leave_future_out_and_the_parsimony_rule():
    thetas = np.arange(0, 8.1, 0.5)
    smap = jp.SMap(weighting="linear", penalty=0.01, l1_ratio=0.5)
    tuned = jp.tune(
        smap, SERIES, over={"theta": thetas}, method="grid", validation="leave_future_out"
    )
    predictions = []
    for row in range(39, 79):
        scale = VALUES[: row + 1].std(0, ddof=1)
        z = VALUES[: row + 1] / scale
        weights = smap_weights(z[:-1], z[-1], 2, np.ones(row, bool), 1)
        predictions.append(
            elastic_net(z[:-1], z[1:], weights, 0.01, 0.5).predict(z[-1:])[0] * scale
        )
    scores = 1 - tuned.to_dataframe()["loss"].to_numpy()
    assert scores[4] == pytest.approx(r2_score(VALUES[40:], predictions), abs=1e-8)
    assert tuned.theta == thetas[scores >= 0.99 * scores.max()][0] < thetas[scores.argmax()]


@pytest.mark.parametrize(
    "name", ["blasius_2020_C1_interpolated", "becks_2005_panel_g", "beninca_2009", "beninca_2015"]
)
@pytest.mark.filterwarnings("ignore::jaxperturb.ReliabilityWarning")
def test_gradient_tuning_is_no_worse_than_the_grid(data, name):
    series, over = jp.read_series(data / f"series/{name}.csv"), ["theta", "penalty", "l1_ratio"]
    grid = jp.tune(jp.SMap(), series, over=over, method="grid")
    assert jp.tune(jp.SMap(), series, over=over).loss <= 1.001 * grid.loss


def test_length_scales_discount_an_irrelevant_species():
    rng = np.random.default_rng(0)
    x = [0.3]
    for _ in range(149):
        x.append(3.8 * x[-1] * (1 - x[-1]))
    series = jp.TimeSeries(np.arange(150), np.column_stack([x, rng.normal(size=150)]))
    tuned = jp.tune(jp.SMap(), series, over=["theta", "length_scales"])
    assert tuned.estimator.length_scales[1] > 3 * tuned.estimator.length_scales[0]
    assert tuned.loss < jp.tune(jp.SMap(), series, method="grid").loss


def test_the_true_response_wins_on_the_common_scale():
    tuned = jp.tune(jp.SMap(), SERIES, over=["theta", "response"], method="grid")
    assert tuned.estimator.response == "ricker"
    assert tuned.loss == tuned.to_dataframe()["loss"].min()
