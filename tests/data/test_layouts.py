"""Tables that need no flag, or only those that select."""

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp
from tests.data.reading import assert_table, command, written

YEARS = "time,elk,wolf|1994,1,4|1995,2,5|1997,3,6"
DAYS = "time,elk,wolf|0,1,4|2,2,5|7,3,6"
RUNS = "replicate,time,elk,wolf|A,1,1,5|A,3,2,6|B,1,3,7|B,3,4,8"

SPECIES_IN_ROWS = {
    "years": ("taxon,1994,1995,1997|elk,1,2,3|wolf,4,5,6", YEARS),
    "an unknown heading": ("mammal,1997,1994,1995|elk,3,1,2|wolf,6,4,5", YEARS),
    "an empty corner": (",1994,1995,1997|elk,1,2,3|wolf,4,5,6", YEARS),
    "R's names": ('"","X1994","X1995","X1997"|"elk",1,2,3|"wolf",4,5,6', YEARS),
    "a matrix from write.table": ('"1994" "1995" "1997"|"elk" 1 2 3|"wolf" 4 5 6', YEARS),
    "winters under a title": ("Park|Art;1994/95;1995/96;1997/98|elk;1,0;2;3|wolf;4;5;6", YEARS),
    "an index with many labels": (
        "ID,Binomial,Class,Latitude,Year_added,1994,1995,1997,Total|7,elk,Mammalia,44.6,2010,1,2,3,6"
        "|9,wolf,Mammalia,44.6,2012,4,5,6,15",
        YEARS,
    ),
    "the names last": ("1994,1995,1997,species|1,2,3,elk|4,5,6,wolf", YEARS),
    "dates under an unknown label": (
        "Örnek,p,q|Tarih,2020-01-05,2020-01-12|elk,1,2",
        "date,elk|2020-01-05,1|2020-01-12,2",
    ),
    "dashes under the years": ("Species,1994,1995,1997|-,-,-,-|elk,1,2,3|wolf,4,5,6", YEARS),
    "standard errors": (
        "sp,1994_mean,1994_se,1995_mean,1995_se|elk,1,9,2,9",
        "time,elk|1994,1|1995,2",
    ),
    "a taxonomy with gaps": (
        ",Genus,Species,d0,d2,d7|elk,Cervus,NA,1,2,3|wolf,Canis,lupus,4,5,6",
        DAYS,
    ),
    "a method named like a time": (
        "Binomial,Method,1994,1995,1997|elk,Census,1,2,3|wolf,Index,4,5,6",
        YEARS,
    ),
    "a header of days": ("day,0,2,7|elk,1,2,3|wolf,4,5,6", DAYS),
    "a row of days": ("Sample,a,b,c|Time (d),0,2,7|elk,1,2,3|wolf,4,5,6", DAYS),
    "QIIME": (
        "# From a biom file|#OTU ID→Day0→Day2→blank→Day7→taxonomy|elk→1→2→0→3→k__A"
        "|wolf→4→5→1→6→k__A",
        DAYS,
    ),
    "runs in the names": ("ASV,B_wk1,A_wk1,A_wk3,B_wk3|elk,3,1,2,4|wolf,7,5,6,8", RUNS),
    "dates from R": (
        '"","X2020.01.05","X2020.01.12"|"elk",1,2|"wolf",3,4',
        "time,date,elk,wolf|0,2020-01-05,1,3|7,2020-01-12,2,4",
    ),
    "repeated years from R": (
        "species,X2001,X2002,X2001.1,X2002.1|elk,1,2,3,4",
        "replicate,time,elk|1,2001,1|1,2002,2|2,2001,3|2,2002,4",
    ),
    "merged years over months": (
        ",2001,,2002,|Taxon,Jun,Jul,Jun,Jul|elk,1,2,3,4",
        "date,elk|2001-06-01,1|2001-07-01,2|2002-06-01,3|2002-07-01,4",
    ),
    "R's print of a quarterly series": (
        "     Qtr1 Qtr2 Qtr3 Qtr4|1960    1    2    3    4|1961    5    6    7    8",
        "time,date,abundance|0,1960-01-01,1|3,1960-04-01,2|6,1960-07-01,3|9,1960-10-01,4"
        "|12,1961-01-01,5|15,1961-04-01,6|18,1961-07-01,7|21,1961-10-01,8",
    ),
    "genus and epithet": (
        "genus,species,d0,d2|Poa,alpina,1,2|Arabis,alpina,3,4",
        "time,Poa alpina,Arabis alpina|0,1,3|2,2,4",
    ),
}
SPECIES_IN_COLUMNS = {
    "write.table": (
        '"year" "elk" "wolf" "by"|"1" 1994 1 4 "A B"|"2" 1995 2 5 "C"|"7" 1997 3 6 "C"',
        YEARS,
    ),
    "write.table without quotes": ("elk→wolf|1994→1→4|1995→2→5|1997→3→6", YEARS),
    "years as row names": ('"","elk","wolf"|"1994",1,4|"1995",2,5|"1997",3,6', YEARS),
    "a cell that names a time": (
        "year,soak,elk,wolf|1994,1 day,1,4|1995,1 day,2,5|1997,1 day,3,6",
        YEARS,
    ),
    "units as dashes": ("year,elk,wolf|-,-,-|1994,1,4|1995,2,5|1997,3,6", YEARS),
    "units as words": ("year,elk,wolf|yyyy,head,packs|1994,1,4|1995,2,5|1997,3,6", YEARS),
    "unused months": ("YEAR,MONTH,DAY,elk,wolf|1994,0,,1,4|1995,0,,2,5|1997,0,,3,6", YEARS),
    "days as words": ("time,elk,wolf|Day 0,1,4|Day 2,2,5|Day 7,3,6", DAYS),
    "mothur": (
        "label→Group→numOtus→elk→wolf|0.03→F3D0→2→1→4|0.03→F3D7→2→3→6|0.03→F3D2→2→2→5|0.03→Mock→2→9→9",
        DAYS,
    ),
    "DADA2": ('"","elk","wolf"|"A.t1",1,5|"A.t3",2,6|"B.t1",3,7|"B.t3",4,8', RUNS),
    "codes like foreign months": (
        "year,MES,DIA|2001,3,4|2002,5,2",
        "time,MES,DIA|2001,3,4|2002,5,2",
    ),
    "species with numbers for names": ("day,2001,2002|1,3,4|2,5,2", "time,2001,2002|1,3,4|2,5,2"),
    "two thousand animals": (
        "day,n|1,1900|2,1905|3,1912|4,1920",
        "time,n|1,1900|2,1905|3,1912|4,1920",
    ),
    "ragged rows": ("day,a,b|1,2|2,3,4,|3,5,6||4,7,8", "time,a,b|1,2,|2,3,4|3,5,6|4,7,8"),
}
TWO_YEARS = "time,elk,wolf|1994,1,4|1995,2,5"
LONG = {
    "BioTIME": (
        "ID_SPECIES,ABUNDANCE,BIOMASS,GENUS_SPECIES,LATITUDE,DAY,MONTH,YEAR|1,1,0,elk,4.5,NA,NA,1994"
        "|2,4,0,wolf,4.5,NA,NA,1994|1,2,0,elk,4.5,NA,NA,1995|2,5,0,wolf,4.5,NA,NA,1995",
        TWO_YEARS,
    ),
    "a total beside its effort": (
        "year,taxon,n_visits,total|1994,elk,3,1|1994,wolf,2,4|1995,elk,4,2|1995,wolf,6,5",
        TWO_YEARS,
    ),
    "German": (
        "Jahr;Art;Helfer;Anzahl|1994;elk;2;1|1994;wolf;2;4|1995;elk;3;2|1995;wolf;3;5",
        TWO_YEARS,
    ),
    "Darwin Core": (
        "year,scientificName,taxonID,individualCount,occurrenceStatus|1994,elk,11,1,present"
        "|1994,wolf,22,4,present|1995,elk,11,2,present|1995,wolf,22,,absent",
        "time,elk,wolf|1994,1,4|1995,2,0",
    ),
    "one epithet in two genera": (
        "day,genus,species,cover|1,Poa,alpina,1|1,Arabis,alpina,2|2,Poa,alpina,3|2,Arabis,alpina,4",
        "time,Arabis alpina,Poa alpina|1,2,1|2,4,3",
    ),
}
TIMES = {
    "two-digit years": ("date,n|3-Mar-68,1|10 Okt 69,2", "date,n|1968-03-03,1|1969-10-10,2"),
    "across 2000": ('date,n|"Dec 30, 99",1|06Jan00,2', "date,n|1999-12-30,1|2000-01-06,2"),
    "months across 1950": ("month,n|Dec-49,1|Jan-50,2", "date,n|1949-12-01,1|1950-01-01,2"),
    "quarters": (
        "year,qtr,n|2001,3,1|2001,4,2|2002,1,3",
        "time,date,n|0,2001-07-01,1|3,2001-10-01,2|6,2002-01-01,3",
    ),
    "quarters in one cell": ("when,n|2001Q4,1|2002-Q1,2", "date,n|2001-10-01,1|2002-01-01,2"),
    "winter last": (
        "year,season,n|2001,autumn,1|2001,winter,2|2002,spring,3|2002,summer,4",
        "date,n|2001-09-01,1|2001-12-01,2|2002-03-01,3|2002-06-01,4",
    ),
    "winter first": (
        "year,season,n|2001,fall,1|2002,winter,2|2002,spring,3",
        "date,n|2001-10-01,1|2002-01-01,2|2002-04-01,3",
    ),
    "weeks": (
        "year,week,n|2018,51,1|2018,52,2|2019,1,3",
        "time,date,n|50,2018-12-17,1|51,2018-12-24,2|52,2018-12-31,3",
    ),
    "days of the year": (
        "Year,DOY,n|2020,60,1|2020,366,2|2021,60,3",
        "date,n|2020-02-29,1|2020-12-31,2|2021-03-01,3",
    ),
    "days and months beside the year": (
        "year,date,n|2001,Jun-15,1|2001,Jun-29,2|2002,Jun-14,3",
        "date,n|2001-06-15,1|2001-06-29,2|2002-06-14,3",
    ),
    "R's months as row names": (
        '"","n"|"Jan 2001",1|"Feb 2001",4',
        "date,n|2001-01-01,1|2001-02-01,4",
    ),
    "Spanish": ("Año,Mes,Día,n|2001,1,15,1|2001,2,3,2", "date,n|2001-01-15,1|2001-02-03,2"),
    "French": ("Année;Mois;n|2001;février;1|2001;août;2", "date,n|2001-02-01,1|2001-08-01,2"),
    "months by their names": (
        "yr,when,n|2001,Nov,1|2001,Dec,2",
        "date,n|2001-11-01,1|2001-12-01,2",
    ),
    "a year that repeats the date": (
        "Tarih,Yıl,n|2001-12-05,2001,1|2002-01-07,2002,2|2002-02-05,2002,3",
        "date,n|2001-12-05,1|2002-01-07,2|2002-02-05,3",
    ),
}
CASES = SPECIES_IN_ROWS | SPECIES_IN_COLUMNS | LONG | TIMES


@pytest.mark.parametrize("case", CASES)
def test_a_table_that_needs_no_flag(tmp_path, case):
    text, expected = CASES[case]
    outcome = command(written(tmp_path, text))
    assert outcome.table is not None, outcome.messages
    assert_table(outcome.table, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2001,elk,5|2001,wolf,6|2002,elk,7", "no row of column names"),
        ("elk,2001,5|wolf,2001,6|elk,2002,7", "the first row, with '2001', is data"),
        ("time,n|1,2,5|2,3,5", "line 2 has more fields"),
        ('day,a,b|1,2,3|2,3,"4|3,5,6', "line 3 is never closed"),
        ("date,n|Jun-15,1|Jun-29,2|Jul-13,3", "a month and a day"),
        (
            "year,season,n|2001,fall,1|2001,spring,2|2001,winter,3|2001,summer,4",
            "order of the seasons",
        ),
        ("year,species,catalogNumber|1,a,51|1,b,97|2,a,13|2,b,40", "unclear which column"),
        ("year,species,entry|1,a,1|1,b,2|2,a,3|2,b,4|3,a,5|3,b,6", "unclear which column"),
        ("plot,species,n|x,a,1|x,b,2|y,a,3", "needs a time column"),
        ("species,2001,2002|elk,1,2|wolf,3,many", "'many' at line 3, column '2002'"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, text, message):
    with pytest.raises(jp.DataError, match=message):
        jp.read_series(written(tmp_path, text))


@st.composite
def surveys(draw):
    """Abundances by site and year, with some missing."""
    years = sorted(draw(st.sets(st.integers(1950, 2020), min_size=3, max_size=7)))
    names = ["Poa annua", "elk", "OTU_7", "Żubr", "sp. 2", "Say's phoebe"]
    species = draw(st.lists(st.sampled_from(names), min_size=2, unique=True))
    sites = ["north", "south"][: draw(st.integers(1, 2))]
    index = pd.MultiIndex.from_product([sites, years], names=["site", "year"])
    number = draw(st.sampled_from([st.integers(0, 900), st.floats(0, 1e9, allow_subnormal=False)]))
    cells = st.lists(
        st.lists(number, min_size=len(species), max_size=len(species)),
        min_size=len(index),
        max_size=len(index),
    )
    frame = pd.DataFrame(draw(cells), index, pd.Index(species, name="species"), dtype=float)
    frame.iloc[draw(st.integers(0, len(index) - 1)), 0] = np.nan
    return frame


def as_r_writes(frame, path):
    """write.table's defaults: spaces, quoted text, NA, and no heading over the row numbers."""
    table = frame.reset_index()
    rows = [[str(i), *row] for i, row in enumerate(table.to_numpy().tolist(), 1)]
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=" ", quoting=csv.QUOTE_NONNUMERIC).writerows(
            [list(table), *rows]
        )
    path.write_text(path.read_text("utf-8").replace(" nan", " NA"), "utf-8")


def long_form(frame):
    return frame.reset_index().melt(["site", "year"], value_name="count")


def with_r_names(frame):
    return (
        long_form(frame)
        .pivot(index=["site", "species"], columns="year", values="count")
        .add_prefix("X")
    )


WRITERS = {
    "wide": lambda frame, path: frame.to_csv(path),
    "long": lambda frame, path: long_form(frame).iloc[::-1].to_csv(path, sep="\t", index=False),
    "transposed": lambda frame, path: frame.T.to_csv(path),
    "transposed, with a column of sites": lambda frame, path: with_r_names(frame).to_csv(path),
    "write.table": as_r_writes,
}


@given(surveys())
def test_one_survey_reads_the_same_in_every_layout(tmp_path_factory, frame):
    path = tmp_path_factory.mktemp("layouts") / "survey"

    def sources():
        for name, write in WRITERS.items():
            write(frame, path)
            yield name, path
        yield from {"a frame": frame, "a frame's transpose": frame.T}.items()

    for name, source in sources():
        series = jp.read_series(source, by="site")
        found = series.to_dataframe().set_index(["replicate", "time"])
        assert found.index.tolist() == frame.index.tolist() and series.time_unit == "year", name
        assert sorted(found) == sorted(frame), name
        assert_array_equal(found[list(frame)], frame, name)


COUNTS = "#OTU ID→s-1→s-2→s-3→s-4→blank|rare→1→0→1→0→5|x→6→2→3→5→0|y→3→8→4→15→0"
SHEET = (
    "#SampleID→mouse→day→load→load2|#q2:types→categorical→numeric→numeric→numeric"
    "|s-4→b→3→90→110|s-1→a→0→10→30|s-2→a→3→50→50|s-3→b→0→8→8|s-9→c→0→1→1"
)


def test_a_sample_sheet_gives_times_replicates_and_totals(tmp_path):
    sheet = written(tmp_path, SHEET, "sheet.tsv")
    flags = f"--samples '{sheet}' --by mouse --total load,load2 --top 2"
    outcome = command(written(tmp_path, COUNTS), flags)
    assert_table(outcome.table, "replicate,time,x,y|a,0,12,6|a,3,10,40|b,0,3,4|b,3,25,75")
    assert "1 sample(s) that sheet.tsv does not list: 'blank'" in outcome.messages
    assert "2 commonest of 3 species, with 95.8%" in outcome.messages
    assert "commonest first: 'rare'" in outcome.messages


@pytest.mark.parametrize("layout", ["rows", "columns", "long"])
def test_a_sheet_serves_every_layout(tmp_path, layout):
    counts = pd.read_csv(written(tmp_path, COUNTS), sep="\t", index_col=0).rename_axis("taxon")
    # R has changed the names in one table only.
    counts.columns = counts.columns.str.replace("-", ".")
    table = {
        "rows": counts,
        "columns": counts.T,
        "long": counts.reset_index().melt("taxon", var_name="sample", value_name="reads"),
    }[layout]
    sheet = written(tmp_path, SHEET, "sheet.tsv")
    series = jp.read_series(table, samples=sheet, total="load", where={"mouse": "a"}, top=1)
    assert series.species == ("y",) and series.ts.tolist() == [0, 3]
    assert_allclose(series.values[:, 0], [3, 40])


@pytest.mark.parametrize(
    ("sheet", "options", "message"),
    [
        ("id,day|q,1|r,2", {}, "names none of the samples"),
        ("id,day|s-1,1|s-2,2|s-1,3", {}, "lists a sample twice: 's-1' at line 4"),
        (SHEET, {"where": {"mouse": "z"}}, "'z'.*not among the values of 'mouse'"),
    ],
)
def test_mistakes_in_a_sheet(tmp_path, sheet, options, message):
    with pytest.raises(jp.DataError, match=message):
        jp.read_series(written(tmp_path, COUNTS), samples=written(tmp_path, sheet, "s"), **options)


def test_a_sparse_species_is_named(tmp_path):
    rows = [f"{week},{name},{week % 7 + 1}" for week in range(40) for name in ("a", "b")]
    rows += [f"{week},seldom,{week + 1}" for week in range(0, 40, 4)]
    path = written(tmp_path, "|".join(["week,species,count", *rows]))
    series = jp.read_series(path, absent="missing")
    assert "30 of 40 samples lack some species" in series.notes[-1]
    assert "'seldom' (30 missing)" in series.notes[-1]
    with pytest.raises(jp.DataError, match=r"'seldom' \(30 missing\)"):
        jp.analyze(series, method="smap")


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (
            ["2020-02-25", "2020-02-29", "2020-03-03", "2020-03-08"],
            ["02-25", "02-29", "03-04", "03-08"],
        ),
        (
            ["2020-01-31", "2020-02-29", "2020-04-30", "2020-05-31"],
            ["01-31", "02-29", "03-31", "04-30", "05-31"],
        ),
    ],
)
def test_resampling_keeps_the_dates(dates, expected):
    series = jp.read_series(pd.DataFrame({"date": dates, "n": [1, 5, 2, 4]}))
    assert series.resample().to_dataframe()["date"].tolist() == [f"2020-{day}" for day in expected]
