"""Every suggestion works when it is pasted, and the first is the right one."""

import pickle
import shlex
import shutil
import subprocess

import pytest

import jaxperturb as jp
from tests.data.reading import assert_table, command, following_advice, written

DUCKS = "time,eider,smew|2001,7,3|2002,9,1"
SITES = "replicate,time,a,b|N,2001,1,5|N,2002,2,6|S,2001,3,7|S,2002,4,8"
CASES = {
    "an unfamiliar column of species": (
        '"","year","duck","count"|"1",2001,"eider",7|"2",2001,"smew",3|"3",2002,"eider",9|"4",2002,"smew",1',
        "--long duck,count",
        DUCKS,
    ),
    "no familiar name at all": (
        "Yıl,Kuş,Sayı|2001,eider,7|2001,smew,3|2002,eider,9|2002,smew,1",
        "--time Yıl --long Kuş,Sayı",
        DUCKS,
    ),
    "species as numbers": (
        "Year,AOU,Total|2001,13,7|2001,29,3|2002,13,9|2002,29,1",
        "--long AOU,Total",
        "time,13,29|2001,7,3|2002,9,1",
    ),
    "three things at once": (
        "site,year,duck,count,effort|N,2001,a,1,2|N,2001,b,5,2|S,2001,a,3,1|S,2002,b,8,4|N,2002,a,2,3",
        "--long duck,count --by site --absent zero",
        "replicate,time,a,b|N,2001,1,5|N,2002,2,0|S,2001,3,0|S,2002,0,8",
    ),
    "two measures": (
        "year,taxon,density,biomass|2001,eider,7,1|2001,smew,3,2|2002,eider,9,3|2002,smew,1,4",
        "--long taxon,density",
        DUCKS,
    ),
    "presence only": (
        "year,scientificName,taxonKey,occurrenceStatus|2001,a,11,present|2001,b,22,absent|2002,a,11,absent|2002,b,22,present",
        "--long scientificName,occurrenceStatus",
        "time,a,b|2001,1,0|2002,0,1",
    ),
    "a row to each animal": (
        "year,species,weight|2001,a,31|2001,a,33|2001,b,70|2002,b,75",
        "--long species",
        "time,a,b|2001,2,1|2002,0,1",
    ),
    "sites by an unfamiliar name": (
        "Gewässer,Jahr,a,b|N,2001,1,5|S,2001,3,7|N,2002,2,6|S,2002,4,8",
        "--by Gewässer",
        SITES,
    ),
    "row numbers are no key": (
        ",day,a,b|1,0,1,4|2,0,3,6|3,1,7,8|4,1,9,2",
        "--duplicates mean",
        "time,a,b|0,2,5|1,8,5",
    ),
    "months by an unfamiliar name": (
        "year,Ay,a,b|2001,5,4,1|2001,6,2,9|2002,5,3,3|2002,6,7,1",
        "--time year,Ay",
        "date,a,b|2001-05-01,4,1|2001-06-01,2,9|2002-05-01,3,3|2002-06-01,7,1",
    ),
    "years by an unfamiliar name": (
        "Yıl,day,n|2001,32,4|2001,60,1|2002,1,9",
        "--time Yıl,day",
        "date,n|2001-02-01,4|2001-03-01,1|2002-01-01,9",
    ),
    "hours": (
        "date,hour,n|2020-01-01,0,4|2020-01-01,12,1",
        "--time date,hour",
        "time,date,n|0,2020-01-01 00:00:00,4|0.5,2020-01-01 12:00:00,1",
    ),
    "days for only some rows": (
        "YEAR,MONTH,DAY,n|2001,1,NA,4|2001,2,9,1",
        "--time YEAR,MONTH",
        "date,n|2001-01-01,4|2001-02-01,1",
    ),
    "the year first": (
        "date,n|20-01-25,1|20-02-08,2|20-02-22,3|20-03-07,4",
        "--date-order year-first",
        "date,n|2020-01-25,1|2020-02-08,2|2020-02-22,3|2020-03-07,4",
    ),
    "the month first": (
        "date,n|11/01/2019,1|12/01/2019,2|01/01/2020,3",
        "--date-order month-first",
        "date,n|2019-11-01,1|2019-12-01,2|2020-01-01,3",
    ),
    "a header row of tanks": (
        "Tank,N,N,S,S|year,2001,2002,2001,2002|a,1,2,3,4|b,5,6,7,8",
        "--by Tank",
        SITES,
    ),
    "merged cells of sites": (
        ",N,,S,|Species,2001,2002,2001,2002|a,1,2,3,4|b,5,6,7,8",
        '--by "header 1"',
        SITES,
    ),
    "a column of sites": (
        "site,species,2001,2002|N,a,1,2|N,b,5,6|S,a,3,4|S,b,7,8",
        "--by site",
        SITES,
    ),
    "scattered populations": (
        "Binomial,Location,2001,2002|a,X,1,2|a,Y,3,4|b,Z,5,6",
        "--names Binomial,Location",
        "time,a X,a Y,b Z|2001,1,3,5|2002,2,4,6",
    ),
    "sites of one species": (
        "site,2001,2002|N,1,2|S,3,4",
        "--by site",
        "replicate,time,abundance|N,2001,1|N,2002,2|S,2001,3|S,2002,4",
    ),
    "samples without times": (
        "duck,S1,S2|eider,7,9|smew,3,1",
        "--species-in rows --time none",
        "time,eider,smew|0,7,3|1,9,1",
    ),
    "a row of totals": (",2001,2002|eider,7,9|smew,3,1|Total,10,10", "--species eider,smew", DUCKS),
    "points between thousands": ("day→n|1→3.430|2→495", "--decimal ,", "time,n|1,3430|2,495"),
    "a row of times by an unfamiliar name": (
        "otu,p,q,r,s,u|Zaman,0,2,4,6,8|x,5,3,4,9,1",
        "--time Zaman",
        "time,x|0,5|2,3|4,4|6,9|8,1",
    ),
    "one decimal comma": (
        'day,n|1,0.5|2,"1,25"|3,0',
        "--decimal either",
        "time,n|1,0.5|2,1.25|3,0",
    ),
    "several codes": (
        "day,a,b|1,-999,<5|2,n.d.,3|3,4,2",
        '--missing "n.d.,<5,-999"',
        "time,a,b|1,,|2,,3|3,4,2",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_first_suggestion_gives_the_right_table(tmp_path, case):
    text, flags, expected = CASES[case]
    advice, table = next(iter(following_advice(written(tmp_path, text)).items()))
    assert advice == flags
    assert_table(table, expected)


def test_a_code_with_a_comma_does_not_make_its_halves_missing(tmp_path):
    tables = following_advice(written(tmp_path, 'day,n|1,0.5|2,"0,75"|3,0|4,75'))
    assert_table(tables["--missing 0,75"], "time,n|1,0.5|2,|3,0|4,75")


def test_suggestions_repeat_the_flags_that_they_replace(tmp_path):
    path = written(tmp_path, "site,plot,day,n|N,1,0,x|N,2,0,-999|N,1,1,3|N,2,1,4")
    tables = following_advice(path, "--by site --missing x")
    expected = "replicate,time,n|N / 1,0,|N / 1,1,3|N / 2,0,|N / 2,1,4"
    assert_table(tables["--missing x,-999 --by site,plot"], expected)


def test_species_are_not_offered_for_merging_nor_months_as_replicates(tmp_path):
    text = "year,Mon_txt,duck,n|2001,Jan,a,1|2001,Jan,b,2|2001,Feb,a,3|2001,Feb,b,4"
    for flags in "", "--time year":
        advice = " ".join(following_advice(written(tmp_path, text), flags))
        assert "--long duck,n" in advice and "--duplicates" not in advice
        assert "--by Mon_txt" not in advice


def test_species_taken_for_replicates_are_remarked_on(tmp_path):
    path = written(tmp_path, CASES["an unfamiliar column of species"][0])
    assert "If 'duck' names species" in command(path, "--by duck").messages


def test_another_fault_does_not_put_a_wrong_reading_first(tmp_path):
    path = written(tmp_path, "year,duck,count|2001,eider,7|2001,smew,3|2002,Eider,9|2002,smew,1")
    outcome = command(path)
    assert outcome.advice[0] == "--long duck,count" and "differ only in case" in outcome.messages


@pytest.mark.skipif(shutil.which("sh") is None, reason="needs a POSIX shell")
@pytest.mark.parametrize("name", ["it's $HOME", 'net "B", fine', "-x (y)", "a\\b;c*"])
def test_a_real_shell_passes_awkward_names_on(tmp_path, name):
    heading = name.replace('"', '""')
    path = written(tmp_path, f'year,"{heading}",a,b|2001,N,1,5|2002,N,2,6|2001,S,3,7|2002,S,4,8')
    script = f"printf '%s\\n' {command(path).advice[0]}"
    words = subprocess.run(["sh", "-c", script], capture_output=True, text=True, check=True).stdout
    assert_table(command(path, shlex.join(words.splitlines())).table, SITES)


def test_a_question_can_cross_between_processes(tmp_path):
    with pytest.raises(jp.DataError) as error:
        jp.read_series(written(tmp_path, "day,n|1,2|1,3"))
    assert str(pickle.loads(pickle.dumps(error.value))) == str(error.value)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([">300", "> 2.5", "300+", "≥100", "TNTC"], "write the limit"),
        (["<5", "<=0.1", "<LOD", "bdl"], "write half the limit"),
        (["lost", "3a", "5<6"], "may need correcting"),
    ],
)
def test_a_sample_beyond_a_limit_is_not_just_called_missing(tmp_path, cells, words):
    for cell in cells:
        (tmp_path / "plates.csv").write_text(f"day,n\n1,12\n2,{cell}\n3,40\n4,7\n", "utf-8")
        with pytest.raises(jp.DataError, match=words):
            jp.read_series(tmp_path / "plates.csv")
