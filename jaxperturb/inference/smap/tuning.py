"""`tune`: choosing an S-map's hyperparameters by out-of-sample error."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Generic, Literal, NamedTuple, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support import checks
from ..._support.arrays import concrete
from ..._support.errors import DataError
from ..._support.results import Result
from ..._support.types import ArrayLike
from ...data.series import TimeSeries
from ...data.survey import not_positive
from .guards import check_series
from .search import CONTINUOUS, Trials, TuningProblem, search_gradient, search_grid
from .settings import THETAS, Settings, may_be_positive
from .validation import VALIDATIONS

if TYPE_CHECKING:
    import pandas as pd

_DEFAULTS = {
    "theta": THETAS,
    "penalty": (0, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 1),
    "l1_ratio": tuple(np.linspace(0, 1, 11)),
    "length_scales": (),
    "response": (),
    "lags": (1, 2, 3, 4, 5, 6),
}
# Scores within this share of the best count as ties (Medeiros, Neubert, Sosik and Munch).
_PARSIMONY = 0.01
_MOST_ROWS_TO_REFIT = 5000

Over = str | Sequence[str] | Mapping[str, ArrayLike | None]
"""The settings to tune, with or without their values."""

AnySMap = TypeVar("AnySMap", bound=Settings)


class _Form(NamedTuple):
    """The settings that change an S-map's shapes, so that each choice needs its own search."""

    response: str
    lags: int


class _SearchSpace(NamedTuple):
    """What is tuned. A setting that is not is missing from `ranges`, or None."""

    ranges: dict[str, np.ndarray]
    fit_scales: bool
    # Empty for all that suit the series.
    responses: Sequence[str] | None
    lags: Sequence[int] | None


class Tuning(Result, Generic[AnySMap]):
    """The outcome of `tune`.

    Attributes:
        estimator: The `SMap` with the chosen settings.
        loss: Its loss. For leave-one-out that is the RMSE of the predicted abundances, averaged
            over species, in standard deviations if the estimator standardises. For
            leave-future-out it is 1 − R², averaged over species.
        validation: Which of the two it is.
    """

    estimator: AnySMap
    loss: Float[Array, ""]
    validation: str = eqx.field(static=True)
    trials: tuple[Trials, ...] = eqx.field(repr=False)
    forms: tuple[_Form, ...] = eqx.field(static=True, repr=False)

    @property
    def theta(self) -> float | Array:
        """The chosen θ."""
        return self.estimator.theta

    def _shown(self) -> list[str]:
        return ["theta", "loss", "validation", "estimator"]

    def to_dataframe(self) -> "pd.DataFrame":
        """The loss curve: one row per setting that was scored."""
        import pandas as pd

        lengths = [len(trials.loss) for trials in self.trials]
        responses, lags = (np.repeat(column, lengths) for column in zip(*self.forms, strict=True))
        columns = {"response": responses, "lags": lags} | {
            name: np.concatenate([getattr(trials, name) for trials in self.trials])
            for name in (*CONTINUOUS, "loss")
        }
        # Sorting in pandas would take a tenth as long as a whole grid search.
        order = np.lexsort([columns[name] for name in ("response", "lags", *CONTINUOUS)][::-1])
        order = order[~np.isnan(columns["loss"][order])]
        return pd.DataFrame({name: column[order] for name, column in columns.items()})


def _search_space(over: Over, method: str) -> _SearchSpace:
    over = [over] if isinstance(over, str) else over
    given = dict(over) if isinstance(over, Mapping) else dict.fromkeys(over)
    if not given:
        raise ValueError("over is empty; name at least one setting to tune, such as 'theta'")
    for name in given:
        checks.one_of(name, "each entry of over", _DEFAULTS)
    if "length_scales" in given and method == "grid":
        raise ValueError("length_scales are too many for a grid; use method='gradient'")
    space = {name: _DEFAULTS[name] if values is None else values for name, values in given.items()}
    ranges = {}
    for name in CONTINUOUS:
        if name in space:
            checks.array(space[name], f"the values of {name}", ["H"])
            checks.in_range(space[name], name, 0, 1 if name == "l1_ratio" else np.inf)
            ranges[name] = np.unique(np.asarray(space[name], float))
    return _SearchSpace(
        ranges=ranges,
        fit_scales="length_scales" in space,
        responses=cast(Sequence[str] | None, space.get("response")),
        lags=cast(Sequence[int] | None, space.get("lags")),
    )


def _forms(smap: Settings, series: TimeSeries, space: _SearchSpace) -> list[_Form]:
    """The pairs of response and lags to compare, simplest first."""
    lags = [smap.lags] if space.lags is None else sorted(space.lags)
    responses = [smap.response] if space.responses is None else list(space.responses)
    if not responses:
        # On even samples, growth and ricker make the same predictions.
        logs = [] if not_positive(series) else ["ricker"]
        responses = ["abundance", *logs] if series.even else ["growth"]
    return [
        _Form(response=response, lags=int(lag))
        for lag, response in itertools.product(lags, responses)
    ]


@eqx.filter_jit
def _best(loss: Array, parsimonious: bool) -> tuple[Array, Array]:
    """The least loss or, with parsimony, the first whose R² is within 1% of the best."""
    loss = jnp.where(jnp.isnan(loss), jnp.inf, loss)
    slack = _PARSIMONY * jnp.abs(1 - loss.min()) if parsimonious else 0
    index = jnp.argmax(loss <= loss.min() + slack)
    return index, loss[index]


def _chosen_values(
    trials: Trials, space: _SearchSpace, index: Array | int
) -> dict[str, float | Array | np.ndarray]:
    row = concrete(index)
    values = {}
    for name in [*space.ranges, *["length_scales"] * space.fit_scales]:
        column = getattr(trials, name)
        host = concrete(column)
        value = column[index] if row is None or host is None else host[row]
        values[name] = float(value) if isinstance(value, np.floating) else value
    return values


def tune(
    smap: AnySMap,
    series: TimeSeries,
    *,
    over: Over = "theta",
    method: Literal["gradient", "grid"] = "gradient",
    validation: Literal["leave_one_out", "leave_future_out"] = "leave_one_out",
) -> Tuning[AnySMap]:
    """Choose the settings that best predict the next sample.

    The loss is the mean over species of the RMSE for leave-one-out, and of 1 − R² for
    leave-future-out. The latter follows Medeiros, Neubert, Sosik and Munch.

    The best forecast is not always the best Jacobian: observation noise biases slopes, and
    validation rewards that bias.

    Args:
        smap: Supplies every setting that is not tuned.
        series: The data.
        over: The settings to tune, from `"theta"`, `"penalty"`, `"l1_ratio"`, `"length_scales"`,
            `"response"` and `"lags"`. A mapping gives each its own values (None for the default).
            θ runs from 0 to 8 by default, the penalty and `l1_ratio` from 0 to 1, lags from 1 to 6.
        method: `"gradient"` runs L-BFGS from the best points of a coarse scan, between the least
            and greatest of the values. `"grid"` tries every combination.
        validation: `"leave_one_out"` drops each point's own pair, and those within the estimator's
            exclusion radius. `"leave_future_out"` predicts the second half from its past only; on
            a grid it takes the lowest θ, then penalty, then `l1_ratio` whose R² is within 1% of the
            best.

    Examples:
        The logistic map's slope changes with the state, so the most local fit is best.

        >>> xs = [0.3]
        >>> for _ in range(59):
        ...     xs.append(3.8 * xs[-1] * (1 - xs[-1]))
        >>> series = jp.TimeSeries(np.arange(60), xs)
        >>> jp.tune(jp.SMap(), series, over={"theta": [0, 2, 8]}, method="grid").theta
        8.0
    """
    if not isinstance(smap, Settings):
        raise TypeError(f"smap must be a jp.SMap, got {type(smap).__name__}")
    checks.one_of(method, "method", ["gradient", "grid"])
    checks.one_of(validation, "validation", VALIDATIONS)
    space = _search_space(over, method)
    ranges, fit_scales, forms = space.ranges, space.fit_scales, _forms(smap, series, space)
    penalised = may_be_positive(ranges.get("penalty", smap.penalty))
    if "l1_ratio" in ranges and not penalised:
        raise ValueError("l1_ratio does nothing without a penalty; add 'penalty' to over")
    trials = []
    for response, lags in forms:
        settings = dataclasses.replace(smap, response=response, lags=lags, leave_out=True)
        check_series(settings, series, penalised=penalised)
        problem = TuningProblem(
            settings=settings,
            series=series,
            validation=validation,
            scored_lags=max(form.lags for form in forms),
        )
        if method == "gradient" and (ranges or fit_scales):
            trials.append(search_gradient(problem, ranges, fit_scales))
        else:
            trials.append(search_grid(problem, ranges))
    parsimonious = validation == "leave_future_out" and method == "grid"
    return _choose(smap, space, forms, trials, validation, parsimonious)


def tune_once(smap: AnySMap, series: TimeSeries, over: Over) -> Tuning[AnySMap]:
    """`tune` on a grid of θ and penalties, by leave-one-out, for a process that fits only once.

    A short series is simply refitted at each point, which takes less than compiling the grid.
    """
    space, validation = _search_space(over, "grid"), "leave_one_out"
    check_series(smap, series, penalised=may_be_positive(space.ranges.get("penalty", smap.penalty)))
    short = len(series) <= _MOST_ROWS_TO_REFIT
    problem = TuningProblem(
        settings=smap,
        series=series,
        validation=validation,
        scored_lags=smap.lags,
        by_refitting=short,
    )
    trials = search_grid(problem, space.ranges)
    return _choose(smap, space, _forms(smap, series, space), [trials], validation, False)


def _choose(
    smap: AnySMap,
    space: _SearchSpace,
    forms: list[_Form],
    trials: list[Trials],
    validation: str,
    parsimonious: bool,
) -> Tuning[AnySMap]:
    loss = trials[0].loss if len(trials) == 1 else jnp.concatenate([t.loss for t in trials])
    index, best_loss = _best(loss, parsimonious)
    if (known := concrete(best_loss)) is not None and not np.isfinite(known):
        raise DataError("no setting gave a finite loss; there are too few rows to validate on")
    form = 0
    if len(forms) > 1:
        if concrete(index) is None:
            raise ValueError("response and lags change shapes, so tune them outside jit and vmap")
        form, index = divmod(int(index), len(trials[0].loss))
    values = _chosen_values(trials[form], space, index)
    estimator = dataclasses.replace(
        smap, response=forms[form].response, lags=forms[form].lags, **values
    )
    return Tuning(
        estimator=estimator,
        loss=best_loss,
        validation=validation,
        trials=tuple(trials),
        forms=tuple(forms),
    )
