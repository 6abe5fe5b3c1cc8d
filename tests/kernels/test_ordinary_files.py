"""Files rebuilt from what labs really keep, each with its truth."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import SHARED, command, needs_shared

import distlineage as dl

ORDINARY = SHARED / "data/simulated/ordinary"
CASES = json.loads((ORDINARY / "expected.json").read_text()) if SHARED.exists() else {}
# What cannot be read as it is: words of the true cause, and the flags that then give the truth.
REFUSED = {
    "lives_cycles_without_parents": ("proves any links", "--set data.related=false"),
    "row_numbers_become_a_tree": ("proves any links", "--set data.related=false"),
    "serial_ids_become_a_tree": ("'parent' column is not among", None),
    "trackmate_simple": ("simple export of tracks, which has no divisions", None),
    "no_header": ("has no header", None),
    "fcs_duplicate_names": ("2 channels have the name 'CFSE-A'", "--channel P2"),
    "counts_in_percent": ("every well sums to 100, so these are shares", None),
    "sbml_tiny_default_volume": ("far below one molecule", "--set model.molecules_per_unit=1e6"),
}


def outcome(arguments, out, right):
    """What the command gave, in the terms of its truth."""
    if arguments[0] == "init":
        return dl.read_run(arguments[-1]).data.counts()
    if arguments[0] == "peaks":
        counts = dl.read_counts(arguments[-1]).count
        shares = (counts / counts.sum())[: len(right["shares"])].tolist()
        return right | {"shares": pytest.approx(shares, abs=right["within"])}
    if arguments[0] == "simulate":
        values = pd.read_csv(arguments[3]).query(f"time == {right['at_time']}")["value"]
        return right | {
            "mean": pytest.approx(values.mean(), abs=right["mean_within"]),
            "sd": pytest.approx(values.std(), rel=0.15),
        }
    report = json.loads(out)
    if "trees" not in report:
        return report
    mothers = report["cells"] - report["cells_by_daughters"]["0"]
    fates = report.get("fates", {"divided": mothers, "died": 0})
    report |= {"divisions": fates["divided"], "deaths": fates["died"]}
    if "total_lifetime" in right:
        lineages = dl.read_lineages(arguments[1])
        report["total_lifetime"] = np.sum(lineages.end - lineages.birth)
    return report | {"cells_with_daughters": mothers}


@needs_shared
@pytest.mark.parametrize("name", CASES)
def test_it_is_read_rightly_or_refused_for_its_true_cause(name, capsys):
    shutil.copytree(ORDINARY, ".", dirs_exist_ok=True, copy_function=shutil.copyfile)
    for folder in (".", "astra"):
        Path(folder).chmod(0o755)
    arguments, right = CASES[name]["args"], CASES[name]["right"]
    status, out, errors = command(capsys, *arguments)
    if name in REFUSED:
        cause, flags = REFUSED[name]
        assert CASES[name]["may_refuse"] and status == 2 and cause in errors, errors
        if flags is None:
            return
        assert flags.split()[1].split("=")[0] in errors
        status, out, errors = command(capsys, *arguments, *shlex.split(flags))
    assert status == 0, errors
    found = outcome(arguments, out, right)
    assert {key: found[key] for key in right} == right


@needs_shared
def test_real_cycles_and_buds():
    cycles = dl.read_lineages(SHARED / "data/studies/cycles.txt")
    assert cycles.counts() == {"trees": 12_592, "cells": 12_592, "readings": 25_184}
    assert np.polyfit(*cycles.value.reshape(-1, 2).T, 1)[0] == pytest.approx(0.884, abs=5e-4)
    buds = dl.read_lineages(SHARED / "data/studies/yeast-buds.csv")
    assert (len(buds.parent), len(buds.roots)) == (864, 317)


@needs_shared
def test_real_b_cells_as_their_authors_keep_them():
    table = pd.read_csv(SHARED / "data/studies/b-cells.csv")
    kept = table[["clone", "gen"]].assign(relation=table["cell"].str.split("_").str[1])
    ends = {"t_div": "divided", "t_death": "died", "t_loss": "lost"}
    fate = table["fate"].replace("censored", "lost")
    kept = kept.assign(
        t_birth=table["birth"], **{h: table["end"][fate == f] for h, f in ends.items()}
    )
    kept.to_csv("cells.csv", index=False)
    cells = dl.read_lineages("cells.csv")
    assert len(cells.roots) == 108 and np.bincount(cells.fate).tolist() == [331, 754, 531]
    assert (cells.end - cells.birth).sum() == pytest.approx((table["end"] - table["birth"]).sum())
