import numpy as np
import pytest

import jaxperturb as jp
from benchmarks.noisy_series import median_rate, noisy_series, score


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rosenzweig_macarthur_cycle", [0.70, 0.93, 0.94, 0.80]),
        ("hastings_powell_chaos", [0.44, 0.35, 0.47, 0.57]),
    ],
)
def test_correlation_with_the_true_growth_rate_under_noise(name, expected):
    correlations = []
    for seed in range(20):
        series, truth = noisy_series(name, seed)
        smaps = [
            jp.SMap(2.0, r, "linear", leave_out=False) for r in ("abundance", "growth", "ricker")
        ]
        smaps.append(jp.tune(smaps[-1], series, method="grid").estimator)
        correlations.append(
            [score(median_rate(smap.fit(series).linearization), truth)[0] for smap in smaps]
        )
    np.testing.assert_allclose(np.median(correlations, 0), expected, atol=0.1)
