"""Flows whose state jumps at set times."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._support import checks, types
from .._support.arrays import as_float, concrete
from .base import Flow, ModelLike, check_model
from .forcing import Forcing, Parameter, ParameterLike, as_parameter, at_time

Jump = Callable[[Array, Array], types.ArrayLike]


class Impulsive(Flow):
    """A flow with impulses, such as harvests, floods or doses, at given times or with a period.

        dx/dt = f(t, x) between impulses, and x ← multiply · jump(t, x) + add at each

    The state at the time of an impulse is the one just before it, so an impulse at the first time
    of a run takes effect. Wrap the result again for a second schedule.

    Args:
        flow: The dynamics between impulses. Its parameters have names like `"flow.r"`.
        period: The time between impulses.
        phase: The time of one of the periodic impulses. They go on for ever, before and after it.
        times: Increasing times of impulses, in place of a period.
        multiply: The share that survives: a number, one per species, or a `Forcing`.
        add: The amount that is added, in the same forms.
        jump: Any other effect: a `Map`, or a function from `(t, x)` to the new state.

    Examples:
        A population that doubles each year, and is halved in the middle of each, stays level.

        >>> doubling = jp.models.LotkaVolterra(r=[np.log(2)], A=[[0.0]])
        >>> fished = jp.models.Impulsive(doubling, period=1.0, phase=0.5, multiply=0.5)
        >>> print(jp.simulate(fished, 3.0, [0, 1, 10]).states[:, 0].round(6))
        [3. 3. 3.]
    """

    flow: ModelLike
    period: Float[Array, ""] | None
    phase: Float[Array, ""] | None
    times: Float[Array, " N"] | None
    multiply: Parameter
    add: Parameter
    jump: Jump | None

    def __init__(
        self,
        flow: ModelLike,
        *,
        period: types.ArrayLike | None = None,
        phase: types.ArrayLike | None = None,
        times: types.ArrayLike | None = None,
        multiply: ParameterLike = 1.0,
        add: ParameterLike = 0.0,
        jump: Jump | None = None,
    ) -> None:
        check_model(flow, Flow)
        if (period is None) == (times is None) or not (phase is None or times is None):
            raise ValueError("give either period=, with phase= if you like, or times=")
        if isinstance(jump, Flow) or not (jump is None or callable(jump)):
            raise TypeError(f"jump must be a jp.Map or a function of (t, x), got {jump!r:.80}")
        self.flow, self.jump = flow, jump
        self.multiply, self.add = as_parameter(multiply), as_parameter(add)
        self.period = self.phase = self.times = None
        if times is None:
            self.period = checks.array(period, "period", [])
            self.phase = checks.array(0.0 if phase is None else phase, "phase", [])
        else:
            self.times = checks.times(jnp.atleast_1d(as_float(times, "times")), "times")

    def __check_init__(self) -> None:
        if self.period is not None:
            checks.in_range(self.period, "period", strict=True)

    @property
    def species(self) -> tuple[str, ...] | None:
        return getattr(self.flow, "species", None)

    def __call__(self, t: ArrayLike, x: Float[Array, " S"]) -> Float[Array, " S"]:
        return jnp.asarray(self.flow(t, x))


def impulses_so_far(model: Impulsive, t: Array) -> Array:
    """A count that rises by one at each impulse."""
    if isinstance(model.period, Forcing) or isinstance(model.phase, Forcing):
        raise ValueError("the period and phase of impulses must be constant; list their times=")
    if model.times is not None:
        return jnp.searchsorted(model.times, t, side="right").astype(t.dtype)
    assert model.period is not None and model.phase is not None
    return jnp.floor((t - model.phase) / model.period)


def after_impulse(model: Impulsive, t: Array, x: Array) -> Array:
    model = at_time(model, t)
    for name in "multiply", "add":
        if (shape := jnp.shape(getattr(model, name))) not in ((), x.shape):
            raise ValueError(
                f"{name} must be one number, or one for each of the {len(x)} species; got shape "
                f"{shape}. For amounts that differ between impulses, pass a function of time"
            )
    jumped = x if model.jump is None else jnp.asarray(model.jump(t, x), x.dtype)
    if jumped.size != x.size:
        raise ValueError(f"jump returned shape {jumped.shape} for a state of shape {x.shape}")
    return model.multiply * jumped.reshape(x.shape) + model.add


def schedules(model: object) -> list[Impulsive]:
    """The model's layers of impulses, the innermost first."""
    return [*schedules(model.flow), model] if isinstance(model, Impulsive) else []


def check_repeats(model: object, period: Array, name: str) -> None:
    """Require a `period` to hold a whole number of each schedule's periods, if that is known."""
    for layer in schedules(model):
        own, whole = (concrete(jax.lax.stop_gradient(p)) for p in (layer.period, period))
        if layer.period is None or own is None or whole is None:
            continue
        if abs(whole / own / max(np.round(whole / own), 1) - 1) > 1e-5:
            raise ValueError(
                f"{name} must be a whole multiple of the impulses' period, {own:g}; got {whole:g}"
            )


def hides_impulses(model: object) -> bool:
    """Whether an `Impulsive` is a part of some other model, which could only call its rates."""
    while isinstance(model, Impulsive):
        model = model.flow
    return any(map(_is_impulsive, jax.tree.leaves(model, is_leaf=_is_impulsive)))


def _is_impulsive(node: object) -> bool:
    return isinstance(node, Impulsive)
