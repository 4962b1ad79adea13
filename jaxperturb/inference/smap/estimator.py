"""The `SMap` estimator."""

from ..._support.arrays import floats_to_arrays
from ...data.series import TimeSeries
from .coefficients import estimate
from .fit import SMapFit
from .guards import check_series, warn_if_undetermined
from .regression import Candidates
from .settings import Settings


class SMap(Settings):
    """A linear regression at every state, weighted towards nearby states.

    A pair (x(t), y(t)) at distance d from the focal state has the weight w = exp(−θ d / d̄), where
    d̄ is the mean distance (Sugihara 1994; Deyle et al. 2016).

    Attributes:
        theta: θ, how local the fit is. 0 gives one linear model for the whole series.
        response: What is regressed on the state. `"abundance"` is x(t+1). `"ricker"` is
            log(x(t+1)/x(t)). `"growth"` is that per unit time, read as a flow; it is the one that
            takes uneven sampling. The last two need positive abundances.
        weighting: `"squared"` puts w² in the loss, as rEDM and pyEDM do; `"linear"` puts w.
        penalty: λ of the elastic net λ[(1−α)/2 ‖β‖² + α‖β‖₁], added to half the weighted mean
            squared residual.
        l1_ratio: α: 0 is ridge and 1 is lasso.
        standardize: Use z-scores in distances and penalties. Results stay in the series' units.
        leave_out: Drop each focal point's own pair, so that predictions are out of sample.
        exclusion_radius: Also drop the pairs within this many rows of it.
        lags: How many successive samples make up the state (the embedding dimension).
        kernel: `"time"` weights by distance in time instead of in state.
        length_scales: One positive divisor per species in the distance, (S,).
    """

    def fit(self, series: TimeSeries) -> SMapFit:
        """Fit at every row. The last row has no pair of its own, and still gets coefficients."""
        choice = Candidates.from_settings(self)
        check_series(self, series, penalised=choice.ridge is not None)
        estimates = estimate(floats_to_arrays(self), series, choice)
        warn_if_undetermined(estimates.determined, estimates.present, self.theta)
        return SMapFit.of(self, series, estimates)
