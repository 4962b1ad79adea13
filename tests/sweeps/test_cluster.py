"""Workers cannot import a script's classes, so these sweeps are run from a real `__main__`."""

import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

SCRIPT = """
import json, logging, warnings
import equinox as eqx, jax, jax.numpy as jnp, numpy as np
import jaxperturb as jp
from distributed import Client, LocalCluster
import settings

class Harvested(jp.Flow):
    r: float = 1.0
    K: float = 2.0
    power: int = eqx.field(static=True, default=1)

    def __call__(self, t, x):
        return self.r * x * (1 - (x / self.K) ** self.power) - EFFORT * x

class Subsidised(Harvested):
    extra: float = 0.0

    def __call__(self, t, x):
        return super().__call__(t, x) + self.extra * x

def on_host(x):
    like = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(np.asarray, like, x, vmap_method="broadcast_all")

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    EFFORT, settings.SCALE = 0.5, 10.0
    model = Subsidised(r=5.0, K=3.0, power=2, extra=0.25)

    def rest(model):
        return jp.equilibrium(model, [2.9]).state[0]

    functions = {
        "made_inside": lambda r: {"y": rest(Harvested(r, 3.0))},
        "made_outside": lambda r: {"y": r * rest(model)},
        "edited_module": lambda r: {"y": r * settings.scale()},
        "runaway": lambda r: {"y": jp.simulate(Harvested(r, -1.0), [0.1], [0, 1.2]).ok * 0.0},
        "callback": lambda r: {"y": on_host(r) * rest(model) + rest(Harvested(r, 3.0))},
        "callback_and_edited_module": lambda r: {"y": on_host(r) * settings.scale()},
    }
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    options["env"], found = {"JAX_NUM_CPU_DEVICES": "2"}, {}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        for name, fn in functions.items():
            try:
                result = jp.sweep(fn, {"r": [1.0, 2.0, 3.0, 4.0]}, client=client, chunk_size=3)
                found[name] = {part: result[part].values.tolist() for part in ("y", "ok")}
            except RuntimeError as error:
                found[name] = str(error)
    print(json.dumps(found))
"""
RS = np.arange(1.0, 5)
INSIDE, OUTSIDE = 3 * (1 - 0.5 / RS), RS * 3 * np.sqrt(1 - 0.25 / 5)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("script")
    (folder / "script.py").write_text(SCRIPT)
    (folder / "settings.py").write_text("SCALE = 1.0\ndef scale():\n    return SCALE\n")
    run = subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("made_inside", INSIDE),
        ("made_outside", OUTSIDE),
        ("edited_module", 10 * RS),
        ("callback", INSIDE + OUTSIDE),
    ],
)
def test_workers_run_the_callers_program(found, name, expected):
    assert found[name] == {"y": pytest.approx(expected, rel=1e-12), "ok": [True] * 4}


def test_a_solve_that_fails_on_a_worker_is_marked(found):
    # dx/dt = (r - 1/2) x + r x² blows up at log(1 + (r - 1/2) / (r x0)) / (r - 1/2).
    lasts = np.log(1 + (RS - 0.5) / (0.1 * RS)) / (RS - 0.5) > 1.2
    assert lasts.any() and not lasts.all()
    assert_allclose(found["runaway"]["ok"], lasts)


def test_a_worker_that_would_run_another_program_refuses(found):
    assert "not the function that it is here" in found["callback_and_edited_module"]
