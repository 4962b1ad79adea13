import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp


@pytest.mark.parametrize(
    "name",
    [
        "series/becks_2005_panel_g",
        "series/beninca_2009",
        "series/beninca_2015",
        "series/blasius_2020_C1",
        "series/blasius_2020_C1_interpolated",
        "field/Hare_Lynx",
    ],
)
def test_plain_files_need_no_option(data, name):
    series = jp.read_series(data / f"{name}.csv")
    expected = np.genfromtxt(data / f"{name}.csv", delimiter=",", skip_header=1)
    assert_array_equal(np.column_stack([series.ts, series.values]), expected)
    assert series.even == (name != "series/blasius_2020_C1")


def test_units_in_headers(data):
    series = jp.read_series(data / "field/chemostat_C1.csv", species=["algae", "rotifers"])
    expected = np.loadtxt(data / "field/chemostat_C1.csv", delimiter=",", skiprows=1)[:, :3]
    assert_array_equal(np.column_stack([series.ts, series.values]), expected)
    assert series.time_unit == "day" and not series.even


def test_date_parts_at_the_end(data):
    path = data / "field/Maizuru_dominant_sp.csv"
    series, table = jp.read_series(path, covariates=["surf.t", "bot.t"]), pd.read_csv(path)
    assert series.species == tuple(table.columns[3:-3])
    assert series.ts[:3].tolist() == [0, 20, 36] and series.labels.dates[0] == "2002-06-06"
    assert_allclose(np.hstack([series.covariates, series.values]), table.iloc[:, 1:-3])


def test_years_and_months(data):
    path = data / "field/lakeWAplankton.csv"
    series = jp.read_series(path, covariates=["Temp", "TP", "pH"])
    assert series.ts.tolist() == list(range(396)) and series.linked.all()
    assert_allclose(series.values, pd.read_csv(path).iloc[:, 5:])


def test_long_format(data):
    path = data / "field/knz_001d.csv"
    series = jp.read_series(path, by="subplot", absent="zero")
    expected = pd.read_csv(path).pivot_table(
        "abundance", ["subplot", "year"], "species", fill_value=0
    )
    found = series.to_dataframe().set_index(["replicate", "time"])
    assert_array_equal(found.loc[expected.index, expected.columns], expected)
    assert found.shape == (480, 84) and series.linked.sum() == 460


def test_replicates_keyed_by_two_columns(data):
    path = data / "field/predator_prey_density.tsv"
    species = ["ciliate_per_ml", "worm_per_ml", "OD"]
    series = jp.read_series(path, species=species, by=["treatment", "replicate"])
    expected = pd.read_csv(path, sep="\t").sort_values(["treatment", "replicate", "day"])
    assert_allclose(np.column_stack([series.ts, series.values]), expected[["day", *species]])
    assert len(series.labels.replicate_names) == 30


def test_four_header_rows(data):
    path = data / "field/stein_2013.csv"
    series = jp.read_series(path, by="ID", covariates="Clindamycin signal")
    table = pd.read_csv(path, header=None, index_col=0).T
    assert series.species == tuple(table.columns[4:-1]) and series.time_unit == "day"
    assert_array_equal(series.labels.replicate_codes() + 1, table["ID"])
    found = np.column_stack([series.ts, series.values, series.covariates])
    assert_allclose(found, table.iloc[:, 3:], rtol=1e-14)


def test_replicates_and_days_in_the_names_of_samples(data):
    path = data / "field/speciesCountsWide.tsv"
    series, table = jp.read_series(path), pd.read_csv(path, sep="\t")
    found = series.to_dataframe()
    names = found["replicate"] + "-d" + found["time"].astype(int).astype(str)
    assert sorted(names) == sorted(table.filter(like="-d"))
    assert series.species == tuple(table["genus"] + " " + table["species"])
    assert_array_equal(series.values, table[names].T)


def test_reads_with_a_sample_sheet_and_total_loads(data):
    paths = [data / f"gut/{name}.tsv" for name in ("counts", "metadata", "qpcr")]
    reads, sheet, loads = (pd.read_csv(path, sep="\t", index_col=0) for path in paths)
    series = jp.read_series(
        paths[0],
        samples=paths[1:],
        by="subject",
        total=list(loads),
        top=5,
        where={"subject": range(2, 6)},
    )
    sheet = sheet[sheet["subject"].isin(list("2345"))].sort_values(["subject", "time"])
    reads = reads[sheet.index]
    commonest = reads.sum(axis=1).nlargest(5).index
    assert set(series.species) == set(commonest) and series.ts.tolist() == sheet["time"].tolist()
    expected = reads / reads.sum() * loads.mean(axis=1)[sheet.index]
    assert_allclose(series.values, expected.loc[list(series.species)].T)
