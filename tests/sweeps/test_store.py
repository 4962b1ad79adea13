import errno
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax.random as jr
import numpy as np
import pytest
import xarray as xr
import zarr

import jaxperturb as jp
from tests.sweeps import jobs

GRID = {"a": np.arange(1.0, 11)}


def square(a):
    return {"y": a**2}


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def store(tmp_path):
    jp.sweep(square, GRID, store=tmp_path / "store", chunk_size=3)
    return tmp_path / "store"


def test_a_killed_sweep_resumes_without_repeating_a_chunk(tmp_path):
    store, log = tmp_path / "store", tmp_path / "log"
    process = subprocess.Popen([sys.executable, "-m", "tests.sweeps.jobs", store, log])
    while process.poll() is None and not (store / "chunk_checksum/c/2").exists():
        time.sleep(0.02)
    process.kill()
    process.wait()
    with pytest.warns(jp.ReliabilityWarning, match="unfinished"):
        finished = jp.open_sweep(store)["ok"].all("x0").values
    assert 3 <= finished.sum() < 8
    log.unlink()
    jobs.check(jobs.run(jobs.logged(log), store=store, chunk_size=17))
    assert list(map(float, log.read_text().split())) == jobs.GRID["rate"][~finished].tolist()


@pytest.mark.parametrize("damage", ["truncate", "delete", "swap"])
@pytest.mark.parametrize("chunk", ["y/c/1", "y/c/3", "chunk_checksum/c/1"])
def test_a_damaged_chunk_is_recomputed(store, chunk, damage):
    path = store / chunk
    if damage == "delete":
        path.unlink()
    else:
        path.write_bytes(
            path.read_bytes()[:9] if damage == "truncate" else (path.parent / "0").read_bytes()
        )
    with pytest.warns(jp.ReliabilityWarning, match="1 of 4 chunks"):
        partial = jp.open_sweep(store)
    assert partial["y"].where(~partial["ok"]).isnull().all()
    for result in jp.sweep(square, GRID, store=store), jp.open_sweep(store):
        assert (result["y"] == GRID["a"] ** 2).all()


def test_a_full_disk(tmp_path, monkeypatch):
    write, calls = zarr.storage.LocalStore.set, []

    async def fills_up(self, key, value):
        calls.append(key)
        if key == "y/c/2":
            raise OSError(errno.ENOSPC, "No space left on device")
        await write(self, key, value)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", fills_up)
        with pytest.raises(OSError, match="No space left.*resume"):
            jp.sweep(square, GRID, store=tmp_path, chunk_size=3)
    assert (jp.sweep(square, GRID, store=tmp_path)["y"] == GRID["a"] ** 2).all()


@pytest.mark.parametrize(
    ("fn", "options", "cause"),
    [
        (square, {"grid": {"a": GRID["a"] + 1e-9}}, "grid"),
        (lambda a, key: square(a), {"key": True}, "key"),
        (lambda a: {"z": a**2}, {}, "set of outputs"),
        (lambda a: {"y": a**3}, {}, "function"),
    ],
)
def test_another_sweeps_store_is_refused_and_untouched(store, fn, options, cause):
    before = snapshot(store)
    with pytest.raises(jp.DataError, match=f"different {cause}"):
        jp.sweep(
            fn, options.get("grid", GRID), store=store, key=jr.key(1) if "key" in options else None
        )
    assert snapshot(store) == before


def test_a_changed_constant_inside_a_model_is_noticed(tmp_path):
    def run(K):
        def fn(r):
            return {"x": jp.simulate(jp.models.RosenzweigMacArthur(r, K), [1, 1], [0, 1]).states}

        return jp.sweep(fn, {"r": [1.0]}, store=tmp_path)

    xr.testing.assert_identical(run(1.0), run(1.0))
    with pytest.raises(jp.DataError, match="different function"):
        run(1.1)


def test_foreign_folders_and_later_formats_are_refused(store, tmp_path):
    with pytest.raises(jp.DataError, match="not a readable sweep store"):
        jp.sweep(square, GRID, store=tmp_path)
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["jaxperturb"]["format_version"] = 99
    (store / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(jp.DataError, match="version 99"):
        jp.open_sweep(store)


def test_plain_xarray_opens_a_store(store):
    assert (
        xr.open_zarr(store, consolidated=False, chunks=None)["y"].values.tolist()
        == (GRID["a"] ** 2).tolist()
    )


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_a_store_of_format_1_still_opens_and_resumes(tmp_path):
    store = shutil.copytree(Path(__file__).parent / "store_format_1", tmp_path / "store")
    assert (jp.open_sweep(store)["y"] == GRID["a"] ** 2).all()
    (store / "y/c/0").unlink()
    assert (jp.sweep(square, GRID, store=store)["y"] == GRID["a"] ** 2).all()
