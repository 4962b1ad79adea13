"""The `StateSpace` estimator."""

import jax
from jaxtyping import PRNGKeyArray

from ..._support.arrays import is_traced
from ..._support.keys import key_from_words, key_to_words
from ..._support.mappings import make_room_for_programs
from ..._support.progress import working
from ...data.series import TimeSeries, check_is_series, check_varies
from ...data.survey import Survey
from ...models.base import Model
from ..archive import Arrays, Record, blaming_the_file
from ..base import Estimator, Suggestion
from .fit import StateSpaceFit
from .mixture import Mixture, mix
from .saving import unpacked
from .settings import Settings, contenders_for, data_for
from .treatment import treatment_of
from .weighing import weighed


class StateSpace(Settings, Estimator):
    """Fit a family of state-space models to a survey, and weigh them by their evidence.

    In each, the true abundances x follow d log xᵢ/dt = gᵢ(x, t), or log xᵢ(t+1) = log xᵢ(t) +
    gᵢ(x, t), with shocks. These may be correlated between species, larger when one is rare, now
    and then catastrophic, or in runs of good and bad times. Samples are a noisy view of x, perhaps
    with outliers, false zeros, a detection limit or an error that all species share. Links, curves,
    season, a yearly event such as a harvest, a trend or a sudden shift, covariates and replicate
    effects enter g as far as the data support them. The return to equilibrium may slow or quicken
    through the record, and either noise may change its size once. With g linear in log x, the map
    is the MAR(1) model of Ives et al. (2003).

    Attributes:
        dynamics: `"flow"`, `"map"`, or `"auto"` for both. Uneven samples take only flows.
        density: How growth depends on abundance: `"linear"` (Lotka-Volterra, or Ricker), `"log"`
            (Gompertz), `"saturating"` (links like Holling's type II), `"curved"`, `"log_curved"`
            (curves about Gompertz's line), `"stages"` (a map that adds recruits from other columns
            to the survivors), `"logistic"` (coupled logistic maps), or `"auto"` for all that suit.
            Saturating and curved forms, and stages, take up to 7 species.
        observations: `"counts"` are negative binomial, and `"continuous"` values have additive and
            proportional noise. `"auto"` takes a column of small whole numbers for counts, unless
            they come in steps or are steadier than random samples could be.
        period: The length of the seasonal cycle, in the series' time units. By default it is a
            year if the series has dates, and otherwise any period that fits clearly.
        effort: The name of the covariate that holds each sample's effort or read depth.
        links: Which species may act on which: a list of (source, target) names, or a matrix or
            DataFrame whose `[i, j]` says whether j may act on i. Each may always act on itself.

    Examples:
        >>> class Ricker(jp.Map):
        ...     def __call__(self, t, x):
        ...         return x * jnp.exp(2.3 * (1 - x))
        >>> run = jp.simulate(Ricker(), [0.5], np.arange(80), noise=0.1, key=key)
        >>> fit = jp.StateSpace().fit(jp.TimeSeries(run.ts, run.states), key=key)
        >>> fit.models["dynamics"][0]
        'map'
    """

    def fit(self, series: TimeSeries, *, key: PRNGKeyArray) -> StateSpaceFit:
        """Fit a series as it comes: uneven, with missing cells, zeros, replicates or covariates.

        Values that were plainly filled in, as by interpolation, are taken as missing. So are rows
        of zeros between rows of usual numbers, such as a winter without counts.

        It runs outside `jit`, `grad` and `vmap`, and always in double precision.

        Args:
            series: Abundances in any units, not standardised.
            key: A `jax.random.key`, for the draws from the posterior.
        """
        check_is_series(series)
        if is_traced(series):
            raise ValueError("StateSpace.fit runs outside jit, grad and vmap")
        check_varies(series)
        make_room_for_programs()
        with jax.enable_x64(True), working("Weighing state-space models", "fits") as tick:
            data = data_for(self, series)
            field, weights = weighed(contenders_for(self, data, tick, with_rivals=True))
            treatment, key = treatment_of(series, data), key_from_words(key_to_words(key))
            mixture = mix(data, treatment, field, weights, key, tick)
        return self._fit_from(series, mixture)

    def _fit_from(self, series: TimeSeries, mixture: Mixture) -> StateSpaceFit:
        return StateSpaceFit(estimator=self, series=series, mixture=mixture, labels=series.labels)

    @classmethod
    def suggest(cls, survey: Survey) -> Suggestion:
        """The defaults, since the fit sets all else by the evidence."""
        return Suggestion(cls(), reasons=())

    @classmethod
    def restore(
        cls, series: TimeSeries, record: Record, arrays: Arrays, model: Model | None
    ) -> StateSpaceFit:
        """Rebuild a saved fit, for `jp.load_fit`."""
        with blaming_the_file():
            settings, mixture = unpacked(series, record, arrays)
            return cls(**settings)._fit_from(series, mixture)
