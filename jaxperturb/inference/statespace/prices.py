"""What a form must earn, in log evidence, for being one of several that could have been tried."""

import math

from .forms import Data, Form
from .periods import is_expected

_PRICE_OF_A_PERIOD, _PRICE_OF_A_LEVEL, _PRICE_OF_OUTLIERS = 8.0, 1.5, 2.0
_PRICE_OF_TAYLORS_LAW, _PRICE_OF_A_COMMON_ERROR, _PRICE_OF_A_SHIFT = 2.0, 3.0, 6.0
_PRICE_OF_CATASTROPHES, _PRICE_OF_FALSE_ZEROS = 3.0, 3.0
# A period that no custom suggests is picked from many. By chance, the best wave gains up to 6.
_PRICE_OF_AN_ODD_PERIOD, _PRICE_OF_AN_ODD_ROUTINE = 1.0, 4.0
_PRICE_OF_SLOWING, _PRICE_OF_A_NOISE_CHANGE = 3.5, 6.0
# An event is picked from some hundreds of starts and lengths.
_PRICE_OF_AN_EVENT = 6.0
# A forcing's covariances are fitted freely, and can stand in for links, which do pay their way.
# So beyond those of three species, each has a price too.
_PRICE_OF_A_FORCING, _PRICE_OF_A_COVARIANCE = 5.0, 0.65
# A map can mimic a well-sampled flow, with worse slopes; true generations win by far more.
# In Gompertz's form the two have the same slopes, and so share the price.
_PRICE_OF_A_MAP = 1.5
# Stages are tried only where the samples look like them, and are then the likeliest form.
_CREDIT_FOR_STAGES = 2.5


def price_of(data: Data, form: Form, known_period: float | None) -> float:
    levels = form.levels * data.series.labels.replicate_codes().max() + form.drifting
    covariances = max(math.comb(len(data.counted) + 1, 2) - 6, 0)
    found = form.period != known_period
    odd = form.period is not None and found and not is_expected(data.series, form.period)
    return float(
        _PRICE_OF_A_PERIOD * found
        + (_PRICE_OF_AN_ODD_ROUTINE if form.events else _PRICE_OF_AN_ODD_PERIOD) * odd
        + _PRICE_OF_A_LEVEL * levels * len(data.counted)
        + _PRICE_OF_OUTLIERS * form.outliers
        + _PRICE_OF_FALSE_ZEROS * form.false_zeros
        + _PRICE_OF_CATASTROPHES * form.catastrophes
        + _PRICE_OF_TAYLORS_LAW * form.taylor
        + _PRICE_OF_A_COMMON_ERROR * form.common_error
        + _PRICE_OF_A_SHIFT * (form.shift is not None)
        + _PRICE_OF_SLOWING * bool(form.slowing)
        + _PRICE_OF_A_NOISE_CHANGE * (form.noise_change is not None)
        + _PRICE_OF_AN_EVENT * len(form.events)
        + _PRICE_OF_A_MAP * (0.5 if form.density == "log" else not form.flow)
        - _CREDIT_FOR_STAGES * form.dependence.recruits
        + (_PRICE_OF_A_FORCING + _PRICE_OF_A_COVARIANCE * covariances) * (form.forcing is not None)
    )
