import gc
import importlib.metadata
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# Tracing makes many objects, and collecting after each module is enough.
gc.set_threshold(200_000)

settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# These are nearly all compilation, and take four times as long as the rest together.
SLOW = (
    "attractors/",
    "cli/test_commands.py::test_demo",
    "cli/test_compile_cache.py",
    "community/test_assembly.py",
    "community/test_grassland_selection.py",
    "dynamics/test_events.py",
    "dynamics/test_gradients.py",
    "dynamics/test_impulses.py",
    "inference/test_latent.py",
    "inference/test_outlook.py",
    "inference/test_smap_",
    "inference/test_statespace.py",
    "inference/test_statespace_capacities.py::test_the_evidence",
    "inference/test_statespace_catastrophes.py::test_unrecorded",
    "inference/test_statespace_changes.py",
    "inference/test_statespace_logistic.py::test_maps_that",
    "inference/test_statespace_logistic.py::test_the_maps",
    "inference/test_statespace_s",
    "inference/test_statespace_undisturbed.py::test_fits",
    "inference/test_statespace_zeros.py",
    "inference/test_uncertainty.py",
    "sweeps/test_cluster.py",
    "sweeps/test_deadlock.py",
    "sweeps/test_failed_solves.py",
    "sweeps/test_gradient_tools.py",
    "test_cuda_lowering.py",
    "test_default_compiler.py",
    "test_docs.py::test_examples",
    "test_docs.py::test_the_instructions",
    "test_docstrings.py::test_example",
    "test_edited_globals.py",
    "test_notebooks.py::test_notebooks",
    "test_plain_calls.py",
)


def pytest_collection_modifyitems(config, items):
    """CI runs everything, and so does naming a file or folder."""
    named = config.args_source == pytest.Config.ArgsSource.ARGS
    if not (named or config.getoption("--slow") or os.environ.get("CI")):
        for item in items:
            if item.nodeid.removeprefix("tests/").startswith(SLOW):
                item.add_marker(pytest.mark.skip(reason="slow; pass --slow, or name its file"))


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests too")
    parser.addoption(
        "--default-compiler",
        action="store_true",
        help="compile as users do: no XLA flag, and all optimisations",
    )


def pytest_configure(config):
    if config.getoption("--default-compiler"):
        os.environ.pop("XLA_FLAGS", None)
    elif importlib.metadata.version("jaxlib") == "0.10.2":
        # Nearly all of the suite's time is compilation, and XLA's older code generator takes half
        # as long. Later releases abort on the flag.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    """XLA reads its flags once, so a test marked `default_compiler` may need its own process."""
    config = pyfuncitem.config
    altered = os.environ.get("XLA_FLAGS") or jax.config.values["jax_disable_most_optimizations"]
    wanted = pyfuncitem.get_closest_marker("default_compiler")
    if not (wanted and altered) or config.getoption("--default-compiler"):
        return None
    child = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--default-compiler", pyfuncitem.nodeid],
        cwd=config.rootpath,
        capture_output=True,
        text=True,
        timeout=600,
    )
    if child.returncode:
        pytest.fail(child.stdout + child.stderr, pytrace=False)
    return True


@pytest.fixture(scope="session")
def data():
    """The folder of other people's data, which is not part of this project."""
    folder = os.environ.get("JAXPERTURB_DATA")
    if folder and Path(folder).is_dir():
        return Path(folder).resolve()
    if os.environ.get("CI"):
        pytest.fail(f"JAXPERTURB_DATA must name the data folder in CI, got {folder!r}")
    pytest.skip("set JAXPERTURB_DATA to the folder of published data to run this test")


@pytest.fixture(autouse=True, scope="module")
def compile_quickly(request):
    """Most tests run their programs too briefly to repay LLVM's optimisation."""
    runs_long = {"inference", "cli", "test_notebooks.py", "test_correlations.py", "test_ranking.py"}
    quick = not runs_long & {request.path.name, request.path.parent.name}
    as_users_do = request.config.getoption("--default-compiler") or request.node.get_closest_marker(
        "default_compiler"
    )
    jax.config.update("jax_disable_most_optimizations", quick and not as_users_do)


@pytest.fixture
def unoptimised(request):
    """In a module that runs long, for a test whose programs are its own and run briefly."""
    before = jax.config.values["jax_disable_most_optimizations"]
    quick = not request.config.getoption("--default-compiler")
    jax.config.update("jax_disable_most_optimizations", quick)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def no_hidden_drivers(monkeypatch):
    """For fits in which they play no part, since they need a program of their own."""
    gate = "jaxperturb.inference.statespace.search._hidden_drivers_worth_trying"
    monkeypatch.setattr(gate, lambda *_: False)


@pytest.fixture
def no_held_out_forecasts(monkeypatch):
    """For analyses in which they play no part, since they double the time. They come out exact."""
    forecasts = "jaxperturb.inference.statespace.fit.held_out_half"
    monkeypatch.setattr(forecasts, lambda _, series: np.roll(series.values, -1, 0))


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    # Thousands of live executables would exhaust the process's memory mappings.
    yield
    jax.clear_caches()
    gc.collect()
