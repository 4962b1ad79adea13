import hashlib
import html.parser
import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.cli import main
from tests.cli.real_files import FLAGS
from tests.references import ricker_series

NAMES = ["<b>x</b>", "$a_{$", "=1+1"]


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def command(*arguments):
        status = main([*map(str, arguments), "--out", str(tmp_path / "out")])
        return status, "".join(capsys.readouterr())

    return command


@pytest.fixture
def survey(tmp_path):
    path = tmp_path / "survey.csv"
    pd.DataFrame(ricker_series(), columns=NAMES).rename_axis("week").to_csv(path)
    return path


def test_demo_recovers_the_truth(run):
    status, text = run("demo", "--draws", 0)
    assert status == 0 and "most fragile): reliable" in text
    assert float(text.split("true ones at ")[1][:4]) > 0.9


def test_outputs_hold_the_librarys_numbers_and_keep_names_as_text(run, survey, tmp_path):
    assert run("analyze", survey, "--method", "smap", "--tau", 2)[0] == 0
    out, series = tmp_path / "out", jp.read_series(survey)
    settings = json.loads((out / "settings.json").read_text())
    assert settings["input"]["sha256"] == hashlib.sha256(survey.read_bytes()).hexdigest()
    lin = jp.SMap(**settings["smap"]).fit(series).linearization.rescale("std")
    expected, spread = jp.growth_rates(lin, 2), jp.sensitivity(lin, 2).to_dataframe()
    numbers = spread.select_dtypes("number")
    assert_allclose(pd.read_csv(out / "sensitivity.csv")[list(numbers)], numbers)
    rates = pd.read_csv(out / "growth_rates.csv")
    assert list(rates) == ["time", "min", "median", "max"]
    assert_allclose(rates, expected.to_dataframe())
    bounds = pd.read_csv(out / "growth_rates_intervals.csv")
    assert rates["median"].between(bounds["median_lower"], bounds["median_upper"]).mean() > 0.9
    assert pd.read_csv(out / "sensitivity.csv")["species"][:3].tolist() == [*NAMES[:2], "'=1+1"]

    tags, texts, page = [], [], html.parser.HTMLParser()
    page.handle_starttag, page.handle_data = lambda *tag: tags.append(tag), texts.append
    page.feed((out / "report.html").read_text())
    assert "<b>x</b>" in texts and "b" not in dict(tags)
    images = [dict(attributes) for tag, attributes in tags if tag in ("img", "source")]
    assert {(image.get("src") or image["srcset"])[:14] for image in images} == {"data:image/png"}
    headings = [text for text in texts if text.endswith("?")]
    assert texts.index("rough") < texts.index(headings[0])
    assert headings[:3] == [
        "Does the fit follow the data?",
        "What about today?",
        "Who affects whom?",
    ]
    today = pd.read_csv(out / "outlook.csv")
    assert today["time"][0] == rates["time"].max() and today["rate"].notna().all()
    edges = pd.read_csv(out / "interaction_edges.csv")
    assert len(edges) and set(edges["source"]) <= {*NAMES[:2], "'=1+1"}


def test_earlier_results_survive_a_rerun_and_a_failed_write(run, survey, tmp_path, monkeypatch):
    out, arguments = tmp_path / "out", ["analyze", survey, "--method", "smap", "--tau", 2]
    out.mkdir()
    (out / "report.html").write_text("earlier")
    status, text = run(*arguments)
    assert status == 1 and "--overwrite" in text

    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert run(*arguments, "--overwrite")[0] == 1
    assert [path.read_text() for path in out.iterdir()] == ["earlier"]
    assert run(*arguments, "--overwrite")[0] == 0 and "<html" in (out / "report.html").read_text()


def test_noise_gets_a_plain_warning(run, survey):
    frame = pd.read_csv(survey)
    frame[NAMES] = np.random.default_rng(0).normal(size=(80, 3))
    frame.to_csv(survey, index=False)
    assert (
        "Warning: The fit forecasts no better than the mean"
        in run("analyze", survey, "--draws", 0)[1]
    )


def test_the_librarys_warnings_reach_the_summary(run, survey):
    frame = pd.read_csv(survey)
    frame[NAMES[2]] = 2 * frame[NAMES[1]]
    frame.to_csv(survey, index=False)
    text = run("analyze", survey, "--method", "smap", "--tau", 2, "--draws", 0)[1]
    assert text.count("Warning: '$a_{$', '=1+1' are collinear") == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--species", "wolf"], "'wolf', given for --species"),
        (["--tau", "500"], "shorter --tau"),
        (["--encoding", "x"], "--encoding"),
    ],
)
def test_mistakes_get_a_message_and_no_files(run, survey, tmp_path, flags, message):
    status, text = run("analyze", survey, *flags)
    assert status == 1 and message in text and not (tmp_path / "out").exists()


def test_out_may_start_with_a_tilde_but_is_not_a_url(survey, tmp_path, monkeypatch, capsys):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    arguments = ["analyze", str(survey), "--method", "smap", "--tau", "2", "--draws", "0"]
    assert main([*arguments, "--out=s3://bucket/results"]) == 1
    assert "--out must be a path on a local" in capsys.readouterr().err
    assert main([*arguments, "--out=~/results"]) == 0
    assert (tmp_path / "home/results/report.html").is_file()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["home", "survey.csv"]


def test_a_table_redirected_on_windows_is_utf8_and_keeps_every_name(tmp_path, monkeypatch):
    path, names = tmp_path / "survey.csv", ["Żubr α", "Żubr β", "鯉"]
    table = pd.DataFrame(ricker_series(), columns=names).rename_axis("time")
    table.to_csv(path)
    out, err = (io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n") for _ in range(2))
    with monkeypatch.context() as patch:
        patch.setattr(os, "linesep", "\r\n")
        patch.setattr(sys, "stdout", out)
        patch.setattr(sys, "stderr", err)
        assert main(["read", str(path)]) == 0
    written, notes = out.detach().getvalue(), err.detach().getvalue()
    assert written.startswith("time,Żubr α,Żubr β,鯉\n".encode()) and b"\r" not in written
    assert_allclose(pd.read_csv(io.BytesIO(written))[names], table)
    assert all(name in notes.decode() for name in names)


def test_read_writes_what_pandas_would(tmp_path, capsys):
    values = [[1e-7, 2.0], [np.nan, 1e22], [0.1 + 0.2, -3.5]]
    table = pd.DataFrame(values, columns=["a, b", 'c"']).assign(site="x, y", day=[0, 0.5, 1])
    table.to_csv(tmp_path / "survey.csv", index=False)
    assert main(["read", str(tmp_path / "survey.csv"), "--by", "site"]) == 0
    expected = jp.read_series(table, by="site").to_dataframe()
    assert capsys.readouterr().out == expected.to_csv(index=False, lineterminator="\n")


def test_resampled_outputs_keep_their_dates_and_record_the_sample_sheet(run, tmp_path):
    days = np.cumsum(np.resize([4, 4, 3, 4, 5], 80))
    names, sheet = [f"s{i}" for i in range(80)], tmp_path / "sheet.csv"
    dates = np.datetime64("2020-01-01") + days.astype("timedelta64[D]")
    pd.DataFrame({"sample": names, "date": dates}).to_csv(sheet, index=False)
    pd.DataFrame(ricker_series().T, ["a", "b", "c"], names).to_csv(tmp_path / "counts.csv")
    flags = "--samples", sheet, "--resample", "--method", "smap", "--tau", 8, "--draws", 0
    status, text = run("analyze", tmp_path / "counts.csv", *flags)
    assert status == 0, text
    rates = pd.read_csv(tmp_path / "out/growth_rates.csv")
    assert rates["date"].tolist() == [
        str(dates[0] + np.timedelta64(int(t), "D")) for t in rates["time"]
    ]
    settings = json.loads((tmp_path / "out/settings.json").read_text())
    checksum = hashlib.sha256(sheet.read_bytes()).hexdigest()
    assert settings["reading"]["samples"] == [{"name": "sheet.csv", "sha256": checksum}]


def test_help_does_not_load_jax():
    program = "import sys; sys.modules['jax'] = None; import jaxperturb.__main__"
    assert (
        "--species"
        in subprocess.run(
            [sys.executable, "-c", program, "analyze", "-h"],
            capture_output=True,
            text=True,
            check=True,
        ).stdout
    )


@pytest.mark.parametrize("name", FLAGS)
@pytest.mark.usefixtures("unoptimised")
def test_real_files(run, data, tmp_path, name):
    needed, flags = FLAGS[name]
    if needed:
        status, text = run("analyze", data / name)
        assert status == 1 and needed in text
    status, text = run(
        "analyze", data / name, "--method", "smap", "--draws", 0, *filter(None, flags.split("|"))
    )
    assert status == 0, text
    rates = pd.read_csv(tmp_path / "out/growth_rates.csv").dropna()
    assert (
        len(rates) > 30
        and (rates["min"] <= rates["median"]).all()
        and (rates["median"] <= rates["max"]).all()
    )
    assert ("abundance response, because the series has zeros" in text) == any(
        word in name for word in ("beninca", "Maizuru", "knz", "predator")
    )


def test_too_few_complete_rows(run, data):
    flags = "--covariates", "Temp,TP,pH", "--method", "smap"
    status, text = run("analyze", data / "field/lakeWAplankton.csv", *flags)
    assert status == 1 and "only 2 of 396 rows are complete" in text and "Neomysis" in text
