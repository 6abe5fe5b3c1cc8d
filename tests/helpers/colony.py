"""A mother and her two daughters, for the tests of readers."""

from pathlib import Path

import distlineage as dl

CLEAN = [
    (1, None, 0, 10),
    (1, None, 1, 11),
    (2, 1, 2, 12),
    (2, 1, 3, 13),
    (3, 1, 2, 14),
    (3, 1, 3, 15),
]
SPOTS = [
    (1, None, 0, 10),
    (2, 1, 1, 11),
    (3, 2, 2, 12),
    (4, 3, 3, 13),
    (5, 2, 2, 14),
    (6, 5, 3, 15),
]


def as_csv(rows, header="cell,parent,time,value"):
    return "".join(
        ",".join("" if x is None else str(x) for x in row) + "\n" for row in [[header], *rows]
    )


def read(rows, header="cell,parent,time,value", **options):
    Path("cells.csv").write_text(as_csv(rows, header))
    return dl.read_lineages("cells.csv", **options)


def family(data, start=0):
    """Each cell's readings, mapped to her mother's first. It does not depend on names or order."""
    pairs = list(zip((data.time - start).tolist(), data.value[:, 0].tolist(), strict=True))
    spots = [
        tuple(p for p, c in zip(pairs, data.reading_cell, strict=True) if c == cell)
        for cell in range(len(data.parent))
    ]
    return {
        spots[cell]: spots[mother][0] if mother >= 0 else None
        for cell, mother in enumerate(data.parent)
    }


def trackmate_xml(spots, more_edges=(), x=None):
    nodes = "".join(
        f'<Spot ID="{i}" POSITION_T="{t}" POSITION_X="{(x or {}).get(i, 0)}" '
        f'MEAN_INTENSITY_CH1="{v}"/>'
        for i, _, t, v in spots
    )
    links = [*((p, i) for i, p, _, _ in spots if p), *more_edges]
    edges = "".join(f'<Edge SPOT_SOURCE_ID="{a}" SPOT_TARGET_ID="{b}"/>' for a, b in links)
    model = f'<AllSpots>{nodes}</AllSpots><Track TRACK_ID="0">{edges}</Track>'
    return f"<TrackMate><Model>{model}</Model></TrackMate>"
