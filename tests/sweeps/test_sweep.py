import os
import signal
import subprocess
import sys
import threading
import time

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.sweeps import jobs


@pytest.mark.parametrize("options", [{"chunk_size": 7}, {"chunk_size": None, "memory_mb": 0.01}])
def test_results_and_keys_do_not_depend_on_chunks(options):
    result = jobs.run(**options)
    jobs.check(result)
    assert result["end"].dims == ("rate", "x0") and result["ok"].all()


def test_one_trace_gradients_arrays_and_failures(capsys):
    traces = []

    def fn(a, weights):
        traces.append(a)
        return {"y": jnp.sqrt(a) * weights}

    with pytest.warns(jp.ReliabilityWarning, match="2 of 6 points failed"):
        result = jp.sweep(
            fn, {"a": [-1, 1, 4], "weights": np.eye(2)}, gradient=True, chunk_size=4, progress=True
        )
    assert len(traces) == 1 and "6/6" in capsys.readouterr().err
    assert result["ok"].values.tolist() == [[False] * 2, [True] * 2, [True] * 2]
    assert_allclose(result["d_y_d_a"].sel(a=4), np.eye(2) / 4)
    assert_allclose(result["d_y_d_weights"].sel(a=4), [2 * np.eye(2)] * 2)


def test_listed_and_random_points():
    def product(a, b):
        return {"y": a * b}

    random = jp.random_points({"a": (1, 2), "b": (-5, -4)}, 50, key=jr.key(0))
    assert 1 <= random["a"].min() < 1.2 and -4.2 < random["b"].max() <= -4
    for points in random, pd.DataFrame(random):
        result = jp.sweep(product, points)
        assert result["y"].dims == ("point",)
        assert_allclose(result["y"], result["a"] * result["b"])
    with pytest.raises(ValueError, match="as many values"):
        jp.sweep(product, jp.Points(a=[1, 2], b=[1]))
    with pytest.raises(TypeError, match="dict of arrays"):
        jp.sweep(lambda a: a, {"a": [1]})


def test_four_devices(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    command = [sys.executable, "-m", "tests.sweeps.jobs", tmp_path / "store"]
    assert (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
        == "4\n"
    )
    jobs.check(jp.open_sweep(tmp_path / "store"))


def test_a_cluster_that_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    log, killed = tmp_path / "log", []
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill_midway():
            deadline = time.time() + 120
            while time.time() < deadline and not (
                log.exists() and len(log.read_text().split()) >= 3
            ):
                time.sleep(0.02)
            os.kill(victim, signal.SIGKILL)
            killed.append(victim)

        threading.Thread(target=kill_midway, daemon=True).start()
        jobs.check(jobs.run(jobs.logged(log), client=client))
        assert killed
