"""Workbooks and R data."""

import datetime

import numpy as np
import pandas as pd
import pytest
import rdata
import xlwt
from numpy.testing import assert_array_equal
from rdata.conversion.to_r import build_r_list, build_r_object

import jaxperturb as jp
from tests.data.reading import assert_table, command, following_advice

SURVEY = pd.DataFrame({"year": [2001, 2002, 2004], "elk": [1.5, np.nan, 3], "Żubr": [4, 5, 6]})
EXPECTED = "time,elk,Żubr|2001,1.5,4|2002,,5|2004,3,6"
DATES = [datetime.date(1973, 6, 15), datetime.date(1973, 6, 22), datetime.date(1973, 7, 6)]


def save_workbook(path, sheets):
    """`sheets` holds the rows of each."""
    if path.suffix != ".xls":
        with pd.ExcelWriter(path) as book:
            for name, rows in sheets.items():
                pd.DataFrame(rows).to_excel(book, sheet_name=name, header=False, index=False)
        return path
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="D-MMM-YY")
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, *[dated] * isinstance(cell, datetime.date))
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", [".xls", ".xlsx", ".ods"])
def test_workbooks(tmp_path, suffix):
    sheets = {
        "Field counts": [
            ["Park survey", None],
            [None, None],
            ["date", "elk"],
            *zip(DATES, [1.5, "NA", 3], strict=True),
        ],
        "turned": [["species", *DATES], ["elk", 1.5, None, 3]],
    }
    tables = following_advice(save_workbook(tmp_path / f"survey{suffix}", sheets))
    assert list(tables) == ['--sheet "Field counts"', "--sheet turned"]
    for table in tables.values():
        assert_table(table, "time,date,elk|0,1973-06-15,1.5|7,1973-06-22,|21,1973-07-06,3")


def test_a_sample_sheet_in_the_same_workbook(tmp_path):
    sheets = {"otus": [["otu", "p", "q"], ["x", 1, 2]], "meta": [["id", "day"], ["q", 0], ["p", 4]]}
    path = save_workbook(tmp_path / "survey.xlsx", sheets)
    assert_table(command(path, "--sheet otus --samples meta").table, "time,x|0,2|4,1")


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_r_data_frames(tmp_path, compression):
    frame = SURVEY.set_axis(pd.RangeIndex(1, 4))
    rdata.write_rds(tmp_path / "one.rds", frame, compression=compression)
    assert_table(command(tmp_path / "one.rds").table, EXPECTED)
    objects = {"counts": frame, "note": "text", "more": {"first": frame[:2]}}
    rdata.write_rda(tmp_path / "all.rda", objects, compression=compression)
    tables = following_advice(tmp_path / "all.rda")
    assert list(tables) == ["--sheet counts", "--sheet more.first"]
    assert_table(tables["--sheet counts"], EXPECTED)


def r_object(value, **attributes):
    """A value as R stores it, with attributes such as its class."""
    stored = (
        value
        if isinstance(value, rdata.parser.RObject)
        else rdata.conversion.convert_python_to_r_object(value)
    )
    if not attributes:
        return stored
    pairs = [
        (r_symbol(name.rstrip("_").replace("_", ".")), r_object(item))
        for name, item in attributes.items()
    ]
    return build_r_object(
        stored.info.type,
        value=stored.value,
        attributes=build_r_list(pairs),
        is_object="class_" in attributes,
    )


def r_symbol(name):
    return build_r_object(rdata.parser.RObjectType.SYM, value=r_object(name).value[0])


def r_list(*members):
    return build_r_object(rdata.parser.RObjectType.VEC, value=list(map(r_object, members)))


def read_r(folder, stored):
    data = rdata.conversion.convert_python_to_r_data(0)
    data = rdata.parser.RData(data.versions, data.extra, stored)
    rdata.unparser.unparse_file(folder / "x.rds", data, file_type="rds")
    return jp.read_series(folder / "x.rds")


@pytest.mark.parametrize(
    ("column", "attributes", "dates"),
    [
        ([1261.0, 1268], {"class_": "Date"}, ("1973-06-15", "1973-06-22")),
        (
            [0.0, 43200],
            {"class_": np.array(["POSIXct", "POSIXt"]), "tzone": "Asia/Tokyo"},
            ("1970-01-01 09:00:00", "1970-01-01 21:00:00"),
        ),
    ],
)
def test_dates_in_a_tibble(tmp_path, column, attributes, dates):
    stored = r_object(
        r_list(r_object(np.array(column), **attributes), np.array([4, 7])),
        names=np.array(["when", "elk"]),
        row_names=np.array([1, 2]),
        class_=np.array(["tbl_df", "tbl", "data.frame"]),
    )
    series = read_r(tmp_path, stored)
    assert series.labels.dates == dates and series.values.tolist() == [[4], [7]]


def test_r_time_series_and_matrices(tmp_path):
    cells, shape, species = np.arange(6.0), np.array([3, 2]), np.array(["elk", "wolf"])
    yearly = read_r(tmp_path, r_object(cells, tsp=np.array([1821.0, 1826, 1]), class_="ts"))
    assert yearly.ts.tolist() == list(range(1821, 1827)) and yearly.time_unit == "year"
    assert_array_equal(yearly.values[:, 0], cells)

    span = np.array([2001 + 10 / 12, 2002, 12])
    several = {
        "dim": shape,
        "dimnames": r_list(None, species),
        "class_": np.array(["mts", "ts", "matrix"]),
    }
    monthly = read_r(tmp_path, r_object(cells, tsp=span, **several))
    assert monthly.labels.dates == ("2001-11-01", "2001-12-01", "2002-01-01")
    assert monthly.species == ("elk", "wolf") and monthly.values.tolist() == [
        [0, 3],
        [1, 4],
        [2, 5],
    ]

    names = r_list(species, np.array(["1990", "1991", "1995"]))
    turned = read_r(tmp_path, r_object(cells, dim=shape[::-1], dimnames=names))
    assert turned.ts.tolist() == [1990, 1991, 1995]
    assert turned.species == ("elk", "wolf") and turned.values.tolist() == [[0, 1], [2, 3], [4, 5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged or encrypted"),
        (b"RDX3\nX\n\0\0", "cannot be read"),
    ],
    ids=["xls", "rda"],
)
def test_damaged_files(tmp_path, content, message):
    (tmp_path / "survey").write_bytes(content)
    with pytest.raises(jp.DataError, match=message):
        jp.read_series(tmp_path / "survey")
