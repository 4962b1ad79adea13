"""Chunk sizes. The GPU is a stand-in: a CPU that gives another name and reports its memory."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.sweeps import planning
from jaxperturb.sweeps.planning import plan_chunks
from jaxperturb.sweeps.program import Program

MB = 2**20
WAVE = np.linspace(0, 1, 2**13)


def fused(a):
    """Its trace holds forty arrays, and its compiled program one."""
    x = a * WAVE
    for _ in range(20):
        x = 0.5 * x + 1
    return {"y": x}


def program_of(fn):
    return Program(fn, {"a": np.float64(1)}, (), None)


def measured(program, size):
    use = program.compiled.lower(np.ones(size), np.ones(size, "uint32")).compile().memory_analysis()
    return use.temp_size_in_bytes + use.output_size_in_bytes


@contextlib.contextmanager
def gpus(*stats):
    devices = [types.SimpleNamespace(memory_stats=lambda s=s: s) for s in stats]
    stand_in = types.SimpleNamespace(default_backend=lambda: "gpu", local_devices=lambda: devices)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "jax", stand_in)
        patch.setattr("jaxperturb._support.cores.available", lambda: 1)
        yield


@pytest.fixture
def compilations():
    seen = []

    def note(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


def test_a_gpu_gets_few_large_chunks_and_a_cluster_many():
    with gpus({"bytes_limit": 16_000 * MB, "bytes_in_use": 0}):
        program = program_of(fused)
        assert 4096 * program.traced_bytes > 8000 * MB
        assert [plan_chunks(n, program) for n in (676, 4096, 100_000)] == [676, 4096, 25_000]
        assert plan_chunks(4096, program, cluster=True) == 128


@pytest.mark.parametrize(
    ("stats", "memory_mb", "budget"),
    [
        ({"bytes_limit": 1000 * MB, "bytes_in_use": 800 * MB}, None, 100),
        ({"bytes_limit": 1000 * MB, "bytes_in_use": 800 * MB}, 300, 300),
        (None, None, 512),
    ],
)
def test_chunks_fill_the_budget_and_no_more(stats, memory_mb, budget):
    with gpus(stats):
        program = program_of(fused)
        size = plan_chunks(100_000, program, memory_mb)
    assert 0.8 * budget * MB < measured(program, size) <= budget * MB


@given(
    points=st.integers(1, 10**8),
    each=st.integers(1, 10**9),
    free=st.lists(st.integers(MB, 10**11), min_size=1, max_size=8),
    excess=st.floats(0.1, 30),
)
def test_any_plan_fits_the_fullest_device(points, each, free, excess):
    program = types.SimpleNamespace(
        threads=1,
        mesh=types.SimpleNamespace(size=len(free)),
        traced_bytes=excess * each,
        bytes_per_point=each,
        chunk_bytes=lambda size: size * each,
    )
    with gpus(*({"bytes_limit": size} for size in free)):
        size = plan_chunks(points, program)
    fitting = min(free) / 2 * len(free) / each
    assert min(points, 32_768, fitting) / 3 <= size <= min(points, max(fitting, 1))


def test_a_cpu_compiles_once_though_the_trace_overstates_the_memory(compilations):
    def fn(a):
        return {"y": fused(a + 0.125)["y"]}

    grid = {"a": np.arange(256.0)}
    assert 128 * program_of(fn).traced_bytes > 100 * MB
    jp.sweep(lambda a: {"y": a}, grid)
    compilations.clear()
    result = jp.sweep(fn, grid, memory_mb=100)
    assert len(compilations) == 1
    assert_allclose(result["y"][:, -1], 2 + (grid["a"] + 0.125 - 2) / 2**20, rtol=1e-13)


def test_a_cpu_shrinks_a_chunk_that_is_too_large():
    program = program_of(lambda a: {"y": jnp.sort(jnp.sin(a * WAVE))[7]})
    size = plan_chunks(10_000, program, 4)
    assert 2 * MB < program.threads * measured(program, size) <= 4 * MB


def test_a_finished_store_is_neither_planned_nor_compiled(tmp_path, compilations):
    def fn(a):
        return {"y": 3 * a}

    grid = {"a": np.arange(300.0)}
    jp.sweep(fn, grid, store=tmp_path / "store", chunk_size=7)
    compilations.clear()
    with gpus({"bytes_limit": 16_000 * MB}):
        result = jp.sweep(fn, grid, store=tmp_path / "store")
    assert not compilations
    assert_allclose(result["y"], 3 * grid["a"])
