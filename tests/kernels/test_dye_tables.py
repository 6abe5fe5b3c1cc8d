"""Generation counts and dye histograms, in the layouts that programs export."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import command

import distlineage as dl

WELL = ["condition", "time", "replicate"]


def long_counts(seed=0):
    index = pd.MultiIndex.from_product(
        [["KO", "WT"], [24, 48, 72], [1, 2], range(5)], names=[*WELL, "generation"]
    )
    counts = np.random.default_rng(seed).integers(0, 9000, len(index))
    return pd.DataFrame({"count": counts}, index).reset_index()


def by_well(table, header="{}"):
    wide = table.pivot(index=WELL, columns="generation", values="count")
    return wide.rename(columns=header.format).reset_index()


def flowjo(table):
    wide = by_well(table, "Cells/Live/Generation {} | Count")
    names = [f"{c}_{t}h_{r}.fcs" for c, t, r in wide[WELL].to_numpy()]
    shares = {f"Cells/Live/Generation {g} | Freq. of Parent (%)": 20.0 for g in range(5)}
    wide = wide.drop(columns=WELL).assign(**shares, **{"Cells/Live | Count": 1}).set_axis(names)
    return pd.concat([wide, wide.agg(["mean", "std"]).set_axis(["Mean", "SD"])]).to_csv()


def solver_rows(table, labelled=False):
    rows = [["Stimulus", "CpG", "Date", "Monday", "Cell", "B"]]
    for condition, block in table.groupby("condition"):
        wide = block.pivot(index="generation", columns=["time", "replicate"], values="count")
        rows += [[condition, *(int(time) for time, _ in wide.columns)]]
        rows += [[f"Gen {g}" * labelled, *row.tolist()] for g, row in wide.iterrows()] + [[]]
    return rows


def solver_with_beads(table):
    rows = [["Format", "HL-SEP-2016", "", "Time", "Sample", "Beads", "Total", *range(5)]]
    wide = by_well(table).sort_values("time", kind="stable")
    for new, (condition, time, replicate, *counts) in zip(
        wide["time"].diff() != 0, wide.to_numpy(), strict=True
    ):
        events = [count * replicate / 4 for count in counts]
        rows.append(["", "", "", time if new else "", condition, 1000 * replicate, "", *events])
    for row, value in enumerate([3, 4, 2, 2, 8000, 0.5], 2):
        rows[row][1] = value
    rows[11][0], rows[12][0] = "KO", "WT"
    return rows


def as_text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


LAYOUTS = {
    "numbers": lambda t: by_well(t).to_csv(index=False),
    "words": lambda t: by_well(t, "Gen {}").drop(columns="replicate").to_csv(index=False, sep=";"),
    "undivided": lambda t: by_well(t, "Div{}").to_csv(index=False).replace("Div0", "Undivided"),
    "FlowJo": flowjo,
    "a column for each time": lambda t: t.pivot(
        index=["condition", "replicate", "generation"], columns="time", values="count"
    ).to_csv(),
    "merged times": lambda t: as_text(solver_rows(t)).replace("24,24,48,48,72,72", "24,,48,,72,"),
    "Cyton Solver": lambda t: as_text(solver_rows(t)),
    "labelled blocks": lambda t: as_text(solver_rows(t, True)[1:]),
    "Cyton Solver with beads": lambda t: as_text(solver_with_beads(t)),
}


@given(st.integers(0, 10**6), st.sampled_from(list(LAYOUTS)))
def test_any_layout_gives_the_same_counts(seed, layout):
    Path("counts.csv").write_text(LAYOUTS[layout](table := long_counts(seed)))
    assert dl.read_counts("counts.csv").digest == dl.read_counts(table).digest


@pytest.mark.parametrize("rows", [solver_rows, solver_with_beads])
def test_the_cyton_solvers_workbooks(rows):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "none"])
    sheet = book.create_sheet("Input for CytonSolver")
    for row in rows(table := long_counts()):
        sheet.append([field if field != "" else None for field in row])
    book.save("counts.xlsx")
    assert dl.read_counts("counts.xlsx").digest == dl.read_counts(table).digest


@pytest.mark.parametrize("layout", [*LAYOUTS, "long"])
def test_inspect_recognises_counts(layout, capsys):
    Path("a.csv").write_text(LAYOUTS.get(layout, pd.DataFrame.to_csv)(long_counts()))
    report = json.loads(command(capsys, "inspect", "a.csv", "--json")[1])
    assert (report["conditions"], report["wells"], report["counts"]) == (2, 12, 60)
    assert "24, 48, 72" in command(capsys, "inspect", "a.csv")[1]


def test_wells_that_differ_in_an_unknown_column_are_not_taken_for_replicates():
    wide = by_well(long_counts(), "G{}").drop(columns="replicate")
    wide = wide.rename(columns={"condition": "mouse"})
    with pytest.raises(dl.InputError, match="differ in 'mouse'"):
        dl.read_counts(wide)
    assert dl.read_counts(wide, {"condition": "mouse"}).conditions == ["KO", "WT"]
    with pytest.raises(dl.InputError, match="none for the time"):
        dl.read_counts(wide.drop(columns="time"))


@pytest.mark.parametrize(("whole", "digits"), [(100, 1), (100, 0), (96, 2), (1, 4)])
@pytest.mark.parametrize("wide", [False, True])
def test_shares_are_no_counts_unless_totals_go_with_them(whole, digits, wide):
    table = long_counts()
    total = table.groupby(WELL)["count"].transform("sum")
    shares = table.assign(count=(whole * table["count"] / total).round(digits))
    if wide:
        shares, total = by_well(shares, "Gen {}"), total[::5].to_numpy()
    with pytest.raises(dl.InputError, match="every well sums to.*cannot show death"):
        dl.read_counts(shares)
    counts = dl.read_counts(shares.assign(total_cells=total))
    assert counts.count == pytest.approx(table["count"], abs=300)


def test_no_part_of_a_wide_table_is_left_out_in_silence():
    wide = by_well(long_counts(), "Gen {}")
    assert dl.read_counts(wide.rename(columns={"Gen 4": "Gen >3"})).or_more.sum() == 12
    assert "'later'" in dl.read_counts(wide.rename(columns={"Gen 4": "later"})).repairs[0]
    doses = pd.concat([wide.assign(dose=1), wide.assign(dose=5)]).drop(columns="replicate")
    with pytest.raises(dl.InputError, match="differ in 'dose'"):
        dl.read_counts(doses)
    with pytest.raises(dl.InputError, match="are shares"):
        dl.read_counts(by_well(long_counts().eval("count = count / 900"), "G{} | Freq. of Total"))
    Path("a.csv").write_text(as_text(solver_rows(long_counts())).replace("WT,24", "WT,soon"))
    with pytest.raises(dl.InputError, match="line 9: a block of counts must begin"):
        dl.read_counts("a.csv")


def test_conditions_in_two_unicode_forms_are_one():
    table = long_counts().query("condition == 'WT'")
    table["condition"] = np.where(table["time"] > 24, "5 \xb5M \xe9", "5 \u03bcM e\u0301")
    assert len(dl.read_counts(table).conditions) == 1


SHARES = np.array([0.2, 0.1, 0.3, 0.25, 0.15])


def dye():
    rng = np.random.default_rng(0)
    return 2e4 / 2.0 ** rng.choice(5, 20_000, p=SHARES) * rng.lognormal(0, 0.13, 20_000)


@pytest.mark.parametrize("layout", ["log bins", "linear bins", "no empty bins", "bins first"])
def test_a_histogram_gives_the_shares_of_its_events(layout):
    edges = np.linspace(0, 4e4, 1025) if layout == "linear bins" else np.geomspace(10, 1e5, 257)
    table = pd.DataFrame(
        {"CFSE": (edges[1:] + edges[:-1]) / 2, "Count": np.histogram(dye(), edges)[0]}
    )
    if layout == "no empty bins":
        table = table.query("Count > 0")[::-1].rename(columns={"Count": "sample 3"})
    if layout == "bins first":
        table.columns = ["Bin center", "CFSE"]
    table.round(2).to_csv("bins.csv", index=False)
    found = dl.peaks("bins.csv", "CFSE", generations=5)
    assert found.counts.count[:5] == pytest.approx(20_000 * SHARES, abs=300)
    assert "read as a histogram" in found.notes[0]


def test_sorted_events_are_no_histogram_and_scaled_histograms_are_refused():
    pd.DataFrame({"CFSE": np.sort(dye()), "FSC-W": 7}).to_csv("events.csv", index=False)
    found = dl.peaks("events.csv", "CFSE", generations=5)
    assert found.counts.count[:5] == pytest.approx(20_000 * SHARES, abs=300) and not found.notes
    counts, edges = np.histogram(dye(), 200)
    table = pd.DataFrame({"CFSE": edges[1:], "Count": 100 * counts / counts.max()})
    for written, message in (
        (table, "not scaled"),
        (table.set_axis(["CFSE", "a"], axis=1).assign(b=1), "one column"),
    ):
        written.to_csv("bins.csv", index=False)
        with pytest.raises(dl.InputError, match=f"is a histogram.*{message}"):
            dl.peaks("bins.csv", "CFSE")
