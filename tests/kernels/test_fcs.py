"""FCS files as instruments write them: types, compensation, gains, slips and damage."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from flow import fcs_bytes, stained
from hypothesis import given
from hypothesis import strategies as st

import distlineage as dl
from distlineage.dye.flow.fcs import FlowFile
from distlineage.dye.flow.keywords import parse

SHARES = np.array([0.2, 0.3, 0.35, 0.15])
LEAK = np.array([[1, 0.02], [0.25, 1]])  # a row for each stain


def opened(content, name="a.fcs"):
    Path("a.fcs").write_bytes(content)
    return FlowFile(Path(name))


def two_stains():
    rng = np.random.default_rng(0)
    return np.column_stack([stained(SHARES, 4e4, rng)[:, 0], rng.lognormal(9.5, 1, 6000)])


@given(st.text("FDI", min_size=1, max_size=5), st.sampled_from("<>"), st.integers(1, 50))
def test_columns_of_mixed_types_come_back(kinds, order, count):
    events = np.random.default_rng(count).integers(0, 1024, (count, len(kinds)))
    names = [f"c{n}" for n in range(len(kinds))]
    file = opened(fcs_bytes(events, kinds, order, names))
    np.testing.assert_array_equal([file.values(name, True) for name in names], events.T)


@given(
    st.dictionaries(
        st.text("abc", min_size=1),
        st.text("ab1 /|").map(lambda value: value.strip(" /|")),
        min_size=1,
    ),
    st.sampled_from("/|\f"),
    st.booleans(),
)
def test_keywords_survive_empty_values_and_escaped_or_missing_delimiters(text, mark, cut):
    pairs = (f"${key}{mark}{entry.replace(mark, 2 * mark)}{mark}" for key, entry in text.items())
    segment = mark + "".join(pairs)
    assert parse(segment[:-1] if cut else segment) == text


@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_a_damaged_file_is_read_or_refused_with_a_message(seed):
    rng = np.random.default_rng(seed)
    whole = fcs_bytes(np.ones((40, 2)), "FI", SPILLOVER="2,dye,size,1,0.1,0,1", P2G=2)
    for _ in range(10):
        content = bytearray(whole[: rng.choice([len(whole), rng.integers(3, len(whole))])])
        for place in rng.integers(3, 330, rng.integers(1, 4)):
            content[place : place + 1] = rng.choice([b"/", b"0", b"9", b" ", b"-", b",", b"\xff"])
        with suppress(dl.InputError):
            file = opened(bytes(content))
            assert all(len(file.values(name, True)) == len(file) for name in file.channels)


@pytest.mark.parametrize(
    "keywords",
    [
        {"SPILLOVER": "2,1,2,1,0.02,0.25,1"},
        {"SPILLOVER": "2,CFSE,CD4,1,0.02,0.25,1", "P1S": "CFSE", "P2S": "CD4"},
        {"SPILLOVER": "2,size,dye,100,25,2,100"},
        {"SRC": "", "SPILLOVER": "2,dye,size,1,0.02,0.25,1"},
        {"more": "/$SPILLOVER/2,dye,size,1,0.02,0.25,1/"},
        {"COMP": "2,1,0.02,0.25,1"},
        {"COMP": "2,1,0.25,0.02,1"},
        {"COMP": "2," + ",".join(map(str, np.linalg.inv(LEAK).ravel()))},
    ],
)
def test_a_matrix_is_applied_however_it_is_written(keywords):
    events = two_stains()
    file = opened(fcs_bytes(events @ LEAK, "D", **keywords))
    np.testing.assert_allclose(file.values("dye", True), events[:, 0], atol=1e-6)
    assert bool(file.doubts) == ("COMP" in keywords)


def test_a_matrix_that_was_already_applied_or_cannot_be_is_reported():
    events = two_stains()
    for keywords, said in (
        ({"COMP": "2,1,0.02,0.25,1"}, "already applied"),
        ({"SPILLOVER": "2,dye,size"}, "has no numbers"),
        ({"SPILLOVER": "2,FITC,PE,1,0.02,0.25,1"}, "names none of its channels"),
    ):
        file = opened(fcs_bytes(events, "D", **keywords))
        np.testing.assert_allclose(file.values("dye", True), events[:, 0])
        assert said in file.doubts[0]


@pytest.mark.parametrize("keywords", [{"ENDDATA": 1024 + 80}, {"BEGINDATA": 0, "ENDDATA": 0}])
def test_a_slip_in_the_offsets_is_harmless(keywords):
    events = np.arange(20).reshape(10, 2)
    np.testing.assert_array_equal(opened(fcs_bytes(events, **keywords)).raw(1), events[:, 1])


def test_one_of_several_data_sets_must_be_chosen():
    size = len(fcs_bytes(np.ones((5, 2))))
    content = fcs_bytes(np.ones((5, 2)), NEXTDATA=size) + fcs_bytes(np.full((7, 2), 2))
    with pytest.raises(dl.InputError, match="2 data set.*a.fcs#2"):
        opened(content)
    assert opened(content, "a.fcs#2").values("dye", True).tolist() == [2] * 7


def test_a_gate_is_in_the_units_that_the_user_sees_and_says_what_it_kept():
    rng = np.random.default_rng(0)
    events = np.vstack([stained(SHARES, 4e4, rng), stained([1], 4e4, rng, 2000) * [1, 5]])
    opened(fcs_bytes(events, "FI", P2G=4))
    split = dl.peaks("a.fcs", "dye", gates={"size": (0, 300)})
    assert "kept 6,000 of 8,000" in " ".join(split.notes)
    np.testing.assert_allclose(split.counts.count[:4] / 6000, SHARES, atol=0.02)
