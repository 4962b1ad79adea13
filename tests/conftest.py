import gc
import importlib.metadata
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
# Nearly all of the suite's time is compilation, and XLA's older code generator takes half as long.
# Later releases abort on the flag.
if importlib.metadata.version("jaxlib") == "0.10.2":
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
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


def pytest_configure(config):
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    # Thousands of live executables would exhaust the process's memory mappings.
    yield
    jax.clear_caches()
    gc.collect()
