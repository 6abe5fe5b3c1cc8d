"""Lives as labs keep them: read on evidence, or refused with the flag that settles it."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from colony import family
from forests import histories, lives, readings, with_decoys
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.io import savemat
from support import command

import distlineage as dl

SEEDS = st.integers(0, 10**6)
PLAIN = ["cell", "parent", "birth", "end", "fate"]


def read(table, *arguments, **options):
    table.to_csv("cells.csv", index=False)
    return dl.read_lineages("cells.csv", *arguments, **options)


def daughters(table, number):
    of = table.dropna(subset="parent").groupby("parent")["cell"].agg(list).str[number]
    return table["cell"].map(of).astype("Int64")


def ends(table, blank=np.nan, **headers):
    return {name: table["end"].where(table["fate"] == f, blank) for name, f in headers.items()}


def worded(table, divided, died, censored):
    return table["fate"].map({"divided": divided, "died": died, "censored": censored})


LINKS = {
    "parents": lambda t: {"cell": t["cell"], "parent": t["parent"]},
    "roots name themselves": lambda t: {"id": t["cell"], "mother": t["parent"].fillna(t["cell"])},
    "roots have a word": lambda t: {
        "Cell ID": "c" + t["cell"].astype(str),
        "Mother ID": ("c" + t["parent"].astype(str)).where(t["parent"].notna(), "founder"),
    },
    "daughters": lambda t: {
        "cell": t["cell"],
        "daughter1": daughters(t, 0),
        "daughter2": daughters(t, 1),
    },
    "daughters or zero": lambda t: {
        "track_id": t["cell"],
        "Child A": daughters(t, 0).fillna(0),
        "Child B": daughters(t, 1).fillna(0),
    },
    "a list of daughters": lambda t: {
        "label": t["cell"],
        "daughters": [str(t["cell"][t["parent"] == cell].tolist()) for cell in t["cell"]],
    },
    "paths": lambda t: {"clone": t["clone"], "relation": t["path"]},
    "paths as numbers": lambda t: {
        "clone": t["clone"],
        "gen": t["path"].str.len(),
        "relation": pd.to_numeric(t["path"]),
    },
    "paths from a root": lambda t: {"colony": t["clone"], "path": "1" + t["path"]},
    "paths of 1 and 2": lambda t: {
        "family": t["clone"],
        "code": t["path"].str.translate(str.maketrans("01", "12")),
    },
}
TIMES = {
    "ends": lambda t: {"birth": t["birth"], "end": t["end"]},
    "lifetimes": lambda t: {"birth_time": t["birth"], "lifespan": t["end"] - t["birth"]},
    "lifetimes alone": lambda t: {"Lifetime (h)": t["end"] - t["birth"]},
    "ends alone": lambda t: {"end": t["end"]},
    "ends and lifetimes": lambda t: {"last_seen": t["end"], "duration": t["end"] - t["birth"]},
    "two units": lambda t: {"birth_h": t["birth"], "end (min)": 60 * t["end"]},
    "frames beside hours": lambda t: {
        "birth_time": t["birth"],
        "end_frame": 4 * t["end"],
        "lifetime": t["end"] - t["birth"],
    },
    "three ends": lambda t: {
        "t_birth": t["birth"],
        **ends(t, t_div="divided", t_death="died", t_loss="censored"),
    },
    "three ends as ages": lambda t: ends(
        t.assign(end=t["end"] - t["birth"]),
        age_at_division="divided",
        age_at_death="died",
        age_at_loss="censored",
    ),
    "three ends or -1": lambda t: {
        "Born (h)": t["birth"],
        **ends(t, -1, time_of_death="died", censor_time="censored", mitosis_time="divided"),
    },
}
FATES = {
    "fate": lambda t: {"fate": t["fate"]},
    "status": lambda t: {"Status": worded(t, "Mitosis", "Apoptosis", "alive")},
    "phrases": lambda t: {"type_of_end": worded(t, "cell division", "cell death", "end of movie")},
    "any header": lambda t: {"Schicksal": worded(t, "divided", "dead", "lost")},
    "deaths alone": lambda t: {"notes": worded(t, "", "died", "")},
    "marks": lambda t: {"died": worded(t, 0, 1, 0), "censored": worded(t, 0, 0, 1)},
    "truths": lambda t: {"is_dead": worded(t, False, True, False)},
    "survival": lambda t: {"viable": worded(t, "yes", "no", "yes")},
}


@settings(max_examples=150)
@given(SEEDS, *(st.sampled_from(list(choices)) for choices in (LINKS, TIMES, FATES)))
def test_any_table_of_lives_gives_the_same_trees(seed, links, times, fates):
    table = lives(seed, step=0.5)
    columns = LINKS[links](table) | TIMES[times](table)
    if not times.startswith("three ends") or seed % 2:
        columns |= FATES[fates](table)
    assert histories(read(with_decoys(pd.DataFrame(columns), seed))) == histories(table)


@settings(max_examples=30)
@given(SEEDS, st.sampled_from(["none", "serial", "shuffled", "names"]), st.booleans())
def test_links_are_never_invented(seed, ids, timed):
    table = lives(seed, trees=1 + seed % 3, length=60).sort_values("birth", ignore_index=True)
    serial = table.index + 1
    table["cell"] = {"shuffled": table["cell"], "names": [f"c{n}" for n in serial]}.get(ids, serial)
    table["generation"] = table["path"].str.len()
    written = readings(table) if timed else table
    kept = ["generation", *(["frame", "gfp"] if timed else ["birth", "end"])]
    written = with_decoys(written[kept + ["cell"] * (ids != "none" or timed)], seed)
    with pytest.raises(dl.InputError, match="'parent' column.*data.related=false"):
        read(written)
    unrelated = read(written, related=False)
    assert len(unrelated.roots) == len(unrelated.parent) == len(table)


@given(SEEDS)
def test_links_under_unknown_headers_prove_themselves(seed):
    table = lives(seed)
    written = table[PLAIN].rename(columns={"cell": "Zelle", "parent": "Vorgänger"})
    assert histories(read(with_decoys(written, seed))) == histories(table)


def test_heap_numbers_are_links_where_they_are_no_serial_numbers():
    table = lives(3, trees=1, length=90)
    table["cell"] = [int("1" + path, 2) for path in table["path"]]
    table["parent"] = (table["cell"] // 2).replace(0, pd.NA)
    assert histories(read(table[PLAIN].drop(columns="parent"))) == histories(table)
    steps = np.log2(np.arange(1, 16)).astype(int)
    even = pd.DataFrame({"cell": range(1, 16), "birth": steps, "end": steps + 1})
    with pytest.raises(dl.InputError, match="parent=half the number"):
        read(even)
    assert len(read(even, {"parent": "half the number"}).roots) == 1


@pytest.mark.parametrize("codes", [(1, 2, 0), (0, -1, 9), ("geteilt", "tot", "verloren")])
@pytest.mark.parametrize(
    ("header", "timed"),
    [("fate", False), ("fate", True), ("event", False), ("status", True), ("Ende", False)],
)
def test_unknown_codes_stop_even_init_and_its_flags_settle_them(header, codes, timed, capsys):
    table = lives(5)
    written = table.assign(code=worded(table, *codes))
    written = readings(written) if timed else written
    kept = ["cell", "parent", *(["frame", "gfp"] if timed else ["birth", "end"]), "code"]
    written[kept].rename(columns={"code": header}).to_csv("cells.csv", index=False)
    status, _, errors = command(capsys, "init", "cell-fates", "cells.csv")
    assert status == 2 and "looks as if it holds fates" in errors and not Path("run.toml").exists()
    flags = shlex.split(re.search(r"suggest: (.*)\. If", errors)[1])
    assert command(capsys, "init", "cell-fates", "cells.csv", *flags)[0] == 0
    expected = table["fate"].value_counts()[["censored", "divided", "died"]].tolist()
    assert np.bincount(dl.read_run("run.toml").data.fate).tolist() == expected
    named = dl.read_lineages("cells.csv", {"fate": header})
    assert np.bincount(named.fate).tolist() == expected and "as death" in named.notes.questions[0]
    out = command(capsys, "inspect", "cells.csv", "--column", "fate=", "--json")[1]
    assert "fates" not in json.loads(out) or not json.loads(out)["fates"]["died"]


@pytest.mark.parametrize(
    ("header", "codes"), [("event", (1, 1, 0)), ("censored", (0, 0, 1)), ("status", (0, 1, 0))]
)
def test_marks_that_may_hide_deaths_stop(header, codes):
    table = lives(6)
    written = table[PLAIN[:-1]].assign(**{header: worded(table, *codes)})
    with pytest.raises(dl.InputError, match="holds fates.*'observed'"):
        read(written)
    fates = {codes[1]: "observed", codes[2]: "censored"}
    assert histories(read(written, {"fate": header}, fates=fates)) == histories(table)


def test_states_that_are_no_fates_are_left_out():
    long = readings(lives(7))
    phase = np.where(long["frame"] - long["birth"] < 6, "G1", "G2")
    kept = long[["cell", "parent", "frame", "gfp"]]
    for extra in ({"state": phase}, {"status": 1}, {"state": long["cell"] % 3}):
        lineages = read(kept.assign(**extra))
        assert not lineages.has("fate") and not lineages.notes.questions
    typed = read(kept.assign(fate=np.where(long["cell"] % 2, "neuron", "glia")))
    assert not typed.has("fate") and "'fate' was left out" in typed.notes.questions[0]


@pytest.mark.parametrize("column", ["state", "comment", "death_time"])
def test_deaths_are_found_in_tracks(column):
    table = lives(8)
    long = readings(table)
    dead = long["last"] & (long["fate"] == "died")
    said = {
        "state": np.where(dead, "dead", "alive"),
        "comment": np.where(dead, "lysed", ""),
        "death_time": long["end"].where(long["fate"] == "died"),
    }
    lineages = read(long[["cell", "parent", "frame", "gfp"]].assign(**{column: said[column]}))
    assert (lineages.fate == 2).sum() == (table["fate"] == "died").sum() > 0


def test_deaths_are_found_in_the_measurements_of_challenge_tracks():
    Path("man_track.txt").write_text("1 0 1 -1\n2 2 2 1\n3 2 3 1\n")
    rows = "1,0,5,alive\n1,1,5,alive\n2,2,5,dead\n3,2,5,alive\n3,3,5,alive\n"
    Path("levels.csv").write_text("label,frame,intensity,state\n" + rows)
    assert dl.read_lineages("man_track.txt", measurements="levels.csv").fate.tolist() == [1, 2, 0]


def test_a_death_time_that_every_cell_has_is_only_her_end():
    table = lives(9)
    lineages = read(table[PLAIN[:-1]].rename(columns={"end": "Cell death time"}))
    assert 2 not in lineages.fate and lineages.end.sum() == table["end"].sum()


def test_births_and_ends_in_different_units():
    table = lives(10, step=0.25)
    written = table[PLAIN].assign(end=4 * table["end"])
    framed = written.rename(columns={"birth": "birth_time", "end": "end_frame"})
    for refused in (written, framed, framed.drop(columns="parent")):
        with pytest.raises(dl.InputError, match="units differ.*frame_interval"):
            read(refused)
    assert histories(read(framed, frame_interval=0.25)) == histories(table)
    both_frames = framed.assign(birth_time=4 * table["birth"])
    assert histories(read(both_frames, frame_interval=0.25)) == histories(table)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(end=t["end"] - t["birth"]), "--column lifetime="),
        (lambda t: t.assign(end=t["end"].where(t["fate"] != "died")), "'died', but no end"),
        (lambda t: t.assign(lifetime=3 * (t["end"] - t["birth"])).drop(columns="end"), "units"),
        (
            lambda t: t[PLAIN[:3]].assign(**ends(t, t_div="divided", t_x="died")),
            "'t_x' has numbers",
        ),
        (
            lambda t: t.rename(columns={"birth": "start"}).replace({"start": {0: "early"}}),
            "'start' holds 'early'",
        ),
        (lambda t: t.assign(parent="MG1655"), "none of the mothers"),
        (lambda t: t.assign(parent=1 * (t["fate"] == "divided")), "does not give the mother"),
        (
            lambda t: readings(t).assign(parent=lambda r: r["cell"] % 2)[
                ["cell", "parent", "frame"]
            ],
            "does not give the mother",
        ),
        (lambda t: t.assign(parent=t["parent"] + 1000), "none of the mothers"),
        (lambda t: t.drop(columns="birth").rename(columns={"end": "t_div"}), "may count from"),
        (lambda t: t.rename(columns={"end": "t_div"}).assign(t_death=99), "two ends"),
        (lambda t: t.assign(fate=t["fate"].replace("died", "gone")), "'gone' are not known"),
    ],
)
def test_doubtful_lives_are_refused_with_the_cause(change, message):
    with pytest.raises(dl.InputError, match=message):
        read(change(lives(11)[PLAIN]))


def test_cells_with_no_end_are_warned_of_by_init(capsys):
    table = lives(12)
    written = table[PLAIN[:3]].assign(**ends(table, division_time="divided", death_time="died"))
    written.to_csv("cells.csv", index=False)
    status, _, errors = command(capsys, "init", "cell-fates", "cells.csv")
    assert status == 0 and "have no end, and so count as lost at birth" in errors


@pytest.mark.parametrize("layout", ["lives", "tracks", "ids of text"])
@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_table_with_no_header_is_refused(layout, separator):
    table = lives(13).fillna({"parent": 0}).sort_values("birth")
    if layout == "ids of text":
        table["cell"] = "c" + table["cell"].astype(str)
    table = (
        table[PLAIN[:4]] if layout != "tracks" else readings(table)[[*PLAIN[:2], "frame", "gfp"]]
    )
    table.convert_dtypes().to_csv("cells.txt", sep=separator, header=False, index=False)
    with pytest.raises(dl.InputError, match="has no header"):
        dl.read_lineages("cells.txt")


@pytest.mark.parametrize("line", ["```", "Exported on Monday", "n = 31, checked", "999", "# end"])
@pytest.mark.parametrize("names", ["", "c"])
def test_a_stray_line_is_no_cell(line, names, caplog):
    table = lives(14)
    written = table[PLAIN].assign(
        cell=names + table["cell"].astype(str),
        parent=(names + table["parent"].astype(str)).where(table["parent"].notna()),
    )
    Path("cells.csv").write_text(written.to_csv(index=False) + line + "\n")
    lineages = dl.read_lineages("cells.csv")
    assert histories(lineages) == histories(table)
    assert f"line {len(table) + 2}" in " ".join([*lineages.repairs, caplog.text])


def cycles(count=300, seed=0):
    rng = np.random.default_rng(seed)
    born = rng.normal(2, 0.2, count)
    divided = born + rng.normal(2, 0.3, count)
    lifetime = np.log(divided / born) / rng.normal(0.02, 0.002, count)
    return pd.DataFrame({"lifetime": lifetime, "Lb": born, "Ld": divided}).round(3)


@pytest.mark.parametrize(
    "headers",
    [
        ("lifetime", "birth_value", "end_value"),
        ("generation time (min)", "newborn size (um)", "division size (um)"),
        ("tau", "Lb", "Ld"),
        ("interdivision_time", "length_at_birth", "length_at_division"),
        ("Dauer", "Anfang", "Schluss"),
    ],
)
def test_a_row_for_each_cycle(headers):
    table = cycles()
    roles = dict(zip(("lifetime", "birth_value", "end_value"), headers, strict=True))
    written = table.set_axis(headers, axis=1).assign(channel=table.index // 20)
    unasked = [] if "Dauer" in headers else [read(written)]
    for lineages in [read(written, roles, related=False), *unasked]:
        assert (
            len(lineages.roots) == 300 and (lineages.fate == 1).all() and not lineages.birth.any()
        )
        np.testing.assert_array_equal(lineages.end, table["lifetime"])
        np.testing.assert_array_equal(lineages.value.reshape(-1, 2), table[["Lb", "Ld"]])


@pytest.mark.parametrize("copy", ["a.csv", "a.arrow"])
def test_unrelated_cycles_are_scored_also_after_export(copy):
    table = cycles(40).assign(status=["divided"] * 35 + ["lost"] * 5)
    dl.write_data(read(table, related=False), copy)
    parameters = {"cycle_1": 35, "cv_1": 0.2, "death_1": 0, "together": 0}
    parameters |= {"from_1": [1], "start": [1]}
    model = dl.built_in("cell-fates", types=1)
    run = dl.Run(data=dl.read_lineages(copy), model=model, parameters=parameters)
    law, ages = stats.gamma(25, scale=35 / 25), table["lifetime"]
    expected = law.logpdf(ages[:35]).sum() + law.logsf(ages[35:]).sum()
    assert dl.loglik(run).estimates[0] == pytest.approx(expected, abs=1e-3)


def test_simulated_cycles_are_whole_and_read_at_both_ends():
    data = read(cycles(400))
    parameters = {"growth": 0.02, "growth_cv": 0.1, "growth_time": 20, "size": 2, "control": 1}
    parameters |= {"division_cv": 0.08, "split": 0.05, "noise": 0.01, "root_sd": 0.1}
    grown = dl.simulate(dl.Run(data=data, model="growing-cell", parameters=parameters, seed=1))
    assert len(grown.parent) == 400 and (grown.fate == 1).all()
    np.testing.assert_array_equal(grown.time[1::2], grown.end)
    assert np.diff(grown.value.reshape(-1, 2)).mean() == pytest.approx(2, abs=0.1)


def test_sizes_that_are_headed_like_times_are_not_taken_for_them():
    with pytest.raises(dl.InputError, match="'division' less 'birth' is not 'lifetime'"):
        read(cycles().set_axis(["lifetime", "birth", "division"], axis=1))


def test_cycles_that_the_movie_cut_short_are_censored():
    table = lives(15).query("fate != 'died'")
    lineages = read(table[["cell", "birth", "end"]], related=False)
    assert (lineages.fate == 0).sum() == (table["end"] == 48).sum() > 0
    assert "taken as censored" in lineages.notes.questions[0]


def test_linked_cycles_with_rounded_times_are_read_at_both_ends_and_do_not_bud():
    table = cycles(30).assign(cell=range(1, 31), parent=range(30))
    table["birth"] = (table["lifetime"].cumsum() - table["lifetime"]).round(1)
    lineages = read(table, {"birth_value": "Lb", "end_value": "Ld"})
    np.testing.assert_array_equal(lineages.time[1:-1:2], lineages.birth[1:])
    np.testing.assert_array_equal(lineages.value[::2, 0], table["Lb"])


@given(
    SEEDS, st.sampled_from(["{}", "t{}", "frame_{}", "GFP t={}", "X{}", "{} min"]), st.booleans()
)
def test_a_column_for_each_frame(seed, header, zeros):
    long = readings(lives(seed, length=36), seed)
    expected = family(read(long[["cell", "parent", "frame", "gfp"]]))
    wide = long.pivot(index="cell", columns="frame", values="gfp")
    wide = wide.set_axis([header.format(int(frame)) for frame in wide.columns], axis=1)
    wide.insert(0, "mother", long.groupby("cell")["parent"].first())
    wide = (wide.fillna(0) if zeros else wide).reset_index().sample(frac=1, random_state=seed)
    assert family(read(wide)) == expected
    if not zeros:
        assert len(read(wide.drop(columns=["cell", "mother"]), related=False).roots) == len(wide)


@pytest.mark.parametrize("names", [["x1", "x2", "x3"], [f"PC{k}" for k in range(1, 11)]])
def test_numbered_features_of_lives_are_no_frames(names):
    table = lives(16)
    assert histories(read(table[PLAIN].assign(**dict.fromkeys(names, 1.5)))) == histories(table)


def test_a_count_of_divisions_is_no_end():
    table = lives(17)
    assert histories(read(table[PLAIN].assign(division=table["path"].str.len()))) == histories(
        table
    )


def test_founders_that_name_themselves_beside_buds_that_are_always_there():
    mothers = {1: 1, 2: 2, 3: 3, 4: 1, 5: 1, 6: 1, 7: 2, 8: 3, 9: 3, 10: 3, 11: 3}
    rows = [(c, m, 3 * t, 10 * c + t) for t in range(20) for c, m in mothers.items()]
    lineages = read(pd.DataFrame(rows, columns=["cell", "mother", "time", "gfp"]))
    assert lineages.counts() == {"trees": 3, "cells": 11, "readings": 220}
    assert "taken as born in the first" in lineages.notes.questions[0]


def test_supersegger_with_a_time_for_every_frame():
    series = np.full((3, 3, 4), np.nan)
    series[:, 2] = [1, 2, 3, 4]
    for cell, frames in enumerate([[0, 1], [2, 3], [2]]):
        series[cell, 0, frames], series[cell, 1, frames] = cell + 1, 10.0 * cell + 5
    clist = {
        "data": np.array([[1, 0], [2, 1], [3, 1]], float),
        "def": np.array(["Cell ID", "Mother ID"], object),
        "data3D": series,
        "def3D": np.array(["Cell ID", "Fluor1 mean", "Time (Frames)"], object),
    }
    savemat("clist.mat", clist)
    lineages = dl.read_lineages("clist.mat")
    assert lineages.time.tolist() == [1, 2, 3, 4, 3] and lineages.parent.tolist() == [-1, 0, 0]


def test_labels_in_two_unicode_forms_are_one():
    table = pd.DataFrame(
        {
            "cell": ["m\xe8re", "a", "b", "c", "d", "e"],
            "parent": ["", "me\u0300re", "m\xe8re", "", "", ""],
            "condition": ["5 \xb5M", "5 \u03bcM", "5 \xb5M", "5 \u03bcM", "10\u2075", "105"],
        }
    ).assign(birth=[0, 1, 1, 0, 0, 0], end=[1, 2, 2, 2, 2, 2])
    lineages = read(table)
    assert len(lineages.roots) == 4 and len(lineages.cells["condition"].unique()) == 3
    run = '[data]\npath = "cells.csv"\nconditions = ["5 \u03bcM"]\n[model]\nname = "cell-fates"\n'
    Path("run.toml").write_text(run + "types = 1\n[parameters]\ncycle_1 = 1\ncv_1 = 1", "utf-8")
    assert len(dl.read_run("run.toml").data.roots) == 2
