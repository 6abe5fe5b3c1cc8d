"""Questions for the owner of a table whose trees look as if it had been misread."""

import numpy as np

FEWEST_TO_ASK = 10


def questions(parent: np.ndarray, readings: np.ndarray, lives_on: np.ndarray) -> list[str]:
    """For cells whose births the file did not give. `readings` counts each one's."""
    daughters, asked = np.bincount(parent[parent >= 0], minlength=len(parent)), []
    single, mothers = int((readings == 1).sum()), int(((daughters > 0) & ~lives_on).sum())
    lone = int(((daughters == 1) & ~lives_on).sum())
    if single > max(len(parent) / 2, FEWEST_TO_ASK):
        asked.append(
            f"{single:,} of {len(parent):,} cells have one reading. Is each id really a "
            "cell? If it "
            'is one reading of a cell, set `data.ids` to "readings".'
        )
    if lone > max(mothers / 2, FEWEST_TO_ASK):
        asked.append(
            f"{lone:,} of {mothers:,} mothers have one daughter. Was only one followed, as in a "
            "mother machine? If the links just join pieces of a track, set "
            '`data.lone_daughters` to "gap".'
        )
    if len(parent) > FEWEST_TO_ASK and not daughters.any():
        asked.append(
            f"None of the {len(parent):,} cells has a daughter. Did none divide? If some did, name "
            "the column of mothers with --column parent=HEADER."
        )
    return asked
