"""In float32 a GPU multiplies matrices in TF32, with three digits, unless told otherwise.

These programs are traced, and never compiled.
"""

import contextlib
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import jaxperturb as jp
from jaxperturb import community
from jaxperturb._support.tracing import all_equations
from jaxperturb.inference.latent import evidence
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.filtering import run_filter
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.kicks import no_kicks
from jaxperturb.inference.statespace.learning import fit_round
from jaxperturb.inference.statespace.preparing import prepare
from jaxperturb.models import HastingsPowell, LotkaVolterra

PACKAGE, JAX = (str(Path(module.__file__).parent) + os.sep for module in (jp, jax))
HIGHEST = (jax.lax.Precision.HIGHEST,) * 2
TS, KEY = np.arange(30.0), jr.key(0)
VALUES = np.random.default_rng(0).lognormal(0, 0.3, (30, 3))


def imprecise_products(function, *arguments, folder=PACKAGE):
    """The lines in `folder` that multiply matrices with less than the highest precision."""
    program, places = jax.make_jaxpr(lambda *xs: jax.tree.leaves(function(*xs)))(*arguments), set()
    for equation in all_equations(program.jaxpr):
        if equation.primitive.name == "dot_general" and equation.params["precision"] != HIGHEST:
            frames = equation.source_info.traceback.frames
            caller = next(frame for frame in frames if not frame.file_name.startswith(JAX))
            if caller.file_name.startswith(folder):
                places.add(f"{caller.file_name.removeprefix(folder)}:{caller.line_num}")
    return sorted(places)


def competitors(x):
    size = len(x)
    return LotkaVolterra(x, -jnp.eye(size) - 0.1 * jnp.ones((size, size)))


def models(x):
    # Products of more than eight species are no longer written out.
    noisy = jp.simulate(competitors(x[0]), x[0], TS, noise=0.1, key=KEY)
    many = jp.linearize(competitors(x[:9, 0]), x[:9, 0], TS)
    return noisy, jp.growth_rates(many, 2), jp.sensitivity(many, 2, frozen=True)


def metrics(x):
    lin, covariance = jp.linearize(HastingsPowell(), x[0], TS), x[:3]
    return (
        jp.growth_rates(lin, [1, 5], covariance=covariance, mean=x[0]),
        jp.sensitivity(lin, 2, covariance=covariance),
        jp.extreme_pulses(lin, 2),
        jp.growth_proxies(lin, 2),
        jp.leading_eigenvector(lin),
        jp.leading_lyapunov_vector(lin, 2),
        jp.lyapunov_spectrum(lin),
    )


def gradients(x):
    def total(x):
        lin = jp.SMap(penalty=0.1).fit(jp.TimeSeries(TS, x)).linearization
        return jp.growth_rates(lin, 2).max[0] + jp.leading_eigenvector(lin).eigenvalue[0].real

    return jax.grad(total)(x)


def pulses(x):
    model, sampler = HastingsPowell(), jp.pulses.Gaussian(x[:3])
    return (
        jp.pulse_response(model, x, jnp.zeros((30, 9, 3)), 2.0),
        jp.pulse_statistics(model, x, sampler, 2.0, count=9, key=KEY),
        jp.linear_range(model, x, 2.0, key=KEY),
        jp.correlations.random_matrices(3, 4, key=KEY),
    )


def communities(x):
    model = competitors(x[0])
    return (
        community.assemble(model),
        community.species_reactivity(model),
        community.press_response(model, x[1], covariance=x[:3]),
        community.response_intensity(model, x[1], x[:2], 1.0),
        community.selection_effect(x[0], x[1]),
        community.relative_yields(model, x[0]),
        community.carrying_capacities(model),
    )


def smaps(x):
    series = jp.TimeSeries(TS, x)
    fit, wide = jp.SMap().fit(series), jp.TimeSeries(np.arange(300), jnp.tile(x, (10, 11)))
    return (
        fit.standard_errors(),
        jp.SMap(penalty=0.1).fit(wide).forecast(),
        jp.tune(jp.SMap(penalty=0.1, l1_ratio=0.5), series).loss,
        jp.state_dependence_test(jp.SMap(), series, key=KEY, draws=19),
    )


def attractors(x):
    model = HastingsPowell()
    return (
        jp.equilibrium(model, x[0]),
        jp.periodic_orbit(model, x[0], 5.0),
        jp.attractor(model, x[0], 100),
    )


def optima(x):
    return jp.minimize(lambda a, b: (a - x[0, 0]) ** 2 + b**2, {"a": (0, 2), "b": (-1, 1)})


@pytest.mark.parametrize(
    "program", [models, metrics, gradients, pulses, communities, smaps, optima]
)
def test_public_functions(program):
    assert imprecise_products(program, VALUES) == []


def test_the_attractors():
    assert imprecise_products(attractors, VALUES) == []


def test_the_state_space_kernels():
    data = prepare(jp.TimeSeries(TS, VALUES), "auto", None, None)
    model, progress = build(data, Form(flow=True, density="curved", taylor=True, forcing=0.55))
    point, levels, *_ = progress

    def kernels():
        filtered = run_filter(model, point, levels, data.rows)
        return filtered, fit_round(model, progress, np.array(2), no_kicks(point, levels))

    assert imprecise_products(kernels) == []


def test_the_latent_kernel(monkeypatch):
    kernel, calls = evidence.advance_with_slopes, []

    def stop(*arguments):
        calls.append(arguments)
        raise InterruptedError

    monkeypatch.setattr(evidence, "advance_with_slopes", stop)
    with contextlib.suppress(InterruptedError):
        jp.LatentODE().fit(jp.TimeSeries(TS, VALUES), key=KEY)
    assert imprecise_products(lambda: kernel(*calls[0])) == []


def test_a_plain_product_is_found_inside_loops_and_derivatives():
    @eqx.filter_jit
    def total(a):
        return jax.lax.map(lambda row: a @ row, a).sum()

    folder = str(Path(__file__).parent) + os.sep
    assert len(imprecise_products(jax.grad(total), VALUES[:3], folder=folder)) == 1
