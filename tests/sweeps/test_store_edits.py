"""A store refuses a function that was edited, wherever the edit lies."""

import json
import shutil
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxperturb as jp

GRID = {"a": [0.37, 1.71, 2.93]}


def in_a_model(f):
    class Forced(jp.Map):
        def __call__(self, t, x):
            return f(x[0])[None]

    return lambda a: jp.simulate(Forced(), a[None], [0, 1]).states[1, 0]


def as_a_derivative(f):
    rule = jax.custom_jvp(lambda a: a)
    rule.defjvps(lambda da, _, a: f(a) * da)
    return jax.grad(rule)


NESTINGS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "scan": lambda f: lambda a: jax.lax.scan(lambda x, _: (f(x), None), a, length=1)[0],
    "cond": lambda f: lambda a: jax.lax.cond(a > -9, f, jnp.sin, a),
    "while": lambda f: (
        lambda a: jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (1, f(s[1])), (0, a))[1]
    ),
    "model": in_a_model,
}
CHOICES = {
    "number": [1.0, 1.0 + 1e-12, -1.0],
    "entry": [0, 1, 2999, 1500],
    "dtype": ["float64", "float32", "float16", "int32"],
    "operation": [jnp.sin, jnp.cos, jnp.floor, jnp.ceil],
    "mode": ["clip", "wrap", "fill"],
    "rounding": list(jax.lax.RoundingMethod),
}


def build(nestings, in_rule, number, entry, dtype, operation, mode, rounding):
    table = np.linspace(0, 1, 3000)
    table[entry] *= 2

    def inner(a):
        picked = jnp.take(np.arange(2.0), a.astype(int), mode=mode, fill_value=7.0)
        tied = jax.lax.round(jnp.floor(a) + 0.5, rounding)
        return number * operation(a) + a.astype(dtype) + (a * table).sum() / 1000 + picked + tied

    f = as_a_derivative(inner) if in_rule else inner
    for name in nestings:
        f = NESTINGS[name](f)
    return lambda a: {"y": f(a)}


@given(
    nestings=st.lists(st.sampled_from(sorted(NESTINGS)), max_size=3),
    in_rule=st.booleans(),
    original=st.fixed_dictionaries({name: st.sampled_from(x) for name, x in CHOICES.items()}),
    part=st.sampled_from(sorted(CHOICES)),
    data=st.data(),
)
def test_every_edit_that_changes_the_result_is_refused(nestings, in_rule, original, part, data):
    other = data.draw(st.sampled_from([x for x in CHOICES[part] if x != original[part]]))
    edited = build(nestings, in_rule, **original | {part: other})
    with tempfile.TemporaryDirectory() as store:
        before = jp.sweep(build(nestings, in_rule, **original), GRID, store=store)
        assert jp.sweep(build(nestings, in_rule, **original), GRID, store=store).equals(before)
        truth = jax.jit(jax.vmap(edited))(np.array(GRID["a"]))["y"]
        np.testing.assert_allclose(jp.sweep(edited, GRID)["y"], truth, rtol=1e-14)
        if not np.array_equal(truth, before["y"]):
            with pytest.raises(jp.DataError, match="different function"):
                jp.sweep(edited, GRID, store=store)


@pytest.mark.filterwarnings("error")
def test_a_gradient_sweep_resumes_quietly_until_its_matrix_is_edited(tmp_path):
    A = np.array([[-1, -0.5], [-0.5, -1.0]])

    class Competition(jp.Flow):
        r: float

        def __call__(self, t, x):
            return x * (self.r + A @ x)

    def run():
        def fn(r):
            return {"y": jp.simulate(Competition(r), [0.8, 0.8], [0, 1]).states[1, 0]}

        return jp.sweep(fn, {"r": [1.0]}, gradient=True, store=tmp_path)

    first = run()
    jax.clear_caches()
    assert run().equals(first)
    A[0, 1] = -0.1
    with pytest.raises(jp.DataError, match="different function"):
        run()


def test_a_callback_cannot_be_vouched_for(tmp_path):
    def fn(a):
        return {"y": jax.pure_callback(np.sin, a, a, vmap_method="expand_dims")}

    jp.sweep(fn, GRID, store=tmp_path)
    with pytest.warns(jp.ReliabilityWarning, match="callback"):
        jp.sweep(fn, GRID, store=tmp_path)


def test_a_store_of_format_1_is_checked_by_recomputing(tmp_path):
    store = shutil.copytree(Path(__file__).parent / "store_format_1", tmp_path / "store")
    grid = {"a": np.arange(1.0, 11)}
    with pytest.warns(jp.ReliabilityWarning, match="cannot vouch"):
        jp.sweep(lambda a: {"y": a * a}, grid, store=store)
    with pytest.raises(jp.DataError, match="different function.*other values of 'y'"):
        jp.sweep(lambda a: {"y": 1.01 * a**2}, grid, store=store)


def test_chaos_after_an_upgrade_is_not_taken_for_an_edit(tmp_path):
    def chaotic(step):
        return lambda a: {"y": jax.lax.fori_loop(0, 200, lambda _, x: step(x), a / 4)}

    jp.sweep(chaotic(lambda x: 3.9 * x * (1 - x)), GRID, store=tmp_path)
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["attributes"]["jaxperturb"]["software"] = "older"
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.warns(jp.ReliabilityWarning, match="cannot vouch"):
        jp.sweep(chaotic(lambda x: 3.9 * (x - x**2)), GRID, store=tmp_path)
