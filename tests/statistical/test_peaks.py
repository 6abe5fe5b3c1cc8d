"""Flow files, and their histograms split into generations."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import seeds
from flow import FAULTS, Well, fcs_bytes, gaps, stained, write_faulty
from support import SHARED, command, needs_shared

import distlineage as dl
from distlineage.dye.flow.fcs import FlowFile

DYE, FLOW = SHARED / "data/dye", SHARED / "data/simulated/flow"
COURSE = {0: [1], 24: [70, 25, 5], 48: [10, 25, 40, 20, 5], 72: [0, 3, 12, 30, 35, 17, 3]}


def flow_file(events, name="a.fcs", *arguments, **keywords):
    Path(name).write_bytes(fcs_bytes(np.asarray(events), *arguments, **keywords))
    return FlowFile(Path(name))


def write_course(seed=0):
    rng = seeds.generator(seed)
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
    rng = seeds.generator()
    debris = stained([1], 3000, rng) * [1, 0.1]
    pd.DataFrame(
        np.vstack([stained([20, 40, 40], 5e4, rng), debris]), columns=["dye", "size"]
    ).to_csv("events.csv")
    split = dl.peaks("events.csv", "dye", gates={"size": (50, np.inf)})
    assert split.counts.count[:3] / 6000 == pytest.approx([0.2, 0.4, 0.4], abs=0.02)
    # 20, 20 and 10 precursors made these 100 cells.
    assert split.indices["division_index"][0].as_py() == pytest.approx(40 / 50, abs=0.04)
    assert "brightest peak" in split.warnings[0]


def shares_of(split):
    return split.counts.count / split.counts.count.sum()


LOG_SCALES = {"log10": "log10", "channel_numbers": 256}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_events_is_corrected(fault):
    """A well on a log scale may have too few peaks to show which, and must then ask for it."""
    for seed in (4, 11, 12):
        truth = write_faulty(fault, seeds.shifted(seed))
        try:
            split = dl.peaks("sample.fcs", "dye", control="control.fcs")
            assert bool(split.warnings) == (fault != "none") or fault == "baseline"
        except dl.InputError as error:
            assert "Set --scale" in str(error)
            split = dl.peaks("sample.fcs", "dye", control="control.fcs", scale=LOG_SCALES[fault])
        np.testing.assert_allclose(shares_of(split), truth, atol=0.03)


@pytest.mark.parametrize("fault", LOG_SCALES)
def test_a_log_scale_is_found_unaided_where_the_peaks_show_it(fault):
    for seed in (4, 11, 12):  # not shifted: these wells have enough peaks
        truth = write_faulty(fault, seed)
        split = dl.peaks("sample.fcs", "dye", control="control.fcs")
        np.testing.assert_allclose(shares_of(split), truth, atol=0.03)


def test_dead_cells_with_no_control_get_a_proposed_gate_that_mends_the_counts():
    truth = write_faulty("dead_cells", seeds.shifted(1), strength=1)
    split = dl.peaks("sample.fcs", "dye")
    assert np.abs(shares_of(split) - truth).max() > 0.06  # twice what the gate must achieve
    cut = float(re.search(r"add --gate FSC-A=([\d.]+):", split.warnings[0])[1])
    assert "Proposed" in split.plot().axes[1].get_title()
    gated = dl.peaks("sample.fcs", "dye", gates={"FSC-A": (cut, np.inf)})
    np.testing.assert_allclose(shares_of(gated), truth, atol=0.03)


def test_a_scale_that_the_peaks_cannot_show_must_be_named():
    flow_file(np.log(stained([1, 1], 3e4, seeds.generator())))
    with pytest.raises(dl.InputError, match="--scale"):
        dl.peaks("a.fcs", "dye")
    assert shares_of(dl.peaks("a.fcs", "dye", scale="ln"))[:2] == pytest.approx(0.5, abs=0.02)


def test_a_small_undivided_peak_is_kept_and_late_generations_are_pooled():
    flow_file(stained([2, 30, 30, 20, 12, 6], 5e4, seeds.generator()))
    split = dl.peaks("a.fcs", "dye", generations=3)
    assert shares_of(split) == pytest.approx([0.02, 0.3, 0.3, 0.38], abs=0.015)
    assert split.counts.or_more.tolist() == [False, False, False, True]


def test_cells_cannot_have_divided_faster_than_cells_do():
    well = Well(seeds.generator())
    dim = well.draw(well.top / 2 ** well.rng.uniform(4, 8, well.events), 1)
    flow_file(well.cells([1.0]), "0.fcs")
    flow_file(well.cells([0.99, 0.01]), "24.fcs")
    flow_file(np.vstack([well.cells([0.7, 0.3]), dim]), "30.fcs")
    Path("samples.csv").write_text("file,hours\n0.fcs,0\n24.fcs,24\n30.fcs,30\n")
    split = dl.peaks("samples.csv", "dye")
    last = split.counts.count[split.counts.time == 30]
    assert last[:2] / last.sum() == pytest.approx([0.7, 0.3], abs=0.04)
    assert "cannot have passed yet" in " ".join(split.warnings)


def test_a_well_that_misses_its_peaks_or_its_replicates_is_named():
    rng, shares = seeds.generator(), [1, 2, 3, 2]
    wells = [stained(shares, 5e4, rng) for _ in range(4)]
    wells += [stained(shares, 5e4 / 1.4, rng, 2000), stained([6, 1, 1], 5e4, rng)]
    for number, events in enumerate(wells):
        flow_file(events, f"{number}.fcs")
    rows = "".join(f"{number}.fcs,48,{number}\n" for number in range(6))
    Path("samples.csv").write_text("file,time,replicate\n" + rows)
    said = " ".join(dl.peaks("samples.csv", "dye").warnings)
    assert "fit 4.fcs badly" in said and "5.fcs differs" in said and "0.fcs" not in said


@needs_shared
@pytest.mark.parametrize(
    "case", sorted(path.parent.name for path in FLOW.glob("*/sample.fcs")) or ["absent"]
)
def test_the_simulated_flow_cases(case):
    truths = {
        "negative-baseline": [2, 2, 5, 12, 19, 19, 17, 15, 9],
        "small-undivided-peak": [3, 37, 48, 12],
        "too-few-generations-4": [10, 15, 25, 30, 20],
    }
    truth, control = truths.get(case, [10, 15, 25, 30, 15, 5]), FLOW / case / "control.fcs"
    split = dl.peaks(
        FLOW / case / ("sample.fcs" + "#2" * (case == "several-data-sets")),
        "CFSE-A",
        control=control if control.exists() else None,
        gates={"Dead-A": (0, 1000)} if case == "fcs32-integer-gate" else None,
        generations=4 if case == "too-few-generations-4" else 8,
    )
    np.testing.assert_allclose(100 * shares_of(split)[: len(truth)], truth, atol=1.5)


@needs_shared
def test_a_real_course_with_no_control_and_a_negative_baseline():
    split = dl.peaks(DYE / "mr92/samples.csv", "Comp-CTV-A")
    apart = gaps(split.counts, dl.read_counts(DYE / "mr92/counts.csv"))
    pooled = apart.groupby(["time", "generation"]).mean().abs().groupby("time").max()
    assert pooled[[72, 96, 120]].max() < 5 and pooled[144] < 10
    assert any("144" in warning for warning in split.warnings)
    # The files at 48 hours lack the authors' undivided cells, so there the valleys are the judge.
    dye = pd.concat(map(pd.read_csv, DYE.glob("mr92/WT_48_*.csv")))["Comp-CTV-A"]
    gated = np.histogram(dye, [6e4, 1.2e5, 2.5e5, 5e5, 1e6, np.inf])[0][::-1]
    ours = split.counts.count[split.counts.time == 48].reshape(3, 9).sum(axis=0)
    np.testing.assert_allclose(ours[:5] / ours.sum(), gated / gated.sum(), atol=0.02)


def test_one_broad_hump_is_refused():
    flow_file(stained([1], 2e4, seeds.generator(), width=0.8))
    with pytest.raises(dl.InputError, match="no resolvable generations"):
        dl.peaks("a.fcs", "dye")


@pytest.mark.slow
def test_the_monte_carlo_through_the_peak_fit_gives_the_real_spread(capsys):
    def fit(counts, resamples=0):
        model = dl.built_in("dye-dilution", timestep=12, generation_groups=[0])
        run = seeds.run(data=counts, model=model, method=dl.QuasiLikelihood(resamples=resamples))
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
    counts = dl.peaks(DYE / "mr70/samples.csv", "Comp-450_50 (V)-A").counts
    apart = gaps(counts, dl.read_counts(DYE / "mr70/counts.csv")).abs().groupby("time").max()
    assert apart[48] < 6 and max(apart[72], apart[96]) < 3 and apart.max() < 7.5
    fitted = dl.fit(seeds.run(data=counts, model="dye-dilution"), progress=False).parameters
    assert fitted["Bax/Bak KO.die.1"]["upper"] < fitted["WT.die.1"]["lower"]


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
