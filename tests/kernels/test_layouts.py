"""Random forests, written in every layout under assorted headers, and read back."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from colony import family
from forests import with_decoys
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SHARED, command, needs_shared

import distlineage as dl
from distlineage.readers import deciding, tidy

AWKWARD = SHARED / "data/simulated/awkward"


class Cell(NamedTuple):
    number: int
    mother: int  # 0 for none
    name: str  # the path from her root, as in 2.1.2
    frames: range


def forest(rng, trees=3, length=24):
    cells, waiting = [], [(0, str(tree + 1), 0) for tree in range(trees)]
    while waiting:
        mother, name, first = waiting.pop(0)
        stop = min(first + rng.integers(4, 9), length)
        cells.append(Cell(len(cells) + 1, mother, name, range(first, stop)))
        if stop < length and (not mother or rng.random() < 0.9):
            waiting += [(len(cells), f"{name}.{k}", stop) for k in (1, 2)]
    return cells


def spots(cells, rng):
    """A row per reading, with every kind of id and of parent."""
    rows = [
        (c.number, c.mother, c.name, frame, frame == c.frames[0])
        for c in cells
        for frame in c.frames
    ]
    table = pd.DataFrame(rows, columns=["cell", "mother", "name", "frame", "first"])
    table = table.sample(frac=1, random_state=rng).sort_values(
        "frame", kind="stable", ignore_index=True
    )
    table = table.assign(value=rng.uniform(500, 3000, len(table)).round(2), spot=table.index + 1)
    table["object"] = table.groupby("frame").cumcount() + 1
    earlier = zip(
        np.where(table["first"], table["mother"], table["cell"]), table["frame"] - 1, strict=True
    )
    before = table.set_index(["cell", "frame"]).reindex(list(earlier))[["spot", "object"]].fillna(0)
    return table.assign(
        spot_before=before["spot"].to_numpy(int), object_before=before["object"].to_numpy(int)
    )


def truth(table):
    named = {"cell": "cell", "parent": "mother", "time": "frame", "value": "value"}
    return family(dl.read_lineages(table[list(named.values())], named, ids="cells"))


LAYOUTS = {
    "cells": ("cell", "mother"),
    "readings": ("spot", "spot_before"),
    "frames": ("object", "object_before"),
    "row numbers": (None, "spot_before"),
    "names": ("name", None),
    "cells beside readings": ("cell", "mother", "spot"),
}

NUMBERED_READINGS = [
    (0, "readings", "ObjectNumber", "Vorgänger", "frame", "value", None),
    (810, "cells beside readings", "id", "Vorgänger", "Time (min)", "Mean", "Scene"),
]


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from(["cell", "CellID", "id", "Label", "track_id", "ObjectNumber", "Nummer"]),
    st.sampled_from(["parent", "parent_id", "Mother", "PreviousCell", "Vorgänger"]),
    st.sampled_from(["frame", "t", "Slice", "frame_i", "Time (min)"]),
    st.sampled_from(["value", "SMAD2_YFP", "Mean", "mean_intensity", "NFkB"]),
    st.sampled_from([None, "Scene", "xy", "position"]),
)
def test_any_layout_gives_the_same_trees(seed, layout, cell, parent, time, value, group):
    check_layout(seed, layout, cell, parent, time, value, group)


@pytest.mark.parametrize("case", NUMBERED_READINGS)
def test_an_unknown_header_of_parents_is_not_passed_over(case):
    check_layout(*case)


@given(
    st.integers(0, 10**6),
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from(["cell", "id", "Nummer"]),
    st.sampled_from(["parent", "Vorgänger"]),
)
def test_decoys_and_shuffled_ids_change_nothing(seed, layout, cell, parent):
    check_layout(seed, layout, cell, parent, "frame", "value", None, awkward=True)


def shuffled(table, rng):
    """With other numbers for the cells, which say nothing of their order."""
    numbers = np.append(0, rng.permutation(table["cell"].max()) + 1)
    return table.assign(cell=numbers[table["cell"]], mother=numbers[table["mother"]])


def check_layout(seed, layout, cell, parent, time, value, group, awkward=False):
    rng, movies, expected = np.random.default_rng(seed), [], {}
    for movie in range(2 if group and layout != "row numbers" else 1):
        table = spots(forest(rng), rng)
        table = shuffled(table, rng) if awkward else table
        expected |= truth(table)
        headers = dict(zip(LAYOUTS[layout], (cell, parent, "spot id"), strict=False))
        headers = {column: header for column, header in headers.items() if column}
        headers["name"] = "cell" if layout == "names" else None
        written = table[[*filter(headers.get, headers), "frame", "value"]].rename(
            columns={**headers, "frame": time, "value": value}
        )
        written = written.assign(
            **{
                "BG intensity": rng.normal(100, 3, len(table)),
                "Area": rng.integers(300, 900, len(table)),
            }
        )
        written = with_decoys(written, seed) if awkward else written
        movies.append(written.assign(**{group: f"m{movie}"}) if group else written)
    pd.concat(movies).to_csv("cells.csv", index=False)
    unusual = "Nummer" in movies[0] or "Vorgänger" in movies[0]
    try:
        assert family(dl.read_lineages("cells.csv")) == expected
    except dl.InputError as error:
        assert group and unusual, error


@given(
    st.integers(0, 10**6),
    st.sampled_from(["spot", "cell"]),
    st.sampled_from(["beside", "both", "key"]),
)
def test_any_pair_of_tables_and_newick_give_the_same_trees(seed, ids, naming):
    cells = forest(rng := np.random.default_rng(seed))
    table, before = spots(cells, rng), {"spot": "spot_before", "cell": "mother"}[ids]
    names = ("a_nodes.csv", "a_edges.csv") if naming == "beside" else ("levels.csv", "family.csv")
    table[[ids, "frame", "value"]].rename(columns={ids: "id"}).to_csv(names[0], index=False)
    links = table[table[before] > 0][[before, ids]].drop_duplicates()
    links.set_axis(["source", "target"] if ids == "spot" else ["parent", "child"], axis=1).to_csv(
        names[1], index=False
    )
    source, options = {
        "beside": (names[1], {}),
        "both": (names, {}),
        "key": (names[0], {"links": names[1]}),
    }[naming]
    assert family(dl.read_lineages(source, **options)) == truth(table)

    def nested(cell):
        inner = ",".join(nested(member) for member in cells if member.mother == cell.number)
        return f"({inner})" * bool(inner) + f"'cell {cell.name}'[a remark]:{len(cell.frames)}"

    Path("trees.nwk").write_text(
        "".join(f"{nested(member)};\n" for member in cells if not member.mother)
    )
    table.assign(name="cell " + table["name"])[["name", "frame", "value"]].to_csv(
        "values.csv", index=False
    )
    assert family(dl.read_lineages("trees.nwk", measurements="values.csv")) == truth(table)


@pytest.mark.parametrize("scheme", ["heap", "letters"])
def test_other_names_that_say_the_mother(scheme):
    table = spots(forest(rng := np.random.default_rng(0), trees=1), rng)
    paths = table["name"].str.replace(".", "")
    names = paths.map(lambda path: int("1" + path[1:].translate(str.maketrans("12", "01")), 2))
    names = (
        names if scheme == "heap" else "AB" + paths.str[1:].str.translate(str.maketrans("12", "ap"))
    )
    assert family(dl.read_lineages(table.assign(cell=names)[["cell", "frame", "value"]])) == truth(
        table
    )


def test_a_large_table_is_judged_by_its_earliest_rows_and_again_whole_if_those_mislead(monkeypatch):
    for module in (deciding, tidy):
        monkeypatch.setattr(module, "SAMPLE", 300)
    monkeypatch.setattr(deciding, "FEWEST_LINKS", 5)
    rng = np.random.default_rng(1)
    early, late = (spots(forest(rng, 6), rng) for _ in range(2))
    late["frame"] += 100
    both = pd.concat([early.assign(scene=1), late.assign(scene=2)])
    assert family(dl.read_lineages(both[["cell", "mother", "frame", "value", "scene"]])) == truth(
        early
    ) | truth(late)


def test_two_meanings_that_both_make_sense_are_both_shown_with_their_flags(capsys):
    table = spots(forest(rng := np.random.default_rng(2)), rng)
    sister = table["mother"].map(lambda mother: {1: 2, 2: 1}.get(mother, mother))
    table = table.assign(parent_auto=table["mother"], parent_manual=sister)
    table[["cell", "parent_auto", "parent_manual", "frame", "value"]].to_csv(
        "cells.csv", index=False
    )
    status, _, errors = command(capsys, "inspect", "cells.csv")
    assert (
        status == 2
        and "--column parent=parent_auto" in errors
        and "--column parent=parent_manual" in errors
    )
    flags = errors.split("with ")[1].split(" (")[0].split()
    assert command(capsys, "inspect", "cells.csv", *flags)[0] == 0


def test_real_times_win_over_frames_and_an_unknown_clock_is_asked_about():
    table = spots(forest(rng := np.random.default_rng(3)), rng)[
        ["cell", "mother", "frame", "value"]
    ]
    clock = table["frame"] * 300 + table["frame"] % 3
    for header in ("time_sec", "Elapsed (s)", "AcqTime"):
        assert dl.read_lineages(table.assign(**{header: clock})).time.max() == clock.max()
    with pytest.raises(dl.InputError, match="frames in 'frame', or 'Uhr'"):
        dl.read_lineages(table.assign(Uhr=clock))
    assert dl.read_lineages(table.assign(time_sec=clock), frame_interval=2).time.max() == 46


def test_the_decision_is_shown_by_inspect_init_and_the_store(capsys):
    table = spots(forest(rng := np.random.default_rng(4)), rng).assign(background=1.5)
    table.rename(columns={"spot": "CellID", "spot_before": "parent"})[
        ["CellID", "parent", "frame", "value", "background"]
    ].to_csv("a.csv", index=False)
    command(capsys, "convert", "a.csv", "--out", "a.arrow")
    command(capsys, "init", "fluctuating-level", "a.csv")
    for text in (command(capsys, "inspect", "a.arrow")[1], Path("run.toml").read_text()):
        assert (
            "cell: 'CellID'" in text and "one reading" in text and "left out: 'background'" in text
        )
    forced = command(capsys, "inspect", "a.csv", "--set", "data.ids=cells")[1]
    assert "have one reading. Is each" in forced and "have one daughter. Was" in forced


@needs_shared
@pytest.mark.parametrize(
    "case",
    json.loads((AWKWARD / "expected.json").read_text()).values() if SHARED.exists() else [],
    ids=lambda case: case["file"],
)
def test_awkward_tables_are_read_rightly_or_refused_for_the_right_reason(case):
    try:
        lineages = dl.read_lineages(AWKWARD / case["file"])
    except dl.InputError as error:
        assert case["may_refuse"] and (
            "units differ" in str(error) or "--column value=" in str(error)
        )
        return
    assert lineages.counts() == {key: case[key] for key in ("trees", "cells", "readings")}
    assert case["value_sum"] in (None, pytest.approx(lineages.value.sum()))
    assert np.ptp(lineages.time) == case["time_span"] and case.get("birth_sum") in (
        None,
        lineages.birth.sum(),
    )


def test_births_in_minutes_beside_frames_are_read_once_the_interval_is_given():
    table = spots(forest(rng := np.random.default_rng(5)), rng)
    born = (table.groupby("cell")["frame"].transform("min") - 1).clip(0)
    table = table[["cell", "mother", "frame", "value"]]
    with pytest.raises(dl.InputError, match="units differ.*frame_interval"):
        dl.read_lineages(table.assign(birth_time=10 * born))
    both = [dl.read_lineages(table.assign(birth_time=k * born), frame_interval=10) for k in (1, 10)]
    assert both[0].digest == both[1].digest == dl.read_lineages(table, frame_interval=10).digest
