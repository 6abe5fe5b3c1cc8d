"""Flow files, and their histograms split into generations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flow import fcs_bytes, stained
from support import SHARED, command, needs_shared

import distlineage as dl
from distlineage.dye.flow.fcs import FlowFile

DYE = SHARED / "data/dye"
COURSE = {0: [1], 24: [70, 25, 5], 48: [10, 25, 40, 20, 5], 72: [0, 3, 12, 30, 35, 17, 3]}


def flow_file(events, name="a.fcs", *arguments, **keywords):
    Path(name).write_bytes(fcs_bytes(np.asarray(events), *arguments, **keywords))
    return FlowFile(Path(name))


def write_course(seed=0):
    rng = np.random.default_rng(seed)
    for time, shares in COURSE.items():
        flow_file(stained(shares, 60_000 * 0.5 ** (time / 72), rng), f"{time}.fcs")
    Path("samples.csv").write_text(
        "File;Time;Total cells\n" + "".join(f"{t}.fcs;{t};{1000 + 40 * t}\n" for t in COURSE)
    )


@pytest.mark.parametrize("order", "<>")
def test_scaling_and_compensation(order):
    file = flow_file([[256, 10], [512 + 1024, 20]], "a.fcs", "I", order, P1E="4,0", P2G=4)
    np.testing.assert_allclose(
        [file.values(name, True) for name in file.channels], [[10, 100], [2.5, 5]]
    )
    mixed = flow_file(
        np.array([[100, 50]]) @ [[1, 0.2], [0.1, 1]],
        "b.fcs",
        "D",
        order,
        SPILLOVER="2,dye,size,1,0.2,0.1,1",
    )
    assert mixed.values("dye", True) == pytest.approx(100) and mixed.values("dye", False) == 105


@needs_shared
def test_the_files_of_seven_instruments():
    table = pd.read_csv(DYE / "fcs/raw_values.csv", keep_default_na=False)
    assert table.file.nunique() == 7
    for row in table.itertuples():
        file = FlowFile(DYE / "fcs" / row.file)
        raw = file.raw(file.position(row.channel.strip()))
        assert [raw[0], np.median(raw)] == pytest.approx(
            [row.first_raw, row.median_raw], rel=1e-5, abs=1e-3
        ), row


def test_a_truncated_file_or_a_wrong_channel():
    write_course()
    with pytest.raises(dl.InputError, match="no channel 'CFSE'; it has 'dye', 'size'"):
        dl.peaks("48.fcs", "CFSE")
    Path("48.fcs").write_bytes(Path("48.fcs").read_bytes()[:-800])
    with pytest.raises(dl.InputError, match="cut short.*Export it again"):
        dl.peaks("48.fcs", "dye")


@pytest.mark.parametrize("seed", range(3))
def test_generation_zero_is_followed_as_it_fades_and_empties(seed):
    write_course(seed)
    counts = dl.peaks("samples.csv", "dye").counts
    for time, shares in COURSE.items():
        expected = np.pad(np.divide(shares, sum(shares)), (0, 9 - len(shares)))
        np.testing.assert_allclose(
            counts.count[counts.time == time] / (1000 + 40 * time), expected, atol=0.025
        )


def test_one_file_with_a_gate_and_the_indices():
    rng = np.random.default_rng(0)
    debris = stained([1], 3000, rng) * [1, 0.1]
    pd.DataFrame(
        np.vstack([stained([20, 40, 40], 5e4, rng), debris]), columns=["dye", "size"]
    ).to_csv("events.csv")
    found = dl.peaks("events.csv", "dye", gates={"size": (50, np.inf)})
    assert found.counts.count[:3] / 6000 == pytest.approx([0.2, 0.4, 0.4], abs=0.02)
    # 20, 20 and 10 precursors made these 100 cells.
    assert found.indices["division_index"][0].as_py() == pytest.approx(40 / 50, abs=0.04)
    assert "brightest peak" in found.warnings[0]


def test_one_broad_hump_is_refused():
    flow_file(stained([1], 2e4, np.random.default_rng(0), width=0.8))
    with pytest.raises(dl.InputError, match="no resolvable generations"):
        dl.peaks("a.fcs", "dye")


def test_the_monte_carlo_through_the_peak_fit_gives_the_real_spread(capsys):
    def fit(counts, resamples=0):
        model = dl.built_in("dye-dilution", timestep=12, generation_groups=[0])
        run = dl.Run(data=counts, model=model, method=dl.QuasiLikelihood(resamples=resamples))
        return dl.fit(run, progress=False).parameters["divide.0"]

    estimates = [
        write_course(seed) or fit(dl.peaks("samples.csv", "dye").counts)["estimate"]
        for seed in range(16)
    ]
    assert (
        command(capsys, "peaks", "samples.csv", "--channel", "dye", "--out", "counts.csv")[0] == 0
    )
    assert Path("counts.png").exists()
    assert 0.5 < fit(dl.read_counts("counts.csv"), 60)["resampled_sd"] / np.std(estimates) < 2


@needs_shared
def test_a_real_time_course_matches_its_authors_and_shows_the_knock_out():
    counts, keys = (
        dl.peaks(DYE / "mr70/samples.csv", "Comp-450_50 (V)-A").counts,
        ["condition", "time", "replicate"],
    )
    ours, theirs = (
        c.to_table().to_pandas().set_index([*keys, "generation"])["count"]
        for c in (counts, dl.read_counts(DYE / "mr70/counts.csv"))
    )
    apart = (
        (ours / ours.groupby(keys).sum() - theirs / theirs.groupby(keys).sum())
        .abs()
        .groupby("time")
        .max()
    )
    assert apart[48] < 0.06 and max(apart[72], apart[96]) < 0.03
    found = dl.fit(dl.Run(data=counts, model="dye-dilution"), progress=False).parameters
    assert found["Bax/Bak KO.die.1"]["upper"] < found["WT.die.1"]["lower"]


@needs_shared
def test_real_single_files():
    count = dl.peaks(
        DYE / "quah_cfse.fcs", "<FITC-A>", control=DYE / "quah_nonstim.fcs"
    ).counts.count
    np.testing.assert_allclose(
        100 * count / count.sum(), [10.1, 18.5, 19.5, 20, 17.1, 10.2, 3.6, 0.8, 0], atol=2
    )
    with pytest.raises(dl.InputError, match="no resolvable"):
        dl.peaks(DYE / "no-peaks.fcs", "FITC-A")
