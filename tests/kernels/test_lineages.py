import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from pyarrow import parquet
from support import DATA, SHARED, as_lineages, irregular_cells, needs_shared

import distlineage as dl
from distlineage.lineages.forest import build_forest
from distlineage.lineages.slots import assign_slots
from distlineage.lineages.store import METADATA_KEY

HEADER = "cell,parent,time,value\n"


def read(text, **options):
    Path("cells.csv").write_text(text)
    return dl.read_lineages("cells.csv", **options)


@needs_shared
def test_real_trees_are_counted():
    counts = dl.read_lineages(SHARED / "data/rpos/glucose.csv").counts()
    assert counts == {"trees": 11, "cells": 788, "readings": 12210}


@given(st.integers(0, 10_000), st.sampled_from(["a.csv", "a.parquet", "a.arrow"]))
def test_lineages_survive_writing_and_any_row_order(seed, name):
    lineages = as_lineages(irregular_cells(seed))
    dl.write_data(lineages, name)
    assert dl.read_lineages(name).digest == lineages.digest
    table = lineages.to_table()
    shuffled = table.take(np.random.default_rng(seed).permutation(len(table)))
    assert dl.read_lineages(shuffled).digest == lineages.digest


def test_tidy_tables_are_read_from_parquet_and_both_kinds_of_arrow_ipc():
    lineages = dl.read_lineages(DATA / "branching.csv")
    table = lineages.to_table()
    parquet.write_table(table, "a")
    for name, opener in {"b": pa.ipc.new_file, "c": pa.ipc.new_stream}.items():
        with opener(name, table.schema) as writer:
            writer.write_table(table)
    assert {dl.read_lineages(name).digest for name in "abc"} == {lineages.digest}


def test_store_opens_without_copying():
    shape = dl.Design(trees=40, generations=8).lineages()
    dl.write_data(shape.with_values(shape.time[:, None], ["value"]), "a.arrow")
    before = pa.total_allocated_bytes()
    stored = dl.read_lineages("a.arrow")
    assert pa.total_allocated_bytes() - before < stored.time.nbytes / 100
    assert not stored.time.flags.owndata and not stored.value.flags.writeable


@pytest.mark.parametrize(
    ("about", "parent", "message"),
    [({"format": 99}, [-1, 0], "version 99.*Upgrade"), ({}, [-1, 7], "damaged")],
)
def test_future_and_damaged_stores_are_refused(about, parent, message):
    cells = read(HEADER + "1,,0,1\n2,1,1,1\n").cells.set_column(2, "parent", pa.array(parent))
    about = {"format": 1, "channels": ["value"], "repairs": [], **about}
    schema = cells.schema.with_metadata({METADATA_KEY: json.dumps(about)})
    with pa.ipc.new_file("a.arrow", schema) as writer:
        writer.write_batch(cells)
    with pytest.raises(dl.InputError, match=message):
        dl.read_lineages("a.arrow")


def test_births_follow_the_mothers_last_reading_before_the_daughters_first():
    lineages = read(HEADER + "1,,0,1\n1,,5,\n1,,10,1\n1,,15,1\n2,1,10,1\n3,1,22,1\n4,3,,\n")
    assert lineages.birth.tolist() == [0, 5, 15, 22]
    assert lineages.counts() == {"trees": 1, "cells": 4, "readings": 5}


def test_several_files_keep_their_ids_apart():
    for name in "ab":
        Path(f"{name}.csv").write_text(HEADER + "1,,0,1\n2,1,1,1\n")
    lineages = dl.read_lineages("*.csv")
    assert lineages.parent.tolist() == [-1, 0, -1, 2]
    assert lineages.cells["group"].to_pylist() == ["a.csv", "a.csv", "b.csv", "b.csv"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1,,0,1\n2,3,1,1\n3,2,2,1\n", "own ancestor.*'2', '3'"),
        (HEADER + "1,,5,1\n2,1,1,1\n", "cell '2' has a reading at time 1.*before 5"),
        ("cell,parent,birth,time,value\n1,,5,6,1\n2,1,3,7,1\n", "before her mother's birth"),
        (HEADER + "1,,0,1\n2,1,0,1\n3,1,0,1\n4,2,0,1\n", "start of the movie"),
        (HEADER + "1,,0,1\n1,,0,2\n", "line 3.*two different readings"),
        (HEADER + "1,,0,1\n2,,0,1\n3,1,1,1\n3,2,2,1\n", "more than one parent"),
        (HEADER + "1,,0,1\n\n1,,1,high\n", "line 4.*'value' holds 'high'"),
        (HEADER + "1,,0,inf\n", "line 2.*infinite"),
        (HEADER + "1,,,4\n", "line 2.*no time"),
        (HEADER + "1,,0,1,9\n", "line 2.*5 fields"),
        ("cell,time,value\n1,0,1\n", "'parent' column is not among"),
        (HEADER, "no cells"),
        ("", "empty"),
    ],
)
def test_bad_tables_are_refused_with_the_cause(text, message):
    with pytest.raises(dl.InputError, match=message):
        read(text)


def test_unknown_columns_and_roles_get_a_suggestion():
    with pytest.raises(dl.InputError, match="no column 'valeu'.*Did you mean 'value'"):
        read(HEADER + "1,,0,1\n", columns={"value": "valeu"})
    with pytest.raises(dl.InputError, match="Did you mean 'parent'"):
        read(HEADER + "1,,0,1\n", columns={"parnet": "parent"})


@given(st.integers(0, 10_000))
@example(513)
def test_segments_cover_each_reading_once_and_join_up(seed):
    lineages = as_lineages(irregular_cells(seed, 25))
    forest = build_forest(lineages)
    rows = np.concatenate([np.arange(a, b) for a, b in zip(forest.first, forest.stop, strict=True)])
    assert sorted(rows) == list(range(len(lineages.time)))
    assert sorted(forest.cell[forest.newborn]) == list(range(len(lineages.parent)))
    np.testing.assert_array_equal(forest.start[2::2], forest.end[forest.mother[1:]])
    assert (forest.mother // 2 < np.arange(len(forest.mother))).all()


@pytest.mark.parametrize("births", [True, False])
def test_one_wrong_link_never_changes_what_the_ids_mean(births):
    for seed in range(500, 600):
        table = as_lineages(cells := irregular_cells(seed, 8 + seed % 20)).to_table().to_pandas()
        wrong, mother = np.random.default_rng(seed).choice(table["cell"].unique(), 2)
        table.loc[table["cell"] == wrong, "parent"] = mother
        with suppress(dl.InputError):
            lineages = dl.read_lineages(
                table if births else table.drop(columns="birth").dropna(subset="time")
            )
            assert lineages.notes.roles["cell"] == ["cell"] and len(lineages.parent) <= len(
                cells
            ), seed
            assert lineages.notes.links == "each id is a cell" or len(lineages.time) < 1.3 * len(
                cells
            ), seed


def test_a_deep_comb_needs_few_populations():
    spine, twigs = np.arange(1, 5001), np.arange(5001, 15001)
    parent = np.concatenate([spine - 1, spine, twigs[:5000]])
    time = np.concatenate([spine, spine + 1, spine + 2])
    lineages = dl.read_lineages({"cell": [*spine, *twigs], "parent": parent, "time": time})
    assert assign_slots(build_forest(lineages).mother)[0].max() < 8


def test_names_stay_text_in_csv():
    names = ["=1+1", "@x", "'=y", "-3", "+a,b"]
    lineages = dl.read_lineages({"cell": names, "parent": [None] * 5, "time": [0] * 5})
    dl.write_data(lineages, "a.csv")
    text = Path("a.csv").read_text()
    assert '"\'=1+1"' in text and '"\'+a,b"' in text and '"-3"' in text
    assert dl.read_lineages("a.csv").digest == lineages.digest
