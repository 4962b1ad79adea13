import copy
import dataclasses
import json
from pathlib import Path

import jax
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp

EXAMPLES = Path(__file__).parent / "fits_format_1"


class Logistic(jp.Flow):
    r: float

    def __call__(self, t, x):
        return self.r * x * (1 - x)


MODELS = {"smap": None, "smap 2": None, "latent": None, "mechanistic": Logistic(1.0)}
FILES = {kind: EXAMPLES / f"{kind}.npz" for kind in MODELS}
FILES["smap 2"] = EXAMPLES.with_name("smap_record_2") / "smap.npz"
each_kind = pytest.mark.parametrize("kind", MODELS)


def example(kind):
    return jp.load_fit(FILES[kind], model=MODELS[kind])


def parts(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").item()), arrays


def assert_refused(path, model, header, arrays):
    np.savez(path, header=json.dumps(header), **arrays)
    with pytest.raises(jp.DataError, match="is damaged"):
        jp.load_fit(path, model=model)


@each_kind
def test_cut_files_and_flipped_bytes(kind, tmp_path):
    content, path = FILES[kind].read_bytes(), tmp_path / "fit"
    for size in range(0, len(content), 97):
        path.write_bytes(content[:size])
        with pytest.raises(jp.DataError, match="is damaged"):
            jp.load_fit(path, model=MODELS[kind])
    whole, refused = jax.tree.leaves(example(kind)), 0
    # The archive's directory is at the end, and no checksum covers it.
    places = [*range(0, len(content), 53), *range(len(content) - 160, len(content))]
    for place in places:
        damaged = bytearray(content)
        damaged[place] ^= 0x55
        path.write_bytes(damaged)
        try:
            loaded = jp.load_fit(path, model=MODELS[kind])
        except jp.DataError:
            refused += 1
            continue
        for found, expected in zip(jax.tree.leaves(loaded), whole, strict=True):
            if isinstance(expected, jax.Array):
                assert_array_equal(found, expected)
    assert refused > len(places) / 2


@each_kind
def test_every_array_missing_misshapen_or_of_another_type(kind, tmp_path):
    header, arrays = parts(FILES[kind])
    for name, array in arrays.items():
        rest = {other: value for other, value in arrays.items() if other != name}
        longer = [
            np.pad(array, [(0, int(other == axis)) for other in range(array.ndim)])
            for axis in range(array.ndim)
            # Any number of candidate knees is valid.
            if (name, axis) != ("problem/knees", 0)
        ]
        assert_refused(tmp_path / "fit.npz", MODELS[kind], header, rest)
        for wrong in [*longer, np.stack([array] * 2), array.astype(str), array.astype(object)]:
            assert_refused(tmp_path / "fit.npz", MODELS[kind], header, rest | {name: wrong})


@each_kind
def test_every_header_entry_missing_or_of_another_type(kind, tmp_path):
    header, arrays = parts(FILES[kind])
    entries = [(None, name) for name in header]
    entries += [(section, name) for section in ("series", "fit") for name in header[section]]
    for section, name in entries:
        edited = copy.deepcopy(header)
        record = edited[section] if section else edited
        record[name] = {"a": 1}
        assert_refused(tmp_path / "fit.npz", MODELS[kind], edited, arrays)
        del record[name]
        assert_refused(tmp_path / "fit.npz", MODELS[kind], edited, arrays)


@pytest.mark.parametrize(
    ("kind", "section", "name", "value"),
    [
        ("smap", None, "format_version", 0),
        ("smap", None, "format_version", "1"),
        ("smap", None, "kind", "LatentODE"),
        ("smap", None, "kind", "LSTM"),
        ("smap", "series", "species", ["a", "a", "b"]),
        ("smap", "series", "dates", ["2020-01-01"]),
        ("smap", "fit", "theta", -1.0),
        ("smap", "fit", "lags", 2),
        ("smap", "fit", "response", "other"),
        ("smap", "fit", "length_scales", [1.0]),
        ("smap", "fit", "lag_spacing", 2),
        ("smap 2", "fit", "lag_spacing", 0),
        ("smap 2", "fit", "links", [["wolf", "hare"]]),
        ("smap 2", "fit", "version", 1),
        ("latent", "fit", "substeps", 10**9),
        ("latent", "fit", "model", "Logistic"),
        ("latent", "fit", "key", "other"),
        ("mechanistic", "fit", "max_steps", 0),
        ("mechanistic", "fit", "unknowns", ["K"]),
        ("mechanistic", "fit", "model", None),
    ],
)
def test_impossible_header_values(kind, section, name, value, tmp_path):
    header, arrays = parts(FILES[kind])
    (header[section] if section else header)[name] = value
    assert_refused(tmp_path / "fit.npz", MODELS[kind], header, arrays)


@pytest.mark.parametrize("name", ["prior/group", "layout/places", "estimate/logs"])
def test_impossible_array_values(name, tmp_path):
    header, arrays = parts(EXAMPLES / "latent.npz")
    assert_refused(tmp_path / "fit.npz", None, header, arrays | {name: arrays[name] + 50})


def test_an_smap_needs_version_2_only_for_a_lag_spacing_or_links(tmp_path):
    path, fit = tmp_path / "fit.npz", example("smap 2")
    assert (fit.estimator.lag_spacing, fit.estimator.links) == (2, (("hare", "lynx"),))
    assert fit.linearization.delay == 2
    assert_allclose(fit.estimator.fit(fit.series).coefficients, fit.coefficients, atol=1e-9)
    for kind in "smap", "smap 2":
        example(kind).save(path)
        assert parts(path)[0]["fit"] == parts(FILES[kind])[0]["fit"]
    for links in np.eye(2), []:
        smap = dataclasses.replace(fit.estimator, links=links)
        dataclasses.replace(fit, estimator=smap).save(path)
        assert jp.load_fit(path).estimator == smap
    header, arrays = parts(path)
    header["fit"]["version"] = 3
    np.savez(path, header=json.dumps(header), **arrays)
    with pytest.raises(jp.DataError, match="version 3; upgrade"):
        jp.load_fit(path)


def test_other_mistakes_keep_their_own_errors(tmp_path):
    class Broken(Logistic):
        def __call__(self, t, x):
            raise ZeroDivisionError

    with pytest.raises(FileNotFoundError):
        jp.load_fit(tmp_path / "absent")
    with pytest.raises(ZeroDivisionError):
        jp.load_fit(EXAMPLES / "mechanistic.npz", model=Broken(1.0))
    for kind, message in ("latent", "pass no model="), ("mechanistic", "instance of Logistic"):
        with pytest.raises(ValueError, match=message) as caught:
            jp.load_fit(FILES[kind], model=jp.models.RosenzweigMacArthur())
        assert not isinstance(caught.value, jp.DataError)


def test_an_rbg_key_comes_back_and_a_lost_fixed_parameter_is_damage(tmp_path):
    class Crowded(Logistic):
        K: float = 1.0

        def __call__(self, t, x):
            return self.r * x * (1 - x / self.K)

    key, path = jr.key(0, impl="rbg"), tmp_path / "fit.npz"
    fit = jp.LatentODE(Crowded(1.0), ["r"]).fit(example("mechanistic").workings.series, key=key)
    fit.save(path)
    loaded = jp.load_fit(path, model=Crowded(5.0, 5.0))
    assert loaded.model.r == fit.model.r and loaded.workings.key == key
    header, arrays = parts(path)
    del arrays["guess/K"]
    assert_refused(path, Crowded(1.0), header, arrays)


def test_a_tilde_is_expanded_and_a_url_refused(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    fit = example("smap")
    fit.save("~/fit.npz")
    assert_array_equal(jp.load_fit("~/fit.npz").coefficients, fit.coefficients)
    assert parts(tmp_path / "home/fit.npz")[1].keys() == parts(EXAMPLES / "smap.npz")[1].keys()
    for call in fit.save, jp.load_fit:
        with pytest.raises(jp.DataError, match="URL"):
            call("s3://bucket/fit.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
