import shutil
from pathlib import Path

import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.sweeps import layout, store

GRID = {"a": np.arange(1.0, 11)}


def square(a):
    return {"y": a**2}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path / "home"))


def test_a_tilde_is_the_home_folder(tmp_path):
    result = jp.sweep(square, GRID, store="~/run.zarr")
    assert jp.open_sweep(tmp_path / "home/run.zarr").equals(result)
    assert jp.open_sweep("~/run.zarr").equals(result) and not any(Path().iterdir())


@pytest.mark.parametrize("url", ["s3://bucket/run", Path("gs://bucket/run"), "zip::file://run"])
def test_a_url_is_refused(url):
    with pytest.raises(jp.DataError, match="URL"):
        jp.sweep(square, GRID, store=url)
    assert not any(Path().iterdir())


@pytest.mark.parametrize("name", ["~/run.zarr", "s3://bucket/run.zarr"])
def test_a_store_that_landed_in_a_folder_of_that_name_is_still_found(name):
    shutil.copytree(Path(__file__).parent / "store_format_1", Path(name))
    with pytest.warns(jp.ReliabilityWarning, match="move it"):
        assert_allclose(jp.open_sweep(name)["y"], GRID["a"] ** 2)


@pytest.mark.parametrize("exists", [True, False])
def test_a_symlinked_folder(tmp_path, exists):
    if exists:
        (tmp_path / "scratch").mkdir()
    Path("link").symlink_to(tmp_path / "scratch")
    result = jp.sweep(square, GRID, store="link")
    assert Path("link").is_symlink() and jp.open_sweep(tmp_path / "scratch").equals(result)


@pytest.mark.parametrize("rival_power", [2, 3])
def test_another_job_creates_the_store_at_the_same_moment(monkeypatch, rival_power):
    create = store._create

    def overtaken(*arguments):
        monkeypatch.setattr(store, "_create", create)
        jp.sweep(lambda a: {"y": a**rival_power}, GRID, store="run", chunk_size=4)
        create(*arguments)

    monkeypatch.setattr(store, "_create", overtaken)
    if rival_power == 2:
        assert_allclose(jp.sweep(square, GRID, store="run")["y"], GRID["a"] ** 2)
    else:
        with pytest.raises(jp.DataError, match="different function"):
            jp.sweep(square, GRID, store="run")
    assert_allclose(jp.open_sweep("run")["y"], GRID["a"] ** rival_power)
    assert [path.name for path in Path().iterdir()] == ["run"]


def cased(K, k):
    return {"N": K + k, "n": K * k, "OK": K - k, "prey/predator": K / k, "..": K, "zarr.json": k}


CASED_GRID = {"K": [1.0, 2.0], "k": [3.0, 5.0]}


def test_names_survive_a_disk_that_ignores_case():
    result = jp.sweep(cased, CASED_GRID, gradient=True, store="run")
    paths = [str(path).casefold() for path in Path("run").rglob("*")]
    assert len(paths) == len(set(paths)) and jp.open_sweep("run").equals(result)


@given(st.sets(st.text("kKé\u0301e-2/_. ", max_size=4)))
def test_any_names_get_distinct_folders(names):
    folders = layout.portable_names(names)
    assert len({folder.casefold() for folder in folders.values()}) == len(names)
    assert not any("/" in folder or folder in ("", ".", "..") for folder in folders.values())


@pytest.mark.filterwarnings("ignore:.*other library versions")
def test_a_store_of_format_2_still_opens_and_resumes():
    folder = shutil.copytree(Path(__file__).parent / "store_format_2", Path("run"))
    K, k = np.meshgrid(*CASED_GRID.values(), indexing="ij")
    opened = jp.open_sweep(folder)
    (folder / "n-2/c/0").unlink()
    for result in opened, jp.sweep(cased, CASED_GRID, store=folder):
        for name, expected in cased(K, k).items():
            assert_allclose(result[name], expected)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_other_kinds_of_key(generator):
    def draws(seed, **options):
        key = jr.key(seed, impl=generator)
        return jp.sweep(lambda a, key: {"y": jr.normal(key)}, GRID, key=key, **options)["y"].values

    first = draws(0, store="run")
    assert_allclose(draws(0, chunk_size=3), first, rtol=1e-14)
    assert len({*first, *draws(1)}) == 20
    model, key = jp.models.LotkaVolterra([0.0], [[0.0]]), jr.key(0, impl=generator)
    states = jp.simulate(model, [1.0], np.arange(400.0), noise=0.1, key=key).states
    assert np.diff(np.log(states[:, 0])).std() == pytest.approx(0.1, rel=0.15)
