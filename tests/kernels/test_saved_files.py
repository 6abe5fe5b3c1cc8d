"""Files as people save them, files past the limits, and damaged files."""

import gzip
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from colony import CLEAN, SPOTS, as_csv, read, trackmate_xml
from flow import fcs_bytes
from hypothesis import given, settings
from hypothesis import strategies as st

import distlineage as dl
from distlineage.dye.flow.fcs import FlowFile

LINEAGES = as_csv([(f"µ{c}", p and f"µ{p}", t, v + 0.5) for c, p, t, v in CLEAN])
COUNTS = "condition,time,generation,count\nµ,24,0,10.5\nµ,24,1,3.25\nµ,48,0,7.5\n"
INPUT = "time,value\n0,0.5\n1.5,1.5\n3,0.25\n"
READERS = {
    LINEAGES: lambda path: dl.read_lineages(path).to_table().rename_columns(list("abcdef")),
    COUNTS: lambda path: dl.read_counts(path).to_table(),
    INPUT: lambda path: read(CLEAN).with_input(path).inputs.value.tolist(),
}


def with_header(text, change):
    header, body = text.split("\n", 1)
    return f"{change(header)}\n{body}"


@settings(max_examples=150)
@given(
    st.sampled_from(list(READERS)),
    st.sampled_from(
        [
            str,
            str.upper,
            lambda h: h.replace(",", " , "),
            lambda h: f"Experiment 3\n\n{h}",
            lambda h: h + "\n" + "(a.u.)," * h.count(",") + "(a.u.)",
        ]
    ),
    st.sampled_from([",.", "\t.", ";.", ";,", "\t,"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["a.csv", "a.xls", "a.csv.gz"]),
)
def test_any_way_of_saving_gives_the_same_table(text, change, marks, ending, encoding, name):
    Path("clean.csv").write_text(text, encoding="utf-8")
    saved = (
        with_header(text, change)
        .translate(str.maketrans(",.", marks))
        .replace("\n", ending)
        .encode(encoding)
    )
    Path(name).write_bytes(gzip.compress(saved) if name.endswith("gz") else saved)
    assert READERS[text](name) == READERS[text]("clean.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'<!DOCTYPE a [<!ENTITY b "c">]><TrackMate>&b;</TrackMate>', "DOCTYPE"),
        (b"<TrackMate>" + b"<a>" * 100, "nests over 64"),
        (b"1 0 999999999 0\n", "cell-frames"),
        (b"cell,parent,time" + b",x" * 20_000 + b"\n", "20,000 columns"),
        (gzip.compress(b"0" * (90 << 20), 6), "zipped"),
        (b'cell,parent,time,value\n1,,0,"1,234"\n', "thousands separators"),
        (b"\xd0\xcf\x11\xe0", "old binary format"),
        (b"PK\x03\x04", "not a readable Excel"),
    ],
    ids=range(8),
)
def test_what_is_past_a_limit_or_ambiguous_is_refused(content, message):
    Path("file").write_bytes(content)
    with pytest.raises(dl.InputError, match=message):
        dl.read_lineages("file")


SEEDS = {
    LINEAGES.encode(): dl.read_lineages,
    as_csv(SPOTS, "id,parent_id,frame,intensity").encode(): dl.read_lineages,
    trackmate_xml(SPOTS).encode(): dl.read_lineages,
    b"1 0 1 0\n2 2 3 1\n3 2 3 1\n": dl.read_lineages,
    b"[&R] ((a:1,'b c':2.5)d:1,e:3e0)f:1;": dl.read_lineages,
    b"cell,parent,birth,end,fate\n1,,0,2,divided\n2,1,2,5,died\n3,1,2,9,lost\n": dl.read_lineages,
    b"cell,time,blot\nAB,0,1\nAB,1,1\nABa,2,1\nABa,3,1\nABp,2,1\nABp,3,2\n": dl.read_lineages,
    b"id;mother;t;gfp\n1;0;0;1.000,5\n1;1;1;2,5\n2;1;1;3,5\n1;2;2;1\n": dl.read_lineages,
    b"frame_i,Cell_ID,relative_ID,relationship\n0,1,2,mother\n1,2,1,bud\n": dl.read_lineages,
    COUNTS.encode(): dl.read_counts,
    INPUT.encode(): READERS[INPUT],
    fcs_bytes(np.ones((3, 2)), "I", P1E="4,1", SPILLOVER="2,dye,size,1,0.1,0,1"): lambda path: (
        FlowFile(Path(path)).values("dye", True)
    ),
}
PIECES = [
    b"",
    b",",
    b"\n",
    b'"',
    b"-1",
    b"0",
    b"1",
    b"2",
    b".",
    b"e99",
    b"e999",
    b"\0",
    b"\xff",
    b";",
    b" ",
    b"/",
    b"+",
    b"9" * 20,
]
EDITS = st.lists(
    st.tuples(st.integers(0, 999), st.integers(0, 8), st.sampled_from(PIECES)),
    min_size=1,
    max_size=4,
)


@pytest.mark.parametrize("seed", SEEDS, ids=range(len(SEEDS)))
@settings(max_examples=200)
@given(edits=EDITS)
@pytest.mark.slow
def test_a_damaged_file_is_read_or_refused_but_never_crashes(seed, edits):
    content = bytearray(seed)
    for start, length, piece in edits:
        start %= len(content) + 1
        content[start : start + length] = piece
    Path("file").write_bytes(content)
    with suppress(dl.InputError):
        assert SEEDS[seed]("file") is not None


def test_two_rows_that_are_each_others_parent_are_read_with_a_repair():
    Path("file").write_bytes(b"id;mother;t;1;0;0;1;1;1;2,5\n2;1;1;3,5\n1;2;2;1\n")
    assert "ran back in time" in dl.read_lineages("file").repairs[0]


def test_a_row_of_totals_is_left_out_but_a_condition_of_that_name_is_kept(caplog):
    rows = "condition,time,generation,count\nWT,1,0,5\nWT,1,1,7\n"
    Path("counts.csv").write_text(rows + "Total,2,1,12\n,,,\nMean,1,0.5,6\n")
    assert dl.read_counts("counts.csv").count.tolist() == [5, 7]
    assert "line 4 was left out" in caplog.text
    Path("counts.csv").write_text(rows + "Total,1,0,2\nTotal,1,1,3\n")
    assert dl.read_counts("counts.csv").counts()["conditions"] == 2


def test_a_guessed_code_page_and_near_twins_among_conditions_are_pointed_out(caplog):
    text = "condition,time,generation,count\nWT,1,0,5\nwt,1,1,7\nКО,1,0,3\n"  # noqa: RUF001
    Path("counts.csv").write_text(text, encoding="cp1251")
    assert dl.read_counts("counts.csv").counts()["conditions"] == 3
    assert "is not UTF-8" in caplog.text and "'WT' and 'wt'" in caplog.text


def test_remarks_beside_an_input_are_ignored():
    Path("input.csv").write_text("time,value,Remarks\n0,0,checked\n5,1.5,\n")
    cells = dl.Design(generations=1).lineages().with_input("input.csv")
    assert cells.inputs.value.tolist() == [[0], [1.5]]


def test_spaces_between_thousands_are_read_and_other_spaces_are_not():
    rows = "cell;parent;time;value\n1;;0;2\N{NO-BREAK SPACE}546,9\n1;;1;1 000 000\n1;;2;"
    Path("cells.csv").write_text(f"{rows}12,5", encoding="utf-8")
    assert dl.read_lineages("cells.csv").value.ravel().tolist() == [2546.9, 1e6, 12.5]
    Path("cells.csv").write_text(f"{rows}12 5", encoding="utf-8")
    with pytest.raises(dl.InputError, match="'12 5', which is not a plain number"):
        dl.read_lineages("cells.csv")
