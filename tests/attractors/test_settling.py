"""What `attractor` decides. Every flow here is one polynomial system, so it compiles once."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxperturb as jp
from tests.attractors.systems import flow, iterated, units

TERMS = ["", *"xyz", *map("".join, itertools.combinations_with_replacement("xyz", 2)), "xxy"]


def polynomial(t, state, p):
    """With radial terms r²·(x, y) and r⁴·(x, y) in the last two columns."""
    x, y, z = state
    values = {"x": x, "y": y, "z": z}
    monomials = [math.prod((values[name] for name in term), start=1.0) for term in TERMS]
    radius, plane = x * x + y * y, jnp.stack([x, y, 0 * z])
    return p[:, :-2] @ jnp.array(monomials) + plane * radius * (p[:, -2] + p[:, -1] * radius)


def coefficients(*rows):
    return np.array([[row.get(term, 0.0) for term in [*TERMS, "r2", "r4"]] for row in rows])


def settle(p, x0, transient, unit=(1.0, 1.0, 1.0)):
    found = jp.attractor(flow(polynomial, p, unit), np.multiply(x0, unit), float(transient))
    return found, np.asarray(found.states) / unit


def rings(growth, r2, r4, third):
    """Turns once in 2π, while dr/dt = r·(growth + r2·r² + r4·r⁴)."""
    radial = {"r2": r2, "r4": r4}
    return coefficients({"x": growth, "y": -1, **radial}, {"x": 1, "y": growth, **radial}, third)


def roessler(c):
    return coefficients({"y": -1, "z": -1}, {"x": 1, "y": 0.2}, {"": 0.2, "xz": 1, "z": -c})


def community(r, a):
    rows = [
        {name: r[i], **{"".join(sorted(name + other)): a[i][j] for j, other in enumerate("xyz")}}
        for i, name in enumerate("xyz")
    ]
    return coefficients(*rows)


def crossing_times(rate, x0, end):
    def upward(t, x):
        return x[0]

    upward.direction = 1
    run = solve_ivp(rate, (0, end), x0, "DOP853", events=upward, rtol=1e-10, atol=1e-12)
    return run.t_events[0]


THIRD_SPECIES = {
    "at rest": ({"z": 1, "zz": -1}, 0.3, 1),
    "absent": ({"z": 1, "zz": -1}, 0, 0),
    "excluded": ({"z": -2}, 1, 0),
    "slowly excluded": ({"z": -0.002}, 1, 0),
    "invading": ({"z": 0.3, "zz": -0.3}, 1e-12, 1),
}


@given(st.floats(1.7, 3.7), units(3), st.sampled_from(sorted(THIRD_SPECIES)), st.floats(0.1, 1.6))
def test_the_basin_decides_whatever_the_transient_and_units(decades, unit, third, radius):
    # A stable focus, inside an unstable ring at r = 0.71, inside a stable one at r = 1.
    equations, start, end = THIRD_SPECIES[third]
    found, states = settle(rings(-0.1, 0.3, -0.2, equations), [radius, 0, start], 10**decades, unit)
    outside = radius > 0.5**0.5
    assert (bool(found.on_cycle), bool(found.at_equilibrium)) == (outside, not outside)
    assert found.reason is None and not found.undecided
    assert_allclose(states[:, 2], end, rtol=1e-7)
    assert_allclose(states[:, 0], outside * np.cos(found.ts), atol=1e-6)
    assert_allclose(found.period, 2 * np.pi if outside else np.nan, rtol=1e-7)


@pytest.mark.parametrize("c, turns", [(2.5, 1), (2.85, 2), (4.0, 4), (4.15, 8), (5.3, 3)])
def test_the_least_period_through_doublings(c, turns):
    def rate(t, x):
        return [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - c)]

    first, states = settle(roessler(c), [1, 1, 0], 300)
    times = crossing_times(rate, states[0], 3 * turns * 6)
    assert first.period == pytest.approx(times[-1] - times[-1 - turns], rel=1e-6)
    for transient, unit in (700, [1e9, 1e-6, 1]), (6000, [1e-3, 1, 1e7]):
        assert_allclose(settle(roessler(c), [1, 1, 0], transient, unit)[1], states, atol=1e-4)


@pytest.mark.parametrize("transient", [200, 3000])
def test_a_relaxation_oscillation(transient):
    p = coefficients({"y": 1}, {"x": -1, "y": 15, "xxy": -15}, {"z": -1})
    times = crossing_times(lambda t, x: [x[1], 15 * (1 - x[0] ** 2) * x[1] - x[0]], [1, 0], 90)
    found, _ = settle(p, [1, 0, 0], transient)
    assert found.period == pytest.approx(times[-1] - times[-2], rel=1e-6)


def test_weak_damping_is_followed_until_it_is_clear():
    found, states = settle(rings(-1e-3, -0.05, 0, {"z": -1}), [1, 0, 0], 200)
    assert found.at_equilibrium and not states.any()


LORENZ = coefficients({"x": -10, "y": 10}, {"x": 24.6, "y": -1, "xz": -1}, {"xy": 1, "z": -8 / 3})
ROCK_PAPER_SCISSORS = -np.array([[1, 0.8, 1.5], [1.5, 1, 0.8], [0.8, 1.5, 1]])
UNDECIDED = {
    "chaos beside stable equilibria": (LORENZ, [2, -1, 3], 100, "chaotic"),
    "neutral cycle": (
        community([1, -1, -1], [[0, -1, 0], [1, 0, 0], [0, 0, 0]]),
        [2, 1, 0],
        150,
        "neutral",
    ),
    "algebraic decay": (community([1, 1, 0], -np.eye(3)), [1, 2, 1], 300, "still changing"),
    "line of equilibria": (community([1, 1, 1], -np.ones((3, 3))), [1, 2, 3], 100, "isolated"),
    "unstable rest": (community([1, 1, 1], ROCK_PAPER_SCISSORS), [0, 0, 0], 100, "isolated"),
    "heteroclinic": (community([1, 1, 1], ROCK_PAPER_SCISSORS), [0.5, 0.2, 0.1], 3e4, "underflow"),
}


@pytest.mark.parametrize("name", UNDECIDED)
def test_what_is_not_known_is_undecided(name):
    p, x0, transient, word = UNDECIDED[name]
    found, states = settle(p, x0, transient)
    assert found.undecided and np.isnan(found.period) and np.isfinite(states).all()
    assert word in found.reason and found.reason in repr(found)


def two_maps(t, x, p):
    """A logistic map with a delay of p[1], which is 0 or 1."""
    return [p[0] * x[0] * (1 - (1 - p[1]) * x[0] - p[1] * x[1]), x[0]]


def settle_map(r, delay=0, unit=(1.0, 1.0)):
    found = jp.attractor(iterated(two_maps, [r, delay], unit), np.multiply(0.3, unit), 300)
    return found, np.asarray(found.states[:, 0]) / unit[0]


@given(st.floats(-3, -0.4), st.booleans(), units(2))
def test_a_map_on_either_side_of_its_first_doubling(decades, beyond, unit):
    r = 3 + 10**decades * (1 if beyond else -1)
    found, states = settle_map(r, unit=unit)
    if beyond:
        root = np.sqrt((r - 3) * (r + 1))
        assert found.period == 2
        assert_allclose(states[:2], (r + 1 + np.array([root, -root])) / (2 * r), rtol=1e-9)
    else:
        assert found.at_equilibrium
        assert_allclose(states, 1 - 1 / r, rtol=1e-9)


def test_longer_cycles_of_a_map_and_a_torus():
    periods = [settle_map(r)[0].period for r in (3.4494, 3.4496, 3.56, 3.74, 3.845)]
    assert periods == [2, 4, 8, 5, 6]
    assert settle_map(1.99, delay=1)[0].at_equilibrium
    assert "quasiperiodic" in settle_map(2.01, delay=1)[0].reason
