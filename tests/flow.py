"""Flow cytometry files, and dye histograms with known generations."""

import numpy as np


def fcs_bytes(events, kind="F", order="<", **keywords):
    """Two channels, `dye` and `size`."""
    data = events.astype(order + {"F": "f4", "D": "f8", "I": "u2"}[kind])
    text = {"DATATYPE": kind, "MODE": "L", "PAR": 2, "TOT": len(events), "NEXTDATA": 0}
    text |= {
        "BYTEORD": "1,2,3,4" if order == "<" else "4,3,2,1",
        "BEGINDATA": 512,
        "ENDDATA": 511 + data.nbytes,
    }
    for n, name in enumerate(("dye", "size"), 1):
        text |= {f"P{n}N": name, f"P{n}B": 8 * data.itemsize, f"P{n}R": 1024, f"P{n}E": "0,0"}
    segment = "/" + "".join(f"${key}/{value}/" for key, value in (text | keywords).items())
    ends = (58, 57 + len(segment), 512, 511 + data.nbytes, 0, 0)
    return ("FCS3.1    " + "".join(f"{end:>8}" for end in ends) + segment).ljust(
        512
    ).encode() + data.tobytes()


def stained(shares, top, rng, events=6000, width=0.15):
    generation = rng.choice(len(shares), events, p=np.divide(shares, np.sum(shares)))
    dye = top / 2.0**generation * rng.lognormal(0, width, events) + rng.normal(40, 80, events)
    return np.column_stack([dye, rng.uniform(100, 200, events)])
