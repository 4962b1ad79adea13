"""The base classes of all models."""

import abc
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .._support import checks, types
from .forcing import at_time

Equations = TypeVar("Equations", bound=Callable[["Model", ArrayLike, Array], Array])


def _with_current_parameters(call: Equations) -> Equations:
    @functools.wraps(call)
    def wrapped(self: "Model", t: ArrayLike, x: Array) -> Array:
        return call(at_time(self, t), t, x)

    return cast(Equations, wrapped)


class Model(eqx.Module):
    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        call = cls.__dict__.get("__call__")
        if call is not None and not getattr(call, "__isabstractmethod__", False):
            cls.__call__ = _with_current_parameters(call)

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, x: Float[Array, " S"]) -> Float[Array, " S"]:
        """The dynamics at time `t`, written for one state."""


class Flow(Model):
    """A continuous-time model: `__call__(t, x)` returns dx/dt = f(t, x) for one state, (S,).

    Declare parameters as fields. Plain floats are differentiable and sweepable, and any field can
    hold a `jp.models.Forcing`. An optional class attribute `species` names the state's entries.

    Examples:
        Logistic growth from 1/2 reaches 1/(1 + exp(−r·t)).

        >>> class Logistic(jp.Flow):
        ...     r: float
        ...     def __call__(self, t, x):
        ...         return self.r * x * (1 - x)
        >>> print(jp.simulate(Logistic(r=1.0), [0.5], [0, 1]).states[-1].round(3))
        [0.731]
    """


class Map(Model):
    """A discrete-time model: `__call__(t, x)` returns x(t + 1) = f(t, x) for one state, (S,).

    Parameters and names work as for a `Flow`.

    Examples:
        Here 1/x − 1 halves in every step.

        >>> class Saturating(jp.Map):
        ...     r: float
        ...     def __call__(self, t, x):
        ...         return self.r * x / (1 + x)
        >>> print(jp.simulate(Saturating(r=2.0), [0.2], [0, 1, 2]).states[:, 0].round(3))
        [0.2   0.333 0.5  ]
    """


ModelLike = Model | Callable[..., types.ArrayLike]
"""A model, or a plain function of (t, x), which is taken for a flow."""

_TIME_NAMES = {"t", "time"}


def name_of(model: object) -> str:
    return getattr(model, "__name__", type(model).__name__).replace("<lambda>", "the model")


def _check_function(function: Callable[..., object]) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:
        return
    try:
        arguments = list(signature.bind(0, 0).arguments)
    except TypeError:
        raise TypeError(
            f"a model must be a function of (t, x) alone, but {name_of(function)} takes "
            f"{signature}. Fix the others with a lambda, or make them fields of a jp.Flow"
        ) from None
    if arguments[0] not in _TIME_NAMES and arguments[-1] in _TIME_NAMES:
        raise TypeError(
            f"a model takes the time first, (t, x), but {name_of(function)} takes {signature}"
        )


def check_model(model: object, kind: type[Model] = Model) -> None:
    if isinstance(model, kind):
        return
    if isinstance(model, Model | type) or not callable(model) or kind is Map:
        wanted = "jp.Flow or jp.Map" if kind is Model else f"jp.{kind.__name__}"
        raise TypeError(
            f"model must be an instance of a {wanted} subclass, or a function of (t, x) that "
            f"returns dx/dt; got {model!r:.80}"
        )
    _check_function(model)


def species_of(model: ModelLike, size: int, names: Sequence[str] | None = None) -> tuple[str, ...]:
    """The given names, else the model's own, else x1, x2, ..."""
    own = getattr(model, "species", None)
    if own is not None and len(own) != size:
        raise ValueError(
            f"{name_of(model)} has {len(own)} species, but the state has {size} entries"
        )
    return checks.names(own if names is None else names, size)
