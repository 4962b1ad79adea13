"""How much each parameter matters for any metric."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support.arrays import as_float, nan_unless
from .._support.results import Result
from .._support.types import ArrayLike
from ..models.naming import continuous_names, parameter_named, with_parameters
from .jacobian import jacobian_and_aux

if TYPE_CHECKING:
    import pandas as pd

M = TypeVar("M", bound=eqx.Module)


class Elasticities(Result):
    """Derivatives of a metric by parameter name, each of shape(value) + shape(parameter).

    Attributes:
        value: The metric.
        gradient: ∂value/∂p.
        elasticity: (p/value)·∂value/∂p: the percent change in the metric for one percent in p.
            NaN where the metric is zero.
    """

    value: Array
    gradient: dict[str, Array]
    elasticity: dict[str, Array]

    def _shown(self) -> list[str]:
        return ["value", "names"]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(self.gradient)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per parameter entry and, for a metric that is an array, per entry of it."""
        import pandas as pd

        rows, axes = [], self.value.ndim
        for name in self.gradient:
            gradient = np.asarray(self.gradient[name])
            elasticity = np.asarray(self.elasticity[name])
            for index in np.ndindex(gradient.shape):
                label = f"{name}{list(index[axes:])}" if index[axes:] else name
                output = {"output": index[:axes]} if axes else {}
                rows.append(
                    output
                    | {
                        "parameter": label,
                        "gradient": gradient[index],
                        "elasticity": elasticity[index],
                    }
                )
        return pd.DataFrame(rows)


def elasticities(
    metric: Callable[[M], ArrayLike], model: M, *, parameters: Sequence[str] | None = None
) -> Elasticities:
    """Differentiate `metric(model)`, a number or an array, by all parameters at once.

        elasticity = (p/y) ∂y/∂p, for the metric y and each parameter p

    Args:
        metric: A JAX function of the model.
        model: The model, at the parameter values of interest.
        parameters: The names of those to include; by default all.

    Examples:
        A logistic population's equilibrium is −r/A.

        >>> logistic = jp.models.LotkaVolterra(r=[2.0], A=[[-0.5]])
        >>> result = jp.elasticities(lambda model: jp.equilibrium(model, [3.0]).state[0], logistic)
        >>> {name: round(result.elasticity[name].item(), 6) for name in ("r", "A")}
        {'r': 1.0, 'A': -1.0}
    """
    names = continuous_names(model, parameters)
    values = {name: as_float(parameter_named(model, name), name) for name in names}

    def evaluate(values: dict[str, Array]) -> tuple[Array, Array]:
        value = as_float(metric(with_parameters(model, values)), "the metric")
        return value, value

    gradient, value = jacobian_and_aux(evaluate, values)
    elasticity = {}
    for name, parameter in values.items():
        base = value.reshape(value.shape + (1,) * parameter.ndim)
        gradient[name] = nan_unless(~jnp.isnan(base), gradient[name])
        elasticity[name] = nan_unless(
            base != 0, gradient[name] * parameter / jnp.where(base != 0, base, 1)
        )
    return Elasticities(value=value, gradient=gradient, elasticity=elasticity)
