"""Flow cytometry files, and dye histograms with known generations and known faults."""

from pathlib import Path

import numpy as np
import pandas as pd

TYPES = {"F": "f4", "D": "f8", "I": "u2"}


def fcs_bytes(events, kind="F", order="<", names=("dye", "size"), more="", **keywords):
    """`kind` has one letter, or one for each channel. `more` is a supplemental text."""
    kinds = kind * len(names) if len(kind) == 1 else kind
    types = [(name, order + TYPES[letter]) for name, letter in zip(names, kinds, strict=True)]
    data = np.rec.fromarrays(np.transpose(events), types)
    text = {"DATATYPE": kinds[0], "MODE": "L", "PAR": len(names), "TOT": len(events), "NEXTDATA": 0}
    text |= {
        "BYTEORD": "1,2,3,4" if order == "<" else "4,3,2,1",
        "BEGINDATA": 1024,
        "ENDDATA": 1023 + data.nbytes,
    }
    for n, (name, letter) in enumerate(zip(names, kinds, strict=True), 1):
        bits = 8 * data[name].itemsize
        text |= {f"P{n}N": name, f"P{n}B": bits, f"P{n}R": 1024, f"P{n}E": "0,0"}
        text |= {f"P{n}DATATYPE": letter} if letter != kinds[0] else {}
    if more:
        text |= {"BEGINSTEXT": 1024 + data.nbytes, "ENDSTEXT": 1023 + data.nbytes + len(more)}
    segment = "/" + "".join(f"${key}/{value}/" for key, value in (text | keywords).items())
    ends = (58, 57 + len(segment), 1024, 1023 + data.nbytes, 0, 0)
    header = "FCS3.1    " + "".join(f"{end:>8}" for end in ends)
    return (header + segment).ljust(1024).encode() + data.tobytes() + more.encode()


def stained(shares, top, rng, events=6000, width=0.15):
    generation = rng.choice(len(shares), events, p=np.divide(shares, np.sum(shares)))
    dye = top / 2.0**generation * rng.lognormal(0, width, events) + rng.normal(40, 80, events)
    return np.column_stack([dye, rng.uniform(100, 200, events)])


class Well:
    """Cells of a random brightness, spread and size. Each fault changes their events."""

    def __init__(self, rng):
        self.rng, self.top = rng, 10 ** rng.uniform(4.3, 6)
        self.width, self.size = rng.uniform(0.1, 0.19), 10 ** rng.uniform(4.5, 6)
        self.background, self.strength = self.top / rng.uniform(600, 3000), rng.random()
        self.events = int(rng.choice([3000, 10_000, 30_000]))
        middle, spread = rng.uniform(1, 4), rng.uniform(0.8, 1.5)
        shares = np.exp(-0.5 * ((np.arange(9) - middle) / spread) ** 2)
        shares[0] += rng.uniform(0.03, 0.2) * shares.sum()
        self.shares = shares / shares.sum()

    def draw(self, dye, size, spread=0.15):
        count, rng = len(dye), self.rng
        signal = dye + rng.normal(self.background, self.background, count)
        return np.column_stack([signal, size * self.size * rng.lognormal(0, spread, count)])

    def cells(self, shares):
        generation = self.rng.choice(len(shares), self.events, p=shares)
        dye = self.top / 2.0**generation * self.rng.lognormal(0, self.width, self.events)
        return self.draw(dye, 1)

    def between(self, low, high):
        return low + (high - low) * self.strength

    def _others(self):
        return int(self.events * self.between(0.15, 0.7))

    def none(self, events):
        return events

    def log10(self, events):
        return np.column_stack([np.log10(events[:, 0].clip(1)), events[:, 1]])

    def channel_numbers(self, events):
        decades = np.log10(events[:, 0].clip(1) / self.top) + self.between(3.2, 3.7)
        return np.column_stack([np.floor(256 * decades).clip(0, 1023), events[:, 1]])

    def debris(self, events):
        return np.vstack([events, self.draw(np.zeros(self._others()), 0.2, 0.4)])

    def dead_cells(self, events):
        dye = self.top * self.rng.lognormal(-0.6, 0.45, self._others())
        return np.vstack([events, self.draw(dye, 0.4, 0.2)])

    def feeder_cells(self, events):
        """They scatter light as the stained cells do."""
        return np.vstack([events, self.draw(np.zeros(self._others()), 1)])

    def baseline(self, events):
        return events - [self.top * self.between(0.005, 0.1), 0]

    def saturation(self, events):
        return np.minimum(events, [self.top * self.between(0.75, 1.2), np.inf])


FAULTS = (
    *("none", "log10", "channel_numbers", "debris"),
    *("dead_cells", "feeder_cells", "baseline", "saturation"),
)


def write_faulty(fault, seed, strength=None):
    """Writes sample.fcs and its undivided control.fcs. Returns the true shares.

    The fault's `strength` runs from 0 to 1, and is random unless it is given.
    """
    well = Well(np.random.default_rng([FAULTS.index(fault), seed]))
    if strength is not None:
        well.strength = strength
    for name, shares in (("sample", well.shares), ("control", [1.0])):
        events = getattr(well, fault)(well.cells(shares))
        Path(f"{name}.fcs").write_bytes(fcs_bytes(events, names=("dye", "FSC-A")))
    return well.shares


def gaps(ours, theirs):
    """Between two sets of counts, in points of each well's shares, by well and generation."""
    keys = ["condition", "time", "replicate"]

    def shares(counts):
        columns = {key: getattr(counts, key) for key in (*keys, "generation", "count")}
        cells = pd.DataFrame(columns).set_index([*keys, "generation"])["count"]
        return 100 * cells / cells.groupby(keys).transform("sum")

    return (shares(ours) - shares(theirs)).dropna()
