import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxperturb as jp
from jaxperturb.data import files

CLEAN = "day,algae,Daphnia é\n1,0.5,1200\n2,1.25,\n3,2,7\n"
VALUES = [[0.5, 1200], [1.25, np.nan], [2, 7]]
FRAME = pd.read_csv(io.StringIO(CLEAN))


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        path = tmp_path / "survey"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jp.read_series(path, **options)

    return from_content


def saved(method, frame=FRAME, **options):
    file = io.BytesIO()
    getattr(frame, method)(file, **options)
    return file.getvalue()


RESAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands": CLEAN.replace("1200", '"1,200"'),
    "banner": "Lake survey, 2020, final\n\n# by boat\n" + CLEAN + "\nSource: the lake\n",
    "units": CLEAN.replace("\n", "\n(d),mg/l,ind/l\n", 1),
    "spaces and empty rows": CLEAN.replace(",", " , ").replace("\n", "\n,,\n"),
    "missing spelled out": CLEAN.replace("1.25,", "1.25,#N/A"),
    "unsorted": "day,algae,Daphnia é\n3,2,7\n1,0.5,1200\n2,1.25,NA\n",
    "row numbers": saved("to_csv"),
    "long": "day,species,n\n1,algae,0.5\n1,Daphnia é,1200\n2,algae,1.25\n"
    "2,Daphnia é,\n3,algae,2\n3,Daphnia é,7",
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "xlsx": saved("to_excel", index=False, startrow=2, startcol=1),
    "parquet": saved("to_parquet"),
}


@pytest.mark.parametrize("form", RESAVED)
def test_every_form_gives_the_clean_result(read, form):
    series = read(RESAVED[form], species=[" ALGAE", "daphnia é"])
    assert series.species == ("algae", "Daphnia é") and series.time_unit == "day"
    assert_array_equal(series.ts, [1, 2, 3])
    assert_array_equal(series.values, VALUES)


@given(
    st.lists(st.floats(0, 1e12, allow_subnormal=False), min_size=3, max_size=3),
    st.sampled_from(".,"),
)
def test_numbers_survive_exactly(tmp_path_factory, values, decimal):
    path = tmp_path_factory.mktemp("numbers") / "n.csv"
    pd.DataFrame({"time": [0.5, 1.5, 2.5], "n": values}).to_csv(
        path, sep=";", decimal=decimal, index=False
    )
    assert jp.read_series(path).values[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("header", "times", "ts", "linked", "unit"),
    [
        (
            "date",
            ["2020-01-31", "2020-02-29", "2020-03-31", "2020-05-31"],
            [0, 1, 2, 4],
            [1, 1, 0],
            "month",
        ),
        (
            "Year,Month",
            ["2019,Nov", "2019,Dec", "2020,Jan", "2020,Feb"],
            [0, 1, 2, 3],
            [1, 1, 1],
            "month",
        ),
        (
            "when",
            ["1 July 2018", "1 July 2019", "1 July 2020", "1 July 2022"],
            [2018, 2019, 2020, 2022],
            [1, 1, 0],
            "year",
        ),
        (
            "date",
            ["30/12/2019", "06/01/2020", "13/01/2020", "27/01/2020"],
            [0, 7, 14, 28],
            [1, 1, 0],
            "day",
        ),
        ("date", ["12/30/19", "1/6/20", "1/13/20", "1/20/20"], [0, 7, 14, 21], [1, 1, 1], "day"),
        ("date", ["20200228", "20200229", "20200301", "20200302"], [0, 1, 2, 3], [1, 1, 1], "day"),
        (
            "date,time",
            ["2020-01-01,00:00", "2020-01-01,12:00", "2020-01-02,00:00", "2020-01-02,12:00"],
            [0, 0.5, 1, 1.5],
            [1, 1, 1],
            "day",
        ),
        ("date", ["43831", "43862", "43891", "43922"], [0, 1, 2, 3], [1, 1, 1], "month"),
        ("note", ["a", "b", "c", "d"], [0, 1, 2, 3], [1, 1, 1], "sample"),
    ],
)
def test_times(read, header, times, ts, linked, unit):
    series = read(
        f"{header},n\n"
        + "\n".join(f"{time},{n}" for time, n in zip(times, [5, 2, 7, 1], strict=True))
    )
    assert (series.ts.tolist(), series.linked.tolist(), series.time_unit) == (ts, linked, unit)
    assert series.species == ("n",) and series.even


LONG = "year,plot,taxon,cover\n2000,10,NA,1\n2000,10,0,2\n2001,10,NA,3\n2000,2,0,4\n"


def test_a_long_table_with_species_called_na_and_zero(read):
    series = read(LONG, by="plot", absent="zero")
    assert series.species == ("0", "NA") and series.labels.replicate_names == ("2", "10")
    assert series.values.tolist() == [[4, 0], [2, 1], [0, 3]]
    assert np.isnan(read(LONG, by="plot", absent="missing").values).sum() == 2
    assert read("time,NA,0\n1,2,3\n2,4,5").species == ("NA", "0")


@pytest.mark.parametrize(
    ("content", "message", "remedy", "last"),
    [
        (
            "date,n\n01/02/2020,1\n03/02/2020,2",
            "line 2.*--date-order",
            {"format": jp.FileFormat(date_order="day-first")},
            [2, 2],
        ),
        (
            'time,n\n1,12\n2,"1,234"',
            "line 3.*--decimal",
            {"format": jp.FileFormat(decimal=".")},
            [2, 1234],
        ),
        (
            "time,n\n1,12\n2,<5",
            "'<5' at line 3, column 'n'.*--missing",
            {"format": jp.FileFormat(missing="<5")},
            [2, np.nan],
        ),
        (
            "time,n\n1,12\n2,-999.0",
            "-999 at line 3.*--missing",
            {"format": jp.FileFormat(missing=[-999])},
            [2, np.nan],
        ),
        (
            "time,site,n\n1,a,2\n1,b,4",
            "lines 2 and 3.*--by.*'site'.*--duplicates",
            {"duplicates": "mean"},
            [1, 3],
        ),
        (
            "time,Temp (°C),n\n1,20,2\n2,21,4",
            "Temp.*--species.*--covariates",
            {"covariates": "temp"},
            [2, 4],
        ),
        ("Yıl,n\n2001,5\n2002,4", "'Yıl' may be one.*--time", {"time": "yıl"}, [2002, 4]),
        (
            "time,species,n\n1,a,2\n1,b,3\n2,a,4",
            "'b' has no row at time 2.*--absent",
            {"absent": "zero"},
            [2, 4],
        ),
    ],
)
def test_ambiguity_names_the_place_and_the_option_that_settles_it(
    read, content, message, remedy, last
):
    with pytest.raises(jp.DataError, match=message):
        read(content)
    series = read(content, **remedy)
    assert_array_equal([series.ts[-1], series.values[-1, 0]], last)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,n\n", "no rows"),
        ("1,2\n3,4\n", "no row of column names"),
        ("time,n,n\n1,2,3", "'n' is repeated"),
        ("time,n\n1,2\n2,3,4\n3,1", "line 3 has more fields"),
        ("time,n\n1,2\n,3", "line 3, column 'time' has no time"),
        ("date,n\n2020-02-28,2\n2020-02-30,3", "'2020-02-30' at line 3.*not a date"),
        ("time,n\n1,2\n#REF!,3\n3,4", "'#REF!' at line 3"),
        (CLEAN.replace("algae", "Léman").encode() + b"\xff", "line 5 has a byte"),
        ("time,species,n\n1,alga,2\n1,Alga,3", "differ only in case"),
        ("time,n\n1,2\n2,3\nTotal,5", "no sample"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text table"),
        (RESAVED["xlsx"][:999], "damaged"),
        ("time,n\n" + "\n".join(f"{i},1" for i in range(50_001)), "limit of 50,000"),
        (
            "time," + ",".join(f"s{i}" for i in range(501)) + "\n" + ",".join("1" * 502),
            "limit of 500",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals(read, content, message):
    with pytest.raises(jp.DataError, match=message):
        read(content)


def test_the_size_limit_holds_after_decompression(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as zipped:
        zipped.writestr("xl/sheet.xml", CLEAN * 100)
    for content in CLEAN * 100, gzip.compress(CLEAN.encode() * 100), archive.getvalue():
        with pytest.raises(jp.DataError, match="over the limit"):
            read(content)


def test_a_dataframe_with_a_date_index():
    frame = FRAME.drop(columns="day").set_axis(pd.date_range("2020-01-01", periods=3, freq="MS"))
    series = jp.TimeSeries.from_dataframe(frame)
    assert series.to_dataframe()["date"].tolist() == ["2020-01-01", "2020-02-01", "2020-03-01"]
    assert_array_equal(series.values, VALUES)


def test_dates_that_span_more_than_three_centuries():
    days = np.array(["1700-01-03", "1900-02-01", "2020-03-05"], "datetime64[D]")
    series = jp.read_series(pd.DataFrame({"date": days.astype(str), "n": [1, 2, 4]}))
    assert series.ts.tolist() == (days - days[0]).astype(float).tolist()


def test_an_index_is_the_time_only_if_no_column_is():
    frame = FRAME.set_axis([1990, 1991, 1995])
    assert jp.read_series(frame).ts.tolist() == [1, 2, 3]
    assert jp.read_series(frame.drop(columns="day")).ts.tolist() == [1990, 1991, 1995]


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_a_dataframe_of_other_types(backend):
    frame = FRAME.assign(burnt=[True, False, True], site="a", notes=[["x"], [], None])
    frame = frame.convert_dtypes(dtype_backend=backend).astype({"site": "category"})
    series = jp.read_series(frame, by="site", covariates="burnt")
    assert_array_equal(series.values, VALUES)
    assert series.covariates[:, 0].tolist() == [1, 0, 1]
