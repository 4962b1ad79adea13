"""The base classes of all models."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .._support import checks
from .forcing import at_time


def _with_current_parameters(call: Callable) -> Callable:
    @functools.wraps(call)
    def wrapped(self: Any, t: ArrayLike, x: Array) -> Array:
        return call(at_time(self, t), t, x)

    return wrapped


class Model(eqx.Module):
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        call = cls.__dict__.get("__call__")
        if call is not None and not getattr(call, "__isabstractmethod__", False):
            cls.__call__ = _with_current_parameters(call)

    @abc.abstractmethod
    def __call__(self, t: Any, x: Float[Array, " S"]) -> Float[Array, " S"]:
        """The dynamics at time `t`, written for one state."""


class Flow(Model):
    """A continuous-time model: `__call__(t, x)` returns dx/dt for one state of shape (S,).

    Declare parameters as fields. Plain floats are differentiable and sweepable, and any field can
    hold a `jp.models.Forcing`. An optional class attribute `species` names the state's entries.
    """


class Map(Model):
    """A discrete-time model: `__call__(t, x)` returns the state at time t + 1.

    Parameters and names work as for a `Flow`.
    """


def check_model(model: Any, kind: type[Model] = Model) -> None:
    if not isinstance(model, kind):
        wanted = "jp.Flow or jp.Map" if kind is Model else f"jp.{kind.__name__}"
        raise TypeError(f"model must be an instance of a {wanted} subclass, got {model!r:.80}")


def species_of(model: Model, size: int, names: Sequence[str] | None = None) -> tuple[str, ...]:
    """The given names, else the model's own, else x1, x2, ..."""
    own = getattr(model, "species", None)
    if own is not None and len(own) != size:
        raise ValueError(
            f"{type(model).__name__} has {len(own)} species, but the state has {size} entries"
        )
    return checks.names(own if names is None else names, size)
