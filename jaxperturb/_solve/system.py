"""What a kernel gives the stepper: an equation, and its own measure of error."""

import abc
from typing import Generic, TypeVar, cast

import equinox as eqx
from jaxtyping import Array

State = TypeVar("State")
Moving = TypeVar("Moving")


class System(eqx.Module, Generic[State, Moving]):
    """An equation, and how to judge a step of it.

    Time is scaled to run from 0 to 1. That lets intervals of any length share a solve, and fixed
    end points save Diffrax much of its compilation time.
    """

    rtol: float = eqx.field(static=True)

    def moving(self, y: State) -> Moving:
        """The part of the state that `rate` moves. The rest changes only in `review`."""
        return cast(Moving, y)

    @abc.abstractmethod
    def rate(self, t: Array, y: Moving) -> Moving:
        """dy/dt."""

    @abc.abstractmethod
    def review(
        self, t: Array, y0: State, y1: Moving, error: Moving, step: Array
    ) -> tuple[State, Array]:
        """The state to go on from after a step from t, and the step's relative error."""
