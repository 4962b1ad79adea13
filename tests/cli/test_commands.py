import pandas as pd
import pytest

from jaxperturb.cli import main


def test_demo_recovers_the_truth(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert float(capsys.readouterr().out.split("true ones at ")[1][:4]) > 0.8
    assert list(pd.read_csv(tmp_path / "growth_rates.csv")) == ["time", "min", "median", "max"]


@pytest.mark.parametrize("name", ["beninca_2015"])
def test_zeros_get_the_abundance_response(data, tmp_path, capsys, name):
    assert main(["analyze", str(data / f"series/{name}.csv"), "--out", str(tmp_path)]) == 0
    assert "abundance response is used because it has zeros" in capsys.readouterr().out
