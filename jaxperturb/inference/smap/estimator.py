"""The `SMap` estimator."""

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._support import checks
from ..._support.arrays import floats_to_arrays
from ..._support.errors import DataError
from ..._support.types import ArrayLike
from ...data.formats import option
from ...data.series import TimeSeries, check_window, window_of
from ...data.survey import Survey
from ...models.base import Model
from ..archive import Arrays, Record, blaming_the_file
from ..base import Estimator, Suggestion
from .coefficients import Estimates, estimate
from .fit import SMapFit
from .guards import check_series, warn_if_undetermined
from .library import embedded_states
from .links import most_coefficients
from .regression import Candidates
from .rolling import RollingFit, roll
from .saving import unpacked
from .settings import THETAS, Settings, delay_of
from .tuning import tune_once

# With fewer pairs of rows than this for each coefficient, or more species, a fit needs a penalty.
_PAIRS_PER_COEFFICIENT, _MOST_UNPENALISED_SPECIES = 5, 12


def _response_for(survey: Survey) -> tuple[str, str]:
    """The response, and why."""
    cause, even = survey.not_positive, survey.series.even
    if cause is None:
        sampling = "even" if even else "uneven"
        reason = f"all abundances are positive and the sampling is {sampling}"
        return "ricker" if even else "growth", reason
    if not even:
        raise DataError(
            f"the sampling is uneven and {cause}, and no S-map takes both. Interpolate to even "
            f"times with {option('resample')}, or use --method latent"
        )
    return (
        "abundance",
        f"the series has zeros or negative values ({cause}), which have no logarithm",
    )


class SMap(Settings, Estimator):
    """A linear regression at every state, weighted towards nearby states.

    A pair (x(t), y(t)) at distance d from the focal state has the weight w = exp(−θ d / d̄), where
    d̄ is the mean distance (Sugihara 1994; Deyle et al. 2016). With the default weighting, each
    species' intercept b and slopes β there minimise

        Σ w²(y − b − βᵀx)² / (2 Σ w²) + λ[(1−α)/2 ‖β‖² + α‖β‖₁]

    The growth and ricker responses are those of Medeiros, Neubert, Sosik and Munch.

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
        lags: How many samples of each species are predictors (the embedding dimension).
        lag_spacing: How many samples apart they lie; 2 is rEDM's `tau = -2`.
        kernel: `"time"` weights by distance in time instead of in state.
        length_scales: One positive divisor per species in the distance, (S,).
        links: Which species may act on which: a list of (source, target) names, or a matrix or
            DataFrame whose `[i, j]` says whether j may act on i. Each may always act on itself.
            Other slopes are exactly zero at all lags, but every species still enters the distance.

    Examples:
        A state that turns by one radian a step has the slopes ±sin 1 and cos 1 everywhere.

        >>> ts = np.arange(30)
        >>> series = jp.TimeSeries(ts, np.column_stack([np.cos(ts), np.sin(ts)]))
        >>> print(jp.SMap(theta=2).fit(series).coefficients[0].round(3))
        [[ 0.54  -0.841]
         [ 0.841  0.54 ]]
    """

    def fit(self, series: TimeSeries, *, key: PRNGKeyArray | None = None) -> SMapFit:
        """Fit at every row. The last row has no pair of its own, and still gets coefficients.

        Args:
            series: The data.
            key: Not used, since nothing here is random; every `Estimator` takes one.
        """
        choice = Candidates.from_settings(self)
        check_series(self, series, penalised=choice.ridge is not None)
        estimates = estimate(floats_to_arrays(self), series, choice)
        warn_if_undetermined(estimates.determined, estimates.present, self.theta)
        return self._fit_from(series, estimates)

    @classmethod
    def suggest(cls, survey: Survey) -> Suggestion:
        """The response that the data allow, with θ, and if need be a ridge penalty, tuned.

        Args:
            survey: What is known of the series.
        """
        survey.require_complete_pairs()
        series, pairs = survey.series, survey.complete_pairs
        response, reason = _response_for(survey)
        reasons = [f"The S-map uses the {response} response, because {reason}."]
        over: dict[str, ArrayLike | None] = {"theta": None}
        scarce = pairs < _PAIRS_PER_COEFFICIENT * (survey.columns + 1)
        if scarce or len(series.species) > _MOST_UNPENALISED_SPECIES:
            over = {"theta": (0, 0.5, 1, 2, 4), "penalty": (0.01, 0.1, 1)}
            reasons.append(
                f"A ridge penalty is tuned too, as {pairs} pairs of rows are few for this many "
                "species."
            )
        tuning = tune_once(cls(response=response), series, over)
        return Suggestion(tuning.estimator, reasons=tuple(reasons), tuning=tuning)

    @classmethod
    def restore(
        cls, series: TimeSeries, record: Record, arrays: Arrays, model: Model | None
    ) -> SMapFit:
        """Rebuild a saved fit, for `jp.load_fit`.

        Args:
            series: The data that it was fitted to.
            record: The first part of its `contents()`.
            arrays: The second part.
            model: Not used, since an S-map has none.
        """
        with blaming_the_file():
            arguments, estimates = unpacked(series, record, arrays)
            return cls(**arguments)._fit_from(series, estimates)

    def _fit_from(self, series: TimeSeries, estimates: Estimates) -> SMapFit:
        return SMapFit(
            estimator=self,
            series=series,
            estimates=estimates,
            states=embedded_states(self, series),
            labels=series.labels,
        )

    def fit_rolling(
        self, series: TimeSeries, window: int, *, thetas: ArrayLike | None = THETAS
    ) -> RollingFit:
        """Fit at the last row of every window of `window` rows, using nothing later.

        Args:
            series: One replicate.
            window: The number of rows in each window.
            thetas: The values from which each window picks its own θ, by leave-one-out. None keeps
                the estimator's θ throughout.
        """
        thetas = checks.array([self.theta] if thetas is None else thetas, "thetas", ["H"])
        checks.in_range(thetas, "thetas")
        candidates = Candidates.over_thetas(self, thetas)
        penalised = candidates.ridge is not None
        check_series(self, series, penalised=penalised)
        coefficients = most_coefficients(self, series)
        check_window(
            series,
            window,
            delay_of(self) + 2 * self.exclusion_radius + 2 + (2 if penalised else coefficients),
        )
        estimates, chosen = roll(floats_to_arrays(self), series, candidates, window)
        warn_if_undetermined(estimates.determined, estimates.present, chosen)
        rows = np.arange(window - 1, len(series))
        labels, states = series.labels.select(rows), embedded_states(self, series)[window - 1 :]
        ends = eqx.tree_at(
            lambda ends: ends.labels, window_of(series, window - 1, len(rows)), labels
        )
        return RollingFit(
            estimator=self,
            series=ends,
            estimates=estimates,
            states=states,
            theta=chosen,
            labels=labels,
        )
