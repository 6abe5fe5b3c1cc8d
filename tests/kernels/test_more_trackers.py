import json
import resource
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from colony import CLEAN, family, read
from scipy.io import savemat
from support import SHARED, needs_shared, spawn

import distlineage as dl
from distlineage.figures import as_png, grid
from distlineage.readers.formats.challenge import MOST_FRAMES


@needs_shared
@pytest.mark.parametrize(
    ("name", "counts", "total"),
    [
        ("cell-acdc/*", (2, 7, 219), None),
        ("btrack-h5/*", (20, 58, 10_121), None),
        ("btrack-tables/tracks.csv", (20, 58, 10_127), None),
        ("btrack-tables/*", (20, 58, 10_127), None),
        ("supersegger/*", (12, 44, 1148), 839_526.581),
        ("schnitzcells/*", (4, 4, 16), None),
        ("mastodon/*Link.csv", (5, 9, 233), None),
        ("pycellin/*", (4, 96, 344), None),
        ("cellprofiler/*", (2111, 4049, 15_225), 602.819),
        ("acetree-names/*", (4, 656, 17_231), 4_385_398),
        ("newick/*", (1, 37, 0), None),
        ("imagej/*", (15, 259, 1671), 3_519_054.305),
        ("../cycles/au565.csv", (2724, 11_922, 0), None),
        ("../cycles/mcf10a.csv", (192, 1082, 0), None),
        ("../cycles/ecoli-cells.csv", (223, 19_936, 0), None),
    ],
)
def test_real_exports_are_read_as_they_are_and_survive_export(name, counts, total):
    lineages = dl.read_lineages(SHARED / "data/exports" / name)
    assert (len(lineages.roots), len(lineages.parent), len(lineages.time)) == counts
    assert total is None or lineages.value.sum() == pytest.approx(total, abs=1e-3)
    for copy in ("a.csv", "a.arrow"):
        dl.write_data(lineages, copy)
        again = dl.read_lineages(copy)
        assert again.digest == lineages.digest and (again.fate == lineages.fate).all()


def test_schnitzcells_with_a_division_and_fluorescence_in_some_frames():
    def schnitz(mother, frames, seen, levels):
        return {
            "P": mother,
            "frame_nrs": frames,
            "Y_frames": seen,
            "Y6_mean": levels,
            "len": frames,
        }

    cells = [
        schnitz(0, [1, 2, 3], [1, 3], [5.0, 6]),
        schnitz(1, [4, 5], [5], [7.0]),
        schnitz(1, [4], [4], [8.0]),
    ]
    records = np.array(
        [tuple(record.values()) for record in cells], [(name, object) for name in cells[0]]
    )
    savemat("a_lin.mat", {"schnitzcells": records})
    lineages = dl.read_lineages("a_lin.mat")
    assert lineages.parent.tolist() == [-1, 0, 0] and lineages.channels == ("Y6_mean",)
    np.testing.assert_array_equal(lineages.value[:, 0], [5, np.nan, 6, np.nan, 7, 8])


def test_btracks_properties_and_marks_of_death():
    with h5py.File("a.h5", "w") as file:
        file["objects/obj_type_1/coords"] = [[row[2], 0, 0, 0, 0] for row in CLEAN]
        file["objects/obj_type_1/properties/mean_intensity"] = [row[3] for row in CLEAN]
        links = [[1, 0, 1, 1, 1, 0], [2, 2, 3, 1, 1, 1], [3, 2, 3, 1, 1, 1]]
        tracks = {
            "tracks": range(6),
            "map": [[0, 2], [2, 4], [4, 6]],
            "LBEPR": links,
            "fates": [4, 5, 21],
        }
        for name, values in tracks.items():
            file[f"tracks/obj_type_1/{name}"] = list(values)
    lineages = dl.read_lineages("a.h5")
    assert family(lineages) == family(read(CLEAN)) and lineages.fate.tolist() == [1, 2, 0]


def test_cell_acdc_has_buds_and_keeps_the_dead_only_until_they_die():
    rows = [(t, 1, 2, "mother", 0, 9.5, 1) for t in range(6)]
    rows += [(t, 2, 1, "bud" if t < 3 else "mother", int(t > 3), 4.5, 1) for t in range(1, 6)]
    lineages = read(
        rows,
        "frame_i,Cell_ID,relative_ID,relationship,is_cell_dead,GFP_mean,GFP_autoBkgr_bkgrVal_mean",
    )
    assert lineages.parent.tolist() == [-1, 0] and lineages.channels == ("GFP_mean",)
    assert lineages.fate.tolist() == [0, 2] and lineages.end.tolist() == [5, 4]
    assert lineages.repairs == ("Dropped 1 of 11 rows, of cells marked as dead",)


def test_files_that_hold_no_lineages_are_refused_as_what_they_are():
    with h5py.File("a", "w") as file, zipfile.ZipFile("c", "w") as archive:
        file["images"] = [1]
        archive.writestr("cells.csv", "")
    savemat("b", {"x": 1}, appendmat=False)
    Path("d").write_bytes(b"MATLAB 7.3 MAT-file")
    Path("e").write_text(json.dumps({"cells": []}))
    for name, kind in zip(
        "abcde", ["HDF5 file", "MATLAB file", "zip archive", "-v7", "is JSON"], strict=True
    ):
        with pytest.raises(dl.InputError, match=kind):
            dl.read_lineages(name)


@pytest.mark.slow
@pytest.mark.parametrize("beyond", [0, 1])
@pytest.mark.slow
def test_challenge_links_at_the_limit_are_read_within_a_cap_on_memory(beyond):
    def capped():
        resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))

    Path("man_track.txt").write_text(f"1 1 {MOST_FRAMES + beyond} 0\n")
    out, errors = spawn("inspect", "man_track.txt", preexec_fn=capped).communicate()
    assert "cell-frames" in errors if beyond else str(MOST_FRAMES) in out, errors


@pytest.mark.filterwarnings("error:Glyph")
def test_names_in_chinese_or_japanese_are_never_empty_boxes():
    figure, (axes,) = grid(1)
    axes.set_title("细胞 さいぼう")
    axes.set_xticks([0, 1], ["対照", "drug"])
    axes.bar(["处理"], [1], label="荧光")
    axes.legend()
    assert as_png(figure) and (
        "<U+7EC6>" in axes.get_title() or len(axes.title.get_fontfamily()) > 1
    )
