"""Random forests, with the truth about each cell, for the tests of readers."""

import numpy as np
import pandas as pd


def lives(seed, trees=4, length=48, step=1.0):
    """A row per cell, with ids in no order. Cells divide, die, are lost or outlive the movie."""
    rng, rows = np.random.default_rng(seed), []
    waiting = [(None, clone, "", 0) for clone in range(trees)]
    while waiting:
        mother, clone, path, birth = waiting.pop(0)
        end = min(birth + int(rng.integers(8, 17)), length)
        fate = (
            rng.choice(["divided", "died", "censored"], p=[0.74, 0.2, 0.06]) if path else "divided"
        )
        fate = "died" if (clone, path) == (0, "0") else "censored" if end == length else str(fate)
        rows.append((len(rows), mother, clone, path, birth * step, end * step, fate))
        if fate == "divided":
            waiting += [(len(rows) - 1, clone, path + digit, end) for digit in "01"]
    columns = ["cell", "parent", "clone", "path", "birth", "end", "fate"]
    table = pd.DataFrame(rows, columns=columns)
    ids = pd.Series(rng.permutation(len(table)) + 1)
    table = table.assign(
        cell=table["cell"].map(ids), parent=table["parent"].map(ids).astype("Int64")
    )
    return table.sample(frac=1, random_state=rng, ignore_index=True)


def readings(table, seed=0):
    """A row per frame of those lives. `last` marks each cell's last."""
    long = table.loc[table.index.repeat((table["end"] - table["birth"]).astype(int))]
    long = long.assign(frame=long["birth"] + long.groupby("cell").cumcount())
    values = np.random.default_rng(seed).uniform(100, 900, len(long)).round(2)
    return long.assign(gfp=values, last=long["frame"] == long["end"] - 1).reset_index(drop=True)


def with_decoys(table, seed):
    """With columns that look like ids, links or codes, and are none, all in some order."""
    rng, count = np.random.default_rng(seed), len(table)
    decoys = {
        "stim": np.zeros(count, int),
        "plate": np.ones(count, int),
        "neighbours": rng.integers(0, 4, count),
        "rank": rng.permutation(count) + 1,
        "pole": rng.choice(["old", "new"], count),
        "area": rng.integers(1, count + 1, count),
        "remark": rng.choice(["", "check", "blurred"], count),
    }
    table = table.assign(**{name: decoys[name] for name in rng.choice(list(decoys), 4, False)})
    return table[rng.permutation(table.columns)]


def histories(data):
    """Each cell's birth, end and fate after those of her ancestors, whatever the ids and order."""
    if isinstance(data, pd.DataFrame):
        own = dict(zip(data["cell"], data[["birth", "end", "fate"]].to_numpy(), strict=True))
        mothers = dict(zip(data["cell"], data["parent"].fillna(-1), strict=True))
    else:
        fates = np.array(["censored", "divided", "died"])[data.fate].tolist()
        own = dict(enumerate(zip(data.birth, data.end, fates, strict=True)))
        mothers = dict(enumerate(data.parent))

    def history(cell):
        birth, end, fate = own[cell]
        before = history(mothers[cell]) if mothers[cell] >= 0 else ()
        return *before, (round(float(birth), 6), round(float(end), 6), fate)

    return sorted(map(history, own))
