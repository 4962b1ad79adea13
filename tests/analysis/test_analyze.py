import json
import warnings

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.cli import main
from jaxperturb.inference import registry
from tests.references import ricker_series

B = np.array([[0.6, -0.5], [0.3, 0.7]])


def least_squares(values, weights=1.0):
    design = np.column_stack([values[:-1], np.ones(len(values) - 1)])
    root = np.sqrt(weights * np.ones(len(design)))[:, None]
    return np.linalg.lstsq(design * root, values[1:] * root)[0].T


class AutoregressionFit(jp.Fit):
    estimator: jp.Estimator
    series: jp.TimeSeries
    coefficients: jax.Array

    def _constant(self, matrix):
        series = self.series
        jacobians = jnp.broadcast_to(matrix, (len(series), *matrix.shape))
        return jp.Linearization.from_jacobians(
            series.ts, jacobians, "discrete", states=series.values, species=series.species
        )

    @property
    def linearization(self):
        return self._constant(self.coefficients[:, :-1])

    def ensemble(self, draws, *, key):
        weights = np.asarray(jr.exponential(key, (draws, len(self.series) - 1)))
        matrices = [least_squares(np.asarray(self.series.values), w)[:, :-1] for w in weights]
        return jax.vmap(self._constant)(np.array(matrices))

    def skill(self):
        forecasts = self.series.values @ self.coefficients[:, :-1].T + self.coefficients[:, -1]
        return jp.ForecastSkill.of(self.series, forecasts)

    def contents(self):
        return {}, {"coefficients": self.coefficients}


class Autoregression(jp.Estimator):
    """One linear map for the whole series, written with public names only."""

    def fit(self, series, *, key):
        return AutoregressionFit(self, series, least_squares(np.asarray(series.values)))

    @classmethod
    def restore(cls, series, record, arrays, model):
        return AutoregressionFit(cls(), series, arrays["coefficients"])


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(registry, "_ESTIMATORS", dict(registry._ESTIMATORS))
    jp.register_estimator("ar", Autoregression)


@pytest.fixture(scope="module")
def frame():
    states = [np.zeros(2)]
    for shock in np.random.default_rng(0).normal(size=(399, 2)):
        states.append(B @ states[-1] + shock)
    return pd.DataFrame(states, columns=["hare", "lynx"]).rename_axis("time").reset_index()


def test_an_estimator_from_outside_the_package(frame, registered, tmp_path, capsys):
    result = jp.analyze(frame, method="ar", units="raw", tau=1)
    truth = np.log(np.linalg.norm(B, 2))
    fitted = np.log(np.linalg.norm(least_squares(frame[["hare", "lynx"]].to_numpy())[:, :2], 2))
    assert_allclose(result.tables["growth_rates"]["max"][:-1], fitted)
    bounds = jp.intervals(
        lambda lin: jp.growth_rates(lin, 1).max[0], result.fit.ensemble(99, key=jr.key(1))
    )
    assert bounds.lower < truth < bounds.upper < bounds.lower + 0.2
    assert "Autoregression is fitted" in result.summary
    assert "Autoregression is fitted" in result._repr_html_()

    result.fit.save(tmp_path / "fit")
    assert_allclose(jp.load_fit(tmp_path / "fit").coefficients, result.fit.coefficients)

    frame.to_csv(tmp_path / "survey.csv", index=False)
    result.save(tmp_path / "python")
    flags = ["--method=ar", "--units=raw", "--tau=1", f"--out={tmp_path / 'shell'}"]
    assert main(["analyze", str(tmp_path / "survey.csv"), *flags]) == 0
    assert result.summary in capsys.readouterr().out
    for name, table in result.tables.items():
        for folder in "python", "shell":
            pd.testing.assert_frame_equal(pd.read_csv(tmp_path / folder / f"{name}.csv"), table)


def test_an_estimator_must_be_registered_to_be_saved_or_loaded(frame, tmp_path, monkeypatch):
    fit = jp.analyze(frame, method=Autoregression(), units="raw", tau=1, draws=0).fit
    with pytest.raises(ValueError, match="register_estimator"):
        fit.save(tmp_path / "fit")
    with monkeypatch.context() as patch:
        patch.setitem(registry._ESTIMATORS, "ar", Autoregression)
        fit.save(tmp_path / "fit")
    with pytest.raises(jp.DataError, match="'Autoregression'.*register_estimator"):
        jp.load_fit(tmp_path / "fit")
    with pytest.raises(ValueError, match="built-in"):
        jp.register_estimator("smap", Autoregression)


def test_a_path_a_frame_and_a_series_give_the_same(tmp_path):
    table = pd.DataFrame(ricker_series(), columns=list("abc")).rename_axis("week").reset_index()
    table.to_csv(tmp_path / "sensitivity.csv", index=False)
    smap, series = jp.SMap(theta=1.0, lags=2), jp.read_series(table, species=["a", "c"])
    expected = jp.growth_rates(smap.fit(series).linearization, 3).to_dataframe()
    options = {"method": smap, "units": "raw", "draws": 0}
    results = [
        jp.analyze(series, **options),
        jp.analyze(table, species=np.array(["a", "c"]), **options),
        jp.analyze(tmp_path / "sensitivity.csv", species=["a", "c"], **options),
    ]
    for result in results:
        assert_allclose(result.tables["growth_rates"], expected, rtol=1e-9)
    with pytest.raises(jp.DataError, match="replace the input"):
        results[2].save(tmp_path, overwrite=True)
    results[1].save(tmp_path / "out")
    settings = json.loads((tmp_path / "out/settings.json").read_text())
    assert jp.SMap(**settings["smap"]) == smap and settings["reading"]["species"] == ["a", "c"]
    with pytest.raises(jp.DataError, match="overwrite="):
        results[1].save(tmp_path / "out")


def test_warnings_are_issued_as_well_as_kept():
    noise = jp.TimeSeries(np.arange(80), np.random.default_rng(0).normal(size=(80, 3)))
    with pytest.warns(jp.ReliabilityWarning, match="no better than the mean"):
        assert "no better than the mean" in jp.analyze(noise, method="smap", draws=0).summary


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "kriging"}, ValueError, "'smap'"),
        ({"units": "kg"}, ValueError, "'std'"),
        ({"tau": -1}, ValueError, "tau"),
        ({"draws": 1}, ValueError, "at least 2"),
        ({"specie": ["hare"]}, TypeError, "'specie'"),
        ({"method": "smap", "units": "relative"}, jp.DataError, "'hare' is 0"),
    ],
)
def test_mistakes_are_named(frame, options, error, message):
    with pytest.raises(error, match=message):
        jp.analyze(frame, **options)


@pytest.mark.parametrize("later", [0.0, 0.1, np.nan], ids=["lost", "at a limit", "not counted"])
@pytest.mark.parametrize("error", [0.5, 5.0])
def test_a_species_with_no_score_leaves_the_others_theirs(frame, monkeypatch, later, error):
    values = np.array(jp.read_series(frame).values)
    forecasts = np.roll(values, -1, 0) + error
    forecasts[:199], values[200:, 1] = np.nan, later
    skill = jp.ForecastSkill.of(jp.TimeSeries(np.arange(400), values), forecasts)
    expected = 1 - error**2 / values[200:, 0].var()
    assert_allclose(skill.r2, [expected, np.nan])
    monkeypatch.setattr(AutoregressionFit, "skill", lambda _: skill)
    with warnings.catch_warnings(action="ignore", category=jp.ReliabilityWarning):
        result = jp.analyze(frame, method=Autoregression(), draws=0)
    assert f"R² = {expected:.2f}" in result.summary
    assert ("no better than the mean" in result.verdict.level.reason) == (expected < 0)
